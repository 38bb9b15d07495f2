"""CCA's spatial basis: the voxel itself, and the voxel joined to a short arm in each direction.

A mix with non-negative weights can take the shape of a line, a sheet or a blob. Since every filter
holds the centre at full weight, no neighbour can ever count for more than the voxel itself.
"""

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import kernel
from rt.core.geometry import FWHM_PER_SIGMA
from rt.core.voxels import VoxelOrder

_RADIUS = 2
_LEAST_WEIGHT = 0.02
# Directions in voxel steps, and the power of the cosine that sets how narrow each arm is.
_SOLID = ([(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1), (1, 1, -1), (1, -1, 1), (1, -1, -1)], 6)
_IN_PLANE = ([(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, -1, 0)], 8)


def filter_weights(voxel_mm: Floats, fwhm_mm: float, is_in_plane: bool) -> Floats:
    """(filter, 5, 5, 5). The first is the voxel alone."""
    steps = np.moveaxis(np.indices((2 * _RADIUS + 1,) * 3) - _RADIUS, 0, -1)
    lengths = np.linalg.norm(steps, axis=-1)
    envelope = np.exp(
        -0.5 * (np.linalg.norm(steps * voxel_mm, axis=-1) * FWHM_PER_SIGMA / fwhm_mm) ** 2
    )
    directions, power = _IN_PLANE if is_in_plane else _SOLID
    if is_in_plane:
        envelope *= steps[..., 2] == 0
    centre = (lengths == 0).astype(np.float64)
    filters = [centre]
    for direction in directions:
        cosines = steps @ direction / (np.maximum(lengths, 1) * np.linalg.norm(direction))
        arm = envelope * cosines**power
        filters.append(centre + arm * (arm >= _LEAST_WEIGHT))
    return np.array(filters)


class FilterBank:
    """Applies the filters within the mask; voxels outside it count as zero."""

    def __init__(self, order: VoxelOrder, weights: Floats) -> None:
        self._offsets, strides, box_size = order.in_box(_RADIUS)
        self._padded = np.zeros(box_size, np.float32)
        # Runs of voxels that are neighbours in memory are filtered as vectors.
        breaks = np.flatnonzero(np.diff(self._offsets) != 1) + 1
        self._runs = np.concatenate([[0], breaks, [order.size]])
        self._filters, *steps = np.array(np.nonzero(weights))
        self._shifts = strides @ (np.array(steps) - _RADIUS)
        self._weights = weights[weights != 0].astype(np.float32)
        self.n_filters = len(weights)

    def __call__(self, values: Floats32) -> Floats32:
        """(filter, voxel)."""
        self._padded[self._offsets] = values
        out = np.zeros((self.n_filters, len(values)), np.float32)
        taps = (self._filters.copy(), self._shifts, self._weights)
        _apply(self._padded, self._offsets, self._runs, *taps, out)
        return out


@kernel("void(f4[::1], i8[::1], i8[::1], i8[::1], i8[::1], f4[::1], f4[:, ::1])")
def _apply(
    padded: Floats32,
    offsets: Array,
    runs: Array,
    filters: Array,
    shifts: Array,
    weights: Floats32,
    out: Floats32,
) -> None:
    for run in range(len(runs) - 1):
        first, count = np.uint64(runs[run]), np.uint64(runs[run + 1] - runs[run])
        for tap in range(len(weights)):
            target, weight = np.uint64(filters[tap]), weights[tap]
            source = np.uint64(offsets[first] + shifts[tap])
            for v in range(count):
                out[target, first + v] += weight * padded[source + v]
