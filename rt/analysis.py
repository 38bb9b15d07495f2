"""Everything that a run sets up from its reference volume."""

import numpy as np

from rt.alarm import AlarmLog
from rt.arrays import Booleans, Floats, Floats32
from rt.design.signals import MeasuredSignals
from rt.errors import SettingsError
from rt.feedback.siting import Site
from rt.feedback.stage import FeedbackStage
from rt.geometry import Grid
from rt.inference.goal import Goal
from rt.inference.scope import Scope
from rt.mapper import Mapper
from rt.preprocess.brain_mask import brain_mask
from rt.preprocess.placement import NotAligned, Placement
from rt.preprocess.stage import Preprocessor
from rt.preprocess.voxels import VoxelOrder
from rt.quality.change import Dvars, FramewiseDisplacement
from rt.quality.monitor import QualityMonitor
from rt.regions import Mask, Region
from rt.study import Study
from rt.timing import Timing


class Analysis:
    def __init__(
        self,
        study: Study,
        reference: Floats32,
        grid: Grid,
        timing: Timing,
        feedback: FeedbackStage,
        alarms: AlarmLog,
    ) -> None:
        settings, tr_s = study.settings, timing.tr_s
        self.reference = reference
        self._study = study
        self._grid = grid
        self._alarms = alarms
        self._placement = Placement(reference, grid, study.reference, alarms)
        self.order = order = VoxelOrder(self._mask(), timing.model_times_s)
        self.preprocessor = Preprocessor(settings.preprocess, reference, grid, order)
        self.displacement, self.dvars = FramewiseDisplacement(), Dvars()
        feedback.set_up(Site(order, grid, tr_s, self._placement, alarms))
        regions = {name: self._placed(mask) for name, mask in study.signal_regions.items()}
        self.signals = MeasuredSignals(settings, regions)
        self.quality = QualityMonitor(
            settings.quality, reference, grid, order, feedback.schedule, alarms
        )
        scope = self._scope()
        self.mapper = Mapper(settings, scope, tr_s, self._goal(scope, tr_s))

    def _mask(self) -> Booleans:
        if self._study.mask:
            weights = self._placed(self._study.mask.binary())
            return weights >= 0.5 * weights.max()
        if self._study.settings.preprocess.mask != "none":
            if (mask := brain_mask(self.reference)).any():
                return mask
            message = "No brain was found in the reference, so every voxel is used."
            self._alarms.add("no_brain", message)
        return np.ones(self._grid.shape, bool)

    def _placed(self, mask: Mask) -> Floats:
        movement = None
        try:
            movement = self._placement.movement(mask.reference)
        except NotAligned as problem:
            self._alarms.add("not_aligned", f"{mask.name} is not moved: {problem}.", "error")
        return weights_in_view(mask, self._grid, movement)

    def _scope(self) -> Scope:
        study = self._study
        within = self._inside(study.search_region, "the whole brain is searched")
        regions = {
            name: inside
            for name, region in study.reported_regions.items()
            if (inside := self._inside(region, f'"{name}" is not reported')) is not None
        }
        return Scope(self.order, self._grid, within, regions)

    def _goal(self, scope: Scope, tr_s: float) -> Goal | None:
        settings, region = self._study.settings, self._study.goal_region
        inside = self._inside(region, "there will be no stopping advice")
        if settings.goal is None or (region and inside is None):
            return None
        if inside is None:
            inside = scope.limited(np.ones(self.order.size, bool))
        if (settings.goal.voxels or 0) > inside.sum():
            message = (
                f"The goal of {settings.goal.voxels} voxels cannot be met: only {inside.sum()}"
            )
            self._alarms.add("goal_impossible", f"{message} are searched.", "error")
        return Goal(settings.goal, settings.inference, inside, tr_s)

    def _inside(self, region: Region | None, otherwise: str) -> Booleans | None:
        if region is None:
            return None
        try:
            movement = self._placement.movement(region.reference)
        except NotAligned as problem:
            self._alarms.add("not_aligned", f"For {region.name}, {problem}: {otherwise}.", "error")
            return None
        whole = region.binary() if isinstance(region, Mask) else region
        weights = self.order.gather(whole.weights_on(self._grid, movement))
        if not weights.any():
            message = f"No analysed voxel is in {region.name}: {otherwise}."
            self._alarms.add("region_out_of_view", message, "error")
            return None
        return weights >= 0.5 * weights.max()


def weights_in_view(mask: Mask, grid: Grid, movement: Floats | None = None) -> Floats:
    if not (weights := mask.weights_on(grid, movement)).any():
        raise SettingsError(
            f"{mask.name} covers no voxel of the scan. It must be in the scanner's space."
        )
    return weights
