"""3D images that the user supplies. They meet the EPI through their affine, never their shape."""

import re
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.brikhead import AFNIImage, AFNIImageError
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError

from rt.core.arrays import Array, Floats, Floats32
from rt.core.errors import SettingsError, describe
from rt.core.geometry import Grid
from rt.core.limits import MAX_VOLUME_VOXELS, MEBIBYTE
from rt.core.volume import is_usable_affine

REFERENCE_FILE = "reference.nii.gz"
# An embedded reference is a NIfTI file between two of these, in a header extension.
_MARK = b"rtfmri reference"
_MAX_HEADER_BYTES = 256 * MEBIBYTE  # it may hold a reference
_SPACE_CODES = {3: "Talairach", 4: "MNI"}
_UNREADABLE = (OSError, EOFError, ValueError, MemoryError, zlib.error)
_NOT_AN_IMAGE = (ImageFileError, HeaderDataError, WrapStructError, AFNIImageError)
_NO_SIDES = "does not say how it is oriented, so left and right are unknown."


class _Unoriented(SettingsError):
    """The cure depends on whether the image is a run's."""


@dataclass(frozen=True, eq=False)
class Image:
    """`reference` is the EPI volume of the earlier run in which the image was made, if known."""

    name: str
    voxels: Floats32
    affine: Floats
    reference: "Image | None" = None

    @property
    def grid(self) -> Grid:
        nx, ny, nz = self.voxels.shape
        return Grid((nx, ny, nz), self.affine)

    @cached_property
    def fingerprint(self) -> tuple[int, int]:
        return zlib.crc32(self.voxels.tobytes()), zlib.crc32(self.affine.astype("f4").tobytes())

    def to_bytes(self) -> bytes:
        """As a .nii file, which carries the reference with it."""
        image = nib.Nifti1Image(self.voxels.astype(np.float32), self.affine)
        image.set_qform(self.affine, code=1)
        image.set_sform(self.affine, code=1)
        image.header.set_xyzt_units("mm")
        if self.reference:
            content = _MARK + self.reference.to_bytes() + _MARK
            image.header.extensions.append(nib.nifti1.Nifti1Extension(0, content))
        return image.to_bytes()


def read_image(path: Path, takes_first: bool = False) -> Image:
    """A map, tissue or region that lies in a run folder gets that run's reference.

    An image of several volumes is refused, unless it `takes_first`.
    """
    try:
        opened = _opened(path)
        if takes_first and isinstance(opened, nib.Nifti1Pair) and opened.ndim == 4:
            is_small = np.prod(opened.shape[:3], dtype=float) <= MAX_VOLUME_VOXELS
            opened = opened.slicer[..., :1] if is_small else opened
        image = _checked(opened, path.name)
    except (*_UNREADABLE, *_NOT_AN_IMAGE) as error:
        raise SettingsError(
            f"Cannot read {path} as an image: {describe(error).rstrip('.')}."
        ) from error
    if (
        path.parent.name in ("maps", "anatomy", "regions")
        and (path.parent.parent / REFERENCE_FILE).is_file()
    ):
        return replace(image, reference=read_reference(path.parent.parent))
    return image


def stated_space(path: Path) -> str | None:
    """The standard space, "MNI" or "Talairach", that an image's header says it is in."""
    try:
        image: Any = _opened(path)
    except (*_UNREADABLE, *_NOT_AN_IMAGE):
        return None  # reading it will say why
    header, axes = image.header, np.abs(getattr(image, "affine", np.eye(4))[:3, :3])
    if (axes.sum(axis=0) > 1.001 * axes.max(axis=0)).any():
        return None  # a template's grid is never oblique, so the code is a leftover
    if isinstance(header, nib.Nifti1Header):
        return _SPACE_CODES.get(int(header["sform_code"] or header["qform_code"]))
    space = str(getattr(header, "info", {}).get("TEMPLATE_SPACE", "")).upper()
    if space.startswith("MNI"):
        return "MNI"
    return "Talairach" if space.startswith(("TLRC", "TT_")) else None


def _opened(path: Path) -> FileBasedImage:
    if not path.exists() and re.search(r"\+(orig|tlrc)\.?$", path.name):  # as AFNI names a data set
        path = path.with_name(f"{path.name.rstrip('.')}.HEAD")
    with ImageOpener(str(path)) as file:
        start = file.read(nib.Nifti1Header.sizeof_hdr)
    is_nifti = nib.Nifti1Header.may_contain_header(start)
    if is_nifti and nib.Nifti1Header(start, check=False)["vox_offset"] > _MAX_HEADER_BYTES:
        raise ValueError(f"its header is over the limit of {_MAX_HEADER_BYTES // MEBIBYTE} MiB")
    try:
        return nib.load(path)
    except KeyError as error:
        raise ValueError(f"its header lacks {error}") from None


def read_reference(path: Path) -> Image:
    """Of a run folder, or an EPI volume given as an image."""
    if path.is_dir() and not (path / REFERENCE_FILE).is_file():
        raise SettingsError(f"{path} is not the folder of an analysed run, such as out/run-01.")
    try:
        image = read_image(path / REFERENCE_FILE if path.is_dir() else path)
    except _Unoriented:
        if path.is_dir():
            raise unoriented_run(path) from None
        raise
    if not image.voxels.max() > max(image.voxels.min(), 0):
        raise SettingsError(f"{image.name} is blank, so nothing can be aligned to it.")
    return Image(path.name, image.voxels, image.affine)


def unoriented_run(folder: Path) -> SettingsError:
    """The error for a run that cannot be aligned to anything."""
    return SettingsError(f"{folder} {_NO_SIDES} Replay its scanner files with input.geometry set.")


def _checked(image: object, name: str, may_embed: bool = True) -> Image:
    if not isinstance(image, SpatialImage) or np.prod(image.shape[3:]) != 1:
        raise SettingsError(f"{name} is not a single 3D image.")
    if np.prod(image.shape, dtype=float) > MAX_VOLUME_VOXELS:
        raise SettingsError(f"{name} is over the limit of {MAX_VOLUME_VOXELS} voxels.")
    header = image.header
    is_oriented = isinstance(image, nib.MGHImage | AFNIImage) or (
        isinstance(header, nib.Nifti1Header) and (header["sform_code"] or header["qform_code"])
    )
    if not is_oriented or not is_usable_affine(image.affine):
        raise _Unoriented(f"{name} {_NO_SIDES} Save it as NIfTI with an sform or qform.")
    voxels: Array = image.get_fdata(dtype=np.float32).reshape((*image.shape, 1, 1)[:3])
    reference = None
    for extension in getattr(header, "extensions", ()) if may_embed else ():
        content = extension.get_content() if extension.get_code() == 0 else b""
        if content.startswith(_MARK):
            embedded = nib.Nifti1Image.from_bytes(content[len(_MARK) :])
            reference = _checked(embedded, f"the run that {name} was made from", may_embed=False)
    voxels = np.asfortranarray(np.where(np.isfinite(voxels), voxels, np.float32(0)))
    return Image(name, voxels, np.array(image.affine), reference)
