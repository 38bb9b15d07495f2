"""The head's pose at each moment of a volume, from the slices that were acquired then.

Each slice is compared, as it came, with the place in the reference at which its pose puts it. One
slice says little, so steps between moments are penalised: by their square while they are small,
which keeps a still head still, and by less once they are large, which lets a nod through.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from rt.analyse.preprocess.slice_matching import MARGIN, blur_in_plane, follow_slices
from rt.core.arrays import Array, Floats, Floats32
from rt.core.geometry import Grid, Pose

_LEAST_SIDE = 5  # voxels
_SAME_MOMENT_S = 0.002
_N_POINTS = 6000


@dataclass(frozen=True, eq=False)
class SliceMotion:
    """`to_reference` (slice, 4, 4) takes each slice's voxels to the reference's.

    `spread_mm` is how far the slices lay from the whole volume's pose, as an RMS over the head.
    """

    to_reference: Floats
    spread_mm: float

    @cached_property
    def to_source(self) -> Floats:
        """The inverses, which take the reference's voxels to where each slice saw them."""
        return np.linalg.inv(self.to_reference)

    def poses(self, grid: Grid) -> Floats:
        """Each slice's pose as (slice, 6), in the convention of volumes.tsv."""
        movements, centre_mm = (
            grid.affine @ self.to_source @ np.linalg.inv(grid.affine),
            grid.centre_mm,
        )
        return np.array([Pose.from_matrix(each, centre_mm).parameters for each in movements])


class SliceMotionEstimator:
    """`reference` is (x, y, slice), and `slice_times_s` has a time for each slice."""

    def __init__(self, reference: Floats32, grid: Grid, slice_times_s: Sequence[float]) -> None:
        self._shape = shape = grid.shape
        times_s, self._moment_of = _moments(slice_times_s)
        self._gaps_s = np.diff(times_s)
        self._to_mm = np.diag([*grid.voxel_mm, 1])
        self._to_mm[:3, 3] = -grid.voxel_mm * (np.array(shape) - 1) / 2
        # Across slices the spline passes through the samples, since a blur would mix moments.
        spline = ndimage.spline_filter1d(reference, axis=2, output=np.float32, mode="nearest")
        self._spline = np.pad(spline, MARGIN, "edge").ravel(order="F")
        self._offsets = _steep_voxels(reference)
        *in_plane, slices = np.unravel_index(self._offsets, shape, order="F")
        self._points = np.array(in_plane, np.float32)
        self._bounds = np.searchsorted(slices, np.arange(shape[2] + 1))
        points = np.array([*in_plane, slices, np.ones(len(slices))]) / np.sqrt(len(slices))
        self._scatters = np.array(
            [each @ each.T for each in np.split(points, self._bounds[1:-1], 1)]
        )
        self._level = float(self._blurred(reference).sum())

    @classmethod
    def of(cls, reference: Floats32, grid: Grid, times_s: Sequence[float] | None) -> Self | None:
        """None if `why_unknown` has a reason."""
        return None if why_unknown(grid, times_s) else cls(reference, grid, times_s or ())

    def update(self, voxels: Floats32, to_source: Floats) -> SliceMotion:
        """Start from the whole volume's (4, 4) matrix, in voxels."""
        values = self._blurred(voxels)
        values *= np.float32(self._level / (float(values.sum()) or 1.0))
        whole = self._to_mm @ np.linalg.inv(to_source)
        to_reference = np.empty((self._shape[2], 4, 4))
        sampled = (self._spline, self._shape, self._points, self._bounds)
        timing = (self._moment_of, self._gaps_s)
        least_variance = (1e-3 * self._level / len(values)) ** 2
        follow_slices(*sampled, *timing, self._to_mm, least_variance, values, whole, to_reference)
        moves_mm = (self._to_mm @ to_reference - whole)[:, :3]
        squared_mm2 = ((moves_mm @ self._scatters) * moves_mm).sum()
        return SliceMotion(to_reference, float(np.sqrt(max(squared_mm2, 0))))

    def _blurred(self, voxels: Floats32) -> Floats32:
        values = np.empty(len(self._offsets), np.float32)
        blur_in_plane(voxels.ravel(order="F"), self._offsets, self._shape[0], values)
        return values


def why_unknown(grid: Grid, slice_times_s: Sequence[float] | None) -> str | None:
    """Why movement within this run's volumes cannot be told, if it cannot."""
    if slice_times_s is None:
        return "the slice times are unknown. Set input.slice_times"
    if len(_moments(slice_times_s)[0]) < 2:
        return "all slices are acquired at once"
    return "there are too few slices" if min(grid.shape) < _LEAST_SIDE else None


def _moments(slice_times_s: Sequence[float]) -> tuple[Floats, Array]:
    """The times at which slices were acquired, and which of them is each slice's."""
    times_s = np.unique(slice_times_s)
    times_s = times_s[np.diff(times_s, prepend=-1) > _SAME_MOMENT_S]
    return times_s, np.searchsorted(times_s, slice_times_s, "right") - 1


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
