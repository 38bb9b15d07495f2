"""Rigid motion estimation by inverse-compositional Gauss-Newton (Baker and Matthews, 2004).

The derivatives are those of the reference, so they are computed once, on a sample of points with a
strong gradient. Each volume starts from the previous pose and needs two or three iterations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rt.arrays import Floats, Floats32
from rt.geometry import Grid, Pose
from rt.kernels import helper, kernel
from rt.preprocess.smoothing import GaussianFilter

_HEAD_RADIUS_MM = 50.0
_LARGEST_ROTATION_RAD = 0.6
_LEAST_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class _Fit:
    movement: Floats  # world to world
    gain: float
    has_converged: bool
    correlation: float


class MotionEstimator:
    def __init__(self, reference: Floats32, grid: Grid) -> None:
        self._centre_mm = grid.centre_mm
        self._coarse, self._fine = _levels(reference, grid)
        self._last = _Fit(np.eye(4), 1.0, True, 1.0)

    def update(self, voxels: Floats32) -> Pose | None:
        """The head's pose in this volume, or None if it cannot be matched to the reference."""
        self._fine.load(voxels)
        fit = self._fine.refine(self._last, iterations=5)
        if not _is_sound(fit):
            self._coarse.load(voxels)
            fit = self._fine.refine(self._coarse.refine(self._last, iterations=30), iterations=30)
            if not _is_sound(fit):
                return None
        self._last = fit
        return Pose.from_matrix(fit.movement, self._centre_mm)


def register(earlier: Floats32, earlier_grid: Grid, voxels: Floats32, grid: Grid) -> Floats | None:
    """The head's movement, world to world, between two runs' references; None if none fits."""
    (coarse, fine), (coarse_now, fine_now) = _levels(earlier, earlier_grid), _levels(voxels, grid)
    # On another day the head may lie centimetres from where it did.
    centred = np.eye(4)
    centred[:3, 3] = _centre_of_mass_mm(voxels, grid) - _centre_of_mass_mm(earlier, earlier_grid)
    gain = float(voxels[voxels >= voxels.mean()].mean() / earlier[earlier >= earlier.mean()].mean())
    fits = [
        fine.refine(coarse.refine(_Fit(start, gain, True, 1.0), 60, coarse_now), 60, fine_now)
        for start in (np.eye(4), centred)
    ]
    best = max(filter(_is_sound, fits), key=lambda fit: fit.correlation, default=None)
    return best.movement if best else None


def _centre_of_mass_mm(voxels: Floats32, grid: Grid) -> Floats:
    return grid.to_world(np.argwhere(voxels >= voxels.mean()).mean(axis=0))


def _levels(reference: Floats32, grid: Grid) -> tuple["_Level", "_Level"]:
    return (
        _Level(reference, grid, fwhm_mm=14.0, n_points=3_000, tolerance_mm=0.1),
        _Level(reference, grid, fwhm_mm=4.0, n_points=12_000, tolerance_mm=0.01),
    )


def _is_sound(fit: _Fit) -> bool:
    angle_rad = np.arccos(np.clip((np.trace(fit.movement[:3, :3]) - 1) / 2, -1, 1))
    return bool(
        fit.has_converged
        and fit.correlation > _LEAST_CORRELATION
        and angle_rad < _LARGEST_ROTATION_RAD
    )


class _Level:
    """The reference at one degree of blur."""

    def __init__(
        self, reference: Floats32, grid: Grid, fwhm_mm: float, n_points: int, tolerance_mm: float
    ) -> None:
        self._grid = grid
        self._centre_mm = grid.centre_mm
        self._to_voxels = np.linalg.inv(grid.affine)
        self._tolerance_mm = tolerance_mm
        self._filter = GaussianFilter(grid.shape, grid.voxel_mm, fwhm_mm, sigmas=2.5)
        # Undoes the darkening at the edges, which stays put when the head moves.
        self._edge_gain = np.asfortranarray(1 / self._filter(np.ones_like(reference)))
        self._blurred = np.zeros(np.add(grid.shape, 4), np.float32, order="F")
        self.load(reference)
        self._points = self._choose_points(n_points)
        self._values = self._sample(np.eye(4))[0]
        self._jacobian = self._differentiate()

    def load(self, voxels: Floats32) -> None:
        blurred = self._blurred
        np.multiply(self._filter(voxels), self._edge_gain, out=blurred[2:-2, 2:-2, 2:-2])
        blurred[:2], blurred[-2:] = blurred[2:3], blurred[-3:-2]
        blurred[:, :2], blurred[:, -2:] = blurred[:, 2:3], blurred[:, -3:-2]
        blurred[..., :2], blurred[..., -2:] = blurred[..., 2:3], blurred[..., -3:-2]

    def refine(self, start: _Fit, iterations: int, other: "_Level | None" = None) -> _Fit:
        """Match the volume last loaded here or, for one on another grid, in `other`."""
        source = other or self
        movement, gain, correlation = start.movement, start.gain, 0.0
        normal = np.empty((9, 9))
        for _ in range(iterations):
            values, weights = self._sample(source._to_voxels @ movement @ self._grid.affine, source)
            _normal_equations(self._jacobian, values / np.float32(gain), weights, normal)
            correlation = _correlation(normal)
            if correlation <= 0:
                break
            # The least-norm solution leaves alone what the image cannot tell, as in one slice.
            step = np.linalg.lstsq(normal[:7, :7], normal[:7, 7], rcond=1e-7)[0]
            shift = step[:6] / max(1 + step[6], 0.1)
            change = Pose(shift[:3], shift[3:] / _HEAD_RADIUS_MM).matrix(self._centre_mm)
            movement = movement @ np.linalg.inv(change)
            gain *= max(1 + step[6], 0.1)
            if np.abs(shift).max() < self._tolerance_mm:
                return _Fit(movement, gain, True, correlation)
        return _Fit(movement, gain, False, correlation)

    def _sample(
        self, to_voxels: Floats, other: "_Level | None" = None
    ) -> tuple[Floats32, Floats32]:
        values, weights = np.empty((2, self._points.shape[1]), np.float32)
        _sample(
            (other or self)._blurred.T, self._points, to_voxels.astype(np.float32), values, weights
        )
        return values, weights

    def _choose_points(self, n_points: int) -> Floats32:
        """(3, n) voxel coordinates, in memory order."""
        blurred = self._blurred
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
        candidates = np.flatnonzero(flat >= np.partition(flat, -n_candidates)[-n_candidates])
        random = np.random.default_rng(0)
        chosen = np.sort(random.permutation(candidates)[:n_points])
        points = np.array(np.unravel_index(chosen, self._grid.shape, order="F"), np.float32)
        # Off-grid points are interpolated alike at any pose, so no pose is favoured.
        jitter = random.uniform(-0.5, 0.5, points.shape) * (np.c_[self._grid.shape].T > 1)
        return np.ascontiguousarray(points + jitter, np.float32)

    def _differentiate(self) -> Floats32:
        """(7, n): change per mm of translation, per mm of arc at the head's surface, per gain."""
        per_voxel = np.empty((self._points.shape[1], 3))
        for axis in range(3):
            nudge = np.zeros((4, 4))
            nudge[axis, 3] = 0.05
            ahead, behind = self._sample(np.eye(4) + nudge)[0], self._sample(np.eye(4) - nudge)[0]
            per_voxel[:, axis] = (ahead - behind) / 0.1 * (self._grid.shape[axis] > 1)
        per_mm = per_voxel @ self._to_voxels[:3, :3]
        arms = (self._grid.to_world(self._points.T) - self._centre_mm) / _HEAD_RADIUS_MM
        columns = np.column_stack([per_mm, np.cross(arms, per_mm), self._values])
        return np.ascontiguousarray(columns.T, np.float32)


def _correlation(normal: Floats) -> float:
    """Between reference and volume, from the weighted sums of reference, residual and 1."""
    total = normal[8, 8]
    if not total > 0:
        return 0.0
    covariance = normal[6:8, 6:8] - np.outer(normal[6:8, 8], normal[6:8, 8]) / total
    product = covariance[0, 0] * covariance.sum()
    return float(covariance[0].sum() / np.sqrt(product)) if product > 0 else 0.0


@helper
def _spline_weights(t: Any) -> tuple[Any, ...]:
    f4 = np.float32
    u = f4(1) - t
    outer0, outer1 = u * u * u * f4(1 / 6), t * t * t * f4(1 / 6)
    inner0 = f4(2 / 3) - t * t + f4(3) * outer1
    return outer0, inner0, f4(1) - outer0 - inner0 - outer1, outer1


@helper
def _inside(position: float, length: int) -> float:
    """Fades from 1 to 0 over the outermost voxel, so that the cost has no jumps."""
    if length <= 4:
        return 1.0
    return min(max(min(position, length - 1 - position) - 0.25, 0.0), 1.0)


@kernel("void(f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[::1], f4[::1])")
def _sample(
    padded: Floats32, points: Floats32, to_voxels: Floats32, values: Floats32, weights: Floats32
) -> None:
    """Cubic B-spline samples. Without a prefilter they add a blur that is the same everywhere."""
    f4, u8 = np.float32, np.uint64
    nz, ny, nx = padded.shape[0] - 4, padded.shape[1] - 4, padded.shape[2] - 4
    flat = padded.ravel()
    row, plane = u8(nx + 4), u8((nx + 4) * (ny + 4))
    m = to_voxels
    for n in range(len(values)):
        i, j, k = points[0, n], points[1, n], points[2, n]
        x = m[0, 0] * i + m[0, 1] * j + m[0, 2] * k + m[0, 3]
        y = m[1, 0] * i + m[1, 1] * j + m[1, 2] * k + m[1, 3]
        z = m[2, 0] * i + m[2, 1] * j + m[2, 2] * k + m[2, 3]
        weights[n] = _inside(x, nx) * _inside(y, ny) * _inside(z, nz)
        # Moved by 1, the whole part is the first of the four taps in the padded volume.
        x = min(x + f4(1), f4(nx)) if x > -1 else f4(0)
        y = min(y + f4(1), f4(ny)) if y > -1 else f4(0)
        z = min(z + f4(1), f4(nz)) if z > -1 else f4(0)
        ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
        wx = _spline_weights(x - f4(ix))
        wy = _spline_weights(y - f4(iy))
        wz = _spline_weights(z - f4(iz))
        corner = u8(iz) * plane + u8(iy) * row + u8(ix)
        sum0 = sum1 = sum2 = sum3 = f4(0)
        for c in range(4):
            for b in range(4):
                at = corner + u8(c) * plane + u8(b) * row
                weight = wz[c] * wy[b]
                sum0 += weight * flat[at]
                sum1 += weight * flat[at + u8(1)]
                sum2 += weight * flat[at + u8(2)]
                sum3 += weight * flat[at + u8(3)]
        values[n] = wx[0] * sum0 + wx[1] * sum1 + wx[2] * sum2 + wx[3] * sum3


@kernel("void(f4[:, ::1], f4[::1], f4[::1], f8[:, ::1])")
def _normal_equations(
    jacobian: Floats32, values: Floats32, weights: Floats32, normal: Floats
) -> None:
    """Weighted cross-products of the seven derivatives, the residual and 1."""
    block = np.ones((9, 256), np.float32)
    normal[:] = 0
    for start in range(0, len(values), 256):
        weight, value = weights[start : start + 256], values[start : start + 256]
        for a in range(7):
            derivative = jacobian[a, start : start + 256]
            for n in range(len(weight)):
                block[a, n] = derivative[n]
        for n in range(len(weight)):
            block[7, n] = value[n] - block[6, n]
        for a in range(9):
            for b in range(a, 9):
                total = np.float32(0)
                for n in range(len(weight)):
                    total += weight[n] * block[a, n] * block[b, n]
                normal[a, b] += total
                normal[b, a] = normal[a, b]
