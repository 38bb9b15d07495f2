"""One DICOM file: its header, and its pixels once all of them are there."""

import io
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rt.acquire.formats.dicom import tags
from rt.acquire.formats.dicom.decompress import decompress
from rt.acquire.formats.dicom.elements import PIXEL_DATA, UNDEFINED_LENGTH, Header
from rt.acquire.formats.dicom.layouts import parse_like_earlier
from rt.acquire.formats.part import count_blank_tail
from rt.core.arrays import Array, Floats, Floats32
from rt.core.errors import BadFile, IncompleteFile, NotAnImage
from rt.core.geometry import Vector, cross, dot
from rt.core.limits import MAX_FILE_BYTES, MEBIBYTE
from rt.core.privacy import remember_identifiers

_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0\0\0\0\0"
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_DIRECTORY = b"1.2.840.10008.1.3.10"
_MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
_MR_IMAGES = (_MR_IMAGE, f"{_MR_IMAGE}.1", f"{_MR_IMAGE}.4")
_LPS_TO_RAS = (-1, -1, 1)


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


def whole(file: io.FileIO) -> bytes:
    """All the bytes of an open file. Raises BadFile if there are too many."""
    if file.seek(0, io.SEEK_END) > MAX_FILE_BYTES:
        raise BadFile(f"is over the limit of {MAX_FILE_BYTES // MEBIBYTE} MiB")
    file.seek(0)
    return file.readall()


def open_dicom(path: Path, raw: bytes) -> DicomFile:
    """From the `raw` bytes of the file at `path`."""
    if _DEFLATED in raw[:1024]:
        raise BadFile("is deflated DICOM, which no scanner exports")
    if _DIRECTORY in raw[:1024]:
        raise NotAnImage("is a DICOM directory")
    try:
        header = parse_like_earlier(raw)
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
    if not 0 < unused < bits or (kind[0] == "u" and not int(stored.max()) >> bits - unused):
        return stored
    return (stored << unused) >> unused


def rescale(stored: Array, scaling: Header, philips: Header) -> Floats32:
    """Philips adds a factor that makes values comparable between images; dcm2niix uses it too."""
    slope = tags.number(scaling, "RescaleSlope") or 1.0
    intercept = tags.number(scaling, "RescaleIntercept") or 0.0
    if scale := tags.number(philips, 0x2005100E, "FL"):
        slope, intercept = 1 / scale, intercept / (slope * scale)
    if (slope, intercept) == (1, 0):
        return stored.astype(np.float32, order="C")
    with np.errstate(over="ignore"):
        return (stored * slope + intercept).astype(np.float32, order="C")


def slice_affine(
    orientation: Vector, spacing_mm: Vector, position_mm: Vector, step_mm: float
) -> Floats:
    """(column, row, slice) to RAS+. `step_mm` is along the normal, and may be negative."""
    row, column = orientation[:3], orientation[3:]
    errors = (dot(row, row) - 1, dot(column, column) - 1, dot(row, column))
    if not all(abs(error) <= 0.01 for error in errors):
        raise BadFile("has an impossible orientation")
    # PixelSpacing gives the distance between rows first.
    axes = zip(_LPS_TO_RAS, row, column, cross(row, column), position_mm, strict=True)
    lines = [
        (sign * a * spacing_mm[1], sign * b * spacing_mm[0], sign * c * step_mm, sign * at)
        for sign, a, b, c, at in axes
    ]
    return np.array([*lines, (0, 0, 0, 1)]) + 0.0  # leaves no negative zero


def slice_spacing_mm(header: Header) -> float:
    between = tags.number(header, "SpacingBetweenSlices")
    return abs(between or tags.number(header, "SliceThickness") or 1.0)
