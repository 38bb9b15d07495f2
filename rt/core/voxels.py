"""The analysed voxels as a flat vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt.core.arrays import Array, Booleans, Shape


@dataclass(frozen=True, eq=False)
class Runs:
    """A vector of voxels, as stretches of neighbours along the first axis.

    starts: of each run, in the vector. corners: (3, run), the coordinates of its first voxel.
    """

    starts: Array
    lengths: Array
    corners: Array

    @classmethod
    def of_volume(cls, shape: Shape) -> "Runs":
        """Every voxel, in Fortran order."""
        starts = np.arange(shape[1] * shape[2]) * shape[0]
        corners = np.array(np.unravel_index(starts, shape, order="F"))
        return cls(starts, np.full(len(starts), shape[0]), corners)


class VoxelOrder:
    """Lists the mask's voxels so that slices acquired together are adjacent.

    Each such group has a design of its own. Group g is `bounds[g]:bounds[g + 1]` of the vector and
    was acquired `group_times_s[g]` after the start of the volume.
    """

    def __init__(self, mask: Booleans, slice_times_s: Sequence[float] | None = None) -> None:
        self.mask = mask
        times_s = np.zeros(mask.shape[2]) if slice_times_s is None else np.array(slice_times_s)
        self.group_times_s = np.unique(times_s[mask.any(axis=(0, 1))])
        in_time = np.argsort(times_s, kind="stable")
        planes = [np.flatnonzero(mask[:, :, k].ravel(order="F")) for k in in_time]
        counts, within = list(map(len, planes)), np.concatenate(planes)
        slices, (nx, ny, _) = np.repeat(in_time, counts), mask.shape
        self._offsets = within + nx * ny * slices
        ends = np.searchsorted(times_s[in_time], self.group_times_s, "right")
        self.bounds = np.concatenate([[0], np.cumsum(counts)[ends - 1]])
        rows = within // nx
        self.coordinates = np.array([within - nx * rows, rows, slices])
        self.size = len(within)

    @cached_property
    def runs(self) -> Runs:
        is_first = (np.diff(self._offsets, prepend=-2) != 1) | (self.coordinates[0] == 0)
        starts = np.flatnonzero(is_first)
        return Runs(starts, np.diff(starts, append=self.size), self.coordinates[:, starts])

    def in_box(self, margin_voxels: int) -> tuple[Array, Array, int]:
        """The (voxel,) offsets in a flat box around the mask, and its (3,) strides and size."""
        inside = self.coordinates - self.coordinates.min(axis=1, keepdims=True) + margin_voxels
        nx, ny, nz = inside.max(axis=1) + 1 + margin_voxels
        strides = np.array([1, nx, nx * ny])
        return strides @ inside, strides, int(nx * ny * nz)

    def gather(self, voxels: Array) -> Array:
        return voxels.ravel(order="F").take(self._offsets)

    def scatter(self, values: Array) -> Array:
        """A volume that is zero outside the mask."""
        flat = np.zeros(self.mask.size, values.dtype)
        flat[self._offsets] = values
        return flat.reshape(self.mask.shape, order="F")

    def scatter_for_sending(self, values: Array, dtype: type = np.float32) -> Array:
        """As `scatter`, in C order."""
        if values.dtype == bool:  # few are true
            flat: Array = np.zeros(self.mask.size, dtype)
            flat[self._c_offsets[np.flatnonzero(values)]] = 1
            return flat.reshape(self.mask.shape)
        padded: Array = np.empty(self.size + 1, dtype)
        padded[:-1], padded[-1] = values, 0
        return padded.take(self._c_places, mode="wrap")

    def in_c_order(self, values: Array) -> Array:
        """As `scatter(values)[mask]`."""
        return values.take(self._c_ranks)

    @cached_property
    def _c_mask(self) -> Booleans:
        return np.ascontiguousarray(self.mask)

    @cached_property
    def _c_places(self) -> Array:
        """Each voxel's place in the vector, and one past its end for those outside."""
        return np.where(self._c_mask, self._positions, self.size).astype(np.intp)

    @cached_property
    def _c_ranks(self) -> Array:
        return self._positions[self._c_mask].astype(np.intp)

    @cached_property
    def _c_offsets(self) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(self.coordinates), self.mask.shape))

    def positions(self, voxels: Array) -> Array:
        """Where the voxels (n, 3) lie in the vector, leaving out those outside the mask."""
        at = tuple(voxels.T)
        return self._positions[at][self.mask[at]]

    @cached_property
    def _positions(self) -> Array:
        positions = np.zeros(self.mask.shape, np.int32)
        positions[tuple(self.coordinates)] = np.arange(self.size)
        return positions
