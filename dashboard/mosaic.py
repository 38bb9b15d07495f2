"""Lays a volume's slices out as tiles, turned so that up is front or top and left is left."""

import math

import numpy as np
from nibabel import orientations

from dashboard.data import Voxel
from rt.arrays import Array, Floats, Floats32

# For slices along x, y and z: the axes that run across and up, and the sides left, right and top.
_PLANES = {0: (1, 2, "PAS"), 1: (0, 2, "LRS"), 2: (0, 1, "LRA")}
_GAP = 2


class Mosaic:
    """The picture is indexed (row, column), from the top left."""

    def __init__(self, background: Floats32, affine: Floats, aspect: float) -> None:
        self._shape = background.shape
        turn = orientations.io_orientation(affine)
        slice_axis = int(turn[2, 0])
        across, up, self.sides = _PLANES[slice_axis]
        sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(turn[:, 0])]
        self.pixel_mm = float(sizes_mm[across]), float(sizes_mm[up])

        numbers = np.arange(background.size).reshape(background.shape)
        tiles = orientations.apply_orientation(numbers, turn).transpose(slice_axis, up, across)
        self._tiles = _cropped(tiles[:, ::-1], background)
        n_tiles, height, width = self._tiles.shape
        self.tile_size = (height + 2 * _GAP, width + _GAP)
        self.n_columns = self.columns_for(aspect)
        n_rows = math.ceil(n_tiles / self.n_columns)
        padding = ((0, n_rows * self.n_columns - n_tiles), (2 * _GAP, 0), (_GAP // 2, _GAP // 2))
        grid = np.pad(self._tiles, padding, constant_values=-1)
        grid = grid.reshape(n_rows, self.n_columns, *self.tile_size).swapaxes(1, 2)
        self._numbers = grid.reshape(n_rows * self.tile_size[0], -1)
        self.shape = self._numbers.shape

    def columns_for(self, aspect: float) -> int:
        """The number of columns that makes the tiles largest in a view of width / height."""
        n_tiles = len(self._tiles)
        height_mm, width_mm = np.multiply(self.tile_size, self.pixel_mm[::-1])
        return min(
            range(1, n_tiles + 1),
            key=lambda n: max(n * width_mm / aspect, math.ceil(n_tiles / n) * height_mm),
        )

    def picture(self, volume: Array) -> Array:
        return np.where(self._numbers >= 0, volume.ravel()[self._numbers], 0)

    def voxel_at(self, row: float, column: float) -> Voxel | None:
        if not (0 <= row < self.shape[0] and 0 <= column < self.shape[1]):
            return None
        if (number := self._numbers[int(row), int(column)]) < 0:
            return None
        i, j, k = map(int, np.unravel_index(number, self._shape))
        return i, j, k

    def place_of(self, voxel: Voxel) -> tuple[float, float] | None:
        """The centre of a voxel's pixel, as row and column."""
        found = np.argwhere(self._numbers == np.ravel_multi_index(voxel, self._shape))
        return (found[0, 0] + 0.5, found[0, 1] + 0.5) if len(found) else None

    def slice_labels(self) -> list[tuple[int, int, int]]:
        """Each tile's top row, left column and slice index. An oblique slice has no one height."""
        labels = []
        for n, tile in enumerate(self._tiles):
            row, column = np.multiply(divmod(n, self.n_columns), self.tile_size)
            labels.append((row, column, int(tile[0, 0] % self._shape[2])))
        return labels


def white_level(background: Floats32) -> float:
    return float(np.percentile(np.nan_to_num(background), 99.5)) or 1.0


def _cropped(tiles: Array, background: Floats32) -> Array:
    """Leave out the air around the head, but no slice."""
    is_head: Array = background.ravel()[tiles].max(axis=0) > 0.15 * white_level(background)
    if not is_head.any():
        return tiles
    rows, columns = (np.flatnonzero(is_head.any(axis=axis)) for axis in (1, 0))
    return tiles[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
