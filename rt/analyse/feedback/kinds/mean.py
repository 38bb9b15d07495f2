"""The mean of a region."""

from rt.analyse.feedback.measures import difference, signs
from rt.analyse.feedback.regional import CleanedMeans, RegionMeans
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.trials.fit import Estimate, TrialSignal
from rt.study.feedback.plan import Plan


class Signal:
    """Gives the weighted mean in the scanner's units. It is withheld only if it is detrended."""

    def __init__(self, plan: Plan, site: Site) -> None:
        self._is_detrended = plan.settings.is_denoised
        self._means = CleanedMeans(plan.settings, site, site.regions(plan), "response")

    def update(self, sample: Sample) -> Reading:
        found = self._means.update(sample)
        sd = found.sd_percent and found.sd_percent * float(found.level.mean()) / 100
        if not self._is_detrended:
            return Reading(difference(found.means), sd)
        return Reading(difference(found.means), sd, found.sd_percent, found.uncleaned_percent)


def by_trial(plan: Plan, site: Site) -> TrialSignal:
    """Gives the region's response in the scanner's units."""

    def judge(estimate: Estimate) -> Reading:
        effect = estimate.effect
        return Reading(difference(effect), estimate.sd(signs(effect)))

    return TrialSignal(RegionMeans(site.regions(plan), plan.settings.despike).update, judge)
