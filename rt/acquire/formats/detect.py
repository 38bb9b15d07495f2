"""Picks the reader for a file."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from nibabel.spatialimages import HeaderDataError

from rt.acquire.formats import fieldtrip, hdf5, ismrmrd, mrd, nifti, parrec, vsend
from rt.acquire.formats.dicom import file as dicom_file
from rt.acquire.formats.dicom import reader as dicom_reader
from rt.acquire.formats.part import Part
from rt.core.errors import IncompleteFile, NotAnImage
from rt.study.config import InputSettings

_HEAD_BYTES = 4096
_PAIRS = ((".hdr", ".img"), (".hdr.gz", ".img.gz"), (".par", ".rec"))
# What parsers raise on bytes that stop early or make no sense.
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    HeaderDataError,
    LookupError,
    RuntimeError,
    SyntaxError,  # from XML
    TypeError,
    ValueError,
    struct.error,
    zlib.error,
    *parrec.ERRORS,
)


def companions(path: Path) -> tuple[Path, ...]:
    """The files that make up an image, header first."""
    for pair in _PAIRS:
        for ending in pair:
            if path.name.lower().endswith(ending):
                stem, is_upper = path.name[: -len(ending)], path.name[-1].isupper()
                spellings = [(e.upper(), e) if is_upper else (e, e.upper()) for e in pair]
                options = [[path.with_name(stem + e) for e in both] for both in spellings]
                files = tuple(b if not _exists(a) and _exists(b) else a for a, b in options)
                return files[1:] if not _exists(files[0]) and _is_dicom(files[1]) else files
    return (path,)


def _is_dicom(path: Path) -> bool:
    """Some archives name DICOM files .img."""
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 - Path.exists raises if a share errs


def read_parts(path: Path, settings: InputSettings) -> Iterator[Part]:
    """Raises BadFile, or OSError if the system will not give the file's bytes."""
    files = companions(path)
    if len(files) > 1 and not all(file.exists() for file in files):
        raise IncompleteFile("lacks the other file of its pair")
    with files[0].open("rb", buffering=0) as file:  # each opening takes a while on a share
        head = file.read(_HEAD_BYTES)
        raw = dicom_file.whole(file) if dicom_file.recognises(head) else None
    try:
        if raw is not None:
            yield from dicom_reader.read(files[0], raw, settings)
        elif nifti.recognises(head):
            yield from nifti.read(files[0], files[-1], settings)
        elif parrec.recognises(head):
            yield from parrec.read(files[0], files[-1])
        elif hdf5.recognises(head):
            yield from ismrmrd.read(files[0])
        elif vsend.recognises(head):
            yield vsend.read(files[0], settings)
        elif fieldtrip.recognises(head):
            yield fieldtrip.read(files[0], settings)
        elif mrd.recognises(head):
            yield mrd.read(files[0])
        elif len(head.rstrip(b"\0")) < 400 and (not head or b"\0" in head or len(head) < 20):
            raise IncompleteFile("is cut off inside its header" if head else "is empty")
        else:
            raise NotAnImage("is not an image")
    except (*_DAMAGE, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        # The parser's own words may quote the header, and with it the patient's name.
        raise IncompleteFile("is cut off or damaged") from error
