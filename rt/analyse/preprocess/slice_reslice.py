"""Resampling when each slice has a pose of its own.

Within their planes, slices are moved as in reslice.py. Across them they are then unevenly spaced,
and may cross or leave gaps. So what is interpolated there is the difference from the reference,
which is smooth where the anatomy is not, and the reference is added back.
"""

import numpy as np

from rt.analyse.preprocess.reslice import across_slices, factors, within_slices
from rt.core.arrays import Floats, Floats32, Shape
from rt.core.compute.cores import share
from rt.core.compute.kernels import rare_kernel
from rt.core.compute.lanes import LANES

_MOST_REACH = 6  # slices


class SliceReslicer:
    """`reference` is the (x, y, slice) volume that a still head would give."""

    def __init__(self, reference: Floats32) -> None:
        nx, ny, nz = reference.shape
        self._shape = nx, ny, nz
        buffers = np.zeros((4, reference.size + LANES), np.float32)
        self._reference, self._difference, self._between, self._result = buffers
        self._reference[:-LANES] = reference.ravel(order="F")
        self._corners = np.array([[0, 0, 1], [nx, 0, 1], [0, ny, 1], [nx, ny, 1]]).T

    def __call__(self, voxels: Floats32, to_source: Floats, whole: Floats) -> Floats32:
        """`to_source` is (slice, 4, 4), and `whole` the volume's own. The result is reused."""
        shape, source, size = self._shape, voxels.ravel(order="F"), voxels.size
        if voxels.shape != shape:  # the kernels check no bounds
            raise ValueError(f"a volume of {voxels.shape} was given for a grid of {shape}")
        passes, along_z = np.array(list(map(factors, to_source))), factors(whole)[2]
        # Slice k lies at this height in the reference: a row that takes (i, j, k, 1).
        heights = -passes[:, 2] / passes[:, 2, 2:3]
        heights[:, 2] = 1 / passes[:, 2, 2]
        # And this far from where it would lie if the head had held the whole volume's pose.
        slices, offsets = (
            np.arange(shape[2]),
            along_z[2] * heights[:, [0, 1, 3]] + along_z[[0, 1, 3]],
        )
        offsets[:, 2] += slices * (along_z[2] * heights[:, 2] - 1)
        reach = min(round(float(np.abs(offsets @ self._corners).max())) + 1, _MOST_REACH)
        offsets = np.ascontiguousarray(offsets, np.float32)
        difference, between, result, area = (
            self._difference,
            self._between,
            self._result,
            size // shape[2],
        )

        def subtract(first: int, stop: int) -> None:
            for k in range(first, stop):
                within_slices(source, difference, shape, passes[k, 0], passes[k, 1], k, k + 1)
                across_slices(self._reference, between, shape, heights[k], k, k + 1)
            difference[first * area : stop * area] -= between[first * area : stop * area]

        def add(first: int, stop: int) -> None:
            across_slices(between, result, shape, along_z, first, stop)
            result[first * area : stop * area] += self._reference[first * area : stop * area]

        share(subtract, shape[2], size)
        share(
            lambda a, b: _even_out(difference, between, shape, offsets, reach, a, b), shape[2], size
        )
        share(add, shape[2], size)
        return result[:-LANES].reshape(shape, order="F")


@rare_kernel("void(f4[::1], f4[::1], UniTuple(i8, 3), f4[:, ::1], i8, i8, i8)")
def _even_out(
    source: Floats32,
    out: Floats32,
    shape: Shape,
    offsets: Floats32,
    reach: int,
    first_slice: int,
    stop_slice: int,
) -> None:
    """Inverse-distance weights, under which a slice that is in its place stays as it is."""
    f4, u8 = np.float32, np.uint64
    nx, ny, nz = shape
    area = u8(nx * ny)
    totals, weights = np.empty((2, nx * ny), f4)
    x, y = (np.arange(nx * ny) % nx).astype(f4), (np.arange(nx * ny) // nx).astype(f4)
    for k in range(first_slice, stop_slice):
        totals[:], weights[:] = 0, 0
        for other in range(max(k - reach, 0), min(k + reach + 1, nz)):
            a, b, c = offsets[other, 0], offsets[other, 1], offsets[other, 2] + f4(other - k)
            start = u8(other) * area
            for v in range(area):
                squared = (a * x[v] + b * y[v] + c) ** 2
                weight = f4(1) / (f4(1e-6) + squared * (f4(1) + squared))
                totals[v] += weight * source[start + v]
                weights[v] += weight
        for v in range(area):
            out[u8(k) * area + v] = totals[v] / weights[v]
