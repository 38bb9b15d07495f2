"""Whatever the user's own class returns."""

import numpy as np

from rt.analyse.feedback.signals import Reading, Sample, reading
from rt.analyse.feedback.siting import Site
from rt.study.feedback.plan import Plan, given


class Signal:
    """Hands each volume to the plugin's process. `update` may raise PluginError."""

    def __init__(self, plan: Plan, site: Site) -> None:
        self._plugin = given(plan.plugin)
        size, grid = site.order.size, site.grid
        weights = site.regions(plan) or [np.full(size, 1 / size)]
        layout = np.vstack([site.order.coordinates, *weights]).tobytes()
        self._plugin.begin(layout, shape=grid.shape, affine=grid.affine.tolist(), tr_s=site.tr_s)

    def update(self, sample: Sample) -> Reading | None:
        value = self._plugin.update(
            sample.values.tobytes(),
            index=sample.index,
            condition=sample.phase.condition,
            is_baseline=sample.phase.is_baseline,
            motion=sample.motion.tolist(),
        )
        return reading(value)
