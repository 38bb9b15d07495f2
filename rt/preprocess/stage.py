"""The preprocessing of one run, set up from its reference volume."""

from dataclasses import dataclass

import numpy as np

from rt.arrays import Floats32
from rt.config import PreprocessSettings
from rt.geometry import Grid, Pose
from rt.preprocess.motion import MotionEstimator
from rt.preprocess.reslice import Reslicer
from rt.preprocess.smoothing import MaskedSmoother
from rt.preprocess.voxels import VoxelOrder

_SCALED_GLOBAL_MEAN = 100.0


@dataclass(frozen=True, eq=False)
class Preprocessed:
    """`aligned` is the whole volume before smoothing, valid until the next one is processed."""

    pose: Pose | None
    aligned: Floats32
    unsmoothed: Floats32
    values: Floats32
    global_signal: float
    gain: float


class Preprocessor:
    def __init__(
        self, settings: PreprocessSettings, reference: Floats32, grid: Grid, order: VoxelOrder
    ) -> None:
        self._settings = settings
        self._reference = reference
        self._grid = grid
        self._centre_mm = grid.centre_mm
        self._to_voxels = np.linalg.inv(grid.affine)
        self._motion = MotionEstimator(reference, grid) if settings.motion else None
        self._reslice = Reslicer(grid.shape)
        self._order = order
        fwhm_mm = settings.smooth_fwhm
        self._smooth = MaskedSmoother(order, grid.voxel_mm, fwhm_mm) if fwhm_mm else None

    def process(self, voxels: Floats32) -> Preprocessed | None:
        """None if the volume cannot be matched to the reference."""
        pose = None
        if self._motion and voxels is self._reference:
            pose = Pose()
        elif self._motion:
            pose = self._motion.update(voxels)
            if pose is None:
                return None
            movement = pose.matrix(self._centre_mm)
            voxels = self._reslice(voxels, self._to_voxels @ movement @ self._grid.affine)
        unsmoothed = self._order.gather(voxels)
        global_signal = float(unsmoothed.mean(dtype=np.float64))
        values = self._smooth(unsmoothed) if self._smooth else unsmoothed
        gain = 1.0
        if self._settings.scale_global:
            if global_signal <= 0:
                return None
            gain = _SCALED_GLOBAL_MEAN / global_signal
            values = values * np.float32(gain)
        return Preprocessed(pose, voxels, unsmoothed, values, global_signal, gain)
