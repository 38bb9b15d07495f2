"""Takes out of a signal's voxels what the brain's means and the body explain.

Each voxel has a ridge regression on those, a level, a trend and the task's blocks, from which old
volumes fade. Only the first part is removed. A held breath can look just like the task, and then
the prior decides: it expects a voxel to follow the brain's mean about one to one from the start.
"""

import math
from collections.abc import Sequence

import numpy as np

from rt.analyse.feedback.blocks import BLOCK_COLUMNS, BlockRow
from rt.analyse.feedback.nuisance import MEANS, Nuisance
from rt.analyse.feedback.signals import Sample
from rt.core.arrays import Array, Floats, Floats32
from rt.core.voxels import VoxelOrder

_MEMORY_S = 256.0
_NOISE_PERCENT = 0.3  # of a region's mean. Over each prior's SD below, in percent, it is a ridge.
_SDS = {
    "global": 0.5,
    "white": 1.5,
    "csf": 0.3,
    "breathing_volume": 3.0,
    "breathing_volume_early": 3.0,
}
_SD_OF_OTHERS, _SD_OF_THE_TASK, _SD_OF_A_MINUTE = 0.3, 0.5, 0.5


class Guard:
    """`at` are the sorted positions of the signal's voxels, and `regress` as in the settings."""

    def __init__(
        self, at: Array, order: VoxelOrder, regress: Sequence[str], nuisance: Nuisance
    ) -> None:
        self._at = at
        self._nuisance = nuisance
        self._means = [name for name in MEANS if name in regress]
        names = self._means + nuisance.physio_names * ("physio" in regress)
        self._has_physio = len(names) > len(self._means)
        # Pulse and breath differ between groups of slices, each of which then has its own design.
        bounds = np.searchsorted(at, order.bounds) if self._has_physio else np.array([0, len(at)])
        self._groups = np.flatnonzero(np.diff(bounds))
        self._spans = [slice(bounds[g], bounds[g + 1]) for g in self._groups]
        self._sds = [*(_SDS.get(name, _SD_OF_OTHERS) for name in names), 100.0, _SD_OF_A_MINUTE]
        self._expected = np.zeros(len(names))
        self._expected[:1] = bool(self._means) and self._means[0] != "csf"
        self._gram = np.zeros((len(self._groups), 0, 0))
        self._products = np.zeros((0, len(at)))
        self._first: tuple[float, Floats] | None = None
        self._last_s = 0.0
        self._numbers = np.full(BLOCK_COLUMNS, -1)

    def update(self, sample: Sample, task: Floats, blocks: BlockRow | None = None) -> Floats32:
        """The sample's (analysed voxels,) values, with the signal's own cleaned.

        With `blocks`, each has a height of its own beside its condition's.
        """
        if blocks:
            for column in np.flatnonzero(blocks.numbers != self._numbers).tolist():
                self._fold_away(len(self._sds) + column)
            task, self._numbers = np.append(blocks.blocks, task), blocks.numbers
        own = sample.values[self._at].astype(np.float64)
        first_s, levels = self._first = self._first or (sample.time_s, own)
        rows, n_removed = self._rows((sample.time_s - first_s) / 60, task), len(self._expected)
        if n_new := rows.shape[1] - len(self._products):  # a condition may be new
            self._gram = np.pad(self._gram, ((0, 0), (0, n_new), (0, n_new)))
            self._products = np.pad(self._products, ((0, n_new), (0, 0)))
        fade, self._last_s = math.exp((self._last_s - sample.time_s) / _MEMORY_S), sample.time_s
        self._gram = fade * self._gram + rows[:, :, None] * rows[:, None]
        self._products *= fade
        ridge = np.diag((_NOISE_PERCENT / np.array(self._sds + [_SD_OF_THE_TASK] * len(task))) ** 2)
        removed = rows * (np.arange(rows.shape[1]) < n_removed)
        blends = np.linalg.solve(self._gram + ridge, removed[..., None])[..., 0]
        own -= levels * (rows[0, :n_removed] @ self._expected) / 100
        for row, blend, span in zip(rows, blends, self._spans, strict=True):
            self._products[:, span] += row[:, None] * (own[span] - levels[span])
            own[span] -= blend @ self._products[:, span]
        values = sample.values.copy()
        values[self._at] = own
        return values

    def _fold_away(self, column: int) -> None:
        """Free a finished block's column. The others keep the effects that they have beside it."""
        if column >= len(self._products):
            return
        for gram, span in zip(self._gram, self._spans, strict=True):
            shares = gram[column] / (gram[column, column] + (_NOISE_PERCENT / _SD_OF_THE_TASK) ** 2)
            self._products[:, span] -= shares[:, None] * self._products[column, span]
            gram -= shares[:, None] * gram[column]
        self._products[column] = self._gram[:, column] = self._gram[:, :, column] = 0

    def _rows(self, minutes: float, task: Floats) -> Floats:
        means = [self._nuisance.mean_percent(name) for name in self._means]
        shared = np.tile([*means, 1, minutes, *task], (len(self._groups), 1))
        if not self._has_physio:
            return shared
        physio = self._nuisance.physio()[1 + self._groups]
        return np.hstack([shared[:, : len(means)], physio, shared[:, len(means) :]])
