"""The answers to Turbo-BrainVoyager's queries. Arguments count from 0, the time point from 1."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from rt.core.arrays import Array, Floats
from rt.core.limits import MAX_PUSHED_BYTES, MEBIBYTE
from rt.core.voxels import VoxelOrder
from rt.deliver.outlets.tbv.series import Series, TimePoint, rois_of
from rt.deliver.outlets.tbv.wire import Refused, TooEarly, floats, integers, string
from rt.study.config import FeedbackSettings, OutletSettings, Settings
from rt.study.regions import core_of

_CORRELATION = re.compile(r"tGet(Detrended)?(Pearson|Partial)Correlation(AtTimePoint)?")
_TOP_LEVEL = 10
_SHAM_BASELINE = 100.0
_Item = TypeVar("_Item")


@dataclass
class Queries:
    """One request's view. Between runs there is no `series`, and `settings` are the last known."""

    outlet: OutletSettings
    names: Sequence[str]
    settings: Settings
    series: Series | None
    n_points: int

    def answer(self, name: str, arguments: Sequence[int]) -> bytes:
        """The result's bytes. Raises Refused."""
        query: Callable[..., bytes]
        if match := _CORRELATION.fullmatch(name):
            query = partial(self._correlations, bool(match[1]), match[2] == "Partial")
            n_arguments = 1 + bool(match[3])
        elif name in _QUERIES:
            query = partial(_QUERIES[name], self)
            n_arguments = _QUERIES[name].__code__.co_argcount - 1
        else:
            raise Refused(f"rtfmri does not know {name[:60]!r}.")
        if len(arguments) != n_arguments:
            raise Refused(f"{name} takes {n_arguments} arguments, not {len(arguments)}.")
        return query(*arguments)

    @property
    def run(self) -> Series:
        """The run, of which there must be a time point."""
        if self.series is None or not self.n_points:
            raise TooEarly("No volume has come yet.")
        return self.series

    @property
    def latest(self) -> TimePoint:
        """The current time point."""
        return self.run.points[self.n_points - 1]

    def expected(self) -> int:
        """The planned number of time points."""
        given = self.settings.input
        if not (n_volumes := self.series.run.expected_volumes if self.series else given.volumes):
            raise Refused("The run's length is not known. Set input.volumes.")
        return n_volumes - given.discard * (self.outlet.count_discarded is False)

    def means(self, roi: int, n_points: int, is_detrended: bool = False) -> Floats:
        """The ROI's first `n_points` means."""
        _item(self.run.rois, roi, "ROI")
        _item(range(self.n_points), n_points - 1, "time point")
        return (self.run.detrended if is_detrended else self.run.means)(roi, n_points)

    def predictor(self, number: int) -> int:
        """The number, if the design has such a predictor."""
        return _item(range(len(self.run.predictors)), number, "predictor")

    def current_predictors(self) -> Array:
        """The numbers of those that are not all zero so far."""
        return np.flatnonzero(self.run.design(self.n_points).any(axis=0))

    def design_value(self, predictor: int, time: int) -> float:
        """The task's predictors are known ahead of time."""
        run, name = self.run, self.run.predictors[self.predictor(predictor)]
        design = run.run.layout.design
        if name in design.task_columns and self.n_points <= time < self.expected():
            return float(design.task_history(run.first_index + time + 1, 0.0)[-1, predictor])
        point = run.points[_item(range(self.n_points), time, "time point")]
        return float(np.nan_to_num(point.design.get(name, 0.0)))

    def order(self) -> VoxelOrder:
        """The analysed voxels."""
        if (mapper := self.run.run.pipeline.mapper) is None:
            raise TooEarly("No volume has been analysed yet.")
        return mapper.scope.order

    def coordinates(self, roi: int) -> Array:
        """The ROI's (voxel, 3) indices, with x changing fastest."""
        _item(self.run.rois, roi, "ROI")
        if (weights := self.run.weights(roi)) is None:
            raise TooEarly(f"ROI {roi} is not placed yet.")
        return np.argwhere(core_of(self.order().scatter(weights / weights.max())).T)[:, ::-1]

    def real(self) -> Series:
        """The run, unless what is real in it must not reach the participant."""
        if self.settings.sham.is_used:
            raise Refused("Under sham, voxels and maps are not served.")
        return self.run

    def voxel(self, *at: int) -> tuple[int, ...]:
        """The indices, if they lie in the image."""
        sizes = zip(self.real().run.first.shape, at, strict=True)
        return tuple(_item(range(size), index, "voxel index") for size, index in sizes)

    def volume(self, time: int, is_raw: bool = False) -> Array:
        """The (x, y, slice) volume, preprocessed and masked unless raw; zeros for a lost one."""
        run = self.real()
        index = run.first_index + _item(range(self.n_points), time, "time point")
        try:
            return run.received[index] if is_raw else run.volume(time, self.order())
        except KeyError:
            if index < min(run.received, default=0) if is_raw else run.points[time].is_modelled:
                raise Refused("That volume is no longer kept.") from None
            return np.zeros(run.run.first.shape, np.float32)

    def course(self, *at: int) -> Floats:
        """A voxel's preprocessed (time point,) values, which are zero off the mask."""
        first, voxels = self.real().first_index, np.array([self.voxel(*at)])
        return np.nan_to_num(self.run.processed.course(voxels, first + self.n_points)[first:])

    def beta(self, predictor: int, course: Floats) -> float:
        """From ordinary least squares."""
        return float(self.run.solver(self.n_points)[self.predictor(predictor)] @ course)

    def beta_maps(self) -> bytes:
        """A float64 volume for each current predictor."""
        run, order, current = self.real(), self.order(), self.current_predictors()
        if 8 * len(current) * order.mask.size > MAX_PUSHED_BYTES:
            raise Refused(f"The maps are over the limit of {MAX_PUSHED_BYTES // MEBIBYTE} MiB.")
        try:
            betas = run.betas(run.solver(self.n_points)[current], order)
        except KeyError:
            raise Refused("A volume could not be kept on the disk.") from None
        return b"".join(order.scatter(each).astype(">f8").tobytes("F") for each in betas)

    def contrasts(self) -> list[str]:
        """Their names, in the study's order."""
        return [contrast.name for contrast in self.run.run.layout.design.contrasts]

    def map(self, number: int) -> Array:
        """A contrast's (x, y, slice) t, or z if it has none; zeros until it can be estimated."""
        maps = self.real().maps.get(_item(self.contrasts(), number, "map"))
        if maps is None:
            return np.zeros(self.run.run.first.shape)
        return maps["t" if "t" in list(maps) else "z"]

    def signal(self, kind: str | None = None) -> FeedbackSettings:
        """The first signal, which the feedback queries are about."""
        signals = {each.name: each for each in self.settings.feedback}
        first = next((signals[name] for name in self.names if name in signals), None)
        if first is None or kind not in (None, first.kind):
            raise Refused(f"The outlet's first signal must be of kind {kind or 'any'}.")
        return first

    def full_scale(self, kind: str | None = None) -> tuple[float, float]:
        """The signal's own values at an empty and a full display."""
        signal = self.signal(kind)
        if isinstance(signal.scale, tuple):
            return signal.scale
        if signal.usual_range is None or (kind and signal.scale == "adaptive"):
            raise Refused(f"Give {signal.name} a fixed scale, as in scale = [0, 2].")
        return 0.0, signal.usual_range[1]

    def share(self) -> float:
        """How full the display is, from 0 to 1 or beyond."""
        value = self.latest.values[(signal := self.signal()).name]
        return value / self.full_scale()[1] if signal.scale == "none" else value

    def intensities(self) -> tuple[float, float]:
        """A baseline and a present value whose percent change is the feedback that was sent."""
        low, high = self.full_scale("percent_change")
        ratio = 1 + (low + self.share() * (high - low)) / 100
        if self.settings.sham.is_used or not ratio > 0:
            return _SHAM_BASELINE, _SHAM_BASELINE * ratio
        value = float(self.means(0, self.n_points)[-1]) or _SHAM_BASELINE
        return value / ratio, value

    def value(self) -> float:
        """For percent change an intensity, and for other kinds the value as sent."""
        if (signal := self.signal()).kind == "percent_change" and signal.scale != "adaptive":
            return self.intensities()[1]
        return self.latest.values[signal.name]

    def shift(self, share_of_delay: float) -> int:
        """By how many volumes an end of the baseline follows its block's."""
        return round(share_of_delay * self.signal().delay_s / self.run.run.layout.timing.tr_s)

    def _correlations(
        self, is_detrended: bool, is_partial: bool, window: int, time: int | None = None
    ) -> bytes:
        """For each pair of ROIs. They are 0 while the window has too few volumes."""
        n_rois, stop = len(self.run.rois), self.n_points if time is None else time + 1
        if n_rois < 2 or window < 2:
            raise Refused("A correlation needs two ROIs, and a window of two volumes or more.")
        courses = np.array([self.means(k, stop, is_detrended)[-window:] for k in range(n_rois)])
        matrix = np.zeros((n_rois, n_rois))
        if courses.shape[1] > (n_rois if is_partial else 1):
            matrix = -np.linalg.pinv(np.cov(courses)) if is_partial else np.cov(courses)
            sizes = np.sqrt(np.abs(np.diag(matrix)))
            matrix = matrix / np.maximum(np.outer(sizes, sizes), 1e-300)
        return floats(matrix[np.triu_indices(n_rois, 1)])


def _item(items: Sequence[_Item], number: int, noun: str) -> _Item:
    if not 0 <= number < len(items):
        raise Refused(f"There is no {noun} {number}; there are {len(items)}, counted from 0.")
    return items[number]


def _shorts(volume: Array) -> bytes:
    return np.nan_to_num(volume).round().clip(-(2**15), 2**15 - 1).astype(">i2").tobytes("F")


def _folder(q: Queries) -> bytes:
    if q.outlet.folder is None:
        raise Refused("The outlet has no folder for value files. Set its folder.")
    return string(str(q.outlet.folder))


def _beta_of_voxel(q: Queries, predictor: int, x: int, y: int, z: int) -> bytes:
    beta = q.beta(predictor, q.course(x, y, z))
    return np.array(beta, ">f8" if q.outlet.beta_as_double else ">f4").tobytes()


_QUERIES: dict[str, Callable[..., bytes]] = {
    "tGetCurrentTimePoint": lambda q: integers(q.n_points),
    "tGetExpectedNrOfTimePoints": lambda q: integers(q.expected()),
    "tGetDimsOfFunctionalData": lambda q: integers(q.run.run.first.shape),
    "tGetProjectName": lambda q: string(q.outlet.stream_name),
    "tGetWatchFolder": lambda q: string(""),  # it may be named after the patient
    "tGetTargetFolder": lambda q: string(str(q.series.run.folder.absolute()) if q.series else ""),
    "tGetFeedbackFolder": _folder,
    "tGetCurrentProtocolCondition": lambda q: integers(q.latest.condition if q.n_points else -1),
    "tGetFullNrOfPredictors": lambda q: integers(len(q.run.predictors)),
    "tGetCurrentNrOfPredictors": lambda q: integers(len(q.current_predictors())),
    "tGetNrOfConfoundPredictors": lambda q: integers(
        len(q.run.predictors) - len(q.run.run.layout.design.task_columns)
    ),
    "tGetNrOfContrasts": lambda q: integers(len(q.contrasts())),
    "tGetValueOfDesignMatrix": lambda q, predictor, time: floats(q.design_value(predictor, time)),
    "tGetNrOfROIs": lambda q: integers(len(rois_of(q.settings, q.names))),
    "tGetMeanOfROI": lambda q, roi: floats(q.means(roi, q.n_points)[-1]),
    "tGetMeanOfROIAtTimePoint": lambda q, roi, time: floats(q.means(roi, time + 1)[-1]),
    "tGetExistingMeansOfROI": lambda q, roi, n: floats(q.means(roi, n) if n else []),
    "tGetDetrendedValueOfROI": lambda q, roi: floats(q.means(roi, q.n_points, True)[-1]),
    "tGetDetrendedMeanOfROIAtTimePoint": lambda q, roi, t: floats(q.means(roi, t + 1, True)[-1]),
    "tGetExistingDetrendedMeansOfROI": lambda q, roi, n: floats(q.means(roi, n, True) if n else []),
    "tGetNrOfVoxelsOfROI": lambda q, roi: integers(len(q.coordinates(roi))),
    "tGetBetaOfROI": lambda q, roi, k: floats(q.beta(k, q.means(roi, q.n_points))),
    "tGetCoordsOfVoxelOfROI": lambda q, roi, k: integers(_item(q.coordinates(roi), k, "voxel")),
    "tGetAllCoordsOfVoxelsOfROI": lambda q, roi: integers(q.coordinates(roi)),
    "tGetValueOfVoxelAtTime": lambda q, x, y, z, time: floats(q.volume(time)[q.voxel(x, y, z)]),
    "tGetValueOfAllVoxelsAtTime": lambda q, time: _shorts(q.volume(time)),
    "tGetRawValueOfAllVoxelsAtTime": lambda q, time: _shorts(q.volume(time, is_raw=True)),
    "tGetBetaOfVoxel": _beta_of_voxel,
    "tGetBetaMaps": Queries.beta_maps,
    "tGetMapValueOfVoxel": lambda q, k, x, y, z: floats(q.map(k)[q.voxel(x, y, z)]),
    "tGetContrastMaps": lambda q: b"".join(floats(q.map(k).T) for k in range(len(q.contrasts()))),
    "tGetNFBaseline": lambda q: floats(q.intensities()[0]),
    "tGetNFValue": lambda q: floats(q.value()),
    "tGetNFMaxPSC": lambda q: floats(q.full_scale("percent_change")[1]),
    "tGetNFFbLevel": lambda q: integers(min(max(round(_TOP_LEVEL * q.share()), 0), 2**31 - 1)),
    "tGetNFAvgLastN": lambda q: integers(q.signal().smooth_volumes),
    "tGetNFBLWndShiftStart": lambda q: integers(q.shift(1)),
    "tGetNFBLWndShiftEnd": lambda q: integers(q.shift(1 / 3)),
}
