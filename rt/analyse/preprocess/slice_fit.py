"""One fit of a path of poses to a volume's slices, sharp or blurred, and how well it fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rt.analyse.preprocess.slice_matching import MARGIN, blur_in_plane, follow_slices
from rt.core.arrays import Array, Floats, Floats32
from rt.core.geometry import Grid

_SAME_MOMENT_S = 0.002
_N_POINTS = 6000
_COARSE_SIGMA_MM, _COARSE_SPACING_MM = 5.0, 10.0


class Effort(NamedTuple):
    """A step between moments costs `stiffness` for each mm, and ever less past `knee_mm`."""

    stiffness: float
    knee_mm: float
    tolerance_mm: float
    most_iterations: int


@dataclass(frozen=True, eq=False)
class SliceFit:
    """`path` (moment, 6) leads on from the fit's start, and `to_reference` is (slice, 4, 4).

    `before` and `after` are (slice, 3): sums of reference^2, reference x residual and residual^2.
    """

    path: Floats
    to_reference: Floats
    before: Floats
    after: Floats

    @cached_property
    def shape_misfit_percent(self) -> float:
        """What is left when each slice has a gain of its own, which excuses most spin history."""
        residual = signal = 0.0
        for own, shared, left in self.after.tolist():  # quicker than numpy for so few
            residual += left - shared * shared / (own + 1e-9)
            signal += own + 2 * shared + left
        return 100 * math.sqrt(max(residual, 0) / signal) if signal > 0 else 100.0


def misfit_percent(products: Floats) -> float:
    """The worst slice's RMS residual over its signal, from a fit's (slice, 3) sums.

    All slices share one gain, so spin history shows. One that holds little of the head is held
    against an average slice's signal.
    """
    own, shared, left = products.T
    gain, signal = shared.sum() / (own.sum() + 1e-9), own + 2 * shared + left
    if not (mean := signal.mean()) > 0:
        return 100.0
    shares = (left - gain * (2 * shared - gain * own)) / np.maximum(signal, mean)
    return 100 * math.sqrt(max(shares.max(), 0))


class SliceMatcher:
    """Holds slices against the (x, y, slice) `reference`, at the voxels where it changes most.

    One that `is_coarse` blurs each slice and looks all over it, so it finds a head centimetres off.
    """

    def __init__(
        self, reference: Floats32, grid: Grid, times_s: Sequence[float], is_coarse: bool = False
    ) -> None:
        self._shape = shape = grid.shape
        moments_s, self._moment_of = moments(times_s)
        self._gaps_s = np.diff(moments_s)
        self.to_mm = np.diag([*grid.voxel_mm, 1])
        self.to_mm[:3, 3] = -grid.voxel_mm * (np.array(shape) - 1) / 2
        self._sigmas = (*_COARSE_SIGMA_MM / grid.voxel_mm[:2], 0) if is_coarse else None
        # Across slices the spline passes through the samples, since a blur would mix moments.
        spline = ndimage.spline_filter1d(
            self._blurred(reference), axis=2, output=np.float32, mode="nearest"
        )
        self._spline = np.pad(spline, MARGIN, "edge").ravel(order="F")
        self._offsets = _even_voxels(grid) if is_coarse else _steep_voxels(reference)
        *in_plane, slices = np.unravel_index(self._offsets, shape, order="F")
        self._points = np.array(in_plane, np.float32)
        self._bounds = np.searchsorted(slices, np.arange(shape[2] + 1))
        points = np.array([*in_plane, slices, np.ones(len(slices))]) / np.sqrt(len(slices))
        # With these (slice, 4, 4), a matrix's mean square over the points needs no points.
        self.scatters = np.array(
            [each @ each.T for each in np.split(points, self._bounds[1:-1], 1)]
        )
        self.scatter = self.scatters.sum(axis=0)
        self._level = float(self._sampled(reference).sum())

    def values(self, voxels: Floats32) -> Floats32:
        """An (x, y, slice) volume at the points, made as bright as the reference."""
        values = self._sampled(voxels)
        values *= np.float32(self._level / (float(values.sum()) or 1.0))
        return values

    def fit(
        self, values: Floats32, start: Floats, effort: Effort, path: Floats | None = None
    ) -> SliceFit:
        """The (4, 4) `start` takes voxels to the reference's mm, and `path` leads on from it."""
        path = np.zeros((len(self._gaps_s) + 1, 6)) if path is None else path.copy()
        n_slices = self._shape[2]
        to_reference, products = np.empty((n_slices, 4, 4)), np.empty((2, n_slices, 3))
        sampled = (self._spline, self._shape, self._points, self._bounds)
        least_variance = (1e-3 * self._level / len(values)) ** 2
        given = (*sampled, self._moment_of, self._gaps_s, self.to_mm, least_variance, effort[:])
        follow_slices(*given, values, start, path, to_reference, products)
        return SliceFit(path, to_reference, *products)

    def _blurred(self, voxels: Floats32) -> Floats32:
        if self._sigmas is None:
            return voxels
        return np.asarray(
            ndimage.gaussian_filter(voxels, self._sigmas, mode="nearest", truncate=2.5)
        )

    def _sampled(self, voxels: Floats32) -> Floats32:
        values = np.empty(len(self._offsets), np.float32)
        blur_in_plane(self._blurred(voxels).ravel(order="F"), self._offsets, self._shape[0], values)
        return values


def moments(slice_times_s: Sequence[float]) -> tuple[Floats, Array]:
    """The times at which slices were acquired, and which of them is each slice's."""
    times_s = np.unique(slice_times_s)
    times_s = times_s[np.diff(times_s, prepend=-1) > _SAME_MOMENT_S]
    return times_s, np.searchsorted(times_s, slice_times_s, "right") - 1


def _even_voxels(grid: Grid) -> Array:
    """Sorted offsets of a lattice of voxels in every slice, off its border."""
    across, down = (max(round(_COARSE_SPACING_MM / mm), 1) for mm in grid.voxel_mm[:2])
    is_taken = np.zeros(grid.shape, bool)
    is_taken[2:-1:across, 2:-1:down] = True
    return np.flatnonzero(is_taken.ravel(order="F"))


def _steep_voxels(reference: Floats32) -> Array:
    """Sorted offsets of a sample of the voxels at which the image changes most."""
    random, (nx, ny, nz) = np.random.default_rng(0), reference.shape
    sides = ((1, nx - 1), (1, ny - 1), (0, nz))
    i, j, k = (random.integers(*side, 6 * _N_POINTS) for side in sides)
    flat, offsets = reference.ravel(order="F"), np.unique(i + nx * (j + ny * k))
    strength = sum(
        (flat.take(offsets + step, mode="clip") - flat.take(offsets - step, mode="clip")) ** 2
        for step in (1, nx, nx * ny)
    )
    return np.sort(
        offsets[np.argsort(strength, kind="stable")[-min(_N_POINTS, len(offsets) // 3) :]]
    )
