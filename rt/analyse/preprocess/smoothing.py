"""Separable Gaussian smoothing."""

from functools import partial

import numpy as np

from rt.core.arrays import Array, Booleans, Floats, Floats32
from rt.core.compute.cores import share
from rt.core.compute.kernels import helper, kernel
from rt.core.compute.lanes import LANES, load, store
from rt.core.geometry import FWHM_PER_SIGMA
from rt.core.voxels import Runs, VoxelOrder

_BLOCK = 4 * LANES  # four sums at once hide the time that each addition takes
_IN_VALUES, _LENGTH, _IN_PLANE, _IN_TARGET, _IN_GAIN = range(5)  # the columns of the table of runs


class GaussianAverage:
    """Averages over the voxels of `runs` alone, so that their edge does not darken.

    A run's results go to its entry of `target_starts`.
    """

    def __init__(
        self, runs: Runs, target_starts: Array, voxel_mm: Floats, fwhm_mm: float, sigmas: float
    ) -> None:
        self._taps = tuple(_taps(fwhm_mm / FWHM_PER_SIGMA / size, sigmas) for size in voxel_mm)
        x, y, z = runs.corners - runs.corners.min(axis=1, keepdims=True)
        # With zeros between rows, a pass runs over a slice as one long line.
        self._row = int((x + runs.lengths).max() + len(self._taps[0]) - 1)
        self._plane = self._row * int(y.max() + 1)
        in_plane = y * self._row + x
        table = np.column_stack([runs.starts, runs.lengths, in_plane, runs.starts, runs.starts])
        by_place = np.argsort(z * self._plane + in_plane)
        self._runs = np.ascontiguousarray(table[by_place], np.int64)
        self._slice_ends = np.concatenate([[0], np.cumsum(np.bincount(z))])
        self._gain = np.ones(int(runs.lengths.sum()), np.float32)
        self(self._gain, weights := np.empty_like(self._gain))
        np.reciprocal(weights, out=self._gain)
        self._runs[:, _IN_TARGET] = target_starts[by_place]
        _share_gains(self._runs, self._gain)

    def __call__(self, values: Floats32, target: Floats32) -> None:
        if len(values) != len(self._gain):  # the kernels check no bounds
            raise ValueError(f"{len(values)} values were given for {len(self._gain)} voxels")
        layout = (self._row, self._plane, self._runs, self._slice_ends)
        work = partial(_blur_slices, values, *layout, self._taps, self._gain, target)
        share(work, len(self._slice_ends) - 1, len(values))


class MaskedSmoother:
    def __init__(self, order: VoxelOrder, voxel_mm: Floats, fwhm_mm: float) -> None:
        self._average = GaussianAverage(order.runs, order.runs.starts, voxel_mm, fwhm_mm, 4.0)

    def __call__(self, values: Floats32) -> Floats32:
        smoothed = np.empty_like(values)
        self._average(values, smoothed)
        return smoothed

    def where(self, values: Floats32, is_valid: Booleans) -> Floats32:
        """Smooth over the valid voxels only; zero where none is in reach."""
        if is_valid.all():
            return self(values)
        weight = self(is_valid.astype(np.float32))
        total = self(np.where(is_valid, values, np.float32(0)))
        return np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)


def _taps(sigma_voxels: float, sigmas: float) -> Floats32:
    """From the centre outwards."""
    radius = int(sigmas * sigma_voxels + 0.5)
    if radius == 0:
        return np.ones(1, np.float32)
    taps = np.exp(-0.5 * (np.arange(radius + 1) / sigma_voxels) ** 2)
    return (taps / (2 * taps.sum() - 1)).astype(np.float32)


@kernel("void(i8[:, ::1], f4[::1])")
def _share_gains(runs: Array, gain: Floats32) -> None:
    """A run whose gains equal those of the run before reads them there, where they are cached."""
    for run in range(1, len(runs)):
        own, before, length = runs[run, _IN_GAIN], runs[run - 1, _IN_GAIN], runs[run, _LENGTH]
        if length == runs[run - 1, _LENGTH]:
            is_same = True
            for i in range(length):
                is_same &= gain[np.uint64(own + i)] == gain[np.uint64(before + i)]
            runs[run, _IN_GAIN] = before if is_same else own


@helper
def _copy_run(source: Floats32, start: int, length: int, target: Floats32, at: int) -> None:
    if length < LANES:
        for i in range(np.uint64(length)):
            target[np.uint64(at) + i] = source[np.uint64(start) + i]
        return
    for unclipped in range(0, length, LANES):
        i = min(unclipped, length - LANES)
        store(target, at + i, load(source, start + i))


@helper
def _convolve(
    source: Floats32, start: int, count: int, steps: Array, taps: Floats32, out: Floats32, at: int
) -> None:
    """`steps` is (tap, 2): where its two values lie from `start`. It may write a block too far."""
    for i in range(0, count, _BLOCK):
        here, weight = start + i + steps[0, 0], taps[0]
        a, b = load(source, here) * weight, load(source, here + LANES) * weight
        c, d = load(source, here + 2 * LANES) * weight, load(source, here + 3 * LANES) * weight
        for tap in range(np.uint64(1), np.uint64(len(taps))):
            low, high, weight = start + i + steps[tap, 0], start + i + steps[tap, 1], taps[tap]
            a += (load(source, low) + load(source, high)) * weight
            b += (load(source, low + LANES) + load(source, high + LANES)) * weight
            c += (load(source, low + 2 * LANES) + load(source, high + 2 * LANES)) * weight
            d += (load(source, low + 3 * LANES) + load(source, high + 3 * LANES)) * weight
        store(out, at + i, a)
        store(out, at + i + LANES, b)
        store(out, at + i + 2 * LANES, c)
        store(out, at + i + 3 * LANES, d)


@helper
def _steps(n_taps: int, stride: int) -> Array:
    steps = np.empty((n_taps, 2), np.int64)
    for tap in range(n_taps):
        steps[tap, 0], steps[tap, 1] = -tap * stride, tap * stride
    return steps


@kernel(
    "void(f4[::1], i8, i8, i8[:, ::1], i8[::1], UniTuple(f4[::1], 3), f4[::1], f4[::1], i8, i8)"
)
def _blur_slices(
    values: Floats32,
    row: int,
    plane: int,
    runs: Array,
    slice_ends: Array,
    taps: tuple[Floats32, ...],
    gain: Floats32,
    target: Floats32,
    first_slice: int,
    stop_slice: int,
) -> None:
    along_x, along_y, along_z = taps
    margin, radius = len(along_y) * row + 2 * _BLOCK, len(along_z) - 1
    first = np.zeros(plane + 2 * margin, np.float32)
    second = np.zeros(plane + 2 * margin, np.float32)
    # Only the slices within reach are laid out, in turn, so that they stay in the cache.
    n_held = 2 * radius + 1
    held = np.empty(n_held * plane + _BLOCK, np.float32)
    held[n_held * plane :] = 0
    steps_x, steps_y = _steps(len(along_x), 1), _steps(len(along_y), row)
    steps_z = np.empty((len(along_z), 2), np.int64)
    for newest in range(first_slice - radius, stop_slice + radius):
        place, k = newest % n_held * plane, newest - radius
        for v in range(np.uint64(plane)):
            held[np.uint64(place) + v] = 0
        if 0 <= newest < len(slice_ends) - 1:
            for run in range(slice_ends[newest], slice_ends[newest + 1]):
                at = place + runs[run, _IN_PLANE]
                _copy_run(values, runs[run, _IN_VALUES], runs[run, _LENGTH], held, at)
        if k < first_slice or slice_ends[k] == slice_ends[k + 1]:
            continue
        for tap in range(radius + 1):
            steps_z[tap, 0], steps_z[tap, 1] = (
                (k - tap) % n_held * plane,
                (k + tap) % n_held * plane,
            )
        # Only the rows from the slice's first voxel to its last hold anything.
        low = runs[slice_ends[k], _IN_PLANE] // row * row
        high = runs[slice_ends[k + 1] - 1, _IN_PLANE] // row * row + row
        reach = (len(along_y) - 1) * row
        wide_low, wide_high = max(low - reach, 0), min(high + reach, plane)
        _convolve(held, wide_low, wide_high - wide_low, steps_z, along_z, first, margin + wide_low)
        first[margin + plane : margin + plane + _BLOCK] = 0
        _convolve(first, margin + low, high - low, steps_y, along_y, second, margin + low)
        second[margin + low - len(along_x) : margin + low] = 0
        _convolve(second, margin + low, high - low, steps_x, along_x, first, margin + low)
        for run in range(slice_ends[k], slice_ends[k + 1]):
            at_gain, length, at = runs[run, _IN_GAIN], runs[run, _LENGTH], runs[run, _IN_TARGET]
            start = margin + runs[run, _IN_PLANE]
            if length < LANES:
                for i in range(length):
                    target[at + i] = first[start + i] * gain[at_gain + i]
                continue
            for unclipped in range(0, length, LANES):
                i = min(unclipped, length - LANES)
                store(target, at + i, load(first, start + i) * load(gain, at_gain + i))
