"""How much the present activity resembles a pattern."""

import numpy as np

from rt.analyse.feedback.measures import VoxelChanges, VoxelValues, correlation
from rt.analyse.feedback.signals import Reading, Sample, reading
from rt.analyse.feedback.siting import OutOfView, Site
from rt.analyse.feedback.trials.fit import TrialSignal
from rt.core.arrays import Array, Floats
from rt.study.feedback.plan import Plan, given

_LEAST_VOXELS = 3


class Signal:
    """Correlates each voxel's distance from baseline with the pattern, within the region."""

    def __init__(self, plan: Plan, site: Site) -> None:
        at, self._pattern = _placed(plan, site)
        region = np.bincount(at, minlength=site.order.size) / len(at)
        cleaner = site.cleaner(plan.settings, "pattern", [region])
        self._changes = VoxelChanges(at, plan.settings.despike, cleaner)

    def update(self, sample: Sample) -> Reading | None:
        return reading(correlation(self._changes.update(sample), self._pattern))


def by_trial(plan: Plan, site: Site) -> TrialSignal:
    """Correlates each voxel's response with the pattern."""
    at, pattern = _placed(plan, site)
    values = VoxelValues(at, plan.settings.despike)
    return TrialSignal(values.update, lambda found: reading(correlation(found.effect, pattern)))


def _placed(plan: Plan, site: Site) -> tuple[Array, Floats]:
    """The positions of the region's voxels, and the pattern's values there."""
    image, weights = given(plan.pattern), site.regions(plan)
    pattern = site.values(image)
    inside = weights[0] if weights else site.support(plan, [image])
    at = np.flatnonzero(inside >= 0.5 * inside.max())
    if len(at) < _LEAST_VOXELS or not np.ptp(pattern[at]):
        raise OutOfView(f"{image.name} has no pattern within the region")
    return at, pattern[at]
