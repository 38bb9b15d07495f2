"""Recursive least squares on volumes that are weighted, and whitened by each voxel's own filter."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rt.analyse.models.adaptive import kernels
from rt.analyse.models.adaptive.filters import Filters
from rt.analyse.models.gls import Estimates
from rt.analyse.models.history import Stretch
from rt.core.arrays import Array, Floats
from rt.core.compute.cores import share

_VOLUMES_AT_ONCE = 24
_COST_PER_VOXEL = 3  # against that of a filter
_SPARE_COLUMNS = 16  # room for later columns costs nothing until it is written to
_SLACK = 1e-9  # of a contrast, which rounding may have put beyond the design's reach


class WhitenedFit:
    """Voxels of one group of slices and one kind of noise form a set, which shares a design."""

    def __init__(self, filters: Filters, bounds: Array) -> None:
        self.filters = filters
        self.n_rows = 0
        keys = (
            np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)) * len(filters.taps)
            + filters.kinds
        )
        self._voxels = np.argsort(keys.astype(np.uint16), kind="stable")
        counts = np.bincount(keys)
        present, stops = np.flatnonzero(counts), np.cumsum(counts[counts > 0])
        starts = stops - counts[present]
        self._sets = np.column_stack([*np.divmod(present, len(filters.taps)), starts, stops])
        self._n_groups = len(bounds) - 1
        self._answered: tuple[object, tuple[Floats, Floats]] | None = None
        self._df: tuple[int, Floats] | None = None
        self._order = np.zeros(0, np.int64)
        self._factors = np.zeros((len(present), 0, 0))
        self._fitted, self._left = np.zeros((0, len(keys))), np.zeros(len(keys))

    def absorb(self, stretch: Stretch, weights: Floats) -> None:
        """Take in the stretch's volumes."""
        self._make_room(len(stretch.order))
        self._order = stretch.order
        taps = self.filters.by_volume(stretch, weights)
        for start in range(0, len(weights), _VOLUMES_AT_ONCE):
            stop = start + _VOLUMES_AT_ONCE
            part = slice(max(start - self.filters.n_lags, 0), stop)
            design, own = stretch.design[:, part].copy(), taps[:, start:stop].copy()
            layout = (self._order, self._sets, self._voxels)
            state = (self._factors, self._fitted, self._left)
            self._share(partial(kernels.absorb, design, stretch.values[part], own, *layout, *state))
        self.n_rows += len(weights)

    def absorb_last(self, stretch: Stretch, weights: Floats) -> None:
        """Take in the stretch's last volume. The others only serve as its past."""
        self._make_room(len(stretch.order))
        self._order, filters = stretch.order, self.filters
        depth = min(stretch.n_before_last, filters.n_lags)
        taps = filters.taps[:, depth, : len(weights)] * weights[::-1]
        layout, state = (
            (self._order, self._sets, self._voxels),
            (self._factors, self._fitted, self._left),
        )
        self._share(
            partial(kernels.absorb_last, stretch.design, stretch.values, taps, *layout, *state)
        )
        self.n_rows += 1

    @property
    def df(self) -> Floats:
        """The residual degrees of freedom of each (group,) of slices."""
        if self._df is None or self._df[0] != self.n_rows:
            kernels.highest_ranks(self._factors, self._sets, ranks := np.zeros(self._n_groups))
            self._df = self.n_rows, self.n_rows - ranks
        return self._df[1]

    def can_estimate(self, rows: Floats) -> bool:
        """Whether every voxel's design can tell these (row, column) contrasts."""
        return bool(self._solved(rows)[1].max() <= _SLACK)

    def estimate(self, blocks: Sequence[Floats]) -> Estimates:
        """As `gls.estimate`, for (row, column) contrast matrices."""
        effects, sizes = self._solved(np.vstack(blocks))[0], list(map(len, blocks))
        n_sets, n_rows, n_columns = effects.shape
        weights = np.empty((n_sets, 2 * n_rows, n_columns))  # those of scores, and of effects
        kernels.orthonormal_rows(effects, np.repeat(np.cumsum(sizes) - sizes, sizes), weights)
        weights[:, n_rows:] = effects
        state = (self._sets, self._voxels, self._fitted, self._left, np.maximum(self.df, 1))
        out = np.empty((2 * n_rows + 1, len(self._voxels)))
        self._share(partial(kernels.combine, weights, *state, out))
        return Estimates(out[:n_rows, None], out[n_rows:-1], out[-1:])

    def _share(self, work: Callable[[int, int], object]) -> None:
        share(work, len(self._sets), _COST_PER_VOXEL * len(self._voxels))

    def _solved(self, rows: Floats) -> tuple[Floats, Floats]:
        """The last answer is kept, since a lone contrast is first tested and then estimated."""
        question = self.n_rows, rows.shape, rows.tobytes()
        if self._answered is None or self._answered[0] != question:
            out = np.empty((len(self._sets), *rows.shape))
            lost = np.empty(out.shape[:2])
            kernels.solve_rows(self._factors, self._order, np.ascontiguousarray(rows), out, lost)
            self._answered = question, (out, lost)
        return self._answered[1]

    def _make_room(self, n_columns: int) -> None:
        if added := n_columns - self._factors.shape[1]:
            self._factors = np.pad(self._factors, ((0, 0), (0, added), (0, added)))
        if len(self._fitted) < n_columns:
            larger = np.zeros((n_columns + _SPARE_COLUMNS, len(self._voxels)))
            larger[: len(self._fitted)] = self._fitted
            self._fitted = larger
