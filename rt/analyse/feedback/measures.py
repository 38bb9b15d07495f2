"""What several kinds of signal are built from."""

import math
from typing import TYPE_CHECKING

import numpy as np

from rt.analyse.feedback.cleaning import Despiker, Detrender
from rt.analyse.feedback.signals import Sample
from rt.core.arrays import Array, Floats, Floats32

if TYPE_CHECKING:  # it would load kernels, which checks and reports do without
    from rt.analyse.feedback.cleaners import Cleaner

_REST_MEMORY_S, _TASK_WEIGHT = 40.0, 0.01


class VoxelChanges:
    """The chosen voxels' distance from baseline, as a percentage of the brain's first mean.

    Without a `cleaner` they are detrended, as decoders are trained and earlier editions did.
    """

    def __init__(
        self, at: Array, is_despiked: bool = False, cleaner: "Cleaner | None" = None
    ) -> None:
        self._at = at
        self._cleaner = cleaner
        self._despiker = Despiker() if is_despiked else None
        self._detrender = Detrender()
        self._percent = 0.0

    def update(self, sample: Sample) -> Floats:
        """Their (voxel,) changes in this volume."""
        self._percent = self._percent or _one_percent(sample.values)
        values = sample.values[self._at]
        if self._cleaner:
            changes = self._cleaner.update(sample, values.astype(np.float64)).change
        else:
            changes = self._detrender.update(sample.time_s, sample.motion, sample.task, values)
        changes = changes / self._percent
        return self._despiker.update(changes) if self._despiker else changes


class VoxelValues:
    """The chosen voxels as they are, but for spikes. `percent` is 1% of the brain's first mean."""

    def __init__(self, at: Array, is_despiked: bool) -> None:
        self.percent = 0.0
        self._at = at
        self._despiker = Despiker() if is_despiked else None

    def update(self, sample: Sample) -> Array:
        """Their (voxel,) values in this volume."""
        self.percent = self.percent or _one_percent(sample.values)
        values = sample.values[self._at]
        return self._despiker.update(values) if self._despiker else values


class RestChanges:
    """The chosen voxels' distance from their recent rest, in the unit of VoxelChanges.

    Other volumes count a little too, so that drift is followed where there is no rest.
    """

    def __init__(self, at: Array, is_despiked: bool) -> None:
        self._values = VoxelValues(at, is_despiked)
        self._total, self._weight, self._last_s = np.zeros(len(at)), 0.0, 0.0

    def update(self, sample: Sample) -> Floats:
        """Their (voxel,) changes in this volume."""
        values = self._values.update(sample)
        weight = 1.0 if sample.phase.is_baseline else _TASK_WEIGHT
        fade = math.exp((self._last_s - sample.time_s) / _REST_MEMORY_S)
        self._last_s = sample.time_s
        self._total = fade * self._total + weight * values.astype(np.float64)
        self._weight = fade * self._weight + weight
        return (values - self._total / self._weight) / self._values.percent


def _one_percent(values: Floats32) -> float:
    return abs(float(values.mean(dtype=np.float64))) / 100 or 1.0


def difference(values: Floats) -> float:
    """The first region's value, less that of the second if there is one."""
    return float(values[0] - values[1:].sum())


def signs(values: Floats) -> Floats:
    """The (region,) weights with which `difference` sums such values."""
    return np.where(np.arange(len(values)) == 0, 1.0, -1.0)


def correlation(a: Floats, b: Floats) -> float | None:
    """Pearson's r of two vectors, or None if either is constant."""
    a, b = a - a.mean(), b - b.mean()
    scale = float(np.sqrt((a * a).sum() * (b * b).sum()))
    return min(max(float((a * b).sum()) / scale, -1.0), 1.0) if scale > 0 else None
