"""Chooses the model and the regressors with which a signal's series are cleaned."""

from collections import deque
from dataclasses import replace
from typing import Literal

import numpy as np

from rt.analyse.feedback.denoising import (
    AT_ANY_TIME,
    IN_BLOCKS,
    OF_VOXELS,
    Denoised,
    Denoiser,
    Row,
)
from rt.analyse.feedback.noise import TISSUES, NoiseSources
from rt.analyse.feedback.signals import Sample
from rt.core.arrays import Array, Floats
from rt.core.voxels import VoxelOrder
from rt.study.config import FeedbackSettings

# What is wanted of the series: a region's response, regions' own fluctuations, or a pattern.
Purpose = Literal["response", "fluctuations", "pattern"]

# Prior SDs of effects, in percent for a unit of each regressor.
_SDS_OF_MOTION = np.repeat([1.4, 0.8], 6)
_SDS_OF_TISSUES = np.array([0.5, 0.2])
_SD_OF_ALL_PARCELS = 0.4  # shared out among them, but a few or far ones do not get it all
_SD_OF_A_BODYS_SIGNAL = 0.2
_SDS_OF_THE_BODY = {"breathing_volume": 1.0, "breathing_volume_early": 1.0}
# Where any slow activity is allowed, effects must be allowed more too, or none would be learnt.
_GAIN_AT_ANY_TIME = 3.0
_VOLUMES_HELD = 64  # from before the first event that is reported


class Cleaner:
    """`regions` are the (analysed voxels,) weights of what is cleaned.

    Parcels serve only a response to known blocks. Otherwise nothing tells a network's activity from
    noise, and they would remove the very thing that is wanted.
    """

    def __init__(
        self,
        settings: FeedbackSettings,
        purpose: Purpose,
        regions: list[Floats],
        order: VoxelOrder,
        sources: NoiseSources,
    ) -> None:
        self._purpose = purpose
        self._regions = regions
        self._sources = sources
        self._design = sources.design(settings.baseline)
        # What a guard has taken out would partly be put back if it were fitted again.
        self._physio_names = [] if "physio" in settings.regress else sources.nuisance.physio_names
        # Pulse and breath differ between groups of slices, so each region has its own blend.
        self._group_weights = np.add.reduceat(np.array(regions), order.bounds[:-1], axis=1)
        self._model: Denoiser | None = None
        self._from_the_brain: Array = np.zeros(0, int)
        self._before_the_task: deque[tuple[Row, Floats, Floats]] = deque(maxlen=_VOLUMES_HELD)
        self.is_task_known = settings.delivery != "continuous"  # the others need events anyway

    def update(self, sample: Sample, values: Floats) -> Denoised:
        """The (series,) values' distance from baseline."""
        noise, design = self._sources.measure(sample), self._design.row(sample.index)
        own = noise.motion_mm
        if self._physio_names:
            own = np.append(own, self._group_weights @ self._sources.nuisance.physio()[1:])
        row = Row(sample.time_s, design, own, noise.unrest)
        if self._model is None or (design.is_task_known and not self.is_task_known):
            self.is_task_known |= design.is_task_known
            self._model = self._started(values)
        if not self.is_task_known and self._purpose != "fluctuations":
            self._before_the_task.append((row, noise.brain, values))
        return self._model.clean(self._with(row, noise.brain), values)

    def pass_over(self, has_stepped: bool) -> None:
        """Learn nothing from the volume in hand. If the level `has_stepped`, find it anew."""
        if self._model:
            self._model.pass_over(has_stepped)

    def learn(self) -> None:
        """Do what the next volume will need, once this one's feedback has left."""
        if self._model:
            self._model.learn(self._sources.task_patterns(self._from_the_brain))

    def _with(self, row: Row, brain: Floats) -> Row:
        return replace(row, regressors=np.append(row.regressors, brain[self._from_the_brain]))

    def _started(self, values: Floats) -> Denoiser:
        """A new model. If the task has only now been reported, it goes over the last volumes."""
        if self._model and self._purpose == "fluctuations":
            return self._model
        parcels, names = self._sources.parcels, self._physio_names
        priors = AT_ANY_TIME
        closeness: Floats = np.zeros(0)
        if self.is_task_known and self._purpose == "response":
            priors, closeness = IN_BLOCKS, parcels.closeness(self._regions)
        elif self.is_task_known and self._purpose == "pattern":
            priors = OF_VOXELS
        away = np.flatnonzero(closeness)
        self._from_the_brain = np.append(away, parcels.size + np.arange(len(TISSUES)))
        of_the_body = [_SDS_OF_THE_BODY.get(name, _SD_OF_A_BODYS_SIGNAL) for name in names]
        of_parcels = (
            _SD_OF_ALL_PARCELS * closeness[away] / max(float(np.linalg.norm(closeness)), 2.0)
        )
        of_its_own = np.append(_SDS_OF_MOTION, of_the_body * len(self._regions))
        of_its_own *= _GAIN_AT_ANY_TIME if priors is AT_ANY_TIME else 1
        sds = np.concatenate([of_its_own, of_parcels, _SDS_OF_TISSUES])
        held = self._before_the_task
        model = Denoiser(priors, sds, held[0][2] if held else values)
        while held:
            row, brain, earlier = held.popleft()
            model.clean(self._with(row, brain), earlier)
        return model
