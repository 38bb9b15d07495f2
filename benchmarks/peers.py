"""python-rtspm, called as pyOpenNFT calls it. It is GPL, so only the benchmarks use it."""

import numpy as np
import rtspm

_ONE_BASED = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])
_WRAP = np.zeros((3, 1))
_REALIGN = {"quality": 0.9, "fwhm": 5, "sep": 4, "interp": 4, "wrap": _WRAP, "lkp": np.arange(6)}
_RESLICE = {"interp": 4, "wrap": _WRAP, "mask": 1, "mean": 0, "which": 2}


class Rtspm:
    def __init__(self, reference, fwhm_mm=5.0):
        self._matrix = reference.affine @ _ONE_BASED
        self._images = [self._image(reference), None]
        self._kept = ([], [], [], [], [], [])
        self._count = 0
        self._fwhm_voxels = fwhm_mm / np.linalg.norm(reference.affine[:3, :3], axis=0)

    def realign(self, volume):
        """Returns the head's movement, world to world."""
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
