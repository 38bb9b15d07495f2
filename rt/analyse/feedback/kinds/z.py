"""A region's activation, as a z score."""

import numpy as np

from rt.analyse.feedback.measures import difference
from rt.analyse.feedback.regional import CleanedMeans, RegionMeans, units_of
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.trials.fit import Estimate, TrialSignal
from rt.analyse.feedback.trials.regional import Response, region_trials
from rt.analyse.inference.zscores import t_to_z
from rt.study.feedback.plan import Plan

_FEWEST_VOLUMES = 6  # to measure the noise on


class Signal:
    """Gives the percent change from baseline over its own SD.

    Before the third edition, it is the distance from the fitted baseline over the residuals' SD.
    """

    def __init__(self, plan: Plan, site: Site) -> None:
        first, *others = weights = site.regions(plan)
        weights = [first - sum(others)] if site.rules.is_before(3) else weights
        self._means = CleanedMeans(plan.settings, site, weights, "response")
        self._n_seen = 0

    def update(self, sample: Sample) -> Reading | None:
        found = self._means.update(sample)
        change, self._n_seen = found.means - found.first, self._n_seen + 1
        if detrender := self._means.detrender:
            sd = detrender.noise_sd()
            return Reading(float(change[0] / sd[0]), 1.0) if sd is not None and sd[0] > 0 else None
        if not found.sd or self._n_seen < _FEWEST_VOLUMES:
            return None
        z = difference(change / found.units) / found.sd
        return Reading(z, 1.0, found.sd_percent, found.uncleaned_percent)


def by_trial(plan: Plan, site: Site) -> TrialSignal:
    """Gives the region's response in percent over its own SD."""
    if site.rules.is_before(3):
        return _in_white_noise(plan, site)

    def judge(found: Response) -> Reading | None:
        if not found.sd:
            return None
        z = difference(found.effect / units_of(found.level)) / found.sd
        return Reading(z, 1.0, found.sd_at_its_peak)

    return region_trials(plan, site, judge)


def _in_white_noise(plan: Plan, site: Site) -> TrialSignal:
    def judge(estimate: Estimate) -> Reading | None:
        t, df = estimate.t()
        return Reading(float(t_to_z(t, df)[0]), 1.0) if np.isfinite(t[0]) else None

    first, *others = site.regions(plan)
    return TrialSignal(RegionMeans([first - sum(others)], plan.settings.despike).update, judge)
