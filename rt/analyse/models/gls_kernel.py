"""The compiled part of rt.models.gls, which states the mathematics."""

import math

import numpy as np

from rt.core.arrays import Array, Floats
from rt.core.compute.kernels import helper, rare_kernel

# Voxels are taken a tile at a time, and sorted into blocks that each hold one level of rho.
_TILE = 2048
_LANES = 16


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
def _substitute(lower: Floats, columns: Floats) -> None:
    """Solve lower @ x = columns in place."""
    for c in range(columns.shape[1]):
        for j in range(len(lower)):
            value = columns[j, c]
            for k in range(j):
                value -= lower[j, k] * columns[k, c]
            columns[j, c] = value * lower[j, j]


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
def _prepare_level(
    r: float,
    whitening: Floats,
    covariance: Floats,
    weights: Floats,
    block_starts: Array,
    lower: Floats,
    rows: Floats,
    lengths: Floats,
) -> float:
    """All that depends on design and rho alone. Returns the noise that the fit takes up."""
    _factor_whitening(whitening, r, lower)
    is_white, left_noise, taken = len(covariance) == 0, lower, 0.0
    if not is_white:
        left_noise = np.empty_like(lower)
        _polynomial(covariance, r, left_noise)
        _substitute(lower, left_noise)
        _substitute(lower, left_noise.T)
        for j in range(len(lower)):
            taken += left_noise[j, j]
    for row in range(len(rows)):
        for j in range(len(lower)):
            rows[row, j] = weights[row, j]
    _substitute(lower, rows.T)
    _standardise(rows, block_starts, left_noise, is_white, lengths)
    return taken


@helper
def _sort_into_blocks(levels: Array, counts: Array, block_levels: Array, places: Array) -> int:
    """Each voxel's place is block * _LANES + lane. Returns the number of blocks."""
    counts[:] = 0
    for level in levels:
        counts[level] += 1
    n_blocks = 0
    for level in range(len(counts)):
        needed = (counts[level] + _LANES - 1) // _LANES
        counts[level] = n_blocks * _LANES
        for _ in range(needed):
            block_levels[n_blocks] = level
            n_blocks += 1
    for v in range(len(levels)):
        places[v] = counts[levels[v]]
        counts[levels[v]] += 1
    return n_blocks


@helper
def _whitened_sides(
    sums: tuple[Floats, ...],
    last: Floats,
    last_row: Floats,
    part: slice,
    r: Floats,
    targets: Array,
    blocks: Floats,
) -> None:
    """The right-hand sides, into blocks of (channel, basis, lane)."""
    fit, lagged, edges = sums
    side = np.empty(len(r))
    for channel in range(len(last)):
        end = last[channel, part]
        for j in range(len(fit)):
            line = fit[j, channel, part]
            lag = lagged[j, channel, part] if len(lagged) else line
            for v in range(len(r)):
                side[v] = line[v] + r[v] * (r[v] * (line[v] - last_row[j] * end[v]) - lag[v])
            if len(edges):
                edge = edges[j, channel, part]
                for v in range(len(r)):
                    side[v] -= r[v] * r[v] * edge[v]
            at = np.uint64((channel * len(fit) + j) * _LANES)
            for v in range(len(r)):
                blocks[targets[v] + at] = side[v]


@helper
def _add_combination(
    weights: Floats, count: int, sign: float, source: Floats, start: int, total: Floats
) -> None:
    """total += sign * the weighted sum of `count` rows of lanes, from source[start]."""
    u8, width = np.uint64, np.uint64(_LANES)
    for k in range(0, count - 3, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        at = u8(start + k * _LANES)
        for v in range(u8(len(total))):
            total[v] += sign * (
                a * source[at + v]
                + b * source[at + width + v]
                + c * source[at + u8(2) * width + v]
                + d * source[at + u8(3) * width + v]
            )
    for k in range(count - count % 4, count):
        a, at = sign * weights[k], u8(start + k * _LANES)
        for v in range(u8(len(total))):
            total[v] += a * source[at + v]


@helper
def _solve_block(
    lower: Floats, rows: Floats, n_channels: int, block: Floats, total: Floats, out: Floats
) -> None:
    """Gives lanes of each row's score for each channel, then of what each pair's fit explains."""
    u8, n_basis, width = np.uint64, len(lower), np.uint64(len(total))
    for channel in range(n_channels):
        start = channel * n_basis * _LANES
        for j in range(n_basis):
            at = u8(start + j * _LANES)
            for v in range(width):
                total[v] = block[at + v]
            _add_combination(lower[j], j, -1.0, block, start, total)
            for v in range(width):
                block[at + v] = total[v] * lower[j, j]
        for row in range(len(rows)):
            result = out[row * n_channels + channel]
            result[:] = 0
            _add_combination(rows[row], n_basis, 1.0, block, start, result)
        for other in range(channel + 1):
            result = out[len(rows) * n_channels + channel * (channel + 1) // 2 + other]
            result[:] = 0
            for j in range(n_basis):
                a, b = u8(start + j * _LANES), u8((other * n_basis + j) * _LANES)
                for v in range(width):
                    result[v] += block[a + v] * block[b + v]


@helper
def _whitened_totals(
    fit: Floats,
    sums: tuple[Floats, ...],
    last: Floats,
    part: slice,
    k: int,
    m: int,
    r: Floats,
    out: Floats,
) -> None:
    """The sum of products of two whitened channels, before anything is fitted."""
    residual, lagged, edges = sums
    pair = k * (k + 1) // 2 + m
    plain = residual[pair, part]
    for v in range(len(r)):
        out[v] = plain[v]
    for j in range(len(fit)):
        a, b = fit[j, k, part], fit[j, m, part]
        for v in range(len(r)):
            out[v] += a[v] * b[v]
    lag, a, b = lagged[pair, part], last[k, part], last[m, part]
    for v in range(len(r)):
        out[v] += r[v] * (r[v] * (out[v] - a[v] * b[v]) - lag[v])
    if edges.size:
        edge = edges[pair, part]
        for v in range(len(r)):
            out[v] -= r[v] * r[v] * edge[v]


@rare_kernel(
    "void(UniTuple(f8[:, :, ::1], 3), UniTuple(f8[:, ::1], 3), f8[:, ::1], f8[:, ::1],"
    " f8[:, :, :, ::1], f8[:, :, :, ::1], f8[::1], f8[:, :, ::1], i8[::1], i8[::1], u1[::1],"
    " f8[::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1])"
)
def solve(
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
    n_levels, n_scores = len(r_of_level), n_rows * n_channels
    lowers, rows = np.empty((n_levels, n_basis, n_basis)), np.empty((n_levels, n_rows, n_basis))
    lengths, per_df = np.empty((n_levels, n_rows)), np.empty(n_levels)
    prepared_for, counts = np.full(n_levels, -1), np.empty(n_levels, np.int64)
    most_blocks = _TILE // _LANES + n_levels
    block_levels = np.empty(most_blocks, np.int64)
    blocks = np.zeros((most_blocks, n_channels * n_basis * _LANES))
    results = np.empty((most_blocks, n_scores + len(noise), _LANES))
    flat_results, total = results.ravel(), np.empty(_LANES)
    for group in range(len(bounds) - 1):
        for start in range(bounds[group], bounds[group + 1], _TILE):
            part = slice(start, min(start + _TILE, bounds[group + 1]))
            level_of = levels[part]
            count = len(level_of)
            places, r = np.empty(count, np.int64), np.empty(count)
            n_blocks = _sort_into_blocks(level_of, counts, block_levels, places)
            inputs, outputs = np.empty(count, np.uint64), np.empty(count, np.uint64)
            for v in range(count):
                block, lane = divmod(int(places[v]), _LANES)
                inputs[v] = block * blocks.shape[1] + lane
                outputs[v] = block * results.shape[1] * _LANES + lane
                r[v] = r_of_level[level_of[v]]
            _whitened_sides(with_design, last, last_rows[group], part, r, inputs, blocks.ravel())

            for block in range(n_blocks):
                level = block_levels[block]
                if prepared_for[level] != group:
                    prepared_for[level] = group
                    left = traces[group] - _prepare_level(
                        r_of_level[level],
                        whitening[group],
                        covariance[group],
                        weights[group],
                        block_starts,
                        lowers[level],
                        rows[level],
                        lengths[level],
                    )
                    per_df[level] = 1 / left if left > 0 else 0.0
                _solve_block(
                    lowers[level], rows[level], n_channels, blocks[block], total, results[block]
                )

            for score in range(n_scores):
                row, channel = divmod(score, n_channels)
                line, at = scores[row, channel, part], np.uint64(score * _LANES)
                for v in range(count):
                    line[v] = flat_results[outputs[v] + at]
                if channel == 0:
                    effect = effects[row, part]
                    for v in range(count):
                        effect[v] = line[v] * lengths[level_of[v], row]
            for k in range(n_channels):
                for m in range(k + 1):
                    pair = k * (k + 1) // 2 + m
                    line, at = noise[pair, part], np.uint64((n_scores + pair) * _LANES)
                    if whitening.shape[1] == 0:  # the residuals are known without subtraction
                        residual = with_data[0][pair, part]
                        for v in range(count):
                            line[v] = residual[v] * per_df[level_of[v]]
                        continue
                    _whitened_totals(with_design[0], with_data, last, part, k, m, r, line)
                    for v in range(count):
                        line[v] = (line[v] - flat_results[outputs[v] + at]) * per_df[level_of[v]]
