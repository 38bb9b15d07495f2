"""One run in Turbo-BrainVoyager's terms: time points, ROIs, predictors and conditions.

The engine's loop adds to it, and the connections' threads read it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.limits import MEBIBYTE
from rt.core.result import Result
from rt.core.volume import Volume
from rt.core.voxels import VoxelOrder
from rt.deliver.outlets.tbv.wire import Refused
from rt.deliver.record.history import VoxelHistory
from rt.deliver.sinks import Run
from rt.study.config import FeedbackSettings, Settings
from rt.study.design.rest import is_rest

if TYPE_CHECKING:
    from rt.analyse.models.maps import Maps

_LEAST_SPARE_VOLUMES = 3
_VOLUMES_AT_ONCE = 16
_RECEIVED_BYTES = 256 * MEBIBYTE


@dataclass(frozen=True, eq=False)
class TimePoint:
    """`means` is (ROI,), with NaN for one that has had no value yet. `values` are as sent."""

    index: int
    is_modelled: bool
    means: Floats
    design: dict[str, float]
    condition: int
    values: dict[str, float]


def rois_of(settings: Settings, names: Sequence[str]) -> list[tuple[FeedbackSettings, int]]:
    """Each ROI's signal, and which of that signal's regions it is."""
    signals = {signal.name: signal for signal in settings.feedback}
    chosen = (signals[name] for name in names if name in signals)
    return [(signal, k) for signal in chosen for k in range(len(signal.regions))]


class Series:
    """`first_index` is the volume that is time point 0."""

    def __init__(self, run: Run, names: Sequence[str], first_index: int) -> None:
        self.run = run
        self.settings = run.layout.study.settings
        self.first_index = first_index
        self.rois = rois_of(self.settings, names)
        self.points: list[TimePoint] = []
        self.maps: dict[str, Maps] = {}
        self.processed = VoxelHistory(run.scratch)
        self.received: dict[int, Floats32] = {}  # the latest volumes, by index
        self._standing = np.full(len(self.rois), np.nan)
        self._sparse: dict[int, tuple[Floats, Array]] = {}  # by ROI: its weights, and where
        self._last_read: tuple[TimePoint, Array] | None = None

    def close(self) -> None:
        """Remove the scratch file."""
        self.processed.close()

    def add(self, volume: Volume | None, result: Result, values: dict[str, float]) -> None:
        """Add the next time point. `values` is its feedback, without nulls."""
        if volume and result.status != "missing":
            combined = result.combined
            self.received[result.index] = volume.voxels if combined is None else combined
            if (len(self.received) - 1) * volume.voxels.nbytes > _RECEIVED_BYTES:
                del self.received[next(iter(self.received))]
        self.points.append(self._point(result, values))

    def revise(self, results: Sequence[Result]) -> None:
        """Replace all but the feedback of the time points so far."""
        self.processed.forget()
        self._standing[:], self.maps = np.nan, {}
        self.points = [
            self._point(replace(results[old.index], feedback=dict(old.values)), old.values)
            for old in self.points
        ]

    def weights(self, roi: int) -> Floats | None:
        """The ROI's (analysed voxels,) weights, once it is placed."""
        signal, k = self.rois[roi]
        placed = self.run.layout.feedback.region_weights.get(signal.name)
        return placed[k] if placed else None

    def volume(self, time: int, order: VoxelOrder) -> Array:
        """A time point's preprocessed (x, y, slice) volume. Raises KeyError if it was not kept."""
        # A script may ask for its voxels one by one. A revision makes new time points.
        point, read = self.points[time], self._last_read
        if read is None or read[0] is not point:
            read = self._last_read = point, order.scatter(self.processed.volume(point.index))
        return read[1]

    def means(self, roi: int, n_points: int) -> Floats:
        """The (time point,) means. Those before the first that was measured take its value."""
        signal, _ = self.rois[roi]
        if self.settings.sham.is_used and not signal.is_plain_mean:
            raise Refused(f'Under sham, only a signal of kind "mean" has means, not {signal.name}.')
        means = np.array([point.means[roi] for point in self.points])
        is_known = np.isfinite(means)
        return np.where(is_known, means, means[is_known][0] if is_known.any() else 0)[:n_points]

    def detrended(self, roi: int, n_points: int) -> Floats:
        """The means less a straight line, which is fitted to them beside the task."""
        means, line = self.means(roi, n_points), np.arange(n_points) - (n_points - 1) / 2
        task = self.design(n_points)[:, : len(self.run.layout.design.task_columns)]
        matrix = np.column_stack([line, np.ones(n_points), task])
        is_used = self._is_modelled(n_points)
        weights, _, rank, _ = np.linalg.lstsq(matrix[is_used], means[is_used])
        return means - weights[0] * line * (is_used.sum() - rank >= _LEAST_SPARE_VOLUMES)

    @property
    def predictors(self) -> list[str]:
        """The design's columns, those of the task first."""
        latest = self.points[-1].design if self.points else ()
        return list(dict.fromkeys([*self.run.layout.design.task_columns, *latest]))

    def design(self, n_points: int) -> Floats:
        """The (time point, predictor) matrix, sampled at each volume's start."""
        names = self.predictors
        rows = [[point.design.get(name, 0.0) for name in names] for point in self.points[:n_points]]
        return np.nan_to_num(np.reshape(rows, (len(rows), len(names))))

    def solver(self, n_points: int) -> Floats:
        """The (predictor, time point) matrix that gives a time course's least-squares betas."""
        matrix = self.design(n_points) * self._is_modelled(n_points)[:, None]
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        return np.linalg.pinv(matrix / lengths, 1e-8) / lengths[:, None]

    def betas(self, solver: Floats, order: VoxelOrder) -> Floats:
        """The (predictor, analysed voxel) betas. Raises KeyError if a volume was not kept."""
        used, betas = np.flatnonzero(self._is_modelled(solver.shape[1])), 0 * solver[:, :1]
        for times in np.array_split(used, 1 + len(used) // _VOLUMES_AT_ONCE):
            block = [self.processed.volume(self.first_index + time) for time in times]
            betas = betas + solver[:, times] @ np.reshape(block, (len(times), order.size))
        return betas

    def _is_modelled(self, n_points: int) -> Array:
        return np.array([point.is_modelled for point in self.points[:n_points]], bool)

    def _point(self, result: Result, values: dict[str, float]) -> TimePoint:
        if result.masked:
            self.processed.add(result.index, *result.masked, self.run.is_catching_up)
        for roi, (signal, _) in enumerate(self.rois):
            if signal.is_plain_mean or self.settings.sham.is_used:
                if signal.is_plain_mean and result.feedback.get(signal.name) is not None:
                    self._standing[roi] = values[signal.name] or np.nan
            elif result.masked and (weights := self.weights(roi)) is not None:
                if roi not in self._sparse or self._sparse[roi][0] is not weights:
                    self._sparse[roi] = weights, np.flatnonzero(weights)
                at = self._sparse[roi][1]
                self._standing[roi] = weights[at] @ result.masked[1][at]
        is_modelled, means = result.status == "ok", self._standing.copy()
        condition = self._condition(result.index)
        return TimePoint(result.index, is_modelled, means, result.design, condition, values)

    def _condition(self, index: int) -> int:
        """Its place in the protocol. A pause is the first rest, or else -1; with no .prt, 0."""
        schedule, rest = self.run.layout.feedback.schedule, self.settings.model.rest
        listed = [name for table in self.run.layout.study.timetables for name in table.listed]
        names = listed or ["rest", *(n for n in schedule.conditions if not is_rest(n, rest))]
        folded = [name.casefold() for name in dict.fromkeys([*names, *schedule.conditions])]
        condition = schedule.condition_at((index + 0.5) * schedule.tr_s)
        if condition is not None and (listed or not is_rest(condition, rest)):
            return folded.index(condition.casefold())
        return next((k for k, name in enumerate(names) if is_rest(name, rest)), -1 if listed else 0)
