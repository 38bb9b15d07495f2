"""Masks that the user supplies. They meet the EPI through their affine, never their shape."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage

from rt.arrays import Array, Floats, Floats32
from rt.errors import SettingsError, describe
from rt.geometry import Grid
from rt.limits import MAX_VOLUME_VOXELS
from rt.volume import is_usable_affine


@dataclass(frozen=True, eq=False)
class Region:
    file_name: str
    voxels: Floats32
    affine: Floats

    def weights_on(self, grid: Grid) -> Floats:
        """The region's weights on another grid. A binary mask stays binary."""
        inside = grid.resample(self.voxels > 0, self.affine)
        total = grid.resample(self.voxels, self.affine)
        weights = np.divide(total, inside, out=np.zeros_like(total), where=inside >= 0.5)
        if not weights.any():
            raise SettingsError(
                f"{self.file_name} covers no voxel of the scan. It must be in the scanner's space."
            )
        return weights


def read_region(path: Path) -> Region:
    try:
        image = nib.load(path)
        if not isinstance(image, SpatialImage) or np.prod(image.shape[3:]) != 1:
            raise SettingsError(f"{path.name} is not a single 3D image.")
        if np.prod(image.shape, dtype=float) > MAX_VOLUME_VOXELS:
            raise SettingsError(f"{path.name} is over the limit of {MAX_VOLUME_VOXELS} voxels.")
        voxels: Array = image.get_fdata(dtype=np.float32).reshape((*image.shape, 1, 1)[:3])
    except (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError) as error:
        raise SettingsError(f"Cannot read {path} as an image: {describe(error)}") from error
    header = image.header
    is_oriented = isinstance(image, nib.MGHImage) or (
        isinstance(header, nib.Nifti1Header) and (header["sform_code"] or header["qform_code"])
    )
    if not is_oriented or not is_usable_affine(image.affine):
        raise SettingsError(
            f"{path.name} does not say how it is oriented, so left and right are unknown. "
            "Save it as NIfTI with an sform or qform."
        )
    voxels = np.where(np.isfinite(voxels) & (voxels > 0), voxels, np.float32(0))
    if not voxels.any():
        raise SettingsError(f"{path.name} is empty: no voxel is above zero.")
    return Region(path.name, voxels, image.affine)
