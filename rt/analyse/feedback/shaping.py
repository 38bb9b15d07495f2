"""From a signal's value to what is sent: smoothed, scaled, gathered by block, and triggering."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from rt.analyse.feedback.schedule import Phase
from rt.analyse.feedback.signals import Reading
from rt.analyse.feedback.uncertainty import sd_of_a_mean
from rt.core.result import Values
from rt.study.config import FeedbackSettings

_RANGE_MEMORY_S = 300.0
_RANGE_PERCENTILES = (5, 95)
_LEAST_FOR_A_RANGE = 5


class Trigger:
    """Fires when a fresh value passes a level, and then rests for `refractory_s`."""

    def __init__(self, settings: FeedbackSettings, tr_s: float) -> None:
        self._settings = settings
        self._tr_s = tr_s
        self._fired_at: float = -math.inf

    def update(self, index: int, fresh: float | None) -> float:
        """1 if it fires at this volume, or else 0. `fresh` is None for a repeated value."""
        above, below = self._settings.trigger_above, self._settings.trigger_below
        rested_s = (index - self._fired_at) * self._tr_s
        if fresh is None or rested_s < self._settings.refractory_s - 1e-6:
            return 0.0
        if (above is not None and fresh > above) or (below is not None and fresh < below):
            self._fired_at = index
            return 1.0
        return 0.0


class Shaper:
    """The state of one signal's shaping in one run. `sd` goes with the value last given.

    A value is held for up to `hold_s`, or with 0 for any time. If a block `needs_half` of its
    volumes, one that has fewer gets no value.
    """

    def __init__(
        self, settings: FeedbackSettings, tr_s: float, hold_s: float, needs_half: bool
    ) -> None:
        self.trigger = Trigger(settings, tr_s)
        self.sd: float | None = None
        self.has_let_go = False  # of a value that it was to hold
        self._settings = settings
        self._most_held = max(hold_s / tr_s + 1e-6, 1) if hold_s else math.inf
        self._needs_half = needs_half
        self._recent: deque[Reading] = deque(maxlen=settings.smooth_volumes)
        self._history: deque[float] = deque(maxlen=math.ceil(_RANGE_MEMORY_S / tr_s))
        self._block: list[Reading | None] = []
        self._last: Reading | None = None
        self._last_index = 0

    def update(self, index: int, phase: Phase, fresh: Reading | None, is_held: bool) -> Values:
        """The signal's value and trigger as they are to be sent, by name.

        One that is delivered by the trial `is_held` between trials.
        """
        settings = self._settings
        if fresh:
            self._recent.append(fresh)
            fresh = self._scaled(_mean(self._recent))
        if settings.delivery == "block":
            fresh = self._block_mean(phase, fresh)
            if fresh or phase.is_task:
                self._last = fresh
            sent = self._last
        elif settings.delivery == "trial":
            sent = self._last = self._last if is_held else fresh
        else:
            if fresh:
                self._last, self._last_index = fresh, index
            self.has_let_go = bool(self._last) and index - self._last_index > self._most_held
            sent = self._last if is_held and not self.has_let_go else fresh
        values, self.sd = {settings.name: sent.value if sent else None}, sent.sd if sent else None
        if name := settings.trigger_name:
            values[name] = (
                self.trigger.update(index, fresh.value if fresh else None) if sent else None
            )
        return values

    def _scaled(self, reading: Reading) -> Reading:
        scale, (value, sd, *_) = self._settings.scale, reading
        if scale == "none":
            return reading
        if scale == "adaptive":
            self._history.append(value)
            low, high = np.percentile(self._history, _RANGE_PERCENTILES).tolist()
            if len(self._history) < _LEAST_FOR_A_RANGE or low == high:
                return Reading(0.5, 0.5)
        else:
            low, high = scale
        return Reading(
            min(max((value - low) / (high - low), 0.0), 1.0), sd and sd / abs(high - low)
        )

    def _block_mean(self, phase: Phase, fresh: Reading | None) -> Reading | None:
        if phase.is_task:
            self._block.append(fresh)
        if not self._block or (phase.is_task and not phase.ends_block):
            return None
        block, self._block = self._block, []
        known = [each for each in block if each]
        return _mean(known) if known and 2 * len(known) >= len(block) * self._needs_half else None


def _mean(readings: Sequence[Reading]) -> Reading:
    if len(readings) == 1:
        return readings[0]
    value = math.fsum(each.value for each in readings) / len(readings)
    return Reading(value, sd_of_a_mean([each.sd for each in readings]))
