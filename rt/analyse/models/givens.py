"""The compiled part of recursive.py."""

import math

import numpy as np

from rt.core.arrays import Array, Floats
from rt.core.compute.kernels import helper, kernel

TILE = 1024  # voxels whose residuals stay in the first-level cache from one rotation to the next


@kernel("void(f8[:, :, ::1], f8[:, ::1], i8[::1], f8, f8[:, :, ::1], f8[:, :, ::1])")
def absorb_row(
    factors: Floats, rows: Floats, order: Array, scale: float, angles: Floats, change: Floats
) -> None:
    """Rotate each row into its factor, which is triangular when read in `order`.

    Gives each rotation's cosine and sine, and the `change` that turns [Q 0; 0 1] into the new Q.
    """
    n_columns = len(order)
    spare = np.empty(n_columns + 1)
    for group in range(len(rows)):
        factor, row = factors[group], rows[group]
        spare[:] = 0
        spare[n_columns] = 1
        for step in range(n_columns):
            j = order[step]
            cosine, sine = 1.0, 0.0
            if row[j] != 0:
                length = math.hypot(scale * factor[j, j], row[j])
                cosine, sine = scale * factor[j, j] / length, row[j] / length
            angles[group, j, 0], angles[group, j, 1] = cosine, sine
            for later in range(step, n_columns):
                k = order[later]
                old = scale * factor[j, k]
                factor[j, k] = cosine * old + sine * row[k]
                row[k] = cosine * row[k] - sine * old
            for k in range(n_columns + 1):
                change[group, k, j] = sine * spare[k]
                spare[k] *= cosine
            change[group, j, j] += cosine
            spare[j] -= sine


@helper
def _rotate(
    state: Floats,
    part: slice,
    new: tuple[Floats, float],
    amend: tuple[Floats, float],
    rotations: tuple[Floats, Floats, Array, float],
    residuals: Floats,
) -> None:
    """The weighted data gain the entry `new`, and their last entry gains `amend`.

    Each is (channel, voxel) values and their weight. What the design leaves is in `residuals`.
    """
    last_row, angles, order, scale = rotations
    for channel in range(len(residuals)):
        source, extra = new[0][channel, part], amend[0][channel, part]
        left = residuals[channel]
        for v in range(len(source)):
            left[v] = source[v] * new[1]
        for j in order:
            cosine, sine, weight = angles[j, 0], angles[j, 1], last_row[j] * amend[1]
            if sine == 0 and weight == 0 and scale == 1:
                continue
            line = state[j, channel, part]
            for v in range(len(line)):
                old = scale * line[v] + weight * extra[v]
                line[v] = cosine * old + sine * left[v]
                left[v] = cosine * left[v] - sine * old


@helper
def _add_products(
    sums: Floats, part: slice, keep: float, a: Floats, b: Floats, at: slice, weight: float
) -> None:
    """For each pair of channels, sums = keep * sums + weight * (a_k b_m + a_m b_k) / 2."""
    if keep == 1 and weight == 0:
        return
    for k in range(len(a)):
        for m in range(k + 1):
            line = sums[k * (k + 1) // 2 + m, part]
            ak, am, bk, bm = a[k, at], a[m, at], b[k, at], b[m, at]
            for v in range(len(line)):
                line[v] = keep * line[v] + weight / 2 * (ak[v] * bm[v] + am[v] * bk[v])


@kernel(
    "void(UniTuple(f8[:, :, ::1], 3), UniTuple(f8[:, ::1], 3), f8[:, ::1], f8[:, ::1],"
    " f8[:, ::1], f8[:, :, ::1], i8[::1], f8, b1, i8[:, ::1])"
)
def rotate_sums(
    with_design: tuple[Floats, ...],
    with_data: tuple[Floats, ...],
    now: Floats,
    before: Floats,
    last_rows: Floats,
    angles: Floats,
    order: Array,
    keep: float,
    follows: bool,
    tiles: Array,
) -> None:
    """Add a volume to the fit, lagged and edge sums of a Projection; those not kept are empty.

    tiles: (tile, 3), each one's group, first voxel and end.
    """
    scale, joined = math.sqrt(keep), 1.0 if follows else 0.0
    residuals = np.empty((len(now), TILE))
    for group, start, stop in tiles:
        part, rotations = slice(start, stop), (last_rows[group], angles[group], order, scale)
        _rotate(with_design[0], part, (now, 1.0), (now, 0.0), rotations, residuals)
        _add_products(with_data[0], part, keep, residuals, residuals, slice(0, TILE), 1.0)
        if with_data[1].size:
            _rotate(
                with_design[1], part, (before, scale * joined), (now, joined), rotations, residuals
            )
            _add_products(with_data[1], part, keep, now, before, part, 2 * scale * joined)
        if with_data[2].size:
            cut = 1 - joined
            _rotate(
                with_design[2], part, (now, keep * cut), (before, scale * cut), rotations, residuals
            )
            _add_products(with_data[2], part, keep, before, before, part, keep * cut)
            _add_products(with_data[2], part, 1.0, now, now, part, keep * cut)
