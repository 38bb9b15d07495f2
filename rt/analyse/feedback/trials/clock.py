"""Numbers a run's trials as they begin, and says at which volume each one's response is in."""

import math
from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.schedule import LATE_EVENT_S, Schedule
from rt.core.arrays import Floats
from rt.core.result import Trial
from rt.study.config import ModelSettings, TrialSettings
from rt.study.design.responses import ROUNDING_S, make_response

_LATEST_REPORT_S = 60.0  # a trial that is reported later than this has less of a baseline
_LONGEST_S = 900.0  # of volumes are held


@dataclass(frozen=True, eq=False)
class Due:
    """`design` is (volume, column) from index `first` on: the trial, a constant, and the rest.

    `energy` is the sum of squares that the trial's column has if the whole wait is scanned.
    It `has_late_event` if any in its design was reported only after its response had begun.
    """

    trial: Trial
    first: int
    design: Floats
    energy: float
    has_late_event: bool


class TrialClock:
    """The last of `n_volumes`, if they are known, brings every trial that has begun."""

    def __init__(self, settings: TrialSettings, schedule: Schedule, n_volumes: int | None) -> None:
        self._settings = settings
        self._schedule = schedule
        self._n_volumes = n_volumes
        self._response = make_response(ModelSettings(), schedule.tr_s)
        # For each of the schedule's events. A group is 0 for a trial, and -1 for a pause.
        self._timing = np.zeros((0, 3))  # onset, duration, known from
        self._groups = np.zeros(0, int)
        self._numbers: dict[int, int] = {}
        self._is_sent = np.zeros(0, bool)

    @property
    def n_sent(self) -> int:
        """How many trials have been due."""
        return int(self._is_sent.sum())

    def inherit(self, earlier: "TrialClock") -> None:
        """Go on from what the clock that this one replaces has given."""
        self._numbers, self._is_sent = earlier._numbers, earlier._is_sent

    def due(self, index: int) -> list[Due]:
        """The trials to be sent with this volume, in the order in which they began."""
        self._take_new_events()
        (onsets_s, durations_s, known_from), tr_s = self._timing.T, self._schedule.tr_s
        end_s, is_last = (index + 1) * tr_s, index + 1 == self._n_volumes
        is_open = (self._groups == 0) & ~self._is_sent & (known_from <= index) & (onsets_s < end_s)
        found = []
        for at in sorted(np.flatnonzero(is_open).tolist(), key=onsets_s.__getitem__):
            self._numbers.setdefault(at, len(self._numbers))
            until_s = onsets_s[at] + durations_s[at] + self._settings.wait_s - ROUNDING_S
            if is_last or until_s <= end_s:
                self._is_sent[at] = True
                found.append(self._as_due(at, index, max(math.ceil(until_s / tr_s), 0)))
        return found

    def first_needed(self, index: int) -> int:
        """The earliest volume that a later trial may still be fitted to."""
        now_s = index * self._schedule.tr_s
        waiting_s = self._timing[(self._groups == 0) & ~self._is_sent, 0]
        onset_s = max(waiting_s.min(initial=now_s - _LATEST_REPORT_S), now_s - _LONGEST_S)
        return self._first_for(onset_s)

    def _first_for(self, onset_s: float) -> int:
        start_s = onset_s - self._settings.baseline_s - ROUNDING_S
        return max(math.ceil(start_s / self._schedule.tr_s), 0)

    def _take_new_events(self) -> None:
        schedule, chosen = self._schedule, {name.casefold() for name in self._settings.conditions}
        if not (new := schedule.events[len(self._groups) :]):
            return

        def group(condition: str) -> int:
            if condition.casefold() in chosen:
                return 0
            if schedule.is_pause(condition):
                return -1
            return 1 + schedule.conditions.index(condition) if chosen else 0

        timing = [(event.onset_s, event.duration_s, event.known_from or 0) for event in new]
        self._timing = np.vstack([self._timing, timing])
        self._groups = np.append(self._groups, [group(event.condition) for event in new])
        self._is_sent = np.pad(self._is_sent, (0, len(self._groups) - len(self._is_sent)))

    def _as_due(self, at: int, index: int, n_until: int) -> Due:
        """The event `at`, whose wait ends with `n_until` volumes, as it is sent with `index`."""
        (onsets_s, durations_s, known_from), tr_s = self._timing.T, self._schedule.tr_s
        # One that is reported late is fitted to the volumes that it would have had in time.
        stop, n_held = min(n_until, index + 1), math.ceil(_LONGEST_S / tr_s)
        first = max(self._first_for(onsets_s[at]), stop - n_held)
        # Its energy also counts the volumes of its wait that the run's end cuts off.
        times_s = (np.arange(first, min(n_until, stop + n_held)) + 0.5) * tr_s
        reaches = onsets_s + durations_s + self._response.length_s >= first * tr_s
        is_near = (
            reaches & (onsets_s < n_until * tr_s) & (known_from <= index) & (self._groups >= 0)
        )
        is_near[at] = False
        near = np.append(at, np.flatnonzero(is_near))
        responses = self._response(times_s[:, None] - onsets_s[near], durations_s[near])[0]
        own, others, groups = responses[:, 0], responses[:, 1:], self._groups[near[1:]]
        rest = [others[:, groups == each].sum(axis=1) for each in np.unique(groups)]
        design = np.column_stack([own, np.ones(len(own)), *rest])[: max(stop - first, 0)]
        event = self._schedule.events[at]
        trial = Trial(self._numbers[at], event.onset_s, event.condition, index)
        is_late = known_from[near] * tr_s > np.maximum(onsets_s[near], 0) + LATE_EVENT_S + tr_s
        return Due(trial, first, design, float(own @ own), bool(is_late.any()))
