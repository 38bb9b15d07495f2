"""Motion correction by each tool. `estimate` gives the head's movement, world to world."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import rtspm
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from rt.analyse.preprocess.motion import MotionEstimator
from rt.analyse.preprocess.reslice import reslice
from rt.core.compute import cores
from rt.core.geometry import Grid
from tests.support.images import save_run

_ONE_BASED = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])
_WRAP = np.zeros((3, 1))
_REALIGN = {"quality": 0.9, "fwhm": 5, "sep": 4, "interp": 4, "wrap": _WRAP, "lkp": np.arange(6)}
_RESLICE = {"interp": 4, "wrap": _WRAP, "mask": 1, "mean": 0, "which": 2}


class Rtfmri:
    n_threads = cores.N_THREADS

    def __init__(self, reference):
        self._grid = grid = Grid(reference.shape, reference.affine)
        self._estimator = MotionEstimator(reference.voxels, grid, may_blur_less=True)

    def estimate(self, volume):
        cores.N_THREADS = self.n_threads
        self._voxels = volume.voxels
        self._movement = self._estimator.update(volume.voxels).matrix(self._grid.centre_mm)
        return self._movement

    def reslice(self):
        affine = self._grid.affine
        aligned = reslice(self._voxels, np.linalg.solve(affine, self._movement @ affine))
        cores.N_THREADS = Rtfmri.n_threads
        return aligned


class RtfmriOnOneThread(Rtfmri):
    n_threads = 1


class Rtspm:
    """Called as pyOpenNFT calls it. It is GPL, so only the benchmarks use it."""

    def __init__(self, reference, fwhm_mm=5.0):
        self._matrix = reference.affine @ _ONE_BASED
        self._images = [self._image(reference), None]
        self._kept = ([], [], [], [], [], [])
        self._count = 0
        self._fwhm_voxels = fwhm_mm / np.linalg.norm(reference.affine[:3, :3], axis=0)

    def estimate(self, volume):
        self._count += 1
        self._images[1] = self._image(volume)
        self._images, *self._kept, _ = rtspm.spm_realign_rt(
            self._images, _REALIGN, self._count, 1, *self._kept
        )
        return self._matrix @ np.linalg.inv(self._images[1]["mat"])

    def reslice(self):
        return rtspm.spm_reslice_rt(self._images, _RESLICE)

    def smooth(self, voxels):
        return rtspm.spm_smooth(voxels, self._fwhm_voxels)

    def _image(self, volume):
        voxels = np.asfortranarray(volume.voxels, np.float64)
        return {"mat": self._matrix.copy(), "dim": np.array(volume.shape), "Vol": voxels}


class Itk:
    """Mean squares on a sample of voxels, from the last pose; trilinear reslicing."""

    def __init__(self, reference):
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
        self._voxel_mm = np.linalg.norm(reference.affine[:3, :3], axis=0)
        self._to_world = reference.affine / [*self._voxel_mm, 1]
        self._reference = self._image(reference)
        self._blurred = self._blur(self._reference)
        centre_mm = (np.array(reference.shape) - 1) / 2 * self._voxel_mm
        self._transform = sitk.Euler3DTransform(centre_mm.tolist())
        self._method = method = sitk.ImageRegistrationMethod()
        method.SetMetricAsMeanSquares()
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(min(12_000 / reference.voxels.size, 1), 1)
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricUseMovingImageGradientFilter(False)
        method.SetOptimizerAsRegularStepGradientDescent(0.2, 0.005, 50)
        method.SetOptimizerScales([2500] * 3 + [1] * 3)
        method.SetInitialTransform(self._transform, inPlace=True)

    def estimate(self, volume):
        self._moved = self._image(volume)
        self._method.Execute(self._blurred, self._blur(self._moved))
        movement = np.eye(4)
        movement[:3, :3] = np.reshape(self._transform.GetMatrix(), (3, 3))
        movement[:3, 3] = self._transform.TransformPoint((0, 0, 0))
        return self._to_world @ movement @ np.linalg.inv(self._to_world)

    def reslice(self):
        return sitk.GetArrayFromImage(sitk.Resample(self._moved, self._transform)).T

    def _image(self, volume):
        image = sitk.GetImageFromArray(volume.voxels.T)
        image.SetSpacing(self._voxel_mm.tolist())
        return image

    def _blur(self, image):
        return sitk.DiscreteGaussian(image, 4.0, maximumError=0.05)


def correct_with_niimath(volumes):
    """It takes whole runs only. Gives mean ms to estimate and to reslice, movements and voxels.

    The time that it takes to read and write the run is not counted.
    """
    with tempfile.TemporaryDirectory() as folder:
        save_run(Path(folder, "in.nii"), volumes)

        def ms_per_volume(*arguments):
            command = [Path(sys.executable).with_name("niimath"), "in.nii", "-gz", "0", *arguments]
            started_s = time.perf_counter()
            subprocess.check_call(command, cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"})
            return 1000 * (time.perf_counter() - started_s) / (len(volumes) - 1)

        # The stages are found by subtraction, so the jobs take turns and the best of each counts.
        jobs = (["copy.nii"], ["-moco", "-estimate", "motion.1D"], ["-moco", "out.nii"])
        best_ms = np.min([[ms_per_volume(*job) for job in jobs] for _ in range(3)], axis=0)
        estimate_ms, reslice_ms = np.diff(best_ms).tolist()
        movements = [_from_afni(row, volumes[0]) for row in np.loadtxt(Path(folder, "motion.1D"))]
        voxels = np.asarray(nib.load(Path(folder, "out.nii"), mmap=False).dataobj)
        return estimate_ms, reslice_ms, movements, np.moveaxis(voxels, 3, 0)


def _from_afni(row, volume):
    """The correction in degrees and mm, on the grid's own axes taken as left, posterior and up."""
    roll, pitch, yaw, up_mm, left_mm, back_mm = row
    correction = np.eye(4)
    correction[:3, :3] = Rotation.from_euler("zxy", [roll, pitch, yaw], degrees=True).as_matrix()
    correction[:3, 3] = left_mm, back_mm, up_mm
    grid = Grid(volume.shape, volume.affine)
    axes, signs = nib.io_orientation(grid.affine).T
    to_world = np.eye(4)
    to_world[:3, axes.astype(int)] = grid.affine[:3, :3] / grid.voxel_mm * signs
    to_world[:3, :2] *= -1
    to_world[:3, 3] = grid.centre_mm
    return to_world @ np.linalg.inv(correction) @ np.linalg.inv(to_world)
