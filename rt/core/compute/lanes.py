"""Several float32 values as one number, for use in kernels: `+`, `-` and `*` work on them.

Rows of an image are too short for the compiler's own vectoriser, which checks every pair of arrays
for overlap before each loop. These are plain LLVM vectors, so they work on any processor.
Nothing checks bounds. After an edit here, delete numba's cache, which will not notice it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes{count}")
        self.count = count


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _vector(numba_type))


def _vector(lanes: _Lanes) -> Any:
    return ir.VectorType(ir.FloatType(), lanes.count)


def _address(context: Any, builder: Any, lanes: _Lanes, array_type: Any, arguments: Any) -> Any:
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _vector(lanes).as_pointer())


def _is_flat_float32(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float32, 1, "C")


def _loading(lanes: _Lanes, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, lanes, array, arguments), align=4)

    return (lanes(array, types.intp), generate) if _is_flat_float32(array) else None


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """array[at : at + LANES]"""
    return _loading(_Lanes(LANES), array)


@intrinsic
def load_four(_: Any, array: Any, at: Any) -> Any:
    """array[at : at + 4]"""
    return _loading(_Lanes(4), array)


@intrinsic
def store(_: Any, array: Any, at: Any, values: Any) -> Any:
    """array[at : at + len(values)] = values"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, values, array, arguments), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, values), generate) if _is_flat_float32(array) else None


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ... LANES - 1"""
    lanes = _Lanes(LANES)
    return lanes(), lambda *_: ir.Constant(_vector(lanes), list(map(float, range(LANES))))


def _as_vector(builder: Any, lanes: _Lanes, value: Any) -> Any:
    if value.type == (vector := _vector(lanes)):
        return value
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Either side may be a plain number, which counts as a float32 in every lane."""

    @intrinsic
    def combine(_: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, _Lanes) else b

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [_as_vector(builder, lanes, each) for each in arguments]
            return getattr(builder, instruction)(*vectors, flags=("contract",))

        return lanes(*(each if each == lanes else types.float32 for each in (a, b))), generate

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda
        has_lanes = isinstance(a, _Lanes) or isinstance(b, _Lanes)
        return (lambda a, b: combine(a, b)) if has_lanes else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
