"""Separable Gaussian smoothing."""

import numpy as np

from rt.arrays import Array, Booleans, Floats, Floats32, Shape
from rt.geometry import FWHM_PER_SIGMA
from rt.kernels import helper, kernel
from rt.preprocess.voxels import VoxelOrder


class GaussianFilter:
    """Convolves Fortran-ordered float32 volumes, with zeros beyond the edges."""

    def __init__(self, shape: Shape, voxel_mm: Floats, fwhm_mm: float, sigmas: float = 4.0) -> None:
        self._taps = [_taps(fwhm_mm / FWHM_PER_SIGMA / size, sigmas) for size in voxel_mm]
        radii = np.array([len(taps) // 2 for taps in self._taps])
        # A zero margin lets every pass run over the buffer as one long line.
        nx, ny, nz = self._padded_shape = tuple(np.add(shape, radii))
        self._strides = (1, nx, nx * ny)
        self._margin = int(radii.max() + 1) * nx * ny
        self._lines = np.zeros((3, nx * ny * nz + 2 * self._margin), np.float32)
        self._input, self._output = (self._as_volume(line, shape) for line in self._lines[:2])

    def _as_volume(self, line: Floats32, shape: Shape) -> Floats32:
        volume = line[self._margin : -self._margin].reshape(self._padded_shape, order="F")
        return volume[: shape[0], : shape[1], : shape[2]]

    def __call__(self, voxels: Floats32) -> Floats32:
        """The result is a view that the next call overwrites."""
        self._input[...] = voxels
        self.run()
        return self._output

    def offsets(self, coordinates: Array) -> Array:
        """Where (3, n) voxel coordinates lie in `source` and `result`."""
        return (self._margin + np.array(self._strides) @ coordinates).astype(np.uint32)

    @property
    def source(self) -> Floats32:
        return self._lines[0]

    @property
    def result(self) -> Floats32:
        return self._lines[1]

    def run(self) -> None:
        source, result, spare = self._lines
        passes = zip((source, result, spare), (result, spare, result), strict=True)
        for (before, after), taps, stride in zip(passes, self._taps, self._strides, strict=True):
            _convolve(before, after, taps, stride, self._margin)


class MaskedSmoother:
    """Averages over the mask's voxels alone, so that its edge does not darken."""

    def __init__(self, order: VoxelOrder, voxel_mm: Floats, fwhm_mm: float) -> None:
        coordinates = order.coordinates - order.coordinates.min(axis=1, keepdims=True)
        nx, ny, nz = coordinates.max(axis=1) + 1
        self._filter = GaussianFilter((nx, ny, nz), voxel_mm, fwhm_mm)
        self._offsets = self._filter.offsets(coordinates)
        self._gain: Floats32 = np.ones(order.size, np.float32)
        self._gain = 1 / self(self._gain)

    def __call__(self, values: Floats32) -> Floats32:
        _scatter(values, self._offsets, self._filter.source)
        self._filter.run()
        smoothed = np.empty_like(values)
        _gather_scaled(self._filter.result, self._offsets, self._gain, smoothed)
        return smoothed

    def where(self, values: Floats32, is_valid: Booleans) -> Floats32:
        """Smooth over the valid voxels only; zero where none is in reach."""
        if is_valid.all():
            return self(values)
        weight = self(is_valid.astype(np.float32))
        total = self(np.where(is_valid, values, np.float32(0)))
        return np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)


def _taps(sigma_voxels: float, sigmas: float) -> Floats32:
    radius = int(sigmas * sigma_voxels + 0.5)
    if radius == 0:
        return np.ones(1, np.float32)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma_voxels) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@helper
def _add_pair(out: Floats32, left: Floats32, right: Floats32, weight: float) -> None:
    for i in range(len(out)):
        out[i] += weight * (left[i] + right[i])


@kernel("void(f4[::1], f4[::1], f4[::1], i8, i8)")
def _convolve(source: Floats32, target: Floats32, taps: Floats32, stride: int, margin: int) -> None:
    radius = len(taps) // 2
    end = len(source) - margin
    for start in range(margin, end, 2048):  # a stretch that stays in the first-level cache
        stop = min(start + 2048, end)
        out, centre = target[start:stop], source[start:stop]
        for i in range(len(out)):
            out[i] = taps[radius] * centre[i]
        for step in range(1, radius + 1):
            shift = step * stride
            _add_pair(out, source[start - shift :], source[start + shift :], taps[radius + step])


@kernel("void(f4[::1], u4[::1], f4[::1])")
def _scatter(values: Floats32, offsets: Array, target: Floats32) -> None:
    for i in range(len(values)):
        target[offsets[i]] = values[i]


@kernel("void(f4[::1], u4[::1], f4[::1], f4[::1])")
def _gather_scaled(source: Floats32, offsets: Array, gain: Floats32, values: Floats32) -> None:
    for i in range(len(values)):
        values[i] = source[offsets[i]] * gain[i]
