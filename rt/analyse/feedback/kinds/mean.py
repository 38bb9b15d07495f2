"""The mean of a region."""

from rt.analyse.feedback.measures import difference
from rt.analyse.feedback.regional import CleanedMeans, units_of
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.trials.fit import TrialSignal
from rt.analyse.feedback.trials.regional import Response, region_trials
from rt.study.feedback.plan import Plan


class Signal:
    """Gives the weighted mean in the scanner's units. It is withheld only if it is detrended."""

    def __init__(self, plan: Plan, site: Site) -> None:
        self._is_detrended = plan.settings.is_denoised
        self._means = CleanedMeans(plan.settings, site, site.regions(plan), "response")

    def update(self, sample: Sample) -> Reading:
        found = self._means.update(sample)
        sd = found.sd * float(found.units.mean())
        if not self._is_detrended:
            return Reading(difference(found.means), sd)
        return Reading(difference(found.means), sd, found.sd_percent, found.uncleaned_percent)


def by_trial(plan: Plan, site: Site) -> TrialSignal:
    """Gives the region's response in the scanner's units."""

    def judge(found: Response) -> Reading:
        sd = found.sd and found.sd * float(units_of(found.level).mean())
        limited = found.sd_at_its_peak if plan.settings.is_denoised else None
        return Reading(difference(found.effect), sd, limited)

    return region_trials(plan, site, judge)
