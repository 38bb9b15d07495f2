"""Picks the reader for a DICOM file."""

from collections.abc import Iterator
from pathlib import Path

from rt.acquire.formats.dicom import tags
from rt.acquire.formats.dicom.classic import read_classic
from rt.acquire.formats.dicom.enhanced import read_enhanced
from rt.acquire.formats.dicom.file import open_dicom
from rt.acquire.formats.dicom.tiled import read_mosaic, read_uih_grid
from rt.acquire.formats.part import Part
from rt.study.config import InputSettings


def read(path: Path, raw: bytes, settings: InputSettings) -> Iterator[Part]:
    file = open_dicom(path, raw)
    # Enhanced comes first: XA can say MOSAIC in a file that is not one.
    if tags.has(file.header, "PerFrameFunctionalGroupsSequence"):
        yield from read_enhanced(file)
    elif "MOSAIC" in file.image_type and "MFSPLIT" not in file.image_type:
        yield read_mosaic(file, settings)
    elif "VFRAME" in file.image_type or "GRID" in file.image_type:
        yield from read_uih_grid(file)
    else:
        yield read_classic(file)
