"""A volume on its way through the preprocessing steps, and what a step is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from rt.analyse.preprocess.distortion import Distortion
from rt.analyse.preprocess.echoes import EchoWeights, Images
from rt.analyse.preprocess.reslice import reslice
from rt.analyse.preprocess.slice_motion import SliceMotion, SliceMotionEstimator, why_unknown
from rt.analyse.preprocess.slice_reslice import SliceReslicer
from rt.analyse.preprocess.unwarp import Unwarper
from rt.core.arrays import Floats, Floats32
from rt.core.geometry import Grid, Pose
from rt.core.voxels import VoxelOrder
from rt.study.config import PreprocessSettings


@dataclass(frozen=True, eq=False)
class Context:
    """All that a step is made from. `reference` is (x, y, slice), as received on `grid`."""

    options: PreprocessSettings
    reference: Floats32
    grid: Grid
    order: VoxelOrder
    slice_times_s: tuple[float, ...] | None = None
    distortion: Distortion | None = None
    is_first_edition: bool = False
    follows_jumps: bool = True
    echoes: EchoWeights | None = field(default=None, kw_only=True)
    fits_t2_star: bool = field(default=False, kw_only=True)

    @cached_property
    def slice_estimator(self) -> SliceMotionEstimator | None:
        """The run's one estimator of movement within volumes, unless that cannot be told."""
        times_s = self.slice_times_s
        if times_s is None or why_unknown(self.grid, times_s):
            return None
        return SliceMotionEstimator(self.reference, self.grid, times_s, self.follows_jumps)

    def slice_motion(self, frame: "Frame") -> SliceMotion | None:
        """The movement within a realigned frame. Whoever first needs it pays for finding it."""
        if not frame.found_slices and frame.to_received is not None and self.slice_estimator:
            frame.found_slices = self.slice_estimator.update(frame.received, frame.to_received)
        return frame.found_slices


class Frame:
    """The steps fill this in, each in its turn.

    `received` is the (x, y, slice) volume as it came. `unsmoothed` and `values` are
    (analysed voxels,); the model takes `values`, which have been multiplied by `gain`.
    `chores` are done once the volume's messages have left.
    """

    def __init__(self, received: Floats32, echoes: Images | None = None) -> None:
        self.received = received
        self.echoes = echoes  # of a multi-echo volume, whose combination becomes `received`
        self.pose: Pose | None = None
        self.unsmoothed = self.values = np.zeros(0, np.float32)
        self.global_signal = 0.0
        self.gain = 1.0
        self.t2_star_ms: Floats32 | None = None  # (analysed voxels,)
        self.chores: list[Callable[[], object]] = []
        self.to_received: Floats | None = None
        self.found_slices: SliceMotion | None = None
        self._by_slice: tuple[SliceMotion, SliceReslicer] | None = None
        self._unwarp: Unwarper | None = None
        self._aligned: Floats32 | None = None

    def transform(self, to_source: Floats) -> None:
        """Let voxel v show what lies at `to_source @ v` now. The matrix is (4, 4), in voxels.

        Nothing is resampled yet: each interpolation would blur, so transforms are composed.
        """
        self._check_unread()
        earlier = self.to_received
        self.to_received = to_source if earlier is None else earlier @ to_source

    def move_slices(self, motion: SliceMotion, by_slice: SliceReslicer) -> None:
        """Let each slice have its own version of the transforms so far."""
        self._check_unread()
        self._by_slice = motion, by_slice

    def displace(self, unwarp: Unwarper) -> None:
        """Let the field's shifts join the transforms."""
        self._check_unread()
        self._unwarp = unwarp

    @property
    def slice_motion(self) -> SliceMotion | None:
        """Each slice's own transform, if a step has found them."""
        return self._by_slice[0] if self._by_slice else None

    @property
    def aligned(self) -> Floats32:
        """The (x, y, slice) volume after every transform. The next frame's may overwrite it."""
        if self._aligned is None:
            self._aligned = self._resampled(self.received, self._by_slice)
        return self._aligned

    def moved(self, voxels: Floats32) -> Floats32:
        """Another (x, y, slice) image of this volume, after the transforms of the whole volume."""
        self._check_unread()  # it would overwrite the aligned volume
        return self._resampled(voxels, None)

    def _resampled(
        self, voxels: Floats32, slices: tuple[SliceMotion, SliceReslicer] | None
    ) -> Floats32:
        matrix = self.to_received
        undone: Floats = np.eye(4)
        if self._unwarp:
            voxels, undone = self._unwarp(voxels, undone if matrix is None else matrix)
        if matrix is None:
            return voxels
        if slices:
            motion, by_slice = slices
            return by_slice(voxels, undone @ motion.to_source, undone @ matrix)
        return reslice(voxels, undone @ matrix if self._unwarp else matrix)

    def _check_unread(self) -> None:
        if self._aligned is not None:
            raise RuntimeError("a spatial step must come before any that reads the aligned volume")


class Step(Protocol):
    """One stage of preprocessing, with its state for one run."""

    def __init__(self, context: Context) -> None: ...

    @staticmethod
    def is_wanted(options: PreprocessSettings) -> bool:
        """Whether the settings ask for this step."""

    def apply(self, frame: Frame) -> bool:
        """Work on the frame. False means that the volume cannot be used."""
