"""Recordings with a column for each channel: BIDS, and whatever a recorder saves as text."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from rt.core.arrays import Floats
from rt.core.errors import SettingsError
from rt.core.physio import SENSORS, Trace
from rt.study.config import PhysioSettings
from rt.study.physio.recording import Clock, channels_among
from rt.study.userfiles.headings import split_unit
from rt.study.userfiles.sidecars import number_in
from rt.study.userfiles.tables import Table, table_in

_LINES_TRIED = 60
_SECONDS: dict[str | None, float] = {"minutes": 60.0, "ms": 1e-3, "\u03bcs": 1e-6}
_SKIPPED = re.compile(r"(?m)^[\s,;|]*(#.*)?$\n?")


@dataclass(frozen=True)
class Columns:
    """How to read a file's lines from `n_title_lines` on. `channels` gives each one's column."""

    name: str
    n_title_lines: int
    separator: str
    width: int
    channels: dict[str, int]
    time_column: tuple[int, float] | None  # and its unit in seconds
    rate_hz: float
    start_s: float | None

    @property
    def clock(self) -> Clock:
        """What the times count from."""
        return "own" if self.start_s is None else "run"

    def traces(self, text: str, n_before: int = 0) -> tuple[dict[str, Trace], int]:
        """From lines that follow `n_before` rows, with how many rows they are."""
        rows = self._numbers(text)
        times_s = (self.start_s or 0) + (n_before + np.arange(len(rows))) / self.rate_hz
        if self.time_column:
            times_s = rows[:, self.time_column[0]] * self.time_column[1] + (self.start_s or 0)
        timed, times_s = rows[np.isfinite(times_s)], times_s[np.isfinite(times_s)]
        if (np.diff(times_s) < 0).any():
            raise SettingsError(f"The times in {self.name} go backwards.")
        return {name: Trace(times_s, timed[:, at]) for name, at in self.channels.items()}, len(rows)

    def _numbers(self, text: str) -> Floats:
        """As (row, column). The careful reader is many times slower, so it comes second."""
        text = _SKIPPED.sub("", text).strip("\n")
        if not text:
            return np.zeros((0, self.width))
        try:
            plain = text.replace("n/a", "nan").replace(self.separator, " ").replace(",", ".")
            rows = np.array(plain.split(), np.float64).reshape(text.count("\n") + 1, self.width)
            return np.where(np.isfinite(rows), rows, np.nan)
        except ValueError:
            header = self.separator.join(f"column{k + 1}" for k in range(self.width))
            table = table_in(
                self.name, "\n" * max(self.n_title_lines - 1, 0) + f"{header}\n{text}", ["column1"]
            )
        used = {*self.channels.values(), *(self.time_column or ())[:1]}
        cells = [
            [table.number(row, at) if at in used else None for at in range(self.width)]
            for row in table.rows
        ]
        return np.array(cells, np.float64).reshape(-1, self.width)


def columns_of(name: str, text: str, sidecar: dict[str, Any], settings: PhysioSettings) -> Columns:
    """From the start of a file's text. Raises SettingsError."""
    table = table_in(name, "\n".join(text[:100_000].split("\n")[:_LINES_TRIED]))
    if not table.rows:
        raise SettingsError(f"{name} holds no samples.")
    width, stated = len(table.rows[0].cells), sidecar.get("Columns")
    labels = list(settings.columns) or (
        list(map(str, stated)) if isinstance(stated, list) else table.columns
    )
    if not labels:
        raise SettingsError(
            f"Nothing names the columns of {name}. Set physio.columns, or add its JSON file."
        )
    if len(labels) != width:
        raise SettingsError(f"{name} has {width} columns, but {len(labels)} are named.")
    if not (channels := channels_among(labels)).keys() & set(SENSORS):
        raise SettingsError(f'No column of {name} is named like "cardiac" or "respiratory".')
    rate_hz = settings.rate_hz or number_in(sidecar, "SamplingFrequency")
    start_s = number_in(sidecar, "StartTime") if settings.start_s is None else settings.start_s
    time_column = None if rate_hz else _time_column(table, labels)
    if time_column and start_s is not None:
        start_s -= (table.number(table.rows[0], time_column[0]) or 0) * time_column[1]
    if not (time_column or (rate_hz and 5 <= rate_hz <= 20_000)):
        raise SettingsError(f"{name} has no usable sampling rate or times. Set physio.rate_hz.")
    facts = (channels, time_column, rate_hz or 1.0, start_s)
    return Columns(name, table.rows[0].line - 1, table.separator, width, *facts)


def _time_column(table: Table, labels: list[str]) -> tuple[int, float] | None:
    """The first column that is labelled as a time, and its unit in seconds."""
    for at, label in enumerate(labels):
        if re.match("(?i)time|sec", label):
            unit = split_unit(label)[1] or (table.unit_of(at) if table.columns else None)
            return at, _SECONDS.get(unit, 1.0)
    return None
