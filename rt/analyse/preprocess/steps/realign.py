"""Undoes the head's movement since the reference."""

from functools import cached_property

import numpy as np

from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.preprocess.motion import MotionEstimator
from rt.core.arrays import Floats
from rt.core.geometry import Pose
from rt.study.config import PreprocessSettings


class Realign:
    """Estimates the rigid pose, and adds its transform to the frame."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._reference = context.reference
        self._grid = context.grid
        self._may_blur_less = not context.is_first_edition
        self._centre_mm = context.grid.centre_mm
        self._to_world = context.grid.affine
        self._to_voxels = np.linalg.inv(context.grid.affine)
        self._last_to_source: Floats = np.eye(4)

    @staticmethod
    def is_wanted(options: PreprocessSettings) -> bool:
        return options.motion

    @cached_property
    def _estimator(self) -> MotionEstimator:
        return MotionEstimator(self._reference, self._grid, self._may_blur_less)

    def apply(self, frame: Frame) -> bool:
        if frame.received is self._reference:
            frame.pose = Pose()
            frame.chores.append(lambda: self._estimator)
            return True
        frame.pose = self._estimator.update(frame.received) or self._by_slices(frame)
        if frame.pose is None:
            return False
        self._last_to_source = self._to_voxels @ frame.pose.matrix(self._centre_mm) @ self._to_world
        frame.transform(self._last_to_source)
        return True

    def _by_slices(self, frame: Frame) -> Pose | None:
        """A jump can tear a volume so that no one pose fits it, though each slice has its own."""
        if (estimator := self._context.slice_estimator) is None:
            return None
        to_source = estimator.middle_pose(frame.received, self._last_to_source)
        if to_source is None:
            return None
        return Pose.from_matrix(self._to_world @ to_source @ self._to_voxels, self._centre_mm)
