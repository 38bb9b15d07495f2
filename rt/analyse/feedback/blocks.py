"""The response to each block on its own, in a fixed number of columns that are used in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.schedule import Schedule
from rt.core.arrays import Array, Floats
from rt.study.config import ModelSettings
from rt.study.design.responses import make_response

BLOCK_COLUMNS, CONDITION_COLUMNS = 16, 8
_SAME_BLOCK_S = 5.0  # a condition's events that begin so close together share a height
_BRIEF_S = 3.0  # a briefer event's response is taken to be as high as this one's
_SLOPE_STEP_S = np.array([[0.0], [-0.5], [0.5]])


@dataclass(frozen=True, eq=False)
class BlockRow:
    """One volume's expected responses, of which a long block's levels off at 1.

    blocks: (BLOCK_COLUMNS,), for the blocks whose `numbers` these are; -1 for an unused column.
    conditions: (CONDITION_COLUMNS,), the same summed by condition. Further conditions share.
    slope_per_s: of the sum of all. It stands for a response that is early or late.
    pause: the share of the volume that reflects a pause, if pauses are not the baseline.
    is_task_known: whether any block, past or to come, is known yet.
    """

    blocks: Floats
    numbers: Array
    conditions: Floats
    slope_per_s: float
    pause: float
    is_task_known: bool


class BlockDesign:
    """The events of the `baseline` conditions are no blocks. Volumes must be asked for in order."""

    def __init__(self, schedule: Schedule, baseline: Sequence[str]) -> None:
        self._schedule = schedule
        self._baseline = baseline
        self._response = make_response(ModelSettings(), schedule.tr_s)
        # For each event: its onset, duration, first volume, and whether it is a block or a pause.
        self._events = np.zeros((0, 5))
        self._columns = np.zeros((0, 2), int)  # its block's number, or -1, and its condition's
        self._numbers = np.full(BLOCK_COLUMNS, -1)
        self._ends_s = np.full(BLOCK_COLUMNS, -np.inf)
        self._conditions: dict[str, tuple[int, int, float]] = {}  # column, last block, its onset
        self._last: tuple[int, BlockRow] | None = None

    def row(self, index: int) -> BlockRow:
        """The responses in the middle of this volume, to the events that were known by then."""
        if self._last is None or self._last[0] != index:
            self._last = index, self._sample(index)
        return self._last[1]

    def _sample(self, index: int) -> BlockRow:
        self._take_new_events()
        onsets_s, durations_s, known_from, is_block, is_pause = self._events.T
        time_s, is_known = (index + 0.5) * self._schedule.tr_s, known_from <= index
        is_over = onsets_s + durations_s + self._response.length_s < time_s
        active = np.flatnonzero(is_known & (onsets_s < time_s) & ~is_over)
        lags_s = time_s + _SLOPE_STEP_S - onsets_s[active]
        now, before, after = self._response(lags_s, durations_s[active])[0]
        counts_pauses = not self._schedule.is_baseline(None, self._baseline)
        pause = 1 - float(now @ (1 - is_pause[active])) if counts_pauses else 0.0
        gains = is_block[active] * _BRIEF_S / np.clip(durations_s[active], 1.0, _BRIEF_S)
        active, now = active[gains > 0], (now * gains)[gains > 0]
        if len(new := active[self._columns[active, 0] < 0]):
            self._number(new)
        numbers, conditions = self._columns[active].T
        return BlockRow(
            (self._numbers[:, None] == numbers) @ now,
            self._numbers,
            np.bincount(conditions, now, CONDITION_COLUMNS).astype(np.float64),
            float((after - before) @ gains),
            pause,
            counts_pauses or bool(is_block @ is_known),
        )

    def _take_new_events(self) -> None:
        schedule = self._schedule
        if not (new := schedule.events[len(self._events) :]):
            return
        kinds = {
            name: (
                schedule.is_block(name, self._baseline),
                schedule.is_pause(name) and not schedule.is_baseline(name, self._baseline),
            )
            for name in {event.condition for event in new}
        }
        rows = [(e.onset_s, e.duration_s, e.known_from or 0, *kinds[e.condition]) for e in new]
        self._events = np.vstack([self._events, rows])
        self._columns = np.vstack([self._columns, np.full((len(new), 2), -1)])

    def _number(self, begun: Array) -> None:
        """A new block takes the column of the one that ended first."""
        events, self._numbers = self._schedule.events, self._numbers.copy()
        # Their order of arrival must not matter, or a replay would differ from the scan.
        for at in sorted(begun.tolist(), key=lambda k: (events[k].onset_s, events[k].condition)):
            event, unseen = events[at], (len(self._conditions) % CONDITION_COLUMNS, -1, -np.inf)
            condition, number, onset_s = self._conditions.get(event.condition, unseen)
            if abs(event.onset_s - onset_s) >= _SAME_BLOCK_S or number not in self._numbers:
                number, onset_s = int(self._numbers.max()) + 1, event.onset_s
                free = int(self._ends_s.argmin())
                self._numbers[free], self._ends_s[free] = number, -np.inf
            own = self._numbers == number
            self._ends_s[own] = np.maximum(self._ends_s[own], event.onset_s + event.duration_s)
            self._conditions[event.condition] = condition, number, onset_s
            self._columns[at] = number, condition
