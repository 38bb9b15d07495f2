"""What the writers share: the series being exported, slice geometry and integer pixels."""

import io
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from rt.core.arrays import Array, Floats
from rt.core.errors import SettingsError
from rt.core.volume import Volume

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_LARGEST_STORED = 32_767
# This names the messages that a stream begins with. Only the first volume's are sent.
OPENING = "opening"


class File(NamedTuple):
    name: str
    content: bytes


@dataclass(frozen=True)
class Export:
    series_number: int
    n_volumes: int
    tr_s: float
    series_uid: str = field(default_factory=uid.generate_uid)
    study_uid: str = field(default_factory=uid.generate_uid)
    started: datetime = field(default_factory=datetime.now)

    def time_of(self, index: int, offset_s: float = 0.0) -> datetime:
        return self.started + timedelta(seconds=index * self.tr_s + offset_s)


@dataclass(frozen=True, eq=False)
class Stack:
    """A volume as scanners hold it, with slices running toward left, back or head.

    pixels: (slice, row, column) integers. affine: (column, row, slice) to LPS mm.
    """

    pixels: Array
    slope: float
    intercept: float
    affine: Floats
    times_s: Floats | None

    @classmethod
    def of(cls, volume: Volume) -> "Stack":
        affine, values = _RAS_TO_LPS @ volume.affine, volume.voxels.T
        axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        if np.abs(axes.T @ axes - np.eye(3)).max() > 1e-3:
            raise SettingsError("The image is sheared, which only --format nifti can hold.")
        times_s = None if volume.slice_times_s is None else np.array(volume.slice_times_s)
        if axes[np.argmax(np.abs(axes[:, 2])), 2] < 0:
            affine[:3, 3] += affine[:3, 2] * (len(values) - 1)
            affine[:3, 2] *= -1
            values, times_s = values[::-1], None if times_s is None else times_s[::-1]
        return cls(*integer_pixels(values), affine, times_s)

    @property
    def spacing_mm(self) -> Floats:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def orientation(self) -> list[str]:
        return decimals((self.affine[:3, :2] / self.spacing_mm[:2]).T.ravel())

    def position_mm(self, slice_index: int, column: float = 0, row: float = 0) -> Floats:
        return (self.affine @ [column, row, slice_index, 1])[:3]

    def time_s(self, slice_index: int) -> float:
        return 0.0 if self.times_s is None else float(self.times_s[slice_index])


def integer_pixels(values: Array) -> tuple[Array, float, float]:
    """Pixels, slope and intercept. Whole numbers that fit are stored as they are."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    low, high = min(float(values.min()), 0.0), float(values.max())
    if low == 0 and high <= _LARGEST_STORED and (values == np.round(values)).all():
        return values.astype("<u2"), 1.0, 0.0
    slope, low = float(f"{(high - low) / (_LARGEST_STORED - 1):.7g}"), float(f"{low:.7g}")
    return np.round((values - low) / slope).clip(0).astype("<u2"), slope, low


def as_mosaic(pixels: Array) -> Array:
    n_slices, rows, columns = pixels.shape
    side = int(np.ceil(np.sqrt(n_slices)))
    tiles = np.pad(pixels, ((0, side**2 - n_slices), (0, 0), (0, 0)))
    return tiles.reshape(side, side, rows, columns).swapaxes(1, 2).reshape(side * rows, -1)


def decimals(values: Array | list[float]) -> list[str]:
    """DICOM allows a decimal string 16 characters."""
    return [f"{value:.9g}" for value in values]


def dataset(**fields: object) -> Dataset:
    result = Dataset()
    for keyword, value in fields.items():
        setattr(result, keyword, value)
    return result


def mr_image(export: Export, manufacturer: str, pixels: Array, sop_class: str) -> Dataset:
    return dataset(
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(),
        StudyDate=f"{export.started:%Y%m%d}",
        StudyTime=f"{export.started:%H%M%S}",
        SeriesTime=f"{export.started:%H%M%S}",
        Modality="MR",
        Manufacturer=manufacturer,
        SeriesDescription="simulated bold",
        ProtocolName="simulated bold",
        PatientName="Phantom^Head",
        PatientID="SIM0001",
        PatientPosition="HFS",
        MRAcquisitionType="2D",
        MagneticFieldStrength=3,
        StudyInstanceUID=export.study_uid,
        SeriesInstanceUID=export.series_uid,
        FrameOfReferenceUID=export.study_uid,
        SeriesNumber=export.series_number,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=pixels.shape[-2],
        Columns=pixels.shape[-1],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        PixelData=pixels.tobytes(),
    )


def classic_image(
    export: Export, manufacturer: str, stack: Stack, pixels: Array, position_mm: Floats
) -> Dataset:
    image = mr_image(export, manufacturer, pixels, uid.MRImageStorage)
    column_mm, row_mm, slice_mm = decimals(stack.spacing_mm)
    image.update(
        dataset(
            SequenceVariant="SK",
            RepetitionTime=decimals([export.tr_s * 1000]),
            EchoTime=30,
            EchoNumbers=1,
            SliceThickness=slice_mm,
            SpacingBetweenSlices=slice_mm,
            PixelSpacing=[row_mm, column_mm],
            ImagePositionPatient=decimals(position_mm),
            ImageOrientationPatient=stack.orientation,
            RescaleSlope=decimals([stack.slope]),
            RescaleIntercept=decimals([stack.intercept]),
        )
    )
    return image


def encoded(name: str, image: Dataset) -> File:
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    content = io.BytesIO()
    image.save_as(content, enforce_file_format=True)
    return File(name, content.getvalue())
