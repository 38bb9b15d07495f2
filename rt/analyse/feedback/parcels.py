"""The brain in small parcels, whose means show the noise that a region shares with them."""

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import kernel
from rt.core.voxels import VoxelOrder

_EDGE_MM, _MOST_CUBES = 12.0, 1000  # a mask that is far larger than a brain gets larger cubes
_MOST_FOR_A_SIGNAL = 300  # the nearest. Its filter's time grows with their square.
_SMALLEST_SHARE = 0.025  # of a cube. Less is mostly thermal noise.
_MARGIN_MM, _REACH_MM = 3.0, 25.0
_MOST_PROBES = 100  # of a region's voxels, that distances are measured to
_FAINT_WEIGHT = 0.05  # of a region's greatest
# A parcel's unit is the step from volume to volume that is usual for its size in a still head.
_USUAL_STEP_PERCENT, _USUAL_ML = 0.4, 2.0
_DARK_SHARE = 0.25  # of the brain's brightness. Darker parcels are air or bone, and mostly noise.


def are_intensities(values: Floats32) -> bool:
    """Whether an image's (voxel,) values have a level, unlike those that were demeaned."""
    return bool(np.count_nonzero(values < 0) < 0.1 * len(values))


class Parcels:
    """Cubes, each split into its brighter and its darker voxels, which roughly parts the tissues.

    `first` is the (analysed voxels,) volume that they are drawn on and measured against. A
    volume's `gain` is what preprocessing has scaled its signals by.
    """

    def __init__(self, order: VoxelOrder, voxel_mm: Floats, first: Floats32, gain: float) -> None:
        self._order = order
        self._voxel_mm = voxel_mm
        self._margins = np.maximum(np.round(_MARGIN_MM / voxel_mm), 1).astype(int)
        edge_mm = max(np.cbrt(order.size * voxel_mm.prod() / _MOST_CUBES), _EDGE_MM)
        cells = (order.coordinates * (voxel_mm / edge_mm)[:, None]).astype(np.intp)
        cubes = np.ravel_multi_index(tuple(cells), tuple(cells.max(axis=1) + 1))
        means = np.bincount(cubes, first) / np.maximum(np.bincount(cubes), 1)
        halves = 2 * cubes + (first > means[cubes])
        counts = np.bincount(halves)
        is_kept = counts * voxel_mm.prod() >= _SMALLEST_SHARE * edge_mm**3
        brightness = first[first >= first.mean()].mean(dtype=float)
        is_kept &= np.bincount(halves, first) > _DARK_SHARE * abs(brightness) * counts
        is_kept &= are_intensities(first)
        self.size = int(is_kept.sum())
        # The voxels of no parcel get a label of their own, past the last.
        self._labels = np.where(is_kept, np.cumsum(is_kept) - 1, self.size)[halves].astype("u2")
        sums = (np.bincount(halves, along)[is_kept] for along in order.coordinates)
        self._centres_mm = np.column_stack(list(sums)) / counts[is_kept, None] * voxel_mm
        self._first = gain * self._sums(first)
        counts = counts[is_kept]
        step_percent = _USUAL_STEP_PERCENT * np.sqrt(_USUAL_ML * 1000 / (counts * voxel_mm.prod()))
        self._per_unit = 100 / (self._first * step_percent)

    def changes(self, values: Floats32, gain: float) -> Floats:
        """Each (parcel,) mean's change since the first volume, in its usual steps."""
        return (gain * self._sums(values) - self._first) * self._per_unit

    def closeness(self, regions: list[Floats]) -> Floats:
        """How much noise each (parcel,) should share with the regions, from 1 nearby down to 0.

        It is 0 for far ones, and for those that touch a region's (analysed voxels,) weights.
        """
        distances_mm, touched = np.full(self.size, np.inf), []
        for weights in regions:
            inside = self._order.coordinates[:, weights >= _FAINT_WEIGHT * weights.max()].T
            probes_mm = inside[:: len(inside) // _MOST_PROBES + 1] * self._voxel_mm
            distances_mm = np.minimum(distances_mm, cdist(self._centres_mm, probes_mm).min(axis=1))
            touched.append(self._labels[self._around(inside)])
        closeness = np.append(np.exp(-distances_mm / _REACH_MM), 0)
        closeness[np.concatenate(touched)] = 0
        closeness[np.argsort(closeness, kind="stable")[:-_MOST_FOR_A_SIGNAL]] = 0
        return closeness[:-1]

    def _around(self, voxels: Array) -> Array:
        """The positions of the analysed voxels that lie within the margin of these (n, 3)."""
        corner = np.maximum(voxels.min(axis=0) - self._margins, 0)
        end = np.minimum(voxels.max(axis=0) + self._margins + 1, self._order.mask.shape)
        box = np.zeros(end - corner, bool)
        box[tuple((voxels - corner).T)] = True
        grown = ndimage.maximum_filter(box, 2 * self._margins + 1, mode="constant")
        return self._order.positions(np.argwhere(grown) + corner)

    def _sums(self, values: Floats32) -> Floats:
        return _sum_by_label(np.ascontiguousarray(values), self._labels, self.size + 1)[:-1]


@kernel("f8[::1](f4[::1], u2[::1], i8)")
def _sum_by_label(values: Floats32, labels: Array, n_labels: int) -> Floats:
    sums = np.zeros(n_labels)
    for at in range(len(labels)):
        sums[labels[at]] += values[at]
    return sums
