"""Compares two early volumes: how much brighter one is, and whether one is damaged.

Slices are compared one by one, so that damage to some does not pass for a change of the whole. A
head that moves across the slices mimics both, so anything suspicious is judged after alignment.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rt.analyse.preprocess.motion import MotionEstimator
from rt.analyse.preprocess.reslice import reslice
from rt.core.arrays import Booleans, Floats, Floats32
from rt.core.geometry import Grid

_FULL_SHARE, _EMPTY_SHARE = 0.4, 0.2  # of the fullest slice's mean; of the same slice's elsewhere
# Sound volumes of one real run differ by up to about 1.1, and a spike gives 1.8 or more.
_ROUGHER = 1.2
_ALIKE = 0.85  # a cosine, which noise and a head do not reach
_STILL_MM = 0.5
_CERTAIN_GAIN = 1.15  # more than any movement explains


@dataclass(frozen=True, eq=False)
class Profile:
    """For each slice: its mean, that of its brighter part, and its step from its neighbours."""

    voxels: Floats32
    means: Floats
    levels: Floats
    roughness: Floats

    @classmethod
    def of(cls, voxels: Floats32) -> "Profile":
        """The profile of an (x, y, slice) volume."""
        slices = voxels.T.reshape(voxels.shape[2], -1)[:, :: 1 + voxels.size // 400_000]
        means = slices.mean(axis=1, dtype=np.float64)
        is_bright = slices > means[:, None].astype(np.float32)
        levels = (slices * is_bright).sum(axis=1, dtype=np.float64) / np.maximum(
            is_bright.sum(axis=1), 1
        )
        roughness = np.zeros(len(slices))
        if len(slices) > 2:
            bend = slices[1:-1] - (slices[2:] + slices[:-2]) / 2
            roughness[1:-1] = np.sqrt(np.square(bend).mean(axis=1, dtype=np.float64))
        return cls(voxels, means, levels, roughness)

    @property
    def plain_means(self) -> Floats:
        """The slices' means without a single one that a spike has lit up."""
        return np.asarray(ndimage.median_filter(self.means, 3, mode="mirror"))

    @property
    def is_full(self) -> Booleans:
        """Which slices hold a good part of the head."""
        return (self.means > _FULL_SHARE * self.plain_means.max()) & (self.levels > 0)

    @property
    def graininess(self) -> float:
        """How much the slices that hold the head differ from their neighbours, for their level."""
        return float(np.median((self.roughness / np.maximum(self.levels, 1e-9))[self.is_full]))

    def is_like(self, other: "Profile") -> bool:
        """Whether most slices that are full in both show the same, whatever its brightness."""
        a, b = (
            each.voxels[::2, ::2, self.is_full & other.is_full].astype(np.float64)
            for each in (self, other)
        )
        sizes = np.sqrt((a * a).sum(axis=(0, 1)) * (b * b).sum(axis=(0, 1)))
        return bool(np.count_nonzero((a * b).sum(axis=(0, 1)) > _ALIKE * sizes) > len(sizes) / 2)

    def lacks_slices_of(self, other: "Profile") -> bool:
        """Whether slices are empty here that are not in the other."""
        expected = np.minimum(other.means, other.plain_means)
        return bool((self.means < _EMPTY_SHARE * expected)[expected > 0.1 * expected.max()].any())


class Comparer:
    """Holds earlier volumes against the `latest`. A gain within `slight` of 1 needs no care."""

    def __init__(self, latest: Profile, grid: Grid, slight: float) -> None:
        self._latest = latest
        self._grid = grid
        self._slight = slight
        self._estimators: list[MotionEstimator] = []

    def gain(self, earlier: Profile) -> float:
        """How many times brighter the earlier volume is."""
        gain = _gain(earlier, self._latest, slice(None))
        if abs(gain - 1) < self._slight:
            return gain
        if not earlier.is_like(self._latest):
            return 1.0
        if gain > _CERTAIN_GAIN:
            return gain
        aligned, shared = self._aligned(earlier)
        return _gain(aligned, self._latest, shared)

    def is_spoilt(self, earlier: Profile) -> bool:
        """Whether it has empty slices, a spike, or slices that moved against one another."""
        lacks = self._latest.lacks_slices_of(earlier), earlier.lacks_slices_of(self._latest)
        if any(lacks) and not earlier.is_like(self._latest):  # one of them is not the head at all
            return earlier.graininess > _ROUGHER * self._latest.graininess
        if lacks[0]:
            return False
        if lacks[1]:
            return True
        if not _is_rougher(earlier, self._latest, slice(1, -1)):
            return False
        aligned, shared = self._aligned(earlier)
        return _is_rougher(aligned, self._latest, shared)

    def _aligned(self, earlier: Profile) -> tuple[Profile, slice]:
        """The volume as if the head had lain as it does now, and the slices that both cover."""
        grid = self._grid
        self._estimators = self._estimators or [MotionEstimator(self._latest.voxels, grid)]
        pose = self._estimators[0].update(earlier.voxels)
        inner = slice(1, -1) if grid.shape[2] > 2 else slice(None)
        if pose is None:
            return earlier, inner
        moved_mm = float(
            np.linalg.norm(pose.translation_mm) + 50 * np.linalg.norm(pose.rotation_rad)
        )
        if moved_mm < _STILL_MM:
            return earlier, inner
        to_source = np.linalg.inv(grid.affine) @ pose.matrix(grid.centre_mm) @ grid.affine
        margin = min(1 + math.ceil(moved_mm / grid.voxel_mm[2]), (grid.shape[2] - 1) // 2)
        aligned = Profile.of(reslice(earlier.voxels, to_source))
        return aligned, slice(margin, grid.shape[2] - margin)


def _gain(one: Profile, other: Profile, slices: slice) -> float:
    is_shared = (one.is_full & other.is_full)[slices]
    ratios = one.levels[slices][is_shared] / other.levels[slices][is_shared]
    return float(np.median(ratios)) if len(ratios) else 1.0


def _is_rougher(one: Profile, other: Profile, slices: slice) -> bool:
    own, theirs = one.roughness[slices] / _gain(one, other, slices), other.roughness[slices]
    if not len(own) or not (floor := 0.5 * float(np.median(theirs))) > 0:
        return False
    ratios = np.maximum(own, floor) / np.maximum(theirs, floor)
    by_chance = 1 + 6 / math.sqrt(one.voxels[:, :, 0].size)  # which matters in a small image
    # If both have their rough slices, the worse is the damaged one.
    return bool(ratios.max() > max(_ROUGHER, by_chance, 1.1 / ratios.min()))
