"""The automatic mask: the bright, connected part of an EPI volume."""

import numpy as np
from scipy import ndimage

from rt.core.arrays import Array, Booleans, Floats32

_BRAIN_FRACTION = 0.4


def brain_level(voxels: Floats32) -> float:
    """The intensity above which a voxel counts as brain.

    It is a fixed fraction of the median of everything above it, which does not depend on how much
    air the field of view holds. Coil sensitivity makes Otsu's threshold cut into deep brain.
    """
    bright = np.sort(voxels[voxels > 0][:: 1 + voxels.size // 100_000])
    if not len(bright):
        return 0.0
    level = 0.2 * float(bright[int(0.98 * (len(bright) - 1))])
    for _ in range(20):
        above = bright[np.searchsorted(bright, level) :]
        before, level = level, _BRAIN_FRACTION * float(above[len(above) // 2])
        if level == before:
            break
    return level


def brain_mask(voxels: Floats32) -> Booleans:
    bright = voxels > brain_level(voxels)
    # Opening cuts the thin bridges to scalp and eyes.
    core = _large_parts(_grow(~_grow(~bright)))
    if core.sum() < 0.5 * bright.sum():
        core = bright
    return _without_holes(_grow(core) & bright)


def _grow(mask: Booleans) -> Booleans:
    grown = mask.copy(order="K")
    for axis in range(3):
        source, target = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return grown


def _large_parts(mask: Booleans) -> Booleans:
    """A slab can cut the brain into separate pieces, such as two temporal lobes."""
    labels: Array = ndimage.label(mask.T)[0][mask.T]
    sizes, large = np.bincount(labels, minlength=1), np.zeros_like(mask)
    large.T[mask.T] = (sizes >= 0.2 * sizes.max())[labels]
    return large


def _without_holes(mask: Booleans) -> Booleans:
    """Fill, slice by slice, whatever does not connect to the border."""
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[1] = ndimage.generate_binary_structure(2, 1)
    air = np.pad(~mask.T, ((0, 0), (1, 1), (1, 1)), constant_values=True)
    labels: Array = ndimage.label(air, in_plane)[0]
    return (labels != labels[:, :1, :1])[:, 1:-1, 1:-1].T
