"""Generalised least squares from the sufficient statistics, exact for each voxel's rho.

The whitened normal equations are quadratic in r = rho / sqrt(forgetting):

    (I - r P1 + r^2 P2) b = Q'y - r Q'Ly + r^2 (Q'y - Q'Ey)

where L joins consecutive volumes and E picks the ends of each unbroken stretch.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rt.arrays import Array, Floats
from rt.kernels import helper, kernel
from rt.models.autocorrelation import RHO_LEVELS
from rt.models.projection import Projection, Sums

_BATCH = 64


@dataclass(frozen=True, eq=False)
class Estimates:
    """scores: (row, channel, voxel) contrast estimates, scaled and decorrelated within each block
    so that noise alone gives each the variance in `noise`.
    effects: (row, voxel) in the data's units, for the first channel and a block's first row.
    noise: (pair of channels, voxel) covariance of the whitened noise.
    """

    scores: Floats
    effects: Floats
    noise: Floats


def estimate(state: Projection, blocks: Sequence[Floats], levels: Array) -> Estimates:
    """blocks: contrast matrices (row, column). levels: each voxel's place in RHO_LEVELS."""
    moments = state.moments
    n_basis, n_channels, n_voxels = state.fit.with_design.shape
    n_groups = len(state.bounds) - 1
    weights = np.vstack(blocks) @ state.space.to_basis
    sizes = [len(block) for block in blocks]
    block_starts = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    no_forms = np.zeros((n_groups, 0, n_basis, n_basis))
    covariance, trace = moments.noise_covariance() or (no_forms, float(moments.n_rows))
    nothing = Sums.zeros(0, n_channels, 0)
    lagged, edges = state.lagged or nothing, state.edges or nothing
    whitening = moments.whitening
    result = Estimates(
        np.empty((len(block_starts), n_channels, n_voxels)),
        np.empty((len(block_starts), n_voxels)),
        np.empty_like(state.fit.with_data),
    )
    _solve(
        (state.fit.with_design, lagged.with_design, edges.with_design),
        (state.fit.with_data, lagged.with_data, edges.with_data),
        state.last,
        np.ascontiguousarray(whitening.vectors[:, 0] if whitening else weights[:, 0] * 0),
        whitening.forms if whitening else no_forms,
        covariance,
        trace - state.space.rank * float(covariance is no_forms),
        weights,
        block_starts,
        state.bounds,
        levels,
        RHO_LEVELS / math.sqrt(moments.forgetting),
        result.scores,
        result.effects,
        result.noise,
    )
    return result


@helper
def _polynomial(forms: Floats, r: float, out: Floats) -> None:
    for j in range(len(out)):
        for k in range(len(out)):
            value = 0.0
            for power in range(len(forms) - 1, -1, -1):
                value = forms[power, j, k] - r * value
            out[j, k] = value


@helper
def _factor_whitening(forms: Floats, r: float, lower: Floats) -> None:
    """The Cholesky factor of I - r P1 + r^2 P2, with its diagonal inverted."""
    for j in range(len(lower)):
        for k in range(j + 1):
            value = 1.0 if j == k else 0.0
            if r != 0:
                value += r * (r * forms[2, j, k] - forms[1, j, k])
                for m in range(k):
                    value -= lower[j, m] * lower[k, m]
            lower[j, k] = 1 / math.sqrt(max(value, 1e-12)) if j == k else value * lower[k, k]


@helper
def _substitute(lower: Floats, lines: Floats, count: int) -> None:
    """Solve lower @ x = lines in place, for the first `count` columns."""
    for j in range(len(lower)):
        line = lines[j]
        for k in range(0, j - 3, 4):
            a, b, c, d = lower[j, k], lower[j, k + 1], lower[j, k + 2], lower[j, k + 3]
            x0, x1, x2, x3 = lines[k], lines[k + 1], lines[k + 2], lines[k + 3]
            for v in range(count):
                line[v] -= a * x0[v] + b * x1[v] + c * x2[v] + d * x3[v]
        for k in range(j - j % 4, j):
            a, x0 = lower[j, k], lines[k]
            for v in range(count):
                line[v] -= a * x0[v]
        for v in range(count):
            line[v] *= lower[j, j]


@helper
def _covariance(a: Floats, b: Floats, noise: Floats, is_white: bool) -> float:
    total = 0.0
    for j in range(len(a)):
        if is_white:
            total += a[j] * b[j]
        else:
            for k in range(len(a)):
                total += a[j] * noise[j, k] * b[k]
    return total


@helper
def _standardise(
    rows: Floats, block_starts: Array, noise: Floats, is_white: bool, lengths: Floats
) -> None:
    """Gram-Schmidt within each block, under the noise's covariance."""
    for row in range(len(rows)):
        for earlier in range(block_starts[row], row):
            overlap = _covariance(rows[row], rows[earlier], noise, is_white)
            for j in range(rows.shape[1]):
                rows[row, j] -= overlap * rows[earlier, j]
        lengths[row] = math.sqrt(max(_covariance(rows[row], rows[row], noise, is_white), 0.0))
        for j in range(rows.shape[1]):
            rows[row, j] = rows[row, j] / lengths[row] if lengths[row] > 0 else 0.0


@helper
def _sort_by_level(levels: Array, start: int, stop: int, ends: Array, voxels: Array) -> None:
    ends[:] = 0
    for v in range(start, stop):
        ends[levels[v] + 1] += 1
    for level in range(1, len(ends)):
        ends[level] += ends[level - 1]
    for v in range(start, stop):
        voxels[ends[levels[v]]] = v
        ends[levels[v]] += 1


@helper
def _gather(
    sums: tuple[Floats, ...],
    last: Floats,
    last_row: Floats,
    r: float,
    voxels: Array,
    plain: Floats,
    whitened: Floats,
) -> None:
    """Q'y and the whitened right-hand side, as (basis, channel x voxel)."""
    fit, lagged, edges = sums
    count = len(voxels)
    for channel in range(len(last)):
        at = np.uint64(channel * count)
        for j in range(len(fit)):
            z, b, line = plain[j], whitened[j], fit[j, channel]
            if r == 0:
                for v in range(np.uint64(count)):
                    b[at + v] = z[at + v] = line[voxels[v]]
                continue
            lag, end, weight = lagged[j, channel], last[channel], r * r * last_row[j]
            for v in range(np.uint64(count)):
                voxel = voxels[v]
                z[at + v] = line[voxel]
                b[at + v] = (1 + r * r) * line[voxel] - r * lag[voxel] - weight * end[voxel]
            if len(edges):
                edge = edges[j, channel]
                for v in range(np.uint64(count)):
                    b[at + v] -= r * r * edge[voxels[v]]


@helper
def _residual_products(
    sums: tuple[Floats, ...],
    last: Floats,
    r: float,
    voxels: Array,
    plain: Floats,
    whitened: Floats,
    per_df: float,
    scratch: Floats,
    noise: Floats,
) -> None:
    residual, lagged, edges = sums
    count = np.uint64(len(voxels))
    for k in range(len(last)):
        for m in range(k + 1):
            pair, at_k, at_m = k * (k + 1) // 2 + m, np.uint64(k) * count, np.uint64(m) * count
            if r == 0:
                for v in range(count):
                    noise[pair, voxels[v]] = residual[pair, voxels[v]] * per_df
                continue
            scratch[:] = 0
            for j in range(len(plain)):
                z, b = plain[j], whitened[j]
                for v in range(count):
                    scratch[v] += (1 + r * r) * z[at_k + v] * z[at_m + v] - b[at_k + v] * b[
                        at_m + v
                    ]
            for v in range(count):
                voxel = voxels[v]
                ends = last[k, voxel] * last[m, voxel] + (edges[pair, voxel] if edges.size else 0.0)
                total = residual[pair, voxel] * (1 + r * r) - r * lagged[pair, voxel] - r * r * ends
                noise[pair, voxel] = (total + scratch[v]) * per_df


@kernel(
    "void(UniTuple(f8[:, :, ::1], 3), UniTuple(f8[:, ::1], 3), f8[:, ::1], f8[:, ::1],"
    " f8[:, :, :, ::1], f8[:, :, :, ::1], f8[::1], f8[:, :, ::1], i8[::1], i8[::1], u1[::1],"
    " f8[::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1])"
)
def _solve(
    with_design: tuple[Floats, ...],
    with_data: tuple[Floats, ...],
    last: Floats,
    last_rows: Floats,
    whitening: Floats,
    covariance: Floats,
    traces: Floats,
    weights: Floats,
    block_starts: Array,
    bounds: Array,
    levels: Array,
    r_of_level: Floats,
    scores: Floats,
    effects: Floats,
    noise: Floats,
) -> None:
    n_rows, n_basis, n_channels = weights.shape[1], weights.shape[2], len(last)
    is_white = covariance.shape[1] == 0
    lower, left_noise = np.empty((n_basis, n_basis)), np.empty((n_basis, n_basis))
    columns, rows = np.empty((n_basis, n_rows)), np.empty((n_rows, n_basis))
    plain, whitened = np.empty((2, n_basis, n_channels * _BATCH))
    lengths, scratch = np.empty(n_rows), np.empty(n_channels * _BATCH)
    ends, voxels = np.empty(len(r_of_level) + 1, np.int64), np.empty(len(levels), np.uint32)
    for group in range(len(bounds) - 1):
        _sort_by_level(levels, bounds[group], bounds[group + 1], ends, voxels)
        for level in range(len(r_of_level)):
            first = ends[level - 1] if level else 0
            if first == ends[level]:
                continue
            r = r_of_level[level]
            _factor_whitening(whitening[group], r, lower)
            trace = traces[group]
            if not is_white:
                _polynomial(covariance[group], r, left_noise)
                _substitute(lower, left_noise, n_basis)
                left_noise = left_noise.T.copy()
                _substitute(lower, left_noise, n_basis)
                for j in range(n_basis):
                    trace -= left_noise[j, j]
            for row in range(n_rows):
                for j in range(n_basis):
                    columns[j, row] = weights[group, row, j]
            _substitute(lower, columns, n_rows)
            for row in range(n_rows):
                for j in range(n_basis):
                    rows[row, j] = columns[j, row]
            _standardise(rows, block_starts, left_noise, is_white, lengths)
            per_df = 1 / trace if trace > 0 else 0.0

            for start in range(first, ends[level], _BATCH):
                batch = voxels[start : min(start + _BATCH, ends[level])]
                count = len(batch)
                _gather(with_design, last, last_rows[group], r, batch, plain, whitened)
                if r != 0:
                    _substitute(lower, whitened, n_channels * count)
                _residual_products(
                    with_data, last, r, batch, plain, whitened, per_df, scratch[:count], noise
                )
                for row in range(n_rows):
                    scratch[: n_channels * count] = 0
                    for j in range(n_basis):
                        weight, line = rows[row, j], whitened[j]
                        for v in range(n_channels * count):
                            scratch[v] += weight * line[v]
                    for v in range(count):
                        effects[row, batch[v]] = scratch[v] * lengths[row]
                        for channel in range(n_channels):
                            scores[row, channel, batch[v]] = scratch[channel * count + v]
