"""The passes over every voxel that numpy would make slowly.

Least squares is kept as a triangular factor R of the whitened design, Q'y and the residual sum of
squares. New rows are folded in by Householder reflections, which all voxels of one design share.
"""

import math

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import helper, kernel

_TILE, _LONG_TILE = 128, 1024
# What is left of a new column by this share of its length is rounding error.
_RANK_TOLERANCE = 1e-10


@kernel("void(f4[:, ::1], i8[::1], i8, f4[:, ::1])")
def add_lagged_products(values: Floats32, depths: Array, first: int, out: Floats32) -> None:
    """out[lag, first:] gains the sum of values[t] * values[t - lag], for lags up to depths[t]."""
    for t in range(len(values)):
        for lag in range(depths[t] + 1):
            now, before, total = values[t], values[t - lag], out[lag, first:]
            for v in range(len(now)):
                total[v] += now[v] * before[v]


@helper
def _filter(rows: Array, count: int, taps: Floats, out: Array) -> None:
    """`taps` is (volume, lag), for the last of the rows. Only `count` columns are in use."""
    n_lead = len(rows) - len(taps)
    for t in range(len(taps)):
        target = out[t]
        for v in range(count):
            target[v] = 0
        for lag in range(min(taps.shape[1], n_lead + t + 1)):
            source, tap = rows[n_lead + t - lag], taps[t, lag]
            for v in range(count):
                target[v] += tap * source[v]


@helper
def _gather(values: Floats32, voxels: Array, out: Floats32) -> None:
    for t in range(len(values)):
        source, target = values[t], out[t]
        for v in range(len(voxels)):
            target[v] = source[np.uint64(voxels[v])]


@kernel("void(f4[:, ::1], i8[::1], f8[:, ::1], f4[:, ::1])")
def whiten(values: Floats32, voxels: Array, taps: Floats, out: Floats32) -> None:
    """out[t] is the sum over lags of taps[t, lag] * values[t - lag, voxels]."""
    chosen = np.empty_like(out)
    _gather(values, voxels, chosen)
    _filter(chosen, len(voxels), taps.astype(np.float32), out)


@helper
def _reflect(top: Floats, rows: Floats, count: int, mirror: Floats, work: Floats) -> None:
    """`mirror` is the normal's entry for each row, then that for `top`, and then its scale."""
    first, scale = mirror[len(rows)], mirror[len(rows) + 1]
    for v in range(count):
        work[v] = first * top[v]
    for t in range(len(rows)):
        row, entry = rows[t], mirror[t]
        for v in range(count):
            work[v] += entry * row[v]
    for v in range(count):
        work[v] *= scale
        top[v] = work[v] * first - top[v]  # with its sign turned, the diagonal stays positive
    for t in range(len(rows)):
        row, entry = rows[t], mirror[t]
        for v in range(count):
            row[v] -= entry * work[v]


@helper
def _fold_design(
    factor: Floats, rows: Floats, order: Array, mirrors: Floats, touched: Array, work: Floats
) -> int:
    """It fills in the mirrors that it used and their columns, and returns how many."""
    n_rows, n_touched = len(rows), 0
    for j in order:
        left = 0.0
        for t in range(n_rows):
            left += rows[t, j] ** 2
        if left == 0:
            continue
        if factor[j, j] > 0 or left > _RANK_TOLERANCE**2 * np.square(factor[:, j]).sum():
            length, mirror = math.sqrt(factor[j, j] ** 2 + left), mirrors[n_touched]
            for t in range(n_rows):
                mirror[t] = rows[t, j]
            mirror[n_rows] = factor[j, j] + length
            mirror[n_rows + 1] = 1 / (length * mirror[n_rows])
            _reflect(factor[j], rows, len(order), mirror, work)
            touched[n_touched] = j
            n_touched += 1
        for t in range(n_rows):
            rows[t, j] = 0
    return n_touched


@kernel(
    "void(f8[:, :, ::1], f4[:, ::1], f8[:, :, ::1], i8[::1], i8[:, ::1], i8[::1],"
    " f8[:, :, ::1], f8[:, ::1], f8[::1], i8, i8)"
)
def absorb(
    design: Floats,
    values: Floats32,
    taps: Floats,
    order: Array,
    sets: Array,
    voxels: Array,
    factors: Floats,
    fitted: Floats,
    left: Floats,
    first_set: int,
    stop_set: int,
) -> None:
    """Whiten the last volumes of the (group, volume, column) design and fold them in.

    taps: (kind, volume, lag), for those volumes. sets: rows of (group, kind, start, stop), where
    the last two are places in `voxels`, `left` and the (column, place) `fitted`.
    """
    n_rows, n_columns = taps.shape[1], len(order)
    rows, mirrors = np.empty((n_rows, n_columns)), np.empty((n_columns, n_rows + 2))
    touched, work = np.empty(n_columns, np.int64), np.empty(max(n_columns, _TILE))
    chosen, white = np.empty((len(values), _TILE), np.float32), np.empty((n_rows, _TILE))
    for s in range(first_set, stop_set):
        own = taps[sets[s, 1]]
        _filter(design[sets[s, 0]], n_columns, own, rows)
        n_touched = _fold_design(factors[s], rows, order, mirrors, touched, work)
        for start in range(sets[s, 2], sets[s, 3], _TILE):
            count = min(_TILE, sets[s, 3] - start)
            _gather(values, voxels[start : start + count], chosen)
            _filter(chosen, count, own, white)
            for k in range(n_touched):
                _reflect(fitted[touched[k], start:], white, count, mirrors[k], work)
            total = left[start:]
            for t in range(n_rows):
                row = white[t]
                for v in range(count):
                    total[v] += row[v] * row[v]


@helper
def _turn_design(factor: Floats, row: Floats, order: Array, turns: Floats, touched: Array) -> int:
    """As `_fold_design`, for one row. `turns` gets each cosine and sine."""
    u8, n_touched = np.uint64, 0
    for place in range(len(order)):
        j = u8(order[place])
        if row[j] == 0:
            continue
        squares = 0.0
        for i in range(u8(len(order) if factor[j, j] <= 0 else 0)):
            squares += factor[i, j] ** 2
        if row[j] ** 2 > _RANK_TOLERANCE**2 * squares:
            length = math.sqrt(factor[j, j] ** 2 + row[j] ** 2)
            cosine, sine = factor[j, j] / length, row[j] / length
            for i in range(u8(len(order))):
                top, new = factor[j, i], row[i]
                factor[j, i], row[i] = cosine * top + sine * new, cosine * new - sine * top
            turns[n_touched, 0], turns[n_touched, 1], touched[n_touched] = cosine, sine, j
            n_touched += 1
        row[j] = 0
    return n_touched


@kernel(
    "void(f8[:, :, ::1], f4[:, ::1], f8[:, ::1], i8[::1], i8[:, ::1], i8[::1],"
    " f8[:, :, ::1], f8[:, ::1], f8[::1], i8, i8)"
)
def absorb_last(
    design: Floats,
    values: Floats32,
    taps: Floats,
    order: Array,
    sets: Array,
    voxels: Array,
    factors: Floats,
    fitted: Floats,
    left: Floats,
    first_set: int,
    stop_set: int,
) -> None:
    """As `absorb`, for the last volume alone and its (kind, lag) taps, in a third of the time."""
    u8, n_columns, n_rows = np.uint64, len(order), len(values)
    row, turns = np.empty(n_columns), np.empty((n_columns, 2))
    touched, white = np.empty(n_columns, np.uint64), np.empty(_LONG_TILE)
    for s in range(first_set, stop_set):
        group, kind = sets[s, 0], sets[s, 1]
        row[:] = 0
        for lag in range(n_rows):
            tap, t = taps[kind, lag], u8(n_rows - 1 - lag)
            for j in range(u8(n_columns)):
                row[j] += tap * design[u8(group), t, j]
        n_touched = _turn_design(factors[s], row, order, turns, touched)
        for start in range(sets[s, 2], sets[s, 3], _LONG_TILE):
            at, count = u8(start), u8(min(_LONG_TILE, sets[s, 3] - start))
            for v in range(count):
                white[v] = 0
            for lag in range(n_rows):
                tap, t = taps[kind, lag], u8(n_rows - 1 - lag)
                for v in range(count):
                    white[v] += tap * values[t, u8(voxels[at + v])]
            for k in range(n_touched):
                column, cosine, sine = touched[k], turns[k, 0], turns[k, 1]
                for v in range(count):
                    top, new = fitted[column, at + v], white[v]
                    fitted[column, at + v] = cosine * top + sine * new
                    white[v] = cosine * new - sine * top
            for v in range(count):
                left[at + v] += white[v] * white[v]


@kernel("void(f8[:, :, ::1], i8[:, ::1], f8[::1])")
def highest_ranks(factors: Floats, sets: Array, ranks: Floats) -> None:
    """Raise each (group,) rank to that of any of its sets' factors."""
    for s in range(len(factors)):
        rank = 0
        for j in range(factors.shape[1]):
            rank += factors[s, j, j] != 0
        ranks[sets[s, 0]] = max(ranks[sets[s, 0]], rank)


@kernel("void(f8[:, :, ::1], i8[::1], f8[:, :, ::1])")
def orthonormal_rows(rows: Floats, firsts: Array, out: Floats) -> None:
    """By Gram and Schmidt, for (set, row, column) in blocks that begin at each row's `firsts`."""
    n_columns = rows.shape[2]
    for s in range(len(rows)):
        for r in range(rows.shape[1]):
            for j in range(n_columns):
                out[s, r, j] = rows[s, r, j]
            for earlier in range(firsts[r], r):
                shared = 0.0
                for j in range(n_columns):
                    shared += rows[s, r, j] * out[s, earlier, j]
                for j in range(n_columns):
                    out[s, r, j] -= shared * out[s, earlier, j]
            squares = 0.0
            for j in range(n_columns):
                squares += out[s, r, j] ** 2
            for j in range(n_columns):
                out[s, r, j] /= max(math.sqrt(squares), 1e-300)


@kernel("void(f8[:, :, ::1], i8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1])")
def solve_rows(factors: Floats, order: Array, rows: Floats, out: Floats, lost: Floats) -> None:
    """For each factor and contrast row c, the a with R'a = c, so that c'b = a'Q'y.

    `lost` is (factor, row): the largest part of c that no a gives, as a share of what a might give.
    """
    left = np.empty(len(order))
    for s in range(len(factors)):
        for r in range(len(rows)):
            for j in range(len(order)):
                left[j], out[s, r, j] = rows[r, j], 0.0
            lost[s, r] = 0
            for j in order:
                if left[j] != 0 and factors[s, j, j] == 0:
                    reach = np.square(out[s, r]).sum() * np.square(factors[s, :, j]).sum()
                    lost[s, r] = max(lost[s, r], abs(left[j]) / (abs(left[j]) + math.sqrt(reach)))
                elif left[j] != 0:
                    out[s, r, j] = share = left[j] / factors[s, j, j]
                    for k in range(np.uint64(len(order))):
                        left[k] -= share * factors[np.uint64(s), np.uint64(j), k]


@kernel(
    "void(f8[:, :, ::1], i8[:, ::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], i8, i8)"
)
def combine(
    weights: Floats,
    sets: Array,
    voxels: Array,
    fitted: Floats,
    left: Floats,
    df: Floats,
    out: Floats,
    first_set: int,
    stop_set: int,
) -> None:
    """out[row, voxel] is the voxel's `fitted`, summed with its set's (set, row, column) weights.

    One more row gets what is `left` over its (group,) df.
    """
    u8, total, n_rows = np.uint64, np.empty(_LONG_TILE), weights.shape[1]
    for s in range(first_set, stop_set):
        for start in range(sets[s, 2], sets[s, 3], _LONG_TILE):
            at, count = u8(start), u8(min(_LONG_TILE, sets[s, 3] - start))
            for r in range(n_rows):
                for v in range(count):
                    total[v] = 0
                for j in range(weights.shape[2]):
                    weight = weights[s, r, j]
                    if weight != 0:
                        for v in range(count):
                            total[v] += weight * fitted[u8(j), at + v]
                for v in range(count):
                    out[u8(r), u8(voxels[at + v])] = total[v]
            share = 1 / df[sets[s, 0]]
            for v in range(count):
                out[u8(n_rows), u8(voxels[at + v])] = share * left[at + v]
