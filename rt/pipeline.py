"""Volume in, Result out.

Live runs, replays and resumed runs all pass through here. The output depends on the study and on
the volumes and events so far, and on nothing else: there is no clock, file or socket.
"""

from dataclasses import dataclass, replace

import numpy as np

from rt.alarm import Alarm, Level
from rt.arrays import Booleans, Floats, Floats32
from rt.config import Settings
from rt.design.events import Event
from rt.design.matrix import Design
from rt.design.signals import MeasuredSignals
from rt.geometry import Grid
from rt.inference.thresholds import threshold_z
from rt.models.maps import Maps
from rt.models.model import Model
from rt.preprocess.brain_mask import brain_mask
from rt.preprocess.stage import Preprocessor
from rt.preprocess.voxels import VoxelOrder
from rt.quality.change import Dvars, FramewiseDisplacement
from rt.result import Result, Status
from rt.study import Study, load_study
from rt.timing import Timing
from rt.volume import Volume

_AT_THE_START = np.zeros(1)
_HARMLESS_SHIFT_MM = 0.1
_LARGEST_SHIFT_MM = 20.0
_LARGEST_VALUE = 1e15  # its square, summed over a volume, still fits a float32
_LATE_EVENT_S = 2.0  # the response has hardly begun by then


@dataclass
class _Analysis:
    """Everything that is set up from the reference volume."""

    reference: Floats32
    order: VoxelOrder
    preprocessor: Preprocessor
    signals: MeasuredSignals
    model: Model
    displacement: FramewiseDisplacement
    dvars: Dvars


class Pipeline:
    """The analysis of one run. Give it volumes in rising order; skipped indices count as lost."""

    def __init__(self, study: Study | Settings | None = None) -> None:
        self.study = study if isinstance(study, Study) else load_study(study or Settings())
        self._settings = self.study.settings
        self.next_index = 0
        self.grid: Grid | None = None
        self.timing: Timing | None = None
        self.design: Design | None = None
        self._first: Volume | None = None
        self._given_mask: Booleans | None = None
        self._regions: dict[str, Floats] = {}
        self._analysis: _Analysis | None = None
        self._waiting_events = sorted(self.study.late_events, key=lambda e: e.known_from or 0)
        self._alarms: list[Alarm] = []
        self._raised_once: set[str] = set()
        self._maps: dict[str, Maps] | None = None
        self._last_fitted_index = -1

    @property
    def mask(self) -> Booleans | None:
        """The analysed voxels, once the reference volume has come."""
        return self._analysis.order.mask if self._analysis else None

    @property
    def rho(self) -> Floats | None:
        """The AR(1) coefficient of each voxel in the last maps."""
        analysis = self._analysis
        return analysis.order.scatter(analysis.model.rho) if analysis else None

    def begin(self, first: Volume) -> None:
        """Settle geometry, timing and design. `step` does this if it has not been done."""
        self.timing = Timing(self._settings, first, self._alarms.append)
        n_volumes = self._settings.input.volumes or first.series.expected_volumes
        if self._settings.model.drift == "cosine" and n_volumes is None:
            self._alarm(
                "drift_guessed",
                "Cosine drift needs the run's length, so splines are used. Set input.volumes.",
            )
        self.design = Design(self.study, self.timing.tr_s, n_volumes)
        self.grid = grid = Grid(first.shape, first.affine)
        self._given_mask = self.study.mask.weights_on(grid) > 0 if self.study.mask else None
        self._regions = {name: r.weights_on(grid) for name, r in self.study.signal_regions.items()}
        self._first = first

    def add_event(self, event: Event) -> Event:
        """Add an event during the run. It enters the design from the next volume on."""
        if self.design is None or self.timing is None:
            self._waiting_events.insert(
                sum(not e.known_from for e in self._waiting_events), replace(event, known_from=0)
            )
            return replace(event, known_from=0)
        event = self.design.add_event(event, self.next_index)
        late_s = self.next_index * self.timing.tr_s - event.onset_s
        if self.next_index and late_s > _LATE_EVENT_S + self.timing.tr_s:
            self._alarm(
                "event_late",
                f'The "{event.condition}" event at {event.onset_s:g} s was reported {late_s:.1f} s '
                "after its onset, so the model lacks the start of its response.",
            )
        return event

    def admit_events(self) -> None:
        """Add the recorded events that had been reported by now. `step` and `skip` call this."""
        waiting = self._waiting_events
        while self.design and waiting and (waiting[0].known_from or 0) <= self.next_index:
            self.add_event(waiting.pop(0))

    def step(self, volume: Volume) -> Result:
        if volume.index < self.next_index:
            raise ValueError(f"volume {volume.index} came after volume {self.next_index - 1}")
        if self.timing is None:
            self.begin(volume)
        assert self.timing and self._first
        while self.next_index < volume.index:
            self._alarms += self.skip().alarms
        self.admit_events()
        if not self._is_on_the_grid(volume):
            return self._without_data("missing")
        if volume.index != self._first.index and self.timing.confirm(volume) and self._analysis:
            self._start_again()
        if volume.index < self._settings.input.discard:
            return self._without_data("discarded")
        voxels = self._finite(volume.voxels)
        if voxels.min() == voxels.max():
            self._alarm("blank_volume", f"Volume {volume.index} is blank, and is left out.")
            return self._without_data("censored")
        self._analysis = self._analysis or self._set_up(voxels)
        return self._conclude(self._analyse(volume.index, voxels))

    def skip(self, is_lost: bool = True) -> Result:
        """Pass over the next index, whose volume was lost or is not to be analysed."""
        self.admit_events()
        return self._without_data("missing" if is_lost else "censored")

    def maps(self) -> dict[str, Maps]:
        """By contrast, as of the last volume. A contrast is absent while it is not estimable."""
        if self._analysis is None or self.design is None:
            return {}
        if self._maps is None:
            maps = {}
            inference = self._settings.inference
            for fit in self._analysis.model.fit(self.design.contrasts, self.design.task_columns):
                is_signed = fit.contrast.kind == "t" and self._settings.model.method != "cca"
                is_two_sided = inference.two_sided and is_signed
                maps[fit.contrast.name] = Maps(
                    fit.contrast.name,
                    self._last_fitted_index,
                    fit.df,
                    threshold_z(fit.vectors["z"], inference, is_two_sided),
                    is_two_sided,
                    fit.vectors,
                    self._analysis.order,
                )
            self._maps = maps
        return self._maps

    def _set_up(self, reference: Floats32) -> _Analysis:
        assert self.grid and self.timing
        grid, settings = self.grid, self._settings
        if self._given_mask is not None:
            mask = self._given_mask
        elif settings.preprocess.mask == "none":
            mask = np.ones(grid.shape, bool)
        elif not (mask := brain_mask(reference)).any():
            self._alarm("no_brain", "No brain was found in the reference, so every voxel is used.")
            mask = ~mask
        order = VoxelOrder(mask, self.timing.model_times_s)
        return _Analysis(
            reference,
            order,
            Preprocessor(settings.preprocess, reference, grid, order),
            MeasuredSignals(settings, self._regions),
            Model(settings.model, order, grid, self.timing.tr_s),
            FramewiseDisplacement(),
            Dvars(),
        )

    def _start_again(self) -> None:
        """The slice times have changed, and only the reference has been taken in so far."""
        assert self._analysis and self._first
        self._analysis = self._set_up(self._analysis.reference)
        self._analyse(self._first.index, self._analysis.reference)

    def _analyse(self, index: int, voxels: Floats32) -> Result:
        analysis, design = self._analysis, self.design
        assert analysis and design
        volume = analysis.preprocessor.process(voxels)
        if volume is None:
            message = f"Volume {index} cannot be matched to the reference, and is left out."
            self._alarm("motion_failed", f"{message} Has the head moved a long way?", "error")
            return Result(index, "censored", design=self._unmeasured_row(index))
        moved_mm = analysis.displacement.update(volume.pose) if volume.pose else None
        dvars = analysis.dvars.update(volume.unsmoothed)
        # The row at the volume's start goes on record; the rest are for the groups of slices.
        offsets_s = np.concatenate([_AT_THE_START, analysis.order.group_times_s])
        row = design.row(index, offsets_s, analysis.signals.update(volume))
        is_usable = self._is_still(index, moved_mm, dvars, volume.global_signal)
        if np.isnan(row.values).any():
            is_usable = False
            short = min(self.study.supplied, key=lambda table: len(table.values))
            message = f"{short.file_name} ends before volume {index}: the rest are left out."
            self._alarm_once("regressors_ended", message, "error")
        if is_usable:
            analysis.model.update(index, replace(row, values=row.values[1:]), volume.values)
            self._maps, self._last_fitted_index = None, index
        return Result(
            index,
            "ok" if is_usable else "censored",
            volume.pose,
            moved_mm,
            dvars,
            volume.global_signal,
            dict(zip(row.names, row.values[0].tolist(), strict=True)),
            masked=(analysis.order, volume.values),
        )

    def _is_still(self, index: int, moved_mm: float | None, dvars: float, mean: float) -> bool:
        most_mm = self._settings.model.censor_fd_mm
        most_percent = self._settings.model.censor_dvars_percent
        if most_mm is not None and moved_mm is not None and moved_mm > most_mm:
            cause = f"the head moved {moved_mm:.2f} mm (limit {most_mm:g})"
        elif most_percent is not None and 100 * dvars > most_percent * abs(mean) > 0:
            cause = f"DVARS is {100 * dvars / abs(mean):.2f}% (limit {most_percent:g})"
        else:
            return True
        self._alarm("censored", f"Volume {index} is left out: {cause}.", "info")
        return False

    def _is_on_the_grid(self, volume: Volume) -> bool:
        assert self.grid
        shift_mm = self.grid.distance_mm(volume.affine)
        if volume.shape != self.grid.shape or shift_mm > _LARGEST_SHIFT_MM:
            message = f"Volume {volume.index} differs from the run in size or position"
            self._alarm("geometry_changed", f"{message}, and is left out.", "error")
            return False
        if shift_mm > _HARMLESS_SHIFT_MM:
            self._alarm_once(
                "position_changed",
                f"The headers move the slices by {shift_mm:.1f} mm at volume {volume.index}, as "
                "prospective correction does. The first volume's position is kept.",
            )
        return True

    def _finite(self, voxels: Floats32) -> Floats32:
        if voxels.min() > -_LARGEST_VALUE and voxels.max() < _LARGEST_VALUE:
            return voxels
        message = f"Volume {self.next_index} has voxels that are not numbers; they count as zero."
        self._alarm_once("not_finite", message)
        return np.asfortranarray(np.where(np.abs(voxels) < _LARGEST_VALUE, voxels, np.float32(0)))

    def _unmeasured_row(self, index: int) -> dict[str, float]:
        if self.design is None:
            return {}
        row = self.design.row(index, _AT_THE_START, None)
        return dict(zip(row.names, row.values[0].tolist(), strict=True))

    def _without_data(self, status: Status) -> Result:
        index = self.next_index
        return self._conclude(Result(index, status, design=self._unmeasured_row(index)))

    def _conclude(self, result: Result) -> Result:
        self.next_index = result.index + 1
        alarms = tuple(self._alarms)
        self._alarms.clear()
        return replace(result, alarms=alarms)

    def _alarm(self, code: str, message: str, level: Level = "warning") -> None:
        self._alarms.append(Alarm(code, message, level, self.next_index))

    def _alarm_once(self, code: str, message: str, level: Level = "warning") -> None:
        if code not in self._raised_once:
            self._raised_once.add(code)
            self._alarm(code, message, level)
