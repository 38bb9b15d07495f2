"""A region's change from baseline, in percent."""

from collections import deque

import numpy as np

from rt.analyse.feedback.measures import difference
from rt.analyse.feedback.regional import CleanedMeans
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.trials.fit import TrialSignal
from rt.analyse.feedback.trials.regional import Response, region_trials
from rt.analyse.feedback.uncertainty import sd_limit_percent
from rt.core.arrays import Floats
from rt.study.feedback.plan import Plan


class Signal:
    """Compares with the cleaning's own baseline, which rests on all of the run so far.

    Without that, or if several `baseline_blocks` are asked for, it compares with the last finished
    baseline blocks or, until one is, the first so far.
    """

    def __init__(self, plan: Plan, site: Site) -> None:
        settings, weights = plan.settings, site.regions(plan)
        self._means = CleanedMeans(settings, site, weights, "response")
        self._site, self._name = site, settings.name
        self._limit_percent = sd_limit_percent(settings, site.quality)
        self._is_modelled = bool(self._means.cleaner) and settings.baseline_blocks == 1
        self._is_detrended = settings.is_denoised
        # Each block is the sums of the regions' means, and lastly its count of volumes.
        self._finished: deque[Floats] = deque(maxlen=settings.baseline_blocks)
        self._current = np.zeros(len(weights) + 1)

    def update(self, sample: Sample) -> Reading | None:
        found = self._means.update(sample)
        if sample.phase.is_baseline:
            if (found.sd_percent or 0.0) <= self._limit_percent:  # a spike is no baseline
                self._current += [*found.means, 1]
        elif self._current[-1]:
            self._finished.append(self._current)
            self._current = np.zeros_like(self._current)
        if not (self._finished or self._current[-1]):
            return None
        baseline = found.first if self._is_modelled else self._baseline()
        level = found.level if self._is_detrended else baseline
        if not level.min() > 0:
            self._site.tell_of_no_intensity(self._name)
            return None
        value = difference(100 * (found.means - baseline) / level)
        return Reading(value, found.sd_percent, found.sd_percent, found.uncleaned_percent)

    def _baseline(self) -> Floats:
        totals = np.sum(self._finished, axis=0) if self._finished else self._current
        return np.asarray(totals[:-1] / totals[-1])


def by_trial(plan: Plan, site: Site) -> TrialSignal:
    """Gives the region's response, as a percentage of its mean over the trial's volumes."""

    def judge(found: Response) -> Reading | None:
        if not (found.level > 0).all():
            site.tell_of_no_intensity(plan.settings.name)
            return None
        percent = difference(100 * found.effect / found.level)
        return Reading(percent, found.sd, found.sd_at_its_peak)

    return region_trials(plan, site, judge)
