"""What the participant was asked to do, and when the signal can be expected to show it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rt.core.arrays import Floats
from rt.study.config import ModelSettings
from rt.study.design.events import REST_NAMES, Event
from rt.study.design.responses import DelayedBoxcar, make_response
from rt.study.design.rest import is_rest
from rt.study.design.task import EventRegressors

LATE_EVENT_S = 2.0  # the response has hardly begun by then
_VOLUMES_AT_ONCE = 8  # take hardly longer to sample than one


@dataclass(frozen=True)
class Phase:
    """`condition` is the one that the volume's signal reflects; None between events."""

    condition: str | None
    is_baseline: bool
    is_task: bool
    ends_block: bool


class Schedule:
    """`rest` are the names of pauses, as model.rest gives them."""

    def __init__(self, events: Sequence[Event], tr_s: float, rest: Sequence[str] = ()) -> None:
        self.tr_s = tr_s
        self._rest = rest
        self._pauses: dict[str, bool] = {}
        self._responses = EventRegressors(make_response(ModelSettings(), tr_s), (), (), ())
        self._blocks = EventRegressors(DelayedBoxcar(0, tr_s), (), (), ())
        self._last_samples: dict[EventRegressors, tuple[int, Floats]] = {}
        self.events: list[Event] = []
        self._spans_s = np.empty((0, 2))
        self.add(events)

    @property
    def conditions(self) -> list[str]:
        return self._responses.conditions

    def add(self, events: Sequence[Event]) -> None:
        self._responses.add(events)
        self._blocks.add([e if e.modulation == 1 else replace(e, modulation=1.0) for e in events])
        self._last_samples = {}
        self._pauses = {name: is_rest(name, self._rest) for name in self.conditions}
        self.events += events
        spans_s = [(event.onset_s, event.onset_s + event.duration_s) for event in events]
        self._spans_s = np.vstack([self._spans_s, np.reshape(spans_s, (-1, 2))])

    def condition_at(self, time_s: float) -> str | None:
        """Of overlapping events, the one that began last."""
        onsets_s, ends_s = self._spans_s.T
        going_on = np.flatnonzero((onsets_s <= time_s) & (time_s < ends_s))
        if not len(going_on):
            return None
        return self.events[int(going_on[onsets_s[going_on].argmax()])].condition

    def is_pause(self, condition: str) -> bool:
        """Whether the condition is rest, by its name."""
        return self.is_baseline(condition, ())

    def is_block(self, condition: str, baseline: Sequence[str]) -> bool:
        """Whether the condition's events are blocks: neither rest nor a signal's `baseline`."""
        return not (self.is_pause(condition) or self.is_baseline(condition, baseline))

    def phase(self, index: int, delay_s: float, baseline: Sequence[str]) -> Phase:
        middle_s = (index + 0.5) * self.tr_s
        condition = self.condition_at(middle_s - delay_s)
        is_pause = self.is_baseline(condition, baseline)
        # A response starts to rise well before its delay is over, which ends a baseline early.
        is_clear = self.is_baseline(self.condition_at(middle_s - delay_s / 3), baseline)
        is_last = self.condition_at(middle_s + self.tr_s - delay_s) != condition
        return Phase(condition, is_pause and is_clear, not is_pause and bool(condition), is_last)

    def responses(self, index: int, baseline: Sequence[str] = ()) -> Floats:
        """The canonical response to each condition so far, and zero for those of the baseline."""
        return self._sample(self._responses, index) * self._is_task(baseline)

    def blocks(self, index: int) -> Floats:
        """1 for each task condition that is going on."""
        return np.minimum(self._sample(self._blocks, index), 1) * self._is_task(())

    def _sample(self, regressors: EventRegressors, index: int) -> Floats:
        first = index - index % _VOLUMES_AT_ONCE
        if (last := self._last_samples.get(regressors)) is None or last[0] != first:
            indices = np.arange(first, first + _VOLUMES_AT_ONCE)
            values = regressors.sample((indices + 0.5) * self.tr_s, indices)
            last = self._last_samples[regressors] = first, values
        return np.asarray(last[1][index - first])

    def _is_task(self, baseline: Sequence[str]) -> list[bool]:
        return [not self.is_baseline(name, baseline) for name in self.conditions]

    def is_baseline(self, condition: str | None, baseline: Sequence[str]) -> bool:
        """Whether a condition, or the gap between events, is among a signal's `baseline`."""
        names = {name.casefold() for name in baseline} or REST_NAMES
        if condition is not None and condition.casefold() in names:
            return True
        listed = {name.casefold() for name in self._responses.conditions}
        means_pauses = not baseline or bool((names & REST_NAMES) - listed)
        return means_pauses and (condition is None or self._pauses[condition])
