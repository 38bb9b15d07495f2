"""A phantom whose head is neither the template's shape nor where the T1 found it."""

import functools

import nibabel as nib
import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from rt.acquire.formats.dicom.identity import PERSON_TAGS
from rt.analyse.registration.build import build_fit
from rt.study.userfiles.images import Image
from sim_scanner import Phantom

HEAD = {
    "head": 1,
    "shape": (52, 56, 40),
    "voxel_mm": 4.0,
    "position": (9, -12, 8, 0.12, -0.08, 0.1),
}
HAND_IN_MNI = "{centre_mm=[38, -22, 54], radius_mm=8, space='mni'}"


@functools.cache
def t1():
    volume = Phantom(**HEAD).t1()
    return Image("", volume.voxels, volume.affine)


@functools.cache
def scan():
    phantom = Phantom(70, **HEAD)
    return phantom, list(phantom.volumes())


@functools.cache
def fit():
    first = scan()[1][0]
    return build_fit(Image("", first.voxels, first.affine), t1(), None)


def centre_mm(voxels, affine):
    at = np.argwhere(voxels > 0)
    return nib.affines.apply_affine(affine, np.average(at, axis=0, weights=voxels[voxels > 0]))


def write_t1_series(folder, like, image, description="t1_mprage", **changes):
    """A file for each axial slice, in the session of the DICOM file `like`."""
    folder.mkdir(parents=True)
    uid, to_lps = generate_uid(), np.diag([-1, -1, 1, 1]) @ image.affine
    for k in range(image.voxels.shape[2]):
        file = pydicom.Dataset()
        file.file_meta = pydicom.dataset.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.SOPClassUID, file.SOPInstanceUID = MRImageStorage, generate_uid()
        for name in ("StudyInstanceUID", "StudyDate", "StudyTime", *PERSON_TAGS):
            setattr(file, name, changes.get(name, like.get(name, "")))
        file.Modality, file.ScanningSequence, file.ImageType = (
            "MR",
            "GR",
            ["ORIGINAL", "PRIMARY", "M"],
        )
        file.SeriesInstanceUID, file.SeriesNumber, file.SeriesDescription = uid, 2, description
        file.InstanceNumber, file.PixelSpacing, file.SliceThickness = k + 1, [1.5, 1.5], 1.5
        file.ImageOrientationPatient = (to_lps[:3, :2].T / 1.5).ravel().tolist()
        file.ImagePositionPatient = (to_lps @ [0, 0, k, 1])[:3].tolist()
        file.set_pixel_data(image.voxels[:, :, k].T.astype(np.uint16), "MONOCHROME2", 16)
        file.save_as(folder / f"{k}.dcm", enforce_file_format=True)
