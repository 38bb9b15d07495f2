"""Undoes the displacement that the field causes along the phase-encoded axis.

A rigid movement factors into a pass along that axis and a rest that leaves the axis alone. The
field's shifts are added to that pass, so no axis is interpolated twice.
"""

from functools import partial

import numpy as np

from rt.analyse.preprocess.reslice import reslice
from rt.core.arrays import Floats, Floats32, Shape
from rt.core.compute.cores import share
from rt.core.compute.kernels import rare_kernel

_LARGEST_STRETCH = 3.0


class Unwarper:
    """The signal of voxel v of the still head appears `shifts[v]` voxels further along `axis`."""

    def __init__(self, shifts: Floats32, axis: int) -> None:
        nx, ny, nz = shifts.shape
        self._shape = nx, ny, nz
        self._shifts = np.asfortranarray(shifts, np.float32)
        self._axis = axis
        self._result = np.empty(shifts.size, np.float32)

    def __call__(self, voxels: Floats32, to_source: Floats) -> tuple[Floats32, Floats]:
        """The volume after that pass, until the next call, and the pass's (4, 4) inverse.

        The field moves with the head, and the axis stays with the scanner.
        """
        if voxels.shape != self._shape:  # the kernel checks no bounds
            raise ValueError(f"a volume of {voxels.shape} was given for a grid of {self._shape}")
        rest = to_source.copy()
        rest[self._axis] = np.eye(4)[self._axis]
        to_head = np.linalg.inv(rest)
        along, shifts = to_source @ to_head, reslice(self._shifts, to_head).ravel(order="F")
        arrays = (voxels.ravel(order="F"), shifts, self._result)
        work = partial(_shift_along, *arrays, self._shape, self._axis, along[self._axis].copy())
        share(work, self._shape[2], voxels.size)
        return self._result.reshape(self._shape, order="F"), np.linalg.inv(along)


@rare_kernel("void(f4[::1], f4[::1], f4[::1], UniTuple(i8, 3), i8, f8[::1], i8, i8)")
def _shift_along(
    source: Floats32,
    shifts: Floats32,
    out: Floats32,
    shape: Shape,
    axis: int,
    row: Floats,
    first_slice: int,
    stop_slice: int,
) -> None:
    """With the 8-point Lagrange polynomial of reslice.py, times the local stretch."""
    f4, u8, i4 = np.float32, np.uint64, np.int32
    nx, ny, _ = shape
    area, stride, last = nx * ny, i4((1, nx, nx * ny)[axis]), i4(shape[axis] - 1)
    x, y = (np.arange(area) % nx).astype(i4), (np.arange(area) // nx).astype(i4)
    own, wholes = np.empty(area, i4), np.empty(area, i4)
    fractions, gains, taps = np.empty(area, f4), np.empty(area, f4), np.empty((8, area), f4)
    for k in range(first_slice, stop_slice):
        start, a, b, c = i4(k * area), f4(row[0]), f4(row[1]), f4(row[2] * k + row[3])
        for v in range(u8(area)):
            own[v] = x[v] if axis == 0 else y[v] if axis == 1 else k
            at = a * f4(x[v]) + b * f4(y[v]) + c + shifts[u8(start) + v]
            at = min(at, f4(last)) if at > 0 else f4(0)
            wholes[v] = i4(at)
            fractions[v] = at - f4(wholes[v])
        for v in range(u8(area)):
            here, ahead, behind = start + i4(v), i4(own[v] < last), i4(own[v] > 0)
            rise = shifts[u8(here + ahead * stride)] - shifts[u8(here - behind * stride)]
            stretch = f4(1) + rise * (f4(0.5) if ahead and behind else f4(1))
            gains[v] = min(max(stretch, f4(0)), f4(_LARGEST_STRETCH))
            line, whole = here - own[v] * stride, wholes[v]
            if 3 <= whole <= last - 4:
                for tap in range(8):
                    taps[tap, v] = source[u8(line + (whole + tap - 3) * stride)]
            else:
                for tap in range(8):
                    taps[tap, v] = source[u8(line + min(max(whole + tap - 3, 0), last) * stride)]
        for v in range(u8(area)):
            t = fractions[v]
            q0 = t * t - t
            q1, q2, q3 = q0 - f4(2), q0 - f4(6), q0 - f4(12)
            total = (taps[3, v] * (t - f4(1)) - taps[4, v] * t) * q1 * q2 * q3 * f4(1 / 144)
            total += (
                (taps[5, v] * (t + f4(1)) - taps[2, v] * (t - f4(2))) * q0 * q2 * q3 * f4(1 / 240)
            )
            total += (
                (taps[1, v] * (t - f4(3)) - taps[6, v] * (t + f4(2))) * q0 * q1 * q3 * f4(1 / 720)
            )
            total += (
                (taps[7, v] * (t + f4(3)) - taps[0, v] * (t - f4(4))) * q0 * q1 * q2 * f4(1 / 5040)
            )
            out[u8(start) + v] = total * gains[v]
