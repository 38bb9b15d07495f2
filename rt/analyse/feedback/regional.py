"""The means of a signal's regions, cleaned as its edition has it."""

from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.cleaners import Purpose
from rt.analyse.feedback.cleaning import Despiker, Detrender
from rt.analyse.feedback.measures import difference
from rt.analyse.feedback.signals import Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.uncertainty import NoiseLevel, StepNoise
from rt.core.arrays import Floats
from rt.study.config import FeedbackSettings

_USUAL_NOISE_PERCENT = 0.3


class RegionMeans:
    """Each region's weighted mean as it is, but for spikes. `weights` are (region, voxel)."""

    def __init__(self, weights: list[Floats], is_despiked: bool = False) -> None:
        self._at = np.flatnonzero(np.any(weights, axis=0))
        self._weights = np.array(weights)[:, self._at]
        self._despiker = Despiker() if is_despiked else None

    def update(self, sample: Sample) -> Floats:
        """The (region,) means of this volume."""
        means = (self._weights * sample.values[self._at]).sum(axis=1)
        return self._despiker.update(means) if self._despiker else means


@dataclass(frozen=True, eq=False)
class Cleaned:
    """All but the last are (region,), in the scanner's units.

    means: at baseline, these are the `first`. level: what a percentage is of.
    sd_percent: of the first region less the others. It is None unless every level is positive.
    """

    means: Floats
    first: Floats
    level: Floats
    uncleaned: Floats
    sd_percent: float | None

    def in_percent(self, changes: Floats) -> float | None:
        """The first region's (region,) change in percent, less that of the others."""
        return None if self.sd_percent is None else difference(100 * changes / self.level)

    @property
    def uncleaned_percent(self) -> float | None:
        """The change since the first volume, with nothing taken out."""
        is_positive = (self.first > 0).all()
        return difference(100 * (self.uncleaned / self.first - 1)) if is_positive else None


class CleanedMeans:
    """Removes drift and noise if the settings ask for that, and then any spikes."""

    def __init__(
        self, settings: FeedbackSettings, site: Site, weights: list[Floats], purpose: Purpose
    ) -> None:
        self.cleaner = site.cleaner(settings, purpose, weights) if settings.is_denoised else None
        self.detrender = Detrender() if settings.is_denoised and not self.cleaner else None
        self._means = RegionMeans(weights)
        self._despiker = Despiker() if settings.despike else None
        self._surprises, self._steps = NoiseLevel(1.0), StepNoise(_USUAL_NOISE_PERCENT)
        self._first: Floats | None = None

    def update(self, sample: Sample) -> Cleaned:
        """This volume's means, and how far they can be trusted."""
        means = uncleaned = self._means.update(sample)
        level = first = self._first = uncleaned if self._first is None else self._first
        denoised, sd_percent = None, None
        if self.cleaner:
            denoised = self.cleaner.update(sample, uncleaned)
            means, level = first + denoised.change, uncleaned - denoised.change
        elif self.detrender:
            change = self.detrender.update(sample.time_s, sample.motion, sample.task, uncleaned)
            means, level = first + change, self.detrender.level
        if level.min() > 0:
            percent = difference(100 * (means - first) / level)
            sd_percent = self._steps.update(sample.time_s, percent)
            # With no task, the model allows for so much activity that it cannot tell the noise.
            if denoised and self.cleaner and self.cleaner.is_task_known:
                surprise = difference(100 * denoised.surprise / level)
                sd_percent = denoised.sd_percent * self._surprises.update(sample.time_s, surprise)
        means = self._despiker.update(means) if self._despiker else means
        return Cleaned(means, first, level, uncleaned, sd_percent)
