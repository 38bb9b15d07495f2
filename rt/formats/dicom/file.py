"""One DICOM file: its header, and its pixels once all of them are there."""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rt.arrays import Array, Floats, Floats32
from rt.formats.dicom import tags
from rt.formats.dicom.decompress import decompress
from rt.formats.dicom.elements import PIXEL_DATA, UNDEFINED_LENGTH, Header, parse
from rt.formats.part import BadFile, IncompleteFile, NotAnImage, count_blank_tail
from rt.limits import MAX_FILE_BYTES, MEBIBYTE
from rt.privacy import remember_identifiers

_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0\0\0\0\0"
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
_MR_IMAGES = (_MR_IMAGE, f"{_MR_IMAGE}.1", f"{_MR_IMAGE}.4")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class DicomFile:
    """frames: (frame, row, column) as stored."""

    header: Header
    frames: Array
    image_type: list[str]
    blank_tail: int


def recognises(head: bytes) -> bool:
    is_bare = head[:2] in (b"\x02\0", b"\x08\0") and head[3:4] == b"\0" and len(head) > 400
    return head[128:132] == b"DICM" or is_bare


def open_dicom(path: Path) -> DicomFile:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise BadFile(f"is over the limit of {MAX_FILE_BYTES // MEBIBYTE} MiB")
    raw = path.read_bytes()
    if _DEFLATED in raw[:1024]:
        raise BadFile("is deflated DICOM, which no scanner exports")
    try:
        header = parse(raw)
    except struct.error:
        raise IncompleteFile("is cut off inside its header") from None
    remember_identifiers(tags.text(header, tag) for tag in ("PatientName", "PatientID"))
    sop_class = tags.text(header, "SOPClassUID")
    if sop_class and sop_class not in _MR_IMAGES and tags.has(header, "SeriesInstanceUID"):
        raise NotAnImage("is DICOM, but not an MR image")
    if PIXEL_DATA not in header.elements:
        raise IncompleteFile("is cut off inside its header")
    _, start, length = header.elements[PIXEL_DATA]
    frames = _frames(path, header, raw, start, length)
    image_type = [word.upper() for word in tags.words(header, "ImageType")]
    blank_tail = 0 if length == UNDEFINED_LENGTH else count_blank_tail(frames.ravel())
    return DicomFile(header, frames, image_type, blank_tail)


def _frames(path: Path, header: Header, raw: bytes, start: int, length: int) -> Array:
    rows, columns, bits = (
        int(tags.required(header, tag, 1)[0]) for tag in ("Rows", "Columns", "BitsAllocated")
    )
    shape = (tags.integer(header, "NumberOfFrames") or 1, rows, columns)
    if bits not in (8, 16, 32) or (tags.integer(header, "SamplesPerPixel") or 1) != 1:
        raise NotAnImage("is not a greyscale image")
    count = shape[0] * rows * columns
    if not 0 < count * bits // 8 <= MAX_FILE_BYTES:
        raise BadFile(
            f"declares {shape[0]} frames of {rows} x {columns} pixels, which is past the limits"
        )
    kind = f"{'i' if tags.integer(header, 'PixelRepresentation') else 'u'}{bits // 8}"
    if length == UNDEFINED_LENGTH:
        if raw.rfind(_END_OF_FRAGMENTS) < start:
            raise IncompleteFile("does not hold all its pixels")
        return np.frombuffer(decompress(path, count * bits // 8), f"<{kind}").reshape(shape)
    if min(length, len(raw) - start) < count * bits // 8:
        raise IncompleteFile("does not hold all its pixels")
    stored = np.frombuffer(raw, header.encoding.order + kind, count, start).reshape(shape)
    unused = bits - (tags.integer(header, "BitsStored") or bits)
    return (stored << unused) >> unused if 0 < unused < bits else stored


def rescale(stored: Array, scaling: Header, philips: Header) -> Floats32:
    """Philips adds a factor that makes values comparable between images; dcm2niix uses it too."""
    slope = tags.number(scaling, "RescaleSlope") or 1.0
    intercept = tags.number(scaling, "RescaleIntercept") or 0.0
    if scale := tags.number(philips, 0x2005100E, "FL"):
        slope, intercept = 1 / scale, intercept / (slope * scale)
    with np.errstate(over="ignore"):
        scaled = stored if (slope, intercept) == (1, 0) else stored * slope + intercept
        return scaled.astype(np.float32)


def slice_affine(
    orientation: list[float],
    spacing_mm: list[float],
    position_mm: list[float] | Floats,
    step_mm: float | Floats,
) -> Floats:
    """(column, row, slice) to RAS+. `step_mm` is a vector, or a distance along the normal."""
    along_row, along_column = np.array(orientation[:3]), np.array(orientation[3:])
    lengths = [along_row @ along_row - 1, along_column @ along_column - 1, along_row @ along_column]
    if np.abs(lengths).max() > 0.01:
        raise BadFile("has an impossible orientation")
    affine = np.eye(4)
    # PixelSpacing gives the distance between rows first.
    affine[:3, 0], affine[:3, 1] = along_row * spacing_mm[1], along_column * spacing_mm[0]
    affine[:3, 2] = step_mm if np.ndim(step_mm) else np.cross(along_row, along_column) * step_mm
    affine[:3, 3] = position_mm
    return _LPS_TO_RAS @ affine


def slice_spacing_mm(header: Header) -> float:
    between = tags.number(header, "SpacingBetweenSlices")
    return abs(between or tags.number(header, "SliceThickness") or 1.0)
