"""A run's latest volumes and their design, up to a bound, for work off the volume's path.

Such work is done for checkpoints: counts of volumes that follow from the run alone. So its result
does not depend on when, or whether, anyone has looked before.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rt.core.arrays import Array, Booleans, Floats, Floats32
from rt.core.compute.cores import soon
from rt.core.limits import MEBIBYTE
from rt.core.observation import DesignRow

_MOST_BYTES, _LEAST_VOLUMES = 256 * MEBIBYTE, 128
_WANTED_VOLUMES, _WANTED_S = 320, 400.0
_TOUCHED_BYTES = 2 * MEBIBYTE
_GROWTH = 1.15  # from one checkpoint to the next, while every volume is kept


@dataclass(frozen=True, eq=False)
class Stretch:
    """Analysed volumes in order: their (volume,) indices, the (group, volume, column) design, and
    the (volume, voxel) values as differences from the run's first. `is_task` marks columns, and
    `names` and `order` are as in `DesignRow`.
    """

    indices: Array
    design: Floats
    values: Floats32
    names: tuple[str, ...]
    is_task: Booleans
    order: Array

    @property
    def typical_design(self) -> Floats:
        """The (volume, column) design of the middle group of slices."""
        return np.asarray(self.design[len(self.design) // 2])

    @cached_property
    def n_before(self) -> Array:
        """For each volume, how many come right before it with no gap."""
        places = np.arange(len(self.indices))
        is_first = np.diff(self.indices, prepend=self.indices[0] - 2) != 1
        return places - np.maximum.accumulate(places * is_first)

    @property
    def n_before_last(self) -> int:
        """The last of `n_before`, which is quick for a short stretch."""
        *earlier, last = self.indices.tolist()
        return sum(last - index == lag for lag, index in enumerate(reversed(earlier), start=1))

    def slopes(self, columns: Floats) -> Floats:
        """The rate of change of (..., volume, column) values: what a shift in time would add."""
        if len(self.indices) < 2:
            return np.zeros_like(columns)
        return np.asarray(np.gradient(columns, self.indices, axis=-2))


class History:
    """It holds every volume up to `span`, and from then on at least that many of the latest."""

    def __init__(self, n_voxels: int, tr_s: float) -> None:
        wanted = max(_WANTED_VOLUMES, _WANTED_S / tr_s)
        capacity = max(min(wanted, _MOST_BYTES / (4 * n_voxels)), _LEAST_VOLUMES)
        self.tr_s = tr_s
        self._step = int(capacity // 8)
        self.span = 7 * self._step
        self._reached = 1
        self._touched_from, self._finish_touching = 0, lambda: None
        self.origin = np.zeros(n_voxels, np.float32)
        self.indices: list[int] = []
        self._typical_rows: list[Floats] = []
        self._rows: list[tuple[DesignRow, Sequence[str]]] = []
        self._values = np.zeros((self.span + self._step, n_voxels), np.float32)

    @property
    def count(self) -> int:
        """How many volumes have ever been added."""
        return len(self.indices)

    @property
    def is_full(self) -> bool:
        """Whether the next volume drops the oldest ones, which takes a moment."""
        return len(self._rows) == len(self._values)

    @property
    def checkpoint(self) -> int:
        """The last one that the count of volumes has reached."""
        if self.count >= self.span:
            return self.count - (self.count - self.span) % self._step
        while (following := math.ceil(self._reached * _GROWTH)) <= self.count:
            self._reached = following
        return self._reached

    def add(self, index: int, row: DesignRow, values: Floats32, tasks: Sequence[str]) -> None:
        """Take in the (voxel,) values of a volume. `tasks` names the task's columns."""
        step = self._step
        if not self.count:
            self.origin[:] = values
        if self.is_full:
            for start in range(0, self.span, step):  # in parts, which need no copy between
                self._values[start : start + step] = self._values[start + step : start + 2 * step]
            del self._rows[:step]
        self._touch_ahead()
        np.subtract(values, self.origin, out=self._values[len(self._rows)])
        self._rows.append((row, tuple(tasks)))
        self._typical_rows.append(row.values[len(row.values) // 2].copy())
        self.indices.append(index)

    def _touch_ahead(self) -> None:
        """The system takes longer to provide new memory than it takes to fill it."""
        if (at := len(self._rows)) == self._touched_from:
            self._finish_touching()
            n_rows = 1 + _TOUCHED_BYTES // self.origin.nbytes
            self._touched_from = at + n_rows
            following = self._values[at + n_rows : at + 2 * n_rows]
            self._finish_touching = soon(partial(following.fill, 0))

    def stretch(self, start: int, stop: int) -> Stretch:
        """The volumes between these counts, with the columns that the design had by then."""
        kept = slice(start - self.count + len(self._rows), stop - self.count + len(self._rows))
        rows = self._rows[kept]
        last, tasks = rows[-1]
        design = np.zeros((len(last.values), len(rows), len(last.names)))
        for at, (row, _) in enumerate(rows):
            design[:, at, : len(row.names)] = row.values
        is_task = np.array([name in tasks for name in last.names])
        indices = np.array(self.indices[start:stop])
        return Stretch(indices, design, self._values[kept], last.names, is_task, last.order)

    def typical_design(self, start: int, stop: int) -> Floats:
        """As that of a `Stretch`, for any volumes of the run."""
        rows = self._typical_rows[start:stop]
        design = np.zeros((len(rows), len(rows[-1])))
        for at, row in enumerate(rows):
            design[at, : len(row)] = row
        return design
