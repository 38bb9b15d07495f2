"""NIfTI-1 and -2 and Analyze 7.5: single or paired, plain or gzipped, one volume or a whole run."""

import gzip
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from rt.acquire.formats.echo_files import echo_of_run, echo_of_volume
from rt.acquire.formats.numbering import folder_uid, split_echo, split_number
from rt.acquire.formats.part import Part, count_blank_tail
from rt.acquire.formats.sidecar import read_sidecar, why_not_bold
from rt.core.alarm import Alarm
from rt.core.arrays import Floats
from rt.core.errors import BadFile, IncompleteFile
from rt.core.limits import MAX_TEXT_BYTES, MAX_VOLUMES, check_shape
from rt.core.volume import Series
from rt.study.config import InputSettings
from rt.study.userfiles.sidecars import encoding_in, number_in, time_of_day_in

_GZIP = b"\x1f\x8b"
_HEADER_SIZES = {struct.pack(f"{end}i", size): size for end in "<>" for size in (348, 540)}
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def recognises(head: bytes) -> bool:
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, 4)
        except zlib.error:
            return True  # perhaps pre-sized and half filled
        return len(head) < 4 or head in _HEADER_SIZES
    return head[:4] in _HEADER_SIZES


def read(header_path: Path, data_path: Path, settings: InputSettings) -> Iterator[Part]:
    header = _read_header(header_path)
    shape = (*map(int, header.get_data_shape()), 1, 1, 1)
    check_shape(shape[:3])
    n_volumes, dtype = shape[3], header.get_data_dtype()
    if not 1 <= n_volumes <= MAX_VOLUMES or math.prod(shape[4:]) != 1:
        raise BadFile(
            f"declares shape {shape[:-3]}; a run has 4 axes and {MAX_VOLUMES} volumes at most"
        )
    if dtype.kind not in "iuf":
        raise BadFile(f"holds {dtype} values, not magnitudes")
    offset = header.get_data_offset() or (header.sizeof_hdr + 4) * (header_path == data_path)
    if not 0 <= offset <= MAX_TEXT_BYTES:
        raise BadFile(f"declares {offset} bytes of header")
    volume_bytes = math.prod(shape[:3]) * dtype.itemsize
    common = _describe(header, header_path, n_volumes, settings)
    axes, first_number = common.pop("axes"), common.pop("number")
    slope, intercept = header.get_slope_inter()

    with _open(data_path) as file:
        is_gzip, blank_tail = isinstance(file, gzip.GzipFile), 0
        if n_volumes > 1 or not is_gzip:  # nothing is given out unless all of it is there
            file.seek(offset + (n_volumes - 1) * volume_bytes)
            blank_tail = count_blank_tail(np.frombuffer(_read_exactly(file, volume_bytes), dtype))
            _reach_the_checksum(file)
        file.seek(offset)
        for position in range(n_volumes):
            stored = np.frombuffer(_read_exactly(file, volume_bytes), dtype)
            if n_volumes == 1:
                _reach_the_checksum(file)
            voxels = stored if slope is None else stored * np.float64(slope) + (intercept or 0)
            with np.errstate(over="ignore", invalid="ignore"):
                voxels = voxels.astype(np.float32).reshape(shape[:3], order="F").transpose(axes)
            yield Part(
                number=first_number + position,
                voxels=voxels,
                n_slices=voxels.shape[2],
                is_last=1 < n_volumes == position + 1,
                blank_tail=0 if is_gzip else blank_tail,
                **common,
            )


def _open(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        is_gzip = file.read(2) == _GZIP and not path.name.lower().endswith(".img")
    return gzip.open(path) if is_gzip else path.open("rb")


def _read_exactly(file: io.BufferedIOBase, n_bytes: int) -> bytes:
    data = file.read(n_bytes)
    if len(data) < n_bytes:
        raise IncompleteFile("does not hold all its pixels")
    return data


def _reach_the_checksum(file: io.BufferedIOBase) -> None:
    """Zeros in a gzip file unpack to plausible pixels, so only its checksum shows them."""
    if isinstance(file, gzip.GzipFile) and len(file.read(MAX_TEXT_BYTES + 1)) > MAX_TEXT_BYTES:
        raise IncompleteFile("is cut off or damaged")


def _read_header(path: Path) -> Any:
    with _open(path) as file:
        start = _read_exactly(file, 4)
        block = start + file.read(_HEADER_SIZES[start] - 4)
    if len(block) < _HEADER_SIZES[start]:
        raise IncompleteFile("is cut off inside its header")
    if len(block) == 540:
        return nib.Nifti2Header(block, check=False)
    if block[344:348] in (b"n+1\0", b"ni1\0"):
        return nib.Nifti1Header(block, check=False)
    if ".hdr" not in path.name.lower():
        raise IncompleteFile("is cut off inside its header")
    return nib.Spm2AnalyzeHeader(block, check=False)


def _describe(header: Any, path: Path, n_volumes: int, settings: InputSettings) -> dict[str, Any]:
    """The fields that all of the file's volumes share."""
    is_nifti = isinstance(header, nib.Nifti1Header)
    alarms: list[Alarm] = []
    affine, is_oriented = affine_of(header, settings, alarms)
    sidecar = read_sidecar(path, alarms)
    direction = str(sidecar.get("SliceEncodingDirection", ""))
    slice_axis = header.get_dim_info()[2] if is_nifti else None
    if direction[:1] in ("i", "j", "k"):
        slice_axis = "ijk".index(direction[0])
    axes = sorted(range(3), key=lambda axis: axis == slice_axis)
    times_s = _numbers(sidecar.get("SliceTiming"))
    if times_s and direction.endswith("-"):
        times_s = times_s[::-1]
    tr_s = number_in(sidecar, "RepetitionTime")

    pattern, number = split_number(path.name, path.parent) if n_volumes == 1 else (path.name, 0)
    not_bold, echo_time_s = why_not_bold(path, sidecar, n_volumes), number_in(sidecar, "EchoTime")
    if not_bold and settings.gathers_echoes and not settings.series:
        settings = settings.model_copy(update={"echo": 1})  # a field map's echoes are not combined
    if n_volumes == 1:
        echo = echo_of_volume(path, settings, echo_time_s)
    else:
        echo = echo_of_run(path, settings, alarms)
    is_one_of_several = echo is not None and (n_volumes == 1 or settings.echo == "combine")
    known_as = sidecar.get("SeriesNumber") if not_bold else None  # so that input.series can insist
    series = Series(
        uid=folder_uid(path, split_echo(pattern)[0] if is_one_of_several else pattern),
        number=known_as if isinstance(known_as, int) else None,
        format="NIfTI" if is_nifti else "Analyze",
        expected_volumes=n_volumes if n_volumes > 1 else None,
        is_oriented=is_oriented,
    )
    return {
        "series": series,
        "axes": axes,
        "number": number or 0,
        "affine": affine[:, [*axes, 3]],
        "tr_s": tr_s or _header_tr_s(header, n_volumes, alarms if settings.tr is None else []),
        "slice_times_s": times_s or (slice_times_in(header) if is_nifti else None),
        "not_bold": "it is one volume with no number in its name" if number is None else not_bold,
        "echo": echo or 1,
        "n_echoes": None if is_one_of_several else 1,
        "echo_time_s": echo_time_s,
        "counts": "name" if n_volumes == 1 else "volumes",
        "alarms": tuple(alarms),
        "encoding": encoding_in(sidecar, axes),
        "time_of_day_s": time_of_day_in(sidecar) if n_volumes > 1 else None,
    }


def affine_of(header: Any, settings: InputSettings, alarms: list[Alarm]) -> tuple[Floats, bool]:
    """The header's affine or that of input.geometry, and whether left and right are known."""
    if _is_oriented(header):
        return _stated_affine(header), True
    if settings.geometry:
        return _borrowed_affine(settings.geometry, header.get_data_shape()[:3]), True
    message = (
        "The files do not say how they are oriented, so left and right are unknown. "
        "Set input.geometry to a NIfTI image with the same voxel order."
    )
    alarms.append(Alarm("orientation_unknown", message))
    sizes_mm = np.abs(header["pixdim"][1:4].astype(np.float64))
    return np.diag([*np.where(sizes_mm > 0, sizes_mm, 1), 1]), False


def _borrowed_affine(path: Path, shape: tuple[int, ...]) -> Floats:
    reference = _read_header(path)
    if not _is_oriented(reference):
        raise BadFile("has no orientation, and neither has the image in input.geometry")
    if reference.get_data_shape()[:3] != shape:
        raise BadFile("has no orientation, and differs in size from the image in input.geometry")
    return _stated_affine(reference)


def _is_oriented(header: Any) -> bool:
    return isinstance(header, nib.Nifti1Header) and bool(
        header["sform_code"] or header["qform_code"]
    )


def _stated_affine(header: Any) -> Floats:
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1  # the standard reads 0 as 1
    scale = _MILLIMETRES.get(_units(header)[0], 1.0)
    return np.diag([scale, scale, scale, 1]) @ header.get_best_affine()


def _units(header: Any) -> tuple[str, str]:
    try:
        return header.get_xyzt_units()
    except (AttributeError, KeyError):
        return "unknown", "unknown"


def _header_tr_s(header: Any, n_volumes: int, alarms: list[Alarm]) -> float | None:
    step, unit = float(f"{header['pixdim'][4]:.7g}"), _units(header)[1]
    if not step > 0 or (unit not in _SECONDS and (step == 1 or n_volumes == 1)):
        return None  # 1 without a unit is what writers leave when they know no better
    tr_s = step * _SECONDS.get(unit, 1.0)
    is_doubtful = unit not in _SECONDS or (header["pixdim"][1:5] == 1).all()
    if tr_s >= 100:
        tr_s, is_doubtful = tr_s / 1000, True
    if is_doubtful:
        message = f"The header's TR is doubtful, and is taken as {tr_s:g} s. Set input.tr."
        alarms.append(Alarm("tr_guessed", message))
    return round(tr_s, 9)


def slice_times_in(header: Any) -> tuple[float, ...] | None:
    """In seconds, if the header names an order of slices."""
    try:
        times = _numbers(list(header.get_slice_times())) if header["slice_code"] else None
    except (HeaderDataError, KeyError):
        return None
    per_unit_s = _SECONDS.get(_units(header)[1], 1.0)
    return tuple(round(time * per_unit_s, 6) for time in times) if times else None


def _numbers(values: object) -> tuple[float, ...] | None:
    if isinstance(values, list) and all(isinstance(v, int | float | np.number) for v in values):
        return tuple(map(float, values))
    return None
