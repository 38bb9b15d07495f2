"""Rigid motion estimation by inverse-compositional Gauss-Newton (Baker and Matthews, 2004).

The derivatives are those of the reference, so they are computed once, on a sample of points with a
strong gradient. Each volume starts from the previous pose and needs two or three iterations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rt.analyse.preprocess.matching import MARGIN, descend, repeat_edges, sample
from rt.analyse.preprocess.smoothing import GaussianAverage
from rt.core.arrays import Floats, Floats32, Shape
from rt.core.geometry import HEAD_RADIUS_MM, Grid, Pose
from rt.core.voxels import Runs

_LARGEST_ROTATION_RAD = 0.6
_LEAST_CORRELATION = 0.7
_FWHM_MM, _COARSE_FWHM_MM, _SMALL_VOXEL_MM = 4.0, 14.0, 2.25


@dataclass(frozen=True, eq=False)
class _Fit:
    movement: Floats  # world to world
    gain: float
    has_converged: bool
    correlation: float


class MotionEstimator:
    """If it `may_blur_less`, small voxels are matched at their own size, which halves the error."""

    def __init__(self, reference: Floats32, grid: Grid, may_blur_less: bool = False) -> None:
        self._centre_mm, voxel_mm = grid.centre_mm, float(grid.voxel_mm.max())
        fwhm_mm = voxel_mm if may_blur_less and voxel_mm < _SMALL_VOXEL_MM else _FWHM_MM
        self._coarse, self._fine = _levels(reference, grid, fwhm_mm)
        self._last = _Fit(np.eye(4), 1.0, True, 1.0)

    def update(self, voxels: Floats32) -> Pose | None:
        """The head's pose in this volume, or None if it cannot be matched to the reference."""
        coarse, fine, blurred = self._coarse, self._fine, self._fine.blurred(voxels)
        fit = fine.refine(blurred, self._last, iterations=5)
        if not _is_sound(fit):
            rough = coarse.refine(coarse.blurred(voxels), self._last, iterations=30)
            fit = fine.refine(blurred, rough, iterations=30)
            if not _is_sound(fit):
                return None
        self._last = fit
        return Pose.from_matrix(fit.movement, self._centre_mm)


def register(earlier: Floats32, earlier_grid: Grid, voxels: Floats32, grid: Grid) -> Floats | None:
    """The head's movement, world to world, between two runs' references; None if none fits."""
    coarse, fine = _levels(earlier, earlier_grid)
    # On another day the head may lie centimetres from where it did.
    centred = np.eye(4)
    centred[:3, 3] = _centre_of_mass_mm(voxels, grid) - _centre_of_mass_mm(earlier, earlier_grid)
    gain = float(voxels[voxels >= voxels.mean()].mean() / earlier[earlier >= earlier.mean()].mean())
    rough, sharp = _Blur(grid, _COARSE_FWHM_MM)(voxels), _Blur(grid, _FWHM_MM)(voxels)
    fits = [
        fine.refine(sharp, coarse.refine(rough, _Fit(start, gain, True, 1.0), 60), 60)
        for start in (np.eye(4), centred)
    ]
    best = max(filter(_is_sound, fits), key=lambda fit: fit.correlation, default=None)
    return best.movement if best else None


def _centre_of_mass_mm(voxels: Floats32, grid: Grid) -> Floats:
    return grid.to_world(np.argwhere(voxels >= voxels.mean()).mean(axis=0))


def _levels(
    reference: Floats32, grid: Grid, fwhm_mm: float = _FWHM_MM
) -> tuple["_Level", "_Level"]:
    return (
        _Level(reference, grid, _COARSE_FWHM_MM, n_points=3_000, tolerance_mm=0.1),
        _Level(reference, grid, fwhm_mm, n_points=12_000, tolerance_mm=0.01),
    )


def _is_sound(fit: _Fit) -> bool:
    cosine = (fit.movement.trace() - 2) / 2
    return bool(
        fit.has_converged
        and fit.correlation > _LEAST_CORRELATION
        and cosine > math.cos(_LARGEST_ROTATION_RAD)
    )


class _Blurred(NamedTuple):
    """A volume of `shape` with its margin, flat and in Fortran order, and its inverse affine."""

    padded: Floats32
    shape: Shape
    to_voxels: Floats


class _Blur:
    """One degree of blur, for volumes on one grid."""

    def __init__(self, grid: Grid, fwhm_mm: float) -> None:
        self._shape = grid.shape
        self._to_voxels = np.ascontiguousarray(np.linalg.inv(grid.affine), np.float64)
        self._padded_shape = tuple(length + 2 * MARGIN for length in grid.shape)
        rows = Runs.of_volume(grid.shape)
        starts = np.ravel_multi_index(tuple(rows.corners + MARGIN), self._padded_shape, order="F")
        self._average = GaussianAverage(rows, starts, grid.voxel_mm, fwhm_mm, sigmas=2.5)

    def __call__(self, voxels: Floats32) -> _Blurred:
        padded = np.empty(math.prod(self._padded_shape), np.float32)
        self._average(np.require(voxels, np.float32, ["F", "W"]).ravel(order="F"), padded)
        repeat_edges(padded.reshape(self._padded_shape[::-1]))
        return _Blurred(padded, self._shape, self._to_voxels)


class _Level:
    """The reference at one degree of blur."""

    def __init__(
        self, reference: Floats32, grid: Grid, fwhm_mm: float, n_points: int, tolerance_mm: float
    ) -> None:
        self._grid = grid
        self._centre_mm = grid.centre_mm
        self._to_world = np.array(grid.affine, np.float64, order="C")
        self._tolerance_mm = tolerance_mm
        self.blurred = _Blur(grid, fwhm_mm)
        blurred = self.blurred(reference)
        self._points = self._choose_points(blurred, n_points)
        self._jacobian = self._differentiate(blurred)

    def refine(self, volume: _Blurred, start: _Fit, iterations: int) -> _Fit:
        """Match a volume that is as blurred as the reference, on any grid."""
        reference = (self._points, self._jacobian, self._to_world, self._centre_mm)
        movement, limits = start.movement.copy(), (self._tolerance_mm, iterations)
        return _Fit(movement, *descend(*volume, *reference, *limits, movement, start.gain))

    def _sample(self, volume: _Blurred, to_voxels: Floats) -> Floats32:
        values, weights = np.empty((2, self._points.shape[1]), np.float32)
        sample(volume.padded, volume.shape, self._points, to_voxels, values, weights)
        return values

    def _choose_points(self, reference: _Blurred, n_points: int) -> Floats32:
        """(3, n) voxel coordinates, in memory order."""
        blurred = reference.padded.reshape(np.add(reference.shape, 2 * MARGIN), order="F")
        strength = np.zeros(self._grid.shape, np.float32, order="F")
        for axis, size_mm in enumerate(self._grid.voxel_mm):
            ahead, behind = [slice(2, -2)] * 3, [slice(2, -2)] * 3
            ahead[axis], behind[axis] = slice(3, -1), slice(1, -3)
            strength += ((blurred[tuple(ahead)] - blurred[tuple(behind)]) / float(size_mm)) ** 2
        for axis, length in enumerate(self._grid.shape):
            if length > 4:
                np.moveaxis(strength, axis, 0)[[0, -1]] = 0
        flat = strength.ravel(order="F")
        n_candidates = min(3 * n_points, max(flat.size // 4, 1))
        # np.partition is ten times slower than this where many values are equal.
        candidates = np.flatnonzero(flat >= np.sort(flat)[-n_candidates])
        random = np.random.default_rng(0)
        chosen = np.sort(random.permutation(candidates)[:n_points])
        points = np.array(np.unravel_index(chosen, self._grid.shape, order="F"), np.float32)
        # Off-grid points are interpolated alike at any pose, so no pose is favoured.
        jitter = random.uniform(-0.5, 0.5, points.shape) * (np.c_[self._grid.shape].T > 1)
        return np.ascontiguousarray(points + jitter, np.float32)

    def _differentiate(self, reference: _Blurred) -> Floats32:
        """(7, n): change per mm of translation, per mm of arc at the head's surface, per gain."""
        per_voxel = np.empty((self._points.shape[1], 3))
        for axis in range(3):
            nudge = np.zeros((4, 4))
            nudge[axis, 3] = 0.05
            ahead, behind = (self._sample(reference, np.eye(4) + way) for way in (nudge, -nudge))
            per_voxel[:, axis] = (ahead - behind) / 0.1 * (self._grid.shape[axis] > 1)
        per_mm = per_voxel @ reference.to_voxels[:3, :3]
        arms = (self._grid.to_world(self._points.T) - self._centre_mm) / HEAD_RADIUS_MM
        columns = np.column_stack(
            [per_mm, np.cross(arms, per_mm), self._sample(reference, np.eye(4))]
        )
        return np.ascontiguousarray(columns.T, np.float32)
