"""The correlation of two regions over a window of volumes."""

from collections import deque

import numpy as np

from rt.analyse.feedback.measures import correlation
from rt.analyse.feedback.regional import CleanedMeans
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.uncertainty import independent_share
from rt.core.arrays import Floats
from rt.study.feedback.plan import Plan


class Signal:
    """Correlates the first two regions, with any others partialled out."""

    def __init__(self, plan: Plan, site: Site) -> None:
        settings, weights = plan.settings, site.regions(plan)
        self._means = CleanedMeans(settings, site, weights, "fluctuations")
        self._window: deque[Floats] = deque(maxlen=settings.window_volumes)

    def update(self, sample: Sample) -> Reading | None:
        self._window.append(self._means.update(sample).means)
        if len(self._window) != self._window.maxlen:
            return None
        centred = np.array(self._window) - np.mean(self._window, axis=0)
        pair, others = centred[:, :2], centred[:, 2:]
        rest = pair - others @ np.linalg.lstsq(others, pair)[0] if others.size else pair
        if (np.linalg.norm(rest, axis=0) <= 1e-9 * np.linalg.norm(pair, axis=0)).any():
            return None
        if (r := correlation(*rest.T)) is None:
            return None
        df = len(rest) * independent_share(*rest.T) - 1 - others.shape[1]
        return Reading(r, (1 - r**2) / max(df, 1) ** 0.5)
