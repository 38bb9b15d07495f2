"""z with the same tail probability as t or F.

The exact functions are too slow for every voxel of every volume. z is a smooth function of the
eighth root of t^2 or F, so they are evaluated on a grid of that and interpolated, to about 1e-6.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from rt.core.arrays import Array, Floats
from rt.core.compute.cores import share
from rt.core.compute.kernels import kernel

_STEP = 0.005
_BLOCK = 1024
_COST_PER_VALUE = 2  # against that of a filter's voxel
_LARGEST = 1e12
_LEAST_F = 1e-6


def t_to_z(t: Floats, df: float) -> Floats:
    """The (voxel,) z of as many t values."""
    t = np.ascontiguousarray(t, np.float64)
    largest = max(float(t.max(initial=0)), -float(t.min(initial=0)))
    return _looked_up(_t_table(float(df), _n_entries(largest * largest)), t, is_signed=True)


@functools.lru_cache(maxsize=8)  # contrasts and made-up designs share their df
def _t_table(df: float, n_entries: int) -> Floats:
    def exact(square: Floats) -> Floats:
        log_p = log_beta_tail(df / (df + square), 1, df) - np.log(2)
        # Near zero, df / (df + t^2) rounds to 1.
        direct = special.ndtri(special.stdtr(df, np.sqrt(np.minimum(square, 1))))
        return np.where(square < 1, direct, -special.ndtri_exp(log_p))

    return exact(_grid(n_entries))


def f_to_z(f: Floats, n_rows: int, df: float) -> Floats:
    def exact(f: Floats) -> Floats:
        f = np.maximum(f, _LEAST_F / 10)
        below = np.maximum(special.fdtr(n_rows, df, f), 1e-300)
        log_above = log_beta_tail(df / (df + n_rows * f), n_rows, df)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri_exp(log_above))

    return tabulated(exact, np.maximum(f, _LEAST_F))


def log_beta_tail(unexplained: Floats, n_rows: float | Array, df: float | Array) -> Floats:
    """log P(1 - R^2 <= unexplained) under the null, accurate far beyond where P underflows."""
    x, a, b = np.broadcast_arrays(unexplained, np.divide(df, 2), np.divide(n_rows, 2))
    p = special.betainc(a, b, x)
    log_p: Floats = np.log(np.maximum(p, 1e-300))
    if (is_tiny := p < 1e-280).any():
        x, a, b = x[is_tiny], a[is_tiny], b[is_tiny]
        # Pfaff's transformation of the hypergeometric series, whose terms then fall off quickly.
        term = series = np.ones_like(x)
        for k in range(40):
            term = term * (1 - b + k) / (a + 1 + k) * x / (x - 1)
            series = series + term
        leading = a * np.log(x) + (b - 1) * np.log1p(-x) - np.log(a) - special.betaln(a, b)
        log_p[is_tiny] = leading + np.log(series)
    return log_p


def tabulated(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """A smooth function of non-negative `values`."""
    table = function(_grid(_n_entries(float(values.max(initial=0)))))
    return _looked_up(table, np.ascontiguousarray(values), is_signed=False)


def _n_entries(largest: float) -> int:
    return 32 * math.ceil((min(largest, _LARGEST) ** 0.125 / _STEP + 5) / 32)


def _grid(n_entries: int) -> Floats:
    return (np.arange(-1, n_entries - 1) * _STEP) ** 8


def _looked_up(table: Floats, values: Floats, is_signed: bool) -> Floats:
    out = np.empty(len(values))

    def work(first: int, stop: int) -> None:
        part = slice(first * _BLOCK, stop * _BLOCK)  # whole vectors round alike wherever it is cut
        _interpolate(table, values[part], is_signed, out[part])

    share(work, math.ceil(len(out) / _BLOCK), _COST_PER_VALUE * len(out))
    return out


@kernel("void(f8[::1], f8[::1], b1, f8[::1])")
def _interpolate(table: Floats, values: Floats, is_signed: bool, out: Floats) -> None:
    """A value that `is_signed` is looked up by its square, and keeps its sign."""
    for v in range(len(values)):
        value = values[v] * values[v] if is_signed else values[v]
        value = min(value, _LARGEST) if value > 0 else 0.0
        out[v] = np.sqrt(np.sqrt(np.sqrt(value))) / _STEP
    for v in range(len(values)):
        k = np.uint32(min(int(out[v]), len(table) - 4))
        x = out[v] - k
        outer = x * (x - 1) / 6 * (table[k + 3] * (x + 1) - table[k] * (x - 2))
        found = outer + (x + 1) * (x - 2) / 2 * (table[k + 1] * (x - 1) - table[k + 2] * x)
        out[v] = math.copysign(found, values[v]) if is_signed else found
