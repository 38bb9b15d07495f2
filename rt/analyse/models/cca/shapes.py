"""The shapes that activation may take around a voxel, and how far its neighbours bear each out."""

import itertools

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import kernel
from rt.core.geometry import FWHM_PER_SIGMA
from rt.core.voxels import VoxelOrder

LINE, SHEET, BLOB = range(3)
POWER = 16  # of the mean over shapes: 1 would weigh all alike, and infinity would pick the best
_MOST_SCORE = 100.0  # whose power single precision can still hold
_RADIUS, _TILE = 2, 128
_STEPS = np.array([s for s in itertools.product(range(-_RADIUS, _RADIUS + 1), repeat=3) if any(s)])
_DIRECTIONS = np.array([d for d in itertools.product((-1, 0, 1), repeat=3) if d > (0, 0, 0)])
# Sizes, in units of the setting's FWHM.
_LINE_SIZE, _SHEET_SIZE, _BLOB_SIZES = 2.0, 1.15, (0.65, 0.8, 1.0)
_THICKNESS_VOXELS, _LEAST_WEIGHT = 0.3, 0.05
# A neighbour that is far stronger than the voxel belongs to something that the voxel does not.
# Its score counts in full up to a limit, and then less and less.
_LIMIT, _LIMIT_SLOPE, _FALL = 3.0, 0.5, 0.6


def shape_weights(voxel_mm: Floats, fwhm_mm: float, is_in_plane: bool) -> tuple[Floats, Array]:
    """The (shape, neighbour) weights, each of length 1, and each (shape,) family."""
    is_near = _STEPS[:, 2] == 0 if is_in_plane else np.ones(len(_STEPS), bool)
    squares = np.square(_STEPS * voxel_mm * FWHM_PER_SIGMA / fwhm_mm).sum(axis=1)
    shapes = [(BLOB, squares / size**2, is_near) for size in _BLOB_SIZES]
    for direction in _DIRECTIONS[_DIRECTIONS[:, 2] == 0] if is_in_plane else _DIRECTIONS:
        is_on_line = ~np.cross(_STEPS, direction).any(axis=1)
        shapes.append((LINE, squares / _LINE_SIZE**2, is_on_line))
        if not is_in_plane:
            depths = _STEPS @ direction / np.linalg.norm(direction) / _THICKNESS_VOXELS
            shapes.append((SHEET, squares / _SHEET_SIZE**2 + depths**2, np.abs(depths) < 2))
    families, distances, is_used = map(np.array, zip(*shapes, strict=True))
    distances = np.where(is_used, distances, np.inf)
    weights = np.exp(-0.5 * (distances - distances.min(axis=1, keepdims=True)))
    weights *= weights >= _LEAST_WEIGHT
    return weights / np.linalg.norm(weights, axis=1, keepdims=True), families


class Neighbourhoods:
    """Voxels outside the mask count as zero."""

    def __init__(self, order: VoxelOrder, weights: Floats, families: Array) -> None:
        self._places, strides, box_size = order.in_box(_RADIUS)
        self._size = box_size + _TILE
        self._tiles = _covering(np.sort(self._places))
        is_used = weights.any(axis=0)
        self._weights, self._shifts = weights[:, is_used], _STEPS[is_used] @ strides
        self._families = families
        self.shares = np.bincount(families, minlength=3).clip(1) ** -1.0

    def spreads(self, noise: Floats32) -> Floats:
        """Each (shape,) typical SD on these (draw, voxel) maps of noise."""
        sample = self._places[:: 1 + len(self._places) // 1500, None] + self._shifts
        return np.sqrt(
            np.mean(
                [np.square(self._box(each)[sample] @ self._weights.T) for each in noise], (0, 1)
            )
        )

    def support(self, scores: Floats32, directions: Floats32, spreads: Floats) -> Floats32:
        """For each (family, voxel), the mean over its shapes of their positive score to the POWER.

        The (row, voxel) scores around a voxel are read along that voxel's (row, voxel) direction.
        """
        weights = (self._weights / np.maximum(spreads, 1e-3)[:, None]).T.astype(
            np.float32, order="C"
        )
        out = np.zeros((3, self._size), np.float32)
        boxes = self._box(scores), self._box(directions)
        _support(*boxes, self._tiles, self._shifts, weights, self._families, out)
        return np.asarray(out.take(self._places, axis=1) * self.shares[:, None], np.float32)

    def _box(self, values: Floats32) -> Floats32:
        box = np.zeros((*values.shape[:-1], self._size), np.float32)
        box[..., self._places] = values
        return box


def _covering(places: Array) -> Array:
    """The starts of tiles that hold all the sorted places."""
    starts, at = [], 0
    while at < len(places):
        starts.append(places[at])
        at = int(np.searchsorted(places, places[at] + _TILE))
    return np.array(starts)


@kernel("void(f4[:, ::1], f4[:, ::1], i8[::1], i8[::1], f4[:, ::1], i8[::1], f4[:, ::1])")
def _support(
    scores: Floats32,
    directions: Floats32,
    tiles: Array,
    shifts: Array,
    weights: Floats32,
    families: Array,
    out: Floats32,
) -> None:
    limit, near = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
    sums, zero = np.empty((len(families), _TILE), np.float32), np.float32(0)
    for start in tiles:
        sums[:] = 0
        for step in range(-1, len(shifts)):  # first the voxel itself
            near[:] = 0
            for row in range(len(scores)):
                along = directions[row, start:]
                line = scores[row, start + (shifts[step] if step >= 0 else 0) :]
                for v in range(_TILE):
                    near[v] += along[v] * line[v]
            if step < 0:
                for v in range(_TILE):
                    limit[v] = np.float32(_LIMIT) + np.float32(_LIMIT_SLOPE) * max(near[v], zero)
                continue
            for v in range(_TILE):
                fallen = limit[v] - np.float32(_FALL) * (near[v] - limit[v])
                near[v] = min(near[v], max(fallen, zero))
            for shape in range(len(families)):
                weight, total = weights[step, shape], sums[shape]
                if weight != 0:
                    for v in range(_TILE):
                        total[v] += weight * near[v]
        for shape in range(len(families)):
            total = out[families[shape], start:]
            for v in range(_TILE):
                total[v] += min(max(sums[shape, v], zero), np.float32(_MOST_SCORE)) ** POWER
