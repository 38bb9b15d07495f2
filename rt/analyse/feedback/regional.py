"""The means of a signal's regions, cleaned as its edition has it."""

from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.cleaners import Cleaner, Purpose
from rt.analyse.feedback.cleaning import Despiker, Detrender
from rt.analyse.feedback.denoising import Denoised
from rt.analyse.feedback.measures import difference
from rt.analyse.feedback.parcels import are_intensities
from rt.analyse.feedback.signals import Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.uncertainty import NoiseLevel, StepNoise
from rt.core.arrays import Floats
from rt.study.config import FeedbackSettings

_USUAL_NOISE_PERCENT = 0.3
_OUTLIER_SDS, _SHARE_THAT_IS_ERROR = 5.0, 0.75
_LONGEST_OUTLIER_S = 5.0  # what lasts longer is a real change, and must be learnt
_STEP_PERCENT = 3.0  # a lasting outlier that is larger is no activity, but a new level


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
    sd: of the first region less the others, each in its `units`.
    """

    means: Floats
    first: Floats
    level: Floats
    uncleaned: Floats
    sd: float

    @property
    def units(self) -> Floats:
        """One percent of each (region,) level."""
        return units_of(self.level)

    @property
    def sd_percent(self) -> float | None:
        """The SD, if it is a percentage."""
        return self.sd if self.level.min() > 0 else None

    @property
    def uncleaned_percent(self) -> float | None:
        """The change since the first volume, with nothing taken out."""
        is_positive = self.first.min() > 0
        return difference(100 * (self.uncleaned / self.first - 1)) if is_positive else None


def units_of(level: Floats) -> Floats:
    """One percent of each level, or simply 1 if any is not positive, as in demeaned data."""
    return level / 100 if level.min() > 0 else np.ones(len(level))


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
        self._has_a_level = True
        self._innovations = NoiseLevel(_USUAL_NOISE_PERCENT)
        self._outlying_since_s: float | None = None

    def update(self, sample: Sample) -> Cleaned:
        """This volume's means, and how far they can be trusted."""
        means = uncleaned = self._means.update(sample)
        if self._first is None:
            self._first, self._has_a_level = uncleaned, are_intensities(sample.values)
        level = first = self._first
        denoised = None
        if self.cleaner:
            denoised = self.cleaner.update(sample, uncleaned)
            means = first + denoised.change
            level = (uncleaned - denoised.change) * self._has_a_level
        elif self.detrender:
            change = self.detrender.update(sample.time_s, sample.motion, sample.task, uncleaned)
            means, level = first + change, self.detrender.level
        units = units_of(level)
        sd = self._steps.update(sample.time_s, difference((means - first) / units)) or 0.0
        if denoised and self.cleaner:
            sd = self._judged(self.cleaner, denoised, units, sample.time_s, sd)
        means = self._despiker.update(means) if self._despiker else means
        return Cleaned(means, first, level, uncleaned, sd)

    def _judged(
        self, cleaner: Cleaner, denoised: Denoised, units: Floats, time_s: float, by_steps: float
    ) -> float:
        """The volume's SD. An outlier, such as a spike, is kept from teaching the filter."""
        innovation = abs(difference(denoised.innovation / units))
        usual = max(self._innovations.usual, denoised.plausible_percent)
        self._innovations.update(time_s, innovation)
        sd = by_steps  # with no task, the model allows for too much activity to tell the noise
        if cleaner.is_task_known:
            surprise = innovation / denoised.expected_percent
            sd = denoised.sd_percent * self._surprises.update(time_s, surprise)
        if innovation <= _OUTLIER_SDS * usual or not self._innovations.is_settled:
            self._outlying_since_s = None
            return sd
        since_s = self._outlying_since_s = self._outlying_since_s or time_s
        if time_s - since_s < _LONGEST_OUTLIER_S:
            cleaner.pass_over(has_stepped=False)
        elif innovation > _STEP_PERCENT:
            cleaner.pass_over(has_stepped=True)
            self._outlying_since_s = None
        return max(sd, _SHARE_THAT_IS_ERROR * innovation)
