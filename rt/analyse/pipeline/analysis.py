"""A pipeline's working state: everything that a run sets up from its reference volume."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from rt.analyse.anatomy.nuisance import TissueSignals
from rt.analyse.anatomy.placement import Placement
from rt.analyse.anatomy.stage import AnatomyStage
from rt.analyse.feedback.noise import NoiseSources
from rt.analyse.feedback.nuisance import Nuisance
from rt.analyse.feedback.siting import Site
from rt.analyse.physio.stage import PhysioStage
from rt.analyse.pipeline.layout import Layout, OnResult
from rt.analyse.pipeline.mapper import Mapper
from rt.analyse.pipeline.places import Places
from rt.analyse.preprocess import screening
from rt.analyse.preprocess.confounds import MeasuredSignals
from rt.analyse.preprocess.distortion import fit_distortion
from rt.analyse.preprocess.echoes import EchoWeights, Images
from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.preprocess.jumps import JumpCensor
from rt.analyse.preprocess.slice_motion import why_unknown
from rt.analyse.preprocess.stage import Preprocessor
from rt.analyse.preprocess.steps.fit_t2_star import tell_if_unfitted
from rt.analyse.quality.change import Dvars, FramewiseDisplacement
from rt.analyse.quality.monitor import QualityMonitor
from rt.analyse.quality.stability import TemporalSnr
from rt.core.arrays import Booleans, Floats32
from rt.core.observation import Observation
from rt.core.result import Result, Status, Values
from rt.core.voxels import VoxelOrder
from rt.study.design.measured import confound_tissues


class Analysis:
    """All volumes are aligned to `received` (x, y, slice). `reference` is that, undistorted."""

    def __init__(
        self,
        layout: Layout,
        received: Floats32,
        anatomy: AnatomyStage,
        physio: PhysioStage,
        echoes: EchoWeights | None = None,
    ) -> None:
        study, grid, alarms, feedback = layout.study, layout.grid, layout.alarms, layout.feedback
        settings, tr_s = study.settings, layout.timing.tr_s
        self.layout = layout
        received = echoes.combined if echoes else received
        self.received, times_s = received, layout.timing.slice_times_s
        self.distortion, raised = fit_distortion(study, layout.first, received)
        alarms.pending.extend(replace(alarm, index=alarms.index) for alarm in raised)
        self.reference = reference = self.distortion.reference if self.distortion else received
        if settings.preprocess.within_volume and (reason := why_unknown(grid, times_s)):
            alarms.once("within_volume_off", f"Movement within volumes is not corrected: {reason}.")
        self._anatomy = anatomy
        least_match = settings.preprocess.least_match
        self._placement = Placement(reference, grid, study.reference, least_match, alarms)
        self._places = places = Places(study, grid, self._placement, alarms)
        self.order = order = VoxelOrder(places.mask(reference), layout.timing.model_times_s)
        # The design at the volume's start goes on record; the rest is for the groups of slices.
        self._offsets_s = np.concatenate([[0.0], order.group_times_s])
        context = Context(
            settings.preprocess,
            received,
            grid,
            order,
            times_s,
            self.distortion,
            settings.rules.is_first,
            not settings.rules.is_before(3),
            echoes=echoes,
            fits_t2_star=settings.needs_t2_star,
        )
        self._preprocessor = Preprocessor(context)
        self._jumps = JumpCensor(context, settings.model.censor_jump_mm, tr_s, alarms)
        self._displacement, self._dvars = FramewiseDisplacement(), Dvars()
        anatomy.place(grid, self._placement)
        self._nuisance = Nuisance(anatomy, physio, self._offsets_s, tr_s)
        self._models_physio = settings.physio.model and bool(physio.names)
        noise = NoiseSources(order, grid.voxel_mm, self._nuisance, feedback.schedule)
        self._site = Site(order, grid, layout.timing, self._placement, alarms, noise, settings)
        feedback.set_up(self._site)
        self.tissues = TissueSignals(confound_tissues(settings))
        if not anatomy.is_pending:
            self.tissues.release(anatomy.sound)
        regions = {name: places.weights(mask) for name, mask in study.signal_regions.items()}
        self._signals = MeasuredSignals(settings, regions)
        self._linked = places.linked(order)
        self._context, self.tsnr = context, TemporalSnr()
        self.mapper = Mapper(settings, places.aims(order, anatomy, tr_s), tr_s)

    @cached_property
    def _quality(self) -> QualityMonitor:
        """It is made late, so that the first volume's messages leave sooner."""
        layout = self.layout
        return QualityMonitor(
            layout.study.settings, self._context, layout.feedback.schedule, layout.alarms, self.tsnr
        )

    def look_ahead(self, index: int) -> None:
        """Work out what volume `index` will need of the design and of statistical tables."""
        self.layout.design.look_ahead(index, self._offsets_s)
        self.layout.feedback.schedule.responses(index)
        self.layout.feedback.schedule.blocks(index)
        self.mapper.look_ahead()

    def take_anatomy(self) -> None:
        """Start whatever was waiting for the anatomy, which has come in mid-run."""
        layout = self.layout
        self._anatomy.place(layout.grid, self._placement)
        layout.feedback.start_waiting(self._site)
        self._linked = self._places.linked(self.order)
        self.mapper.take(self._places.aims(self.order, self._anatomy, layout.timing.tr_s))
        for observation in self.tissues.release(self._anatomy.sound):
            self.mapper.take(observation)

    def analyse(
        self,
        index: int,
        voxels: Floats32,
        on_feedback: OnResult,
        on_fitted: OnResult,
        unsound: Booleans | None = None,
        echoes: Images | None = None,
    ) -> Result:
        """Take an (x, y, slice) volume through preprocessing, feedback, the model and quality.

        Feedback passes it over where its regions hold `unsound` (x, y, slice) voxels.
        """
        layout, alarms = self.layout, self.layout.alarms
        frame = self._preprocessor.process(voxels, echoes)
        if frame is None:
            message = f"Volume {index} cannot be matched to the reference, and is left out."
            alarms.add("motion_failed", f"{message} Has the head moved a long way?", "error")
            self._jumps.expect_spin_history(index)
            return layout.unmeasured(index, "censored", on_feedback)
        self._nuisance.move_to(index, frame)
        moved_mm = self._displacement.update(frame.pose) if frame.pose else None
        dvars, mean = self._dvars.update(frame.unsmoothed), frame.global_signal
        is_still = screening.is_still(layout.study.settings.model, moved_mm, dvars, mean, alarms)
        is_sound = self._jumps.is_sound(index, frame, moved_mm or 0.0, dvars)
        status: Status = "ok" if is_still and is_sound else "censored"
        doubted = None if unsound is None else self.order.gather(unsound)
        masked = (self.order, frame.values)
        result = Result(index, status, frame.pose, moved_mm, dvars, mean, masked=masked)
        tell_if_unfitted(self._context, frame, alarms)
        result = result.having(t2_star_ms=frame.t2_star_ms)
        result = self._fit(layout.with_feedback(result, on_feedback, doubted), frame)
        if on_fitted:
            on_fitted(result)
        for chore in frame.chores:
            chore()
        self._jumps.review(index, frame)
        quality = self._quality.update(
            result, frame.received, frame, self._jumps.explains_change(index)
        )
        layout.feedback.review(result, list(echoes.values()) if echoes else [voxels], self._site)
        poses = frame.slice_motion.poses(layout.grid) if frame.slice_motion else None
        linked = self._linked.items() if result.status == "ok" else ()
        means: Values = {name: float(frame.values[at].mean(dtype=float)) for name, at in linked}
        return result.having(
            quality=quality,
            carpet=self._quality.carpet(frame),
            slice_poses=poses,
            region_means=means,
            combined=frame.received if echoes else None,
        )

    def _fit(self, result: Result, frame: Frame) -> Result:
        design, tissues, index = self.layout.design, self.tissues, result.index
        measured = np.concatenate([self._signals.update(frame), tissues.measure(frame)])
        if self._models_physio:
            physio = self._nuisance.physio()
            measured = np.hstack([np.tile(measured, (len(physio), 1)), physio])
        row = design.row(index, self._offsets_s, measured)
        if np.isnan(row.values).any():
            result = result.having(status="censored")
            short = min(self.layout.study.supplied, key=lambda table: len(table.values))
            message = f"{short.file_name} ends before volume {index}: the rest are left out."
            self.layout.alarms.once("regressors_ended", message, "error")
        if result.status == "ok":
            by_slice = replace(row, values=row.values[1:])
            seen = Observation(index, by_slice, frame.values, design.contrasts, design.task_columns)
            if tissues.is_holding:
                tissues.hold(seen, frame)
            elif frame.received is self.received:  # the model has first to be set up
                frame.chores.append(partial(self.mapper.take, seen))
            else:
                self.mapper.take(seen)
            result = result.having(observation=seen)
        unknown = dict.fromkeys(tissues.columns if tissues.is_holding else (), np.nan)
        values = dict(zip(row.names, row.values[0].tolist(), strict=True))
        return result.having(design=values | unknown)
