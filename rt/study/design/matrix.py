"""The design matrix of one run, a row at a time."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rt.core.arrays import Array, Floats
from rt.core.errors import SettingsError
from rt.core.limits import MAX_CONDITIONS, MAX_EVENTS, MAX_REGRESSORS
from rt.core.observation import Contrast, DesignRow
from rt.study.config import Settings
from rt.study.design.contrasts import expand_contrast, parse_contrast
from rt.study.design.drift import make_drift
from rt.study.design.events import Event, block_durations_s
from rt.study.design.measured import measured_names
from rt.study.design.responses import make_response
from rt.study.design.rest import is_rest
from rt.study.design.supplied import Supplied
from rt.study.design.task import CycleHarmonics, CyclePositions, EventRegressors


class _Known(NamedTuple):
    """Each column's place, a row that lacks its measured values, and the places of those."""

    places: dict[str, int]
    row: DesignRow
    measured_at: Array


class Design:
    """The regressors and contrasts of one run. `Study.design` makes it."""

    def __init__(
        self,
        settings: Settings,
        events: Sequence[Event],
        conditions: Sequence[str],
        tables: Sequence[Supplied],
        tr_s: float,
        n_volumes: int | None,
        n_discarded: int,
    ) -> None:
        self._settings = settings
        self._planned_conditions = conditions
        self._tables = tables
        self._model = model = settings.model
        self.tr_s = tr_s
        self._discard = n_discarded
        n_kept = max(n_volumes - self._discard, 0) if n_volumes else None
        self._drift = make_drift(model, tr_s, n_kept)
        self.events = list(events)
        self._modelled = [event for event in events if event.condition in conditions]
        self._by_event = EventRegressors(
            make_response(model, tr_s), conditions, model.modulators, self._modelled
        )
        self._task = self._cycle() or self._by_event
        self._measured = measured_names(settings)
        self._supplied = [name for table in tables for name in table.names]
        self._places: dict[str, int] = {}
        self._answered: tuple[object, _Known] | None = None
        self._check(self.task_columns)
        self.contrasts = self._contrasts()

    @property
    def task_columns(self) -> list[str]:
        return [effect + suffix for effect in self._task.effects for suffix in self._task.suffixes]

    @property
    def main_columns(self) -> dict[str, str]:
        """The first column of each condition or modulator, with the name of that."""
        return {effect + self._task.suffixes[0]: effect for effect in self._task.effects}

    def checked(self, event: Event, index: int) -> Event:
        """The event as it would be taken in at volume `index`. Raises SettingsError if not."""
        known = {name.casefold(): name for name in self._by_event.conditions}
        condition = known.get(event.condition.casefold(), event.condition)
        is_new = condition.casefold() not in known and not is_rest(condition, self._model.rest)
        if len(self.events) >= MAX_EVENTS or len(known) + is_new > MAX_CONDITIONS:
            raise SettingsError(
                f"A run takes at most {MAX_EVENTS} events of {MAX_CONDITIONS} conditions."
            )
        if unknown := set(event.modulators) - set(self._model.modulators):
            raise SettingsError(f'"{min(unknown)}" is not listed in model.modulators.')
        if is_new and self._task is self._by_event:
            effects = self._by_event.effects_of(condition)
            self._check(self.task_columns + [e + s for e in effects for s in self._task.suffixes])
        return replace(event, condition=condition, known_from=index)

    def add_event(self, event: Event, index: int) -> Event:
        """Take in an event from volume `index` on. A new condition brings new columns."""
        event = self.checked(event, index)
        is_new = event.condition not in self._by_event.conditions
        self.events.append(event)
        if is_new and is_rest(event.condition, self._model.rest):
            return event
        self._by_event.add([event])
        if is_new:
            self.contrasts = self._contrasts()
        return event

    def task_history(self, n_volumes: int, offset_s: float) -> Floats:
        """(volume, task column) for a slice acquired `offset_s` into each volume."""
        stretches = np.array_split(np.arange(n_volumes), 1 + n_volumes // 128)
        return np.vstack([self._task.sample(at * self.tr_s + offset_s, at) for at in stretches])

    def look_ahead(self, index: int, offsets_s: Floats) -> _Known:
        """Work out all of a row that needs no volume. The last answer is kept for `row`."""
        question = (index, offsets_s.tobytes(), len(self.events), len(self._places))
        if self._answered is None or self._answered[0] != question:
            self._answered = question, self._known(index, offsets_s)
        return self._answered[1]

    def row(self, index: int, offsets_s: Floats, measured: Floats | None) -> DesignRow:
        """What could not be `measured`, or is not supplied for this volume, is NaN.

        `measured` is (column,), or (offset, column) if some differ from slice to slice.
        """
        self._places, row, measured_at = self.look_ahead(index, offsets_s)
        values = row.values.copy()
        values[:, measured_at] = np.nan if measured is None else measured
        return DesignRow(row.names, values, row.order)

    def _known(self, index: int, offsets_s: Floats) -> _Known:
        drift, task_columns = self._drift(max(index - self._discard, 0)), self.task_columns
        drift_names = [f"drift_{k + 1}" for k in range(len(drift))]
        names = [*task_columns, *self._measured, *self._supplied, "constant", *drift_names]
        by_name = dict(self._places)  # an event may yet claim the next place
        places = [by_name.setdefault(name, len(by_name)) for name in names]
        n_task, n_known = len(task_columns), len(task_columns) + len(self._measured)
        values, times_s = np.zeros((len(offsets_s), len(by_name))), index * self.tr_s + offsets_s
        values[:, places[:n_task]] = self._task.sample(times_s, np.array([index]))
        values[:, places[n_known:]] = np.concatenate(
            [
                *(
                    np.nan_to_num(table.values[index])
                    if index < len(table.values)
                    else np.full(len(table.names), np.nan)
                    for table in self._tables
                ),
                [1.0],
                drift,
            ]
        )
        first_drift = len(places) - len(drift)
        order = np.array(places[first_drift:] + places[:first_drift])
        measured_at = np.array(places[n_task:n_known], np.intp)
        return _Known(by_name, DesignRow(tuple(by_name), values, order), measured_at)

    def _check(self, task_columns: list[str]) -> None:
        names = [*task_columns, *self._measured, *self._supplied]
        if len(names) > MAX_REGRESSORS:
            raise SettingsError(
                f"The design has {len(names)} regressors; the limit is {MAX_REGRESSORS}."
            )
        for name, count in Counter([*names, "constant"]).items():
            if count > 1 or re.fullmatch(r"drift_\d+", name):
                raise SettingsError(f'Two regressors would be named "{name}". Rename one.')

    def _cycle(self) -> CyclePositions | CycleHarmonics | None:
        model = self._model
        is_harmonic = model.method == "cca" and model.cca_temporal == "harmonics"
        if model.method != "anova" and not is_harmonic:
            return None
        conditions = self._planned_conditions
        name = conditions[0] if len(conditions) == 1 else "cycle"
        cycle_s = model.cycle_s or self._cycle_of_the_events_s()
        if not 2 <= cycle_s / self.tr_s <= (np.inf if is_harmonic else MAX_REGRESSORS):
            raise SettingsError(f"A cycle of {cycle_s:g} s does not suit a TR of {self.tr_s:g} s.")
        if not is_harmonic:
            return CyclePositions(name, cycle_s, self.tr_s)
        # Harmonics at or above the Nyquist frequency would repeat the lower ones.
        sampled = max(int(np.ceil(cycle_s / self.tr_s / 2 - 1e-6)) - 1, 1)
        return CycleHarmonics(name, cycle_s, min(model.harmonics, sampled))

    def _cycle_of_the_events_s(self) -> float:
        if self._model.blocks:
            return sum(block_durations_s(self._model.blocks))
        first = self._modelled[0].condition if self._modelled else None
        gaps_s = np.diff(sorted(e.onset_s for e in self.events if e.condition == first))
        if not len(gaps_s) or np.ptp(gaps_s) > self.tr_s:
            raise SettingsError("The events do not repeat regularly. Set model.cycle_s.")
        return float(gaps_s.mean())

    def _contrasts(self) -> list[Contrast]:
        model, task = self._model, self._task
        whole_basis = model.method == "cca"
        if given := self._settings.contrasts:
            others = [*self._measured, *self._supplied]
            return [parse_contrast(*item, task, others, whole_basis) for item in given.items()]
        names = self.task_columns if model.method == "serial_t" else task.effects
        if model.seed or model.waveform:
            names = ["seed" if model.seed else "waveform"]
        return [expand_contrast(n, n, [{n: 1.0}], "", task, whole_basis) for n in names]
