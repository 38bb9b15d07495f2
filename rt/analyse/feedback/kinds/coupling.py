"""Whether the first region leads the second, over a window.

The value is the squared correlation of the source's past with the target's present, less that of
the reverse. An input that both share leaves those two equal, however noisy each region is, where a
difference of Granger's measures would favour the cleaner region.
"""

from collections import deque

import numpy as np

from rt.analyse.feedback.measures import correlation
from rt.analyse.feedback.regional import CleanedMeans
from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.siting import Site
from rt.analyse.feedback.uncertainty import independent_share
from rt.study.feedback.plan import Plan

_LAG_S, _LEAST_VOLUMES = 2.0, 10


class Signal:
    """Both regions are first brought to one moment, or the later slices would seem to lead."""

    def __init__(self, plan: Plan, site: Site) -> None:
        settings, weights = plan.settings, site.regions(plan)
        self._means = CleanedMeans(settings, site, weights, "fluctuations")
        self._lag = max(round(_LAG_S / site.tr_s), 1)
        times_s = np.array(weights) @ site.times_s(plan)
        self._share_of_last = (times_s - times_s.min()) / site.tr_s
        self._length = max(round(settings.window_s / site.tr_s), _LEAST_VOLUMES)
        self._window: deque[list[float]] = deque(maxlen=self._length + 1)
        self._next_index: int | None = None

    def update(self, sample: Sample) -> Reading | None:
        n_lacking = 0 if self._next_index is None else sample.index - self._next_index
        self._window.extend([[np.nan, np.nan]] * min(n_lacking, self._length))
        self._window.append(self._means.update(sample).means.tolist())
        self._next_index = sample.index + 1
        if len(self._window) <= self._length:
            return None
        means = np.array(self._window)
        means = means[1:] - self._share_of_last * np.diff(means, axis=0)
        pairs = np.hstack([means[: -self._lag], means[self._lag :]])
        if len(pairs := pairs[np.isfinite(pairs).all(axis=1)]) < self._length / 2:
            return None
        forward, backward = correlation(*pairs.T[[0, 3]]), correlation(*pairs.T[[1, 2]])
        if forward is None or backward is None:
            return None
        # Each correlation has a variance of about 1 / n, and so its square 4 r^2 / n + 2 / n^2.
        n = len(pairs) * independent_share(*(pairs - pairs.mean(axis=0)).T[:2])
        sd = 2 * ((forward**2 + backward**2) / n + 1 / n**2) ** 0.5
        return Reading(forward**2 - backward**2, sd)
