"""Resampling under a rigid movement, as three one-dimensional passes.

A matrix near the identity factors into three that each change one coordinate only (Catmull and
Smith, 1980). Each pass interpolates along its axis with an 8-point Lagrange polynomial, so a voxel
costs 24 taps where the same kernel in 3D would cost 512. Beyond the edges, the edge repeats.
"""

from functools import partial

import numpy as np

from rt.core.arrays import Floats, Floats32, Shape
from rt.core.compute.cores import share
from rt.core.compute.kernels import helper, kernel
from rt.core.compute.lanes import LANES, lane_numbers, load, store

_TAPS = 8
_STRIP_VOXELS = 640  # eight slices of these fit the first-level cache


def reslice(voxels: Floats32, to_source: Floats) -> Floats32:
    """The (x, y, slice) volume whose voxel v is `voxels` at `to_source @ v`."""
    nx, ny, nz = voxels.shape
    # Memory that has just been freed is still in the cache, and a buffer that is kept is not.
    shape, result = (nx, ny, nz), np.empty(voxels.size, np.float32)
    along_x, along_y, along_z = factors(to_source)
    within = partial(within_slices, voxels.ravel(order="F"), result, shape, along_x, along_y)
    share(within, nz, voxels.size)
    share(partial(_across_in_place, result, shape, along_z), ny, voxels.size)
    return result.reshape(shape, order="F")


def factors(to_source: Floats) -> Floats:
    """The (3, 4) passes of a (4, 4) matrix. Row k is the one that the k-th pass changes."""
    rows = to_source[:3].tolist()
    for axis in (2, 1):
        pivot = rows[axis]
        for row in rows[:axis]:
            ratio = row[axis] / pivot[axis]
            row[:] = [ratio if k == axis else row[k] - ratio * pivot[k] for k in range(4)]
    return np.array(rows)


@helper
def _stretch(shift: float, slope: float, start: int, nx: int) -> tuple[int, int]:
    """The whole part of `shift + slope * i` at i = start, and the i at which it next changes."""
    whole = np.floor(shift + slope * start)
    if abs(slope) < 1e-9 or whole == np.floor(shift + slope * nx):
        return int(whole), nx
    crossing = (whole + (slope > 0) - shift) / slope
    return int(whole), max(start + 1, int(min(crossing + 1, nx)))


@helper
def _interpolate(
    source: Floats32,
    taps: tuple[int, ...],
    out: Floats32,
    at: int,
    count: int,
    first: float,
    slope: float,
) -> None:
    """out[at + i] lies `first + slope * i` past the fourth of the samples source[taps + i].

    It may write up to a vector too far.
    """
    r0, r1, r2, r3, r4, r5, r6, r7 = taps
    steps = lane_numbers()
    for i in range(0, count, LANES):
        x = steps * slope + first
        steps += LANES
        # Nodes that mirror each other about 1/2 share every factor but their own pair's.
        q0 = x * x - x
        q1, q2, q3 = q0 - 2, q0 - 6, q0 - 12
        pair0 = load(source, r3 + i) * (x - 1) - load(source, r4 + i) * x
        pair1 = load(source, r5 + i) * (x + 1) - load(source, r2 + i) * (x - 2)
        pair2 = load(source, r1 + i) * (x - 3) - load(source, r6 + i) * (x + 2)
        pair3 = load(source, r7 + i) * (x + 3) - load(source, r0 + i) * (x - 4)
        inner = (pair0 * q1 * (1 / 144) + pair1 * q0 * (1 / 240)) * (q2 * q3)
        outer = (pair2 * q3 * (1 / 720) + pair3 * q2 * (1 / 5040)) * (q0 * q1)
        store(out, at + i, inner + outer)


@helper
def _taps(base: int, stride: int, whole: int, last: int) -> tuple[int, ...]:
    if 3 <= whole <= last - 4:
        at = base + stride * whole
        before = (at - 3 * stride, at - 2 * stride, at - stride)
        return (*before, at, at + stride, at + 2 * stride, at + 3 * stride, at + 4 * stride)
    return (
        base + stride * min(max(whole - 3, 0), last),
        base + stride * min(max(whole - 2, 0), last),
        base + stride * min(max(whole - 1, 0), last),
        base + stride * min(max(whole, 0), last),
        base + stride * min(max(whole + 1, 0), last),
        base + stride * min(max(whole + 2, 0), last),
        base + stride * min(max(whole + 3, 0), last),
        base + stride * min(max(whole + 4, 0), last),
    )


@helper
def _copy(source: Floats32, start: int, target: Floats32, at: int, count: int) -> None:
    if count < LANES:
        for i in range(count):
            target[at + i] = source[start + i]
        return
    for unclipped in range(0, count, LANES):
        i = min(unclipped, count - LANES)
        store(target, at + i, load(source, start + i))


@helper
def _mix_rows(
    source: Floats32,
    rows: tuple[int, int, int],
    out: Floats32,
    at: int,
    nx: int,
    shift: float,
    slope: float,
) -> None:
    """One row of `out`, from among the rows with this (start, stride, count) in `source`."""
    base, stride, n_rows = rows
    start = 0
    while start < nx:
        whole, stop = _stretch(shift, slope, start, nx)
        taps, first = _taps(base + start, stride, whole, n_rows - 1), shift + slope * start - whole
        _interpolate(source, taps, out, at + start, stop - start, first, slope)
        start = stop


@kernel("void(f4[::1], f4[::1], UniTuple(i8, 3), f8[::1], f8[::1], i8, i8)")
def within_slices(
    source: Floats32,
    out: Floats32,
    shape: Shape,
    along_x: Floats,
    along_y: Floats,
    first_slice: int,
    stop_slice: int,
) -> None:
    """The passes along x and y, of flat volumes in Fortran order."""
    nx, ny, _ = shape
    # Each row lies between two margins of its end values, as wide as the shifts need.
    most = abs(along_x[0] - 1) * nx + abs(along_x[1]) * ny + abs(along_x[2]) * shape[2]
    reach = min(int(most + abs(along_x[3])) + 1, nx + _TAPS)
    margin = (reach + _TAPS + LANES - 1) // LANES * LANES
    width, slope = nx + 2 * margin, along_x[0] - 1
    padded = np.empty(width * ny + LANES, np.float32)
    plane, result = np.empty(nx * ny + LANES, np.float32), np.empty(nx * ny + LANES, np.float32)
    for k in range(first_slice, stop_slice):
        for j in range(ny):
            row, at = (k * ny + j) * nx, j * width + margin
            for i in range(0, margin, LANES):
                store(padded, at - margin + i, lane_numbers() * 0 + source[row])
                store(padded, at + nx + i, lane_numbers() * 0 + source[row + nx - 1])
            _copy(source, row, padded, at, nx)
        for j in range(ny):
            shift, start = along_x[1] * j + along_x[2] * k + along_x[3], 0
            while start < nx:
                whole, stop = _stretch(shift, slope, start, nx)
                at = j * width + margin + start + min(max(whole, -reach), reach)
                taps = (at - 3, at - 2, at - 1, at, at + 1, at + 2, at + 3, at + 4)
                first = shift + slope * start - whole
                _interpolate(padded, taps, plane, j * nx + start, stop - start, first, slope)
                start = stop
        for j in range(ny):
            shift = along_y[1] * j + along_y[2] * k + along_y[3]
            _mix_rows(plane, (0, nx, ny), result, j * nx, nx, shift, along_y[0])
        _copy(result, 0, out, k * nx * ny, nx * ny)


@kernel("void(f4[::1], f4[::1], UniTuple(i8, 3), f8[::1], i8, i8)")
def across_slices(
    source: Floats32,
    out: Floats32,
    shape: Shape,
    along_z: Floats,
    first_slice: int,
    stop_slice: int,
) -> None:
    """The pass along z. `source` needs LANES of slack."""
    nx, ny, nz = shape
    result = np.empty(nx * ny + LANES, np.float32)
    for k in range(first_slice, stop_slice):
        for j in range(ny):
            shift = along_z[1] * j + along_z[2] * k + along_z[3]
            _mix_rows(source, (j * nx, nx * ny, nz), result, j * nx, nx, shift, along_z[0])
        _copy(result, 0, out, k * nx * ny, nx * ny)


@kernel("void(f4[::1], UniTuple(i8, 3), f8[::1], i8, i8)")
def _across_in_place(
    voxels: Floats32, shape: Shape, along_z: Floats, first_row: int, stop_row: int
) -> None:
    """As `across_slices`, for some rows of every slice, a strip at a time."""
    nx, ny, nz = shape
    n_rows = max(_STRIP_VOXELS // nx, 1)
    size = nx * n_rows
    strips, result = np.zeros(size * nz + LANES, np.float32), np.empty(size + LANES, np.float32)
    for top in range(first_row, stop_row, n_rows):
        count = min(n_rows, stop_row - top)
        for k in range(nz):
            _copy(voxels, (k * ny + top) * nx, strips, k * size, count * nx)
        for k in range(nz):
            for j in range(count):
                shift = along_z[1] * (top + j) + along_z[2] * k + along_z[3]
                _mix_rows(strips, (j * nx, size, nz), result, j * nx, nx, shift, along_z[0])
            _copy(result, 0, voxels, (k * ny + top) * nx, count * nx)
