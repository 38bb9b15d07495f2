"""The tables beside volumes.tsv that gain a row with each volume, or with each trial."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from rt.core.result import QUALITY_COLUMNS, TRIAL_COLUMNS, Result, Values, feedback_quality_columns
from rt.deliver.record.arrivals import ARRIVAL_COLUMNS, arrival_row
from rt.deliver.record.physio import PHYSIO_COLUMNS, physio_row
from rt.deliver.record.rows import (
    CARPET_COLUMNS,
    carpet_row,
    slice_motion_columns,
    slice_motion_row,
)
from rt.deliver.record.tables import FixedWidth, GrowingTable
from rt.deliver.sinks import Run

Jobs = Iterator[Callable[[], object]]


class Logs:
    """Which tables a run has follows from its study. Its jobs are for the writer."""

    def __init__(self, run: Run, is_live: bool) -> None:
        self._run = run
        folder, study, settings = run.folder, run.layout.study, run.layout.study.settings
        self._linked = list(settings.connectivity.regions)
        signals = ("index", *settings.feedback_columns)
        columns = {"feedback": signals, "quality": QUALITY_COLUMNS, "carpet": CARPET_COLUMNS}
        columns |= {"feedback_measured": signals} if study.sham else {}
        if settings.preprocess.within_volume:
            columns["slice_motion"] = slice_motion_columns(run.first.shape[2])
        columns |= {"physio": PHYSIO_COLUMNS} if settings.physio.is_used else {}
        columns |= {"region_means": ("index", *self._linked)} if self._linked else {}
        columns |= (
            {"trials": (*TRIAL_COLUMNS, *settings.trial_columns)} if settings.trial_columns else {}
        )
        has_arrivals = (folder / "arrivals.tsv").exists() if run.is_catching_up else is_live
        columns |= {"arrivals": ARRIVAL_COLUMNS} if has_arrivals else {}
        # A run that an earlier release began goes on without this table.
        is_kept = not run.is_catching_up or (folder / "feedback_quality.tsv").exists()
        if settings.feedback and is_kept:
            each = (feedback_quality_columns(signal.name) for signal in settings.feedback)
            columns["feedback_quality"] = ("index", *itertools.chain(*each))
        self._tables = {
            name: GrowingTable(folder / f"{name}.tsv", c) for name, c in columns.items()
        }

    def start(self) -> Jobs:
        """Write the empty tables."""
        return (table.start for table in self._tables.values())

    def keep(self, n_volumes: int) -> Jobs:
        """Cut each table back to what the first volumes brought, which have been replayed."""
        n_trials = self._run.layout.feedback.trials.n_sent
        for name, table in self._tables.items():
            yield partial(table.keep, n_trials if name == "trials" else n_volumes)

    def rows(self, result: Result) -> Iterator[tuple[GrowingTable, dict[str, Any]]]:
        """The volume's rows, each with its table."""
        index = {"index": result.index}
        rows: dict[str, dict[str, Any]] = {
            "feedback": index | self._as_cells(result.feedback),
            "feedback_measured": index | self._as_cells(result.measured),
            "feedback_quality": index | self._as_cells(result.feedback_quality),
            "arrivals": arrival_row(result.index, self._run.mark),
            "physio": physio_row(result.index, result.physio),
            **self._measured_rows(result),
        }
        trials: list[dict[str, Any]] = [
            {**trial.facts, **self._as_cells(trial.values)} for trial in result.trials
        ]
        for name, table in self._tables.items():
            yield from ((table, row) for row in (trials if name == "trials" else [rows[name]]))

    def revise(self, results: Sequence[Result]) -> Jobs:
        """Replace what has been measured anew in every volume so far."""
        measured = list(map(self._measured_rows, results))
        for name in measured[0]:
            yield partial(self._tables[name].replace, [each[name] for each in measured])

    def _measured_rows(self, result: Result) -> dict[str, dict[str, Any]]:
        """By table, the rows that change if the start of the run is analysed again."""
        rows: dict[str, dict[str, Any]] = {"quality": result.quality, "carpet": carpet_row(result)}
        if "slice_motion" in self._tables:
            rows["slice_motion"] = slice_motion_row(result, self._run.first.shape[2])
        if self._linked:
            means = {name: result.region_means.get(name) for name in self._linked}
            rows["region_means"] = {"index": result.index, **self._as_cells(means)}
        return rows

    def _as_cells(self, values: Values) -> Values:
        """In a blind study, the two tables are the same size in either arm."""
        if not self._run.pipeline.study.settings.sham.blind:
            return values
        return {name: None if v is None else FixedWidth(v) for name, v in values.items()}
