"""What the participant was asked to do, and when the signal can be expected to show it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rt.arrays import Floats
from rt.config import ModelSettings
from rt.design.events import REST_NAMES, Event
from rt.design.responses import make_response
from rt.design.task import EventRegressors


@dataclass(frozen=True)
class Phase:
    """`condition` is the one that the volume's signal reflects; None between events."""

    condition: str | None
    is_baseline: bool
    is_task: bool
    ends_block: bool


class Schedule:
    def __init__(self, events: Sequence[Event], tr_s: float) -> None:
        self.tr_s = tr_s
        self._responses = EventRegressors(make_response(ModelSettings(), tr_s), (), (), ())
        self._conditions: list[str] = []
        self._spans_s = np.empty((0, 2))
        self.add(events)

    def add(self, events: Sequence[Event]) -> None:
        self._responses.add(events)
        self._conditions += [event.condition for event in events]
        spans_s = [(event.onset_s, event.onset_s + event.duration_s) for event in events]
        self._spans_s = np.vstack([self._spans_s, np.reshape(spans_s, (-1, 2))])

    def condition_at(self, time_s: float) -> str | None:
        """Of overlapping events, the one that began last."""
        onsets_s, ends_s = self._spans_s.T
        going_on = np.flatnonzero((onsets_s <= time_s) & (time_s < ends_s))
        return self._conditions[going_on[onsets_s[going_on].argmax()]] if len(going_on) else None

    def phase(self, index: int, delay_s: float, baseline: Sequence[str]) -> Phase:
        middle_s = (index + 0.5) * self.tr_s
        condition = self.condition_at(middle_s - delay_s)
        is_rest = self._is_baseline(condition, baseline)
        # A response starts to rise well before its delay is over, which ends a baseline early.
        is_clear = self._is_baseline(self.condition_at(middle_s - delay_s / 3), baseline)
        is_last = self.condition_at(middle_s + self.tr_s - delay_s) != condition
        return Phase(condition, is_rest and is_clear, not is_rest and bool(condition), is_last)

    def responses(self, index: int, baseline: Sequence[str]) -> Floats:
        """The canonical response to each condition so far, and zero for those of the baseline."""
        row = self._responses.sample(np.array([(index + 0.5) * self.tr_s]), np.array([index]))[0]
        return row * [not self._is_baseline(name, baseline) for name in self._responses.conditions]

    def _is_baseline(self, condition: str | None, baseline: Sequence[str]) -> bool:
        names = {name.casefold() for name in baseline} or REST_NAMES
        if condition is not None:
            return condition.casefold() in names
        modelled = {name.casefold() for name in self._responses.conditions}
        return not baseline or bool((names & REST_NAMES) - modelled)
