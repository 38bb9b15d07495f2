"""How hot loops are compiled.

A kernel states its signature, so it is compiled (or loaded from the cache) on import and can never
compile while a volume waits. numba's cache does not notice edits to other files, so a kernel calls
helpers from its own file only, besides `lanes`. Kernels index with unsigned integers, or loop over
a slice from zero: a possibly negative index stops the loop from being vectorised.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from rt.core.compute import loading

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning; only reordering and fused multiply-adds are allowed.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(signature: str) -> Callable[[Function], Function]:
    def compile_now(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(signature, cache=True, **_OPTIONS)(function))
        except (RuntimeError, OSError):
            # No folder for the cache can be written: start more slowly rather than not at all.
            return cast(Function, numba.njit(signature, **_OPTIONS)(function))

    return compile_now


def rare_kernel(signature: str) -> Callable[[Function], Function]:
    """A kernel that default settings never call, nor any other kernel. It may be put off."""

    def compile_when_called(function: Function) -> Function:
        compiled = functools.cache(lambda: kernel(signature)(function))
        return cast(Function, lambda *arguments: compiled()(*arguments))

    return compile_when_called if loading.may_put_off else kernel(signature)


def helper(function: Function) -> Function:
    """A part of a kernel, compiled along with it."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
