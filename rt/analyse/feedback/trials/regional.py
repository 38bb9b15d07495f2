"""A region's response to each trial, fitted to its mean as that is cleaned volume by volume."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rt.analyse.feedback.measures import signs
from rt.analyse.feedback.regional import CleanedMeans, RegionMeans, units_of
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.trials.fit import Estimate, TrialSignal
from rt.core.arrays import Floats
from rt.study.feedback.plan import Plan

_ERRORS_LAST_S = 6.0  # the time constant of their autocorrelation after cleaning


@dataclass(frozen=True, eq=False)
class Response:
    """`effect` and `level` are (region,), in the scanner's units.

    sd: of the first region's effect less the others', each in the `units_of` its level.
    peak: of the trial's expected response, which is 1 for a long block.
    """

    effect: Floats
    level: Floats
    sd: float | None
    peak: float

    @property
    def sd_at_its_peak(self) -> float | None:
        """The SD of the change that the trial makes to a volume, in percent."""
        return self.sd * self.peak if self.sd and self.level.min() > 0 else None


def region_trials(
    plan: Plan, site: Site, judge: Callable[[Response], Reading | None]
) -> TrialSignal:
    """Where an event was reported late, the cleaning has taken part of its response for noise.

    The trials near it are then fitted to the means as they came.
    """
    weights, settings = site.regions(plan), plan.settings
    plain, n = RegionMeans(weights, settings.despike), len(weights)
    is_cleaned = settings.is_denoised and not site.rules.is_before(3)
    cleaned = CleanedMeans(settings, site, weights, "response") if is_cleaned else None

    def measure(sample: Sample) -> Floats:
        means = plain.update(sample)
        if cleaned is None:
            return means
        found = cleaned.update(sample)
        return np.concatenate([means, found.means, [found.sd]])

    def respond(estimate: Estimate) -> Reading | None:
        as_they_came = replace(estimate, rows=[row[:n] for row in estimate.rows])
        level, own = as_they_came.level, estimate.design[:, 0]
        if cleaned is None or estimate.has_late_event:
            sd = as_they_came.sd(signs(level) / units_of(level))
            return judge(Response(as_they_came.effect, level, sd, float(own.max())))
        errors = estimate.blend * np.array([row[-1] for row in estimate.rows])
        lags_s = site.tr_s * np.abs(np.subtract.outer(*[np.arange(len(errors))] * 2))
        sd = float(np.sqrt(errors @ np.exp(-lags_s / _ERRORS_LAST_S) @ errors))
        effect = estimate.effect[n:-1]
        return judge(Response(effect, level, sd if sd > 0 else None, float(own.max())))

    return TrialSignal(measure, respond)
