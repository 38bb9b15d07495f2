"""Volume in, Result out.

Live runs, replays and resumed runs all pass through here. The output depends on the study and on
the volumes and events so far, and on nothing else: there is no clock, file or socket. Only a user's
plugin has a time limit.
"""

from dataclasses import replace

import numpy as np

from rt.analyse.anatomy.stage import AnatomyStage
from rt.analyse.checks import check_run
from rt.analyse.inference.goal import Advice
from rt.analyse.models.maps import Maps
from rt.analyse.physio.stage import PhysioStage
from rt.analyse.pipeline.analysis import Analysis
from rt.analyse.pipeline.layout import Layout, OnResult, Waiting
from rt.analyse.pipeline.mapper import Mapper
from rt.analyse.pipeline.opening import Opening
from rt.analyse.pipeline.redo import redo
from rt.analyse.preprocess import screening
from rt.analyse.preprocess.distortion import Distortion
from rt.analyse.preprocess.echoes import EchoStage, Images
from rt.core.alarm import Alarm, AlarmLog
from rt.core.arrays import Booleans, Floats, Floats32
from rt.core.geometry import Grid
from rt.core.result import QUALITY_COLUMNS, Result, Status
from rt.core.volume import Volume
from rt.study.anatomy.fit import Fit
from rt.study.config import Settings
from rt.study.design.events import Event
from rt.study.design.matrix import Design
from rt.study.design.timing import Timing
from rt.study.study import Study, load_study


class Pipeline:
    """The analysis of one run. Give it volumes in rising order; skipped indices count as lost.

    It is Waiting until the first volume gives it a Layout, and the reference makes that an
    Analysis. A property is None, or empty, until the state that knows it.
    """

    def __init__(self, study: Study | Settings | None = None) -> None:
        self.study = study if isinstance(study, Study) else load_study(study or Settings())
        self._alarms = AlarmLog()
        self.anatomy = AnatomyStage(self.study, self._alarms)
        self.physio = PhysioStage(self.study, self._alarms)
        self._state: Waiting | Layout | Analysis = Waiting()
        self._opening = Opening(self.study.settings)
        self._echoes = EchoStage(self._alarms)
        self._has_stepped = False
        self._waiting_events = sorted(self.study.late_events, key=lambda e: e.known_from or 0)

    @property
    def next_index(self) -> int:
        """The index of the volume that is expected next."""
        return self._alarms.index

    @property
    def layout(self) -> Layout | None:
        """What the first volume has settled, as it stands now."""
        state = self._state.layout if isinstance(self._state, Analysis) else self._state
        return state if isinstance(state, Layout) else None

    @property
    def is_opening(self) -> bool:
        """Whether a later result may still bring `revised` ones for the volumes so far."""
        return self._opening.is_open

    @property
    def grid(self) -> Grid | None:
        """The run's shape and affine."""
        return layout.grid if (layout := self.layout) else None

    @property
    def timing(self) -> Timing | None:
        """The run's TR and slice times, in seconds."""
        return layout.timing if (layout := self.layout) else None

    @property
    def design(self) -> Design | None:
        """The run's events, regressors and contrasts."""
        return layout.design if (layout := self.layout) else None

    @property
    def target_minutes(self) -> float | None:
        """How many minutes of usable data the run aims for."""
        return layout.usable.target_minutes if (layout := self.layout) else None

    @property
    def reference(self) -> Floats32 | None:
        """The (x, y, slice) volume to which the others are aligned."""
        return self._state.reference if isinstance(self._state, Analysis) else None

    @property
    def distorted(self) -> Floats32 | None:
        """The (x, y, slice) reference as it was received, if its distortion is corrected."""
        state = self._state
        return state.received if isinstance(state, Analysis) and state.distortion else None

    @property
    def distortion(self) -> Distortion | None:
        """The field as it lies in this run, if distortion is corrected."""
        return self._state.distortion if isinstance(self._state, Analysis) else None

    @property
    def mask(self) -> Booleans | None:
        """The (x, y, slice) voxels that are analysed."""
        return self._state.order.mask if isinstance(self._state, Analysis) else None

    @property
    def feedback_regions(self) -> dict[str, Floats]:
        """Each signal's (x, y, slice) regions in this run, with 1 as each one's greatest weight."""
        if not isinstance(state := self._state, Analysis):
            return {}
        return {
            name: state.order.scatter(np.max([w / w.max() for w in weights], axis=0))
            for name, weights in state.layout.feedback.region_weights.items()
            if weights
        }

    @property
    def regions(self) -> dict[str, Floats]:
        """As `feedback_regions`, with decoders' voxels and the regions of inference."""
        regions = self.feedback_regions
        if (mapper := self.mapper) and (layout := self.layout):
            scope = mapper.scope
            for name, weights in list(layout.feedback.supports.items()):
                regions.setdefault(name, scope.order.scatter(weights / weights.max()))
            others = {"search region": scope.within, **scope.regions, "goal": mapper.goal_region}
            for name, inside in others.items():
                if inside is not None:
                    regions[name + " (inference)" * (name in regions)] = 1.0 * scope.order.scatter(
                        inside
                    )
        return regions

    @property
    def patterns(self) -> dict[str, Floats]:
        """Each trained decoder's (x, y, slice) pattern in this run, in percent."""
        if not isinstance(state := self._state, Analysis):
            return {}
        placed = list(state.layout.feedback.patterns.items())
        return {name: state.order.scatter(values()) for name, values in placed}

    @property
    def rho(self) -> Floats | None:
        """The (x, y, slice) AR(1) coefficients of the last maps."""
        state = self._state
        return state.order.scatter(state.mapper.rho) if isinstance(state, Analysis) else None

    @property
    def tsnr(self) -> Floats | None:
        """The (x, y, slice) temporal signal-to-noise ratio, from the fifth analysed volume on."""
        if not isinstance(state := self._state, Analysis):
            return None
        values = state.tsnr.values()
        return None if values is None else state.order.scatter(values)

    @property
    def advice(self) -> Advice | None:
        """How the study's goal stands, if it has one."""
        return self.mapper.advice if self.mapper else None

    @property
    def late_design_values(self) -> dict[int, dict[str, float]]:
        """The tissue signals, by index, that were measured only once the anatomy had come."""
        return self._state.tissues.late_values if isinstance(self._state, Analysis) else {}

    @property
    def mapper(self) -> Mapper | None:
        """What turns the model into maps."""
        return self._state.mapper if isinstance(self._state, Analysis) else None

    def begin(self, first: Volume) -> Layout:
        """Settle geometry, timing and design. `step` does this if it has not been done."""
        settings = self.study.settings
        timing = Timing(settings, first, self._alarms.pending.append)
        self._state = Layout(self.study, first, timing, settings.input.discard, self._alarms)
        return self._state

    def add_event(self, event: Event) -> Event:
        """Add an event during the run. It enters the design from the next volume on."""
        if layout := self.layout:
            return layout.add_event(event, self.next_index)
        event = replace(event, known_from=0)
        self._waiting_events.insert(sum(not e.known_from for e in self._waiting_events), event)
        return event

    def add_anatomy(self, outcome: Fit | str) -> list[Alarm]:
        """Take a fit, or why there is none, from the next volume on. Returns its alarms."""
        n_before = len(self._alarms.pending)
        self.anatomy.receive(outcome)
        if isinstance(self._state, Analysis):
            self._state.take_anatomy()
        raised, self._alarms.pending[n_before:] = self._alarms.pending[n_before:], []
        return raised

    def admit_anatomy(self, is_final: bool = False) -> list[Alarm]:
        """Add the study's own fit, if it had come by now."""
        is_due = is_final or self.study.fit_from_volume <= self.next_index
        fit = self.study.fit
        return self.add_anatomy(fit) if fit and self.anatomy.is_pending and is_due else []

    def admit_events(self) -> None:
        """Add what a recorded run had been given by now. `step` and `skip` call this."""
        self._alarms.pending.extend(self.admit_anatomy())
        waiting = self._waiting_events
        while self.design and waiting and (waiting[0].known_from or 0) <= self.next_index:
            self.add_event(waiting.pop(0))

    def step(
        self, volume: Volume, on_feedback: OnResult = None, on_fitted: OnResult = None
    ) -> Result:
        """`on_feedback` gets the result so far as soon as it has its feedback, ahead of the GLM.

        For a volume that is analysed, `on_fitted` gets it after the GLM, ahead of its quality.
        """
        if volume.index < self.next_index:
            raise ValueError(f"volume {volume.index} came after volume {self.next_index - 1}")
        is_first, layout = not self._has_stepped, self.layout or self.begin(volume)
        while self.next_index < volume.index:
            self._alarms.pending.extend(self.skip().alarms)
        self.admit_events()
        samples = self.physio.take(volume, layout.timing.tr_s, layout.n_volumes)
        self._has_stepped, result = True, self._step(layout, volume, on_feedback, on_fitted)
        if of_the_body := self.physio.conclude():
            result = result.having(physio=samples, quality=result.quality | of_the_body)
        if is_first:  # after its feedback has left
            self._alarms.pending.extend(check_run(layout.study, layout.timing.tr_s, volume))
        return self._conclude(result)

    def look_ahead(self) -> None:
        """While no volume is waiting, do some of the next one's work. It changes no result."""
        if isinstance(self._state, Analysis):
            self._state.look_ahead(self.next_index)

    def skip(self, is_lost: bool = True) -> Result:
        """Pass over the next index, whose volume was lost or is not to be analysed."""
        self.admit_events()
        return self._without_data("missing" if is_lost else "censored")

    def maps(self) -> dict[str, Maps]:
        """Each contrast's maps as of the last volume. One that is not estimable is absent."""
        return self.mapper.maps() if self.mapper else {}

    def _step(
        self, layout: Layout, volume: Volume, on_feedback: OnResult, on_fitted: OnResult
    ) -> Result:
        index, opening, timing = volume.index, self._opening, layout.timing
        echoes = self._echoes
        if not screening.is_on_the_grid(volume, layout.grid, self._alarms):
            return layout.unmeasured(index, "missing", on_feedback)
        must_redo = index != layout.first.index and timing.confirm(volume)
        must_redo |= timing.follow(volume, is_too_late=not opening.is_open)
        is_kept = index >= self.study.settings.input.discard
        voxels, unsound, images = self._screened(volume) if is_kept else (None, None, None)
        if voxels is not None and opening.is_open:
            voxels = voxels.copy(order="F")  # it is kept, and the caller may use its array again
            before = opening.start if opening.volumes else None
            start = opening.add(index, voxels, layout.grid, timing.slice_times_s)
            must_redo |= start != (before or start)
            must_redo |= echoes.weigh(opening.volumes, opening.sound) and before is not None
            images = echoes.early(index)
        revised: tuple[Result, ...] = ()
        if must_redo and opening.is_open:
            self._state, results = redo(layout, opening, self.anatomy, self.physio, echoes)
            layout = self.layout or layout
            revised = tuple(map(self._with_quality, results))
        if voxels is None:
            result = layout.unmeasured(index, "censored" if is_kept else "discarded", on_feedback)
        else:
            if not isinstance(self._state, Analysis):
                self._state = Analysis(layout, voxels, self.anatomy, self.physio, echoes.weights)
            result = self._state.analyse(index, voxels, on_feedback, on_fitted, unsound, images)
        if volume.echoes and result.combined is None and (echoes.weights or opening.is_open):
            result = result.having(combined=echoes.unaligned(volume))
        return result.having(revised=revised) if revised else result

    def _screened(self, volume: Volume) -> tuple[Floats32 | None, Booleans | None, Images | None]:
        """The voxels if they are usable, those that were filled in, and any echoes to combine."""
        opening = self._opening
        if echoes := self._echoes.take(volume, bool(opening.volumes), opening.is_open):
            images = echoes.images
            voxels = images.get(self._echoes.lead, images[min(images)]) if images else None
            return voxels, echoes.unsound, images if self._echoes.weights else None
        voxels = screening.usable_voxels(volume, self._alarms)
        if voxels is None or voxels is volume.voxels:
            return voxels, None, None
        return *self._filled_in(volume, voxels), None

    def _filled_in(self, volume: Volume, zeroed: Floats32) -> tuple[Floats32, Booleans | None]:
        """The reference's values where there are no numbers, and where that is.

        Zeros there would pass for movement, and be smoothed into the regions beside them.
        """
        if not isinstance(self._state, Analysis) or self.study.settings.rules.is_first:
            return zeroed, None
        reference = self._state.received
        unsound = (zeroed != volume.voxels) & (reference != 0)
        return np.asfortranarray(np.where(unsound, reference, zeroed)), unsound

    def _without_data(self, status: Status) -> Result:
        return self._conclude((self.layout or Waiting()).unmeasured(self.next_index, status, None))

    def _with_quality(self, result: Result) -> Result:
        quality = dict.fromkeys(QUALITY_COLUMNS) | result.quality | {"index": result.index}
        return result.having(quality=quality | (self.layout or Waiting()).usable_row(result))

    def _conclude(self, result: Result) -> Result:
        result, opening = self._with_quality(result), self._opening
        if opening.is_open and opening.note(
            result.having(alarms=tuple(self._alarms.pending), revised=())
        ):
            self._alarms.pending.extend(opening.close(result.index))
        self._alarms.index = result.index + 1
        alarms = tuple(self._alarms.pending)
        self._alarms.pending.clear()
        return result.having(alarms=alarms)
