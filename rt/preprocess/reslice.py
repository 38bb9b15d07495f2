"""Resampling under a rigid movement, as three one-dimensional passes.

A matrix near the identity factors into three that each change one coordinate only (Catmull and
Smith, 1980). Each pass interpolates along its axis with an 8-point Lagrange polynomial, so a voxel
costs 24 taps where the same kernel in 3D would cost 512. Beyond the edges, the edge repeats.
"""

import numpy as np

from rt.arrays import Array, Floats, Floats32, Shape
from rt.kernels import helper, kernel

_TAPS = 8
_LANES = 8  # float32 values in a vector register


class Reslicer:
    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        # Rows are computed in whole vectors and so run over their end; the slack absorbs that.
        self._buffers = np.zeros((2, int(np.prod(shape)) + _LANES), np.float32)

    def __call__(self, voxels: Floats32, to_source: Floats) -> Floats32:
        """The volume whose voxel v is `voxels` at `to_source @ v`; the next call overwrites it."""
        along_z = np.eye(4)
        along_z[2] = to_source[2]
        remainder = to_source @ np.linalg.inv(along_z)
        along_y = np.eye(4)
        along_y[1] = remainder[1]
        along_x = remainder @ np.linalg.inv(along_y)

        first, second = self._buffers
        nx, ny, nz = self._shape
        _pass_along_rows(voxels.ravel(order="F"), first, nx, ny, nz, along_x[0].copy())
        _pass_across_rows(first, second, nx, ny, nz, 1, along_y[1].copy())
        _pass_across_rows(second, first, nx, ny, nz, 2, along_z[2].copy())
        return first[:-_LANES].reshape(self._shape, order="F")


@helper
def _stretch(shift: float, slope: float, start: int, nx: int) -> tuple[int, int]:
    """The whole part of `shift + slope * i` at i = start, and the i at which it next changes."""
    whole = np.floor(shift + slope * start)
    if abs(slope) < 1e-9:
        return int(whole), nx
    crossing = (whole + (slope > 0) - shift) / slope
    return int(whole), max(start + 1, int(min(crossing + 1, nx)))


@helper
def _interpolate(
    source: Floats32, rows: Array, out: Floats32, at: int, count: int, first: float, slope: float
) -> None:
    """out[at + i] lies `first + slope * i` past the fourth of the samples source[rows + i]."""
    f4 = np.float32
    r0, r1, r2, r3, r4, r5, r6, r7 = (
        rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7],
    )  # fmt: skip
    origin, step, target = f4(first), f4(slope), np.uint64(at)
    for i in range(np.uint64((count + _LANES - 1) // _LANES * _LANES)):
        x = origin + step * f4(np.int32(i))
        # Nodes that mirror each other about 1/2 share every factor but their own pair's.
        q0 = x * (x - f4(1))
        q1, q2, q3 = q0 - f4(2), q0 - f4(6), q0 - f4(12)
        pair0 = source[r4 + i] * x - source[r3 + i] * (x - f4(1))
        pair1 = source[r2 + i] * (x - f4(2)) - source[r5 + i] * (x + f4(1))
        pair2 = source[r6 + i] * (x + f4(2)) - source[r1 + i] * (x - f4(3))
        pair3 = source[r0 + i] * (x - f4(4)) - source[r7 + i] * (x + f4(3))
        inner = (pair0 * q1 * f4(1 / 144) + pair1 * q0 * f4(1 / 240)) * (q2 * q3)
        outer = (pair2 * q3 * f4(1 / 720) + pair3 * q2 * f4(1 / 5040)) * (q0 * q1)
        out[target + i] = -(inner + outer)


@kernel("void(f4[::1], f4[::1], i8, i8, i8, f8[::1])")
def _pass_along_rows(
    source: Floats32, out: Floats32, nx: int, ny: int, nz: int, position: Floats
) -> None:
    rows = np.empty(_TAPS, np.uint64)
    margin = nx + _TAPS + _LANES
    line = np.empty(nx + 2 * margin, np.float32)
    slope = position[0] - 1
    for k in range(nz):
        for j in range(ny):
            row = (k * ny + j) * nx
            shift = position[1] * j + position[2] * k + position[3]
            reach = min(int(abs(shift) + abs(slope) * nx) + _TAPS + _LANES, margin)
            for i in range(np.uint64(nx)):
                line[np.uint64(margin) + i] = source[np.uint64(row) + i]
            line[margin - reach : margin] = source[row]
            line[margin + nx : margin + nx + reach] = source[row + nx - 1]
            start = 0
            while start < nx:
                whole, stop = _stretch(shift, slope, start, nx)
                for tap in range(_TAPS):
                    rows[tap] = margin + start + min(max(whole, -nx), nx) + tap - 3
                first = shift + slope * start - whole
                _interpolate(line, rows, out, row + start, stop - start, first, slope)
                start = stop


@kernel("void(f4[::1], f4[::1], i8, i8, i8, i8, f8[::1])")
def _pass_across_rows(
    source: Floats32, out: Floats32, nx: int, ny: int, nz: int, axis: int, position: Floats
) -> None:
    rows = np.empty(_TAPS, np.uint64)
    stride, length = (nx, ny) if axis == 1 else (nx * ny, nz)
    slope = position[0]
    for k in range(nz):
        for j in range(ny):
            row = (k * ny + j) * nx
            base = row - (j if axis == 1 else k) * stride
            shift = position[1] * j + position[2] * k + position[3]
            start = 0
            while start < nx:
                whole, stop = _stretch(shift, slope, start, nx)
                for tap in range(_TAPS):
                    rows[tap] = base + start + stride * min(max(whole + tap - 3, 0), length - 1)
                first = shift + slope * start - whole
                _interpolate(source, rows, out, row + start, stop - start, first, slope)
                start = stop
