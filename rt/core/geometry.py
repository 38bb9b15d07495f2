"""Voxel grids and rigid movements in RAS+ world space."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from rt.core.arrays import Array, Floats, Shape

HEAD_RADIUS_MM = 50.0  # a turn counts as the arc that it sweeps there
MM_PER_UNIT = np.repeat([1.0, HEAD_RADIUS_MM], 3)  # for each of a pose's parameters
MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
Vector = Sequence[float]


def dot(a: Vector, b: Vector) -> float:
    """For three numbers, plain Python is many times faster than numpy."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@dataclass(frozen=True, eq=False)
class Grid:
    shape: Shape
    affine: Floats

    @property
    def voxel_mm(self) -> Floats:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def centre_mm(self) -> Floats:
        return self.to_world((np.array(self.shape) - 1) / 2)

    def to_world(self, voxels: Array) -> Floats:
        """(..., 3) voxel indices to mm."""
        return voxels @ self.affine[:3, :3].T + self.affine[:3, 3]

    def to_voxels(self, points_mm: Array) -> Floats:
        inverse = np.linalg.inv(self.affine)
        return points_mm @ inverse[:3, :3].T + inverse[:3, 3]

    def centres_mm(self) -> Floats:
        """(x, y, slice, 3)."""
        return self.to_world(np.moveaxis(np.indices(self.shape, np.float32), 0, -1))

    def sample(
        self, voxels: Array, points_mm: Array, outside: float | None = None, order: int = 1
    ) -> Floats:
        """An image on this grid at (..., 3) points. With no value for `outside`, its edge repeats.

        A fourth axis of the image becomes the last of the result.
        """
        at = np.moveaxis(self.to_voxels(points_mm), -1, 0)
        parts = np.moveaxis(np.asarray(voxels, np.float32).reshape(*self.shape, -1), -1, 0)
        values = np.stack(
            [ndimage.map_coordinates(p, at, order=order, mode="nearest") for p in parts], -1
        )
        if outside is not None:
            beyond = (
                np.abs(np.moveaxis(at, 0, -1) - (np.array(self.shape) - 1) / 2)
                > np.array(self.shape) / 2
            )
            values[beyond.any(axis=-1)] = outside
        return values if voxels.ndim == 4 else values[..., 0]

    def distance_mm(self, affine: Floats) -> float:
        """How far the corners of the field of view lie from where `affine` puts them."""
        if affine.tobytes() == self.affine.tobytes():
            return 0.0
        corners = np.array(list(itertools.product(*((0, n) for n in self.shape), (1,))))
        return float(np.linalg.norm(corners @ (affine - self.affine).T, axis=1).max())

    def resample(
        self, voxels: Array, affine: Floats, order: int = 1, repeats_edge: bool = False
    ) -> Floats:
        """Another image on this grid, matched through world space; by default zero outside it."""
        to_source = np.linalg.solve(affine, self.affine)
        # Rounding would otherwise blur a mask that lies on the same grid, or a flipped one.
        whole = np.round(to_source)
        if np.abs(to_source - whole).max() < 1e-4:
            to_source = whole
        return ndimage.affine_transform(
            np.asarray(voxels, np.float64),
            to_source,
            output_shape=self.shape,
            order=order,
            mode="nearest" if repeats_edge else "grid-constant",
        )


@dataclass(frozen=True, eq=False)
class Pose:
    """Head movement from the reference: a point p goes to Rx Ry Rz (p - c) + c + t."""

    translation_mm: Floats = field(default_factory=lambda: np.zeros(3))
    rotation_rad: Floats = field(default_factory=lambda: np.zeros(3))

    @property
    def parameters(self) -> Floats:
        """In the order of MOTION_COLUMNS."""
        return np.concatenate([self.translation_mm, self.rotation_rad])

    def matrix(self, centre_mm: Floats) -> Floats:
        rows = self._rotation()
        return _rigid(rows, centre_mm.tolist(), (centre_mm + self.translation_mm).tolist())

    def inverse_matrix(self, centre_mm: Floats) -> Floats:
        rows = list(zip(*self._rotation(), strict=True))
        return _rigid(rows, (centre_mm + self.translation_mm).tolist(), centre_mm.tolist())

    def _rotation(self) -> list[Vector]:
        angles_rad = list(map(float, self.rotation_rad))
        (cx, cy, cz), (sx, sy, sz) = map(math.cos, angles_rad), map(math.sin, angles_rad)
        return [
            (cy * cz, -cy * sz, sy),
            (cx * sz + sx * sy * cz, cx * cz - sx * sy * sz, -sx * cy),
            (sx * sz - cx * sy * cz, sx * cz + cx * sy * sz, cx * cy),
        ]

    @classmethod
    def from_matrix(cls, matrix: Floats, centre_mm: Floats) -> "Pose":
        rows, centre = matrix[:3].tolist(), centre_mm.tolist()
        angles = [
            math.atan2(-rows[1][2], rows[2][2]),
            math.asin(min(1.0, max(-1.0, rows[0][2]))),
            math.atan2(-rows[0][1], rows[0][0]),
        ]
        shift_mm = [row[3] + dot(row, centre) - at for row, at in zip(rows, centre, strict=True)]
        return cls(np.array(shift_mm), np.array(angles))


def _rigid(rotation: Sequence[Vector], from_mm: Vector, to_mm: Vector) -> Floats:
    rows = [(*row, at - dot(row, from_mm)) for row, at in zip(rotation, to_mm, strict=True)]
    return np.array([*rows, (0.0, 0.0, 0.0, 1.0)])
