"""What each volume shows of the noise that all signals share, measured once for all of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt.analyse.feedback.blocks import BlockDesign
from rt.analyse.feedback.denoising import IN_BLOCKS, OF_PARCELS, Denoiser, Row
from rt.analyse.feedback.nuisance import Nuisance
from rt.analyse.feedback.parcels import Parcels
from rt.analyse.feedback.schedule import Schedule
from rt.analyse.feedback.signals import Sample
from rt.core.arrays import Array, Floats
from rt.core.geometry import MM_PER_UNIT
from rt.core.voxels import VoxelOrder

TISSUES = ("white", "csf")
_SDS_OF_MOTION = np.full(6, 0.3)  # on the parcels, for each mm
_FEWEST_PARCELS = 20  # to tell a jolt of the head from a change in one place
_CALM_STEP = 1.3  # in usual steps. In a still head, three parcels in four move by less.


@dataclass(frozen=True, eq=False)
class Noise:
    """`motion_mm` is (12,): the pose since the first volume, and its last step, as arcs in mm.

    brain: each parcel's change in its usual steps, and then each of the TISSUES' in percent.
    unrest: how many times the usual variance this volume's noise has. It is at least 1.
    """

    index: int
    motion_mm: Floats
    brain: Floats
    unrest: float


class NoiseSources:
    """Measures only the volumes that a signal asks about. `learn` follows each volume."""

    def __init__(
        self, order: VoxelOrder, voxel_mm: Floats, nuisance: Nuisance, schedule: Schedule
    ) -> None:
        self.nuisance = nuisance
        self._order = order
        self._voxel_mm = voxel_mm
        self._schedule = schedule
        self._designs: dict[tuple[str, ...], BlockDesign] = {}
        self._first_mm: Floats | None = None
        self._latest: Noise | None = None
        self._unlearnt: tuple[float, Noise] | None = None
        self._of_the_brain: Denoiser | None = None

    @cached_property
    def parcels(self) -> Parcels:
        """They are drawn on the first volume that is asked about."""
        return Parcels(self._order, self._voxel_mm, *self.nuisance.unsmoothed())

    def design(self, baseline: Sequence[str] = ()) -> BlockDesign:
        """The blocks of all conditions but these."""
        if (key := tuple(baseline)) not in self._designs:
            self._designs[key] = BlockDesign(self._schedule, key)
        return self._designs[key]

    def measure(self, sample: Sample) -> Noise:
        """The noise of the volume in hand."""
        if (last := self._latest) and last.index == sample.index:
            return last
        pose_mm = sample.motion * MM_PER_UNIT
        self._first_mm = pose_mm if self._first_mm is None else self._first_mm
        pose_mm = pose_mm - self._first_mm
        changes = self.parcels.changes(*self.nuisance.unsmoothed())
        step_mm, unrest = (pose_mm - last.motion_mm[:6] if last else pose_mm), 1.0
        if last and (size := len(changes)) >= _FEWEST_PARCELS:
            steps = np.abs(changes - last.brain[:size])
            steps.partition(rank := 3 * size // 4)
            unrest = max(float(steps[rank] / _CALM_STEP) ** 2, 1.0)
        brain = np.append(changes, [self.nuisance.mean_percent(name) for name in TISSUES])
        self._latest = Noise(sample.index, np.append(pose_mm, step_mm), brain, unrest)
        self._unlearnt = sample.time_s, self._latest
        return self._latest

    def jolt_percent(self, sample: Sample) -> float:
        """The SD of the noise that the volume in hand brings to a usual region."""
        return IN_BLOCKS.white * math.sqrt(self.measure(sample).unrest)

    def learn(self) -> None:
        """Once the volume's feedback has left, refine what the task does to the whole brain."""
        if self._unlearnt is None:
            return
        (time_s, noise), self._unlearnt = self._unlearnt, None
        model = self._of_the_brain or Denoiser(OF_PARCELS, _SDS_OF_MOTION, noise.brain)
        self._of_the_brain, design = model, self.design().row(noise.index)
        model.clean(Row(time_s, design, noise.motion_mm[:6], noise.unrest), noise.brain)
        model.learn()

    def task_patterns(self, at: Array) -> Floats:
        """What each condition so far does to these entries of `brain`, as (condition, entry)."""
        if self._of_the_brain is None:
            return np.zeros((0, len(at)))
        heights = self._of_the_brain.condition_heights[:, at]
        return heights[heights.any(axis=1)]
