"""Regressors that depend on time alone, so that each slice can sample them at its own time."""

from collections.abc import Sequence

import numpy as np

from rt.core.arrays import Array, Floats
from rt.study.design.events import Event
from rt.study.design.responses import ROUNDING_S, Response


class EventRegressors:
    """A set of columns for each effect: a condition, or a condition times a modulator."""

    def __init__(
        self,
        response: Response,
        conditions: Sequence[str],
        modulators: Sequence[str],
        events: Sequence[Event],
    ) -> None:
        self.suffixes = response.suffixes
        self.has_main = response.has_main
        self.conditions: list[str] = []
        self.effects: list[str] = []
        self._response = response
        self._modulators = modulators
        self._centres = _modulator_means([e for e in events if e.known_from is None])
        self._timing = np.empty((0, 4))  # onset, duration, condition's number, known from
        self._heights = np.empty((0, 1 + len(modulators)))
        for condition in conditions:
            self._number(condition)
        self.add(events)

    def effects_of(self, condition: str) -> list[str]:
        return [condition, *(f"{condition}_x_{name}" for name in self._modulators)]

    def add(self, events: Sequence[Event]) -> None:
        if not events:
            return
        timing = [
            (e.onset_s, e.duration_s, self._number(e.condition), e.known_from or 0) for e in events
        ]
        self._heights = np.vstack([self._heights, [self._heights_of(e) for e in events]])
        self._timing = np.vstack([self._timing, timing])

    def sample(self, times_s: Floats, indices: Array) -> Floats:
        """(time, column), each from the events that were known at its volume."""
        onset_s, duration_s, number, known_from = self._timing.T
        active = np.flatnonzero(
            (onset_s <= times_s.max() + ROUNDING_S)
            & (onset_s + duration_s + self._response.length_s >= times_s.min())
        )
        heights = np.zeros((len(active), len(self.conditions), self._heights.shape[1]))
        heights[np.arange(len(active)), number[active].astype(int)] = self._heights[active]
        responses = self._response(times_s[:, None] - onset_s[active], duration_s[active])
        responses *= known_from[active] <= indices[:, None]
        by_basis = responses @ heights.reshape(len(active), len(self.effects))
        return by_basis.transpose(1, 2, 0).reshape(len(times_s), by_basis[:, 0].size)

    def _number(self, condition: str) -> int:
        if condition not in self.conditions:
            self.conditions.append(condition)
            self.effects += self.effects_of(condition)
        return self.conditions.index(condition)

    def _heights_of(self, event: Event) -> list[float]:
        if not self._modulators:
            return [event.modulation]
        # Centring leaves the condition's own column as the mean response.
        centred = [
            event.modulators[name] - self._centres.get((event.condition, name), 0.0)
            if name in event.modulators
            else 0.0
            for name in self._modulators
        ]
        return [event.modulation * height for height in (1.0, *centred)]


def _modulator_means(events: Sequence[Event]) -> dict[tuple[str, str], float]:
    values: dict[tuple[str, str], list[float]] = {}
    for event in events:
        for name, value in event.modulators.items():
            values.setdefault((event.condition, name), []).append(value)
    # Equal values must centre to exactly zero, or rounding would pass for a regressor.
    return {key: v[0] + float(np.mean(np.subtract(v, v[0]))) for key, v in values.items()}


class CyclePositions:
    """A column for each volume of a repeating cycle but the first: a one-way ANOVA."""

    has_main = False

    def __init__(self, name: str, cycle_s: float, tr_s: float) -> None:
        self.effects = [name]
        self._cycle_s = cycle_s
        self._count = round(cycle_s / tr_s)
        self.suffixes = tuple(f"_position{k}" for k in range(1, self._count))

    def sample(self, times_s: Floats, indices: Array) -> Floats:
        phase = (times_s + 10 * ROUNDING_S) / self._cycle_s % 1
        return (np.floor(phase * self._count)[:, None] == np.arange(1, self._count)).astype(float)


class CycleHarmonics:
    """Sines and cosines at multiples of the task's frequency."""

    has_main = False

    def __init__(self, name: str, cycle_s: float, harmonics: int) -> None:
        self.effects = [name]
        self._rad_per_s = 2 * np.pi * np.arange(1, harmonics + 1) / cycle_s
        self.suffixes = tuple(f"_{f}{k + 1}" for f in ("sin", "cos") for k in range(harmonics))

    def sample(self, times_s: Floats, indices: Array) -> Floats:
        phase = np.outer(times_s, self._rad_per_s)
        return np.hstack([np.sin(phase), np.cos(phase)])
