"""Files that are valid after every write. A write that fails can be tried again."""

import csv
import gzip
import io
import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import nibabel as nib
import numpy as np

from rt.arrays import Array, Floats, Floats32, Shape
from rt.userfiles.text import as_cell, from_cell

MISSING = "n/a"
_HEADER_BYTES = 352
_MNI_152 = 4  # NIfTI's code for that space


def replace_file(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, object]) -> None:
    replace_file(path, json.dumps(content, indent=2).encode() + b"\n")


def _write_at(path: Path, offset: int, content: bytes, is_end: bool = True) -> None:
    with path.open("r+b", buffering=0) as file:
        try:
            file.seek(offset)
            rest = memoryview(content)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            content = b""  # leave no half line or half volume behind
            raise
        finally:
            if is_end:
                file.truncate(offset + len(content))


def sync_folder(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("[!.]*")):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def table_lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return MISSING
    return as_cell(value) if isinstance(value, str) else str(value)


def read_rows(path: Path) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table written here, without a last line that was cut short."""
    text = path.read_bytes().rpartition(b"\n")[0].decode("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text), delimiter="\t")
    return [from_cell(name) for name in header], [[from_cell(c) for c in row] for row in rows]


class GrowingTable:
    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path = path
        self._columns = list(columns)
        self._size = 0

    def start(self, rows: Iterable[Iterable[object]] = ()) -> None:
        content = table_lines([self._columns, *rows])
        replace_file(self.path, content)
        self._size = len(content)

    def keep(self, n_rows: int | None = None) -> None:
        """Go on with the table on disk, after its first `n_rows`."""
        header, *lines, _ = self.path.read_bytes().split(b"\n")
        self._columns = read_rows(self.path)[0]
        self._size = sum(len(line) + 1 for line in [header, *lines[:n_rows]])
        _write_at(self.path, self._size, b"")

    def amend(self, changes: Mapping[int, Mapping[str, float]]) -> None:
        """By row's number, new values for some of its cells."""
        rows = [dict(zip(self._columns, row, strict=True)) for row in read_rows(self.path)[1]]
        cells = ({**row, **changes.get(number, {})}.values() for number, row in enumerate(rows))
        self.start(
            [None if cell == MISSING else float(cast(float, cell)) for cell in row] for row in cells
        )

    def append(self, row: dict[str, object]) -> None:
        """A column is zero in the rows that do not have it."""
        if added := [name for name in row if name not in self._columns]:
            lines = self.path.read_bytes()[: self._size].splitlines()[1:]
            content = table_lines([self._columns + added])
            content += b"".join(line + b"\t0.0" * len(added) + b"\n" for line in lines)
            replace_file(self.path, content)
            self._columns, self._size = self._columns + added, len(content)
        line = table_lines([[row.get(name, 0.0) for name in self._columns]])
        _write_at(self.path, self._size, line)
        self._size += len(line)


def nifti_header(shape: tuple[int, ...], affine: Floats, is_oriented: bool) -> nib.Nifti1Header:
    header = nib.Nifti1Header(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    header.set_qform(affine, code=int(is_oriented))
    header.set_sform(affine, code=int(is_oriented))
    header.set_xyzt_units("mm", "sec")
    header.set_dim_info(slice=2)
    header.set_slope_inter(1, 0)
    header.set_data_offset(_HEADER_BYTES)
    return header


def write_image(
    path: Path, voxels: Array, affine: Floats, is_oriented: bool = True, is_mni: bool = False
) -> None:
    header = nifti_header(voxels.shape, affine, is_oriented)
    if is_mni:
        header["sform_code"] = header["qform_code"] = _MNI_152
    stored = voxels.astype("u1" if voxels.dtype in (bool, np.uint8) else "<f4")
    header.set_data_dtype(stored.dtype)
    path.parent.mkdir(exist_ok=True)
    replace_file(path, _gzipped(header.binaryblock + bytes(4) + stored.tobytes("F")))


def write_nifti(path: Path, content: bytes) -> None:
    replace_file(path, _gzipped(content) if path.suffix.lower() == ".gz" else content)


def _gzipped(content: bytes | memoryview) -> bytes:
    return zlib.compress(content, level=1, wbits=31)


class GrowingImage:
    """A 4D .nii.gz that takes one volume at a time.

    A gzip file may be a chain of members. The header is a member of its own, stored uncompressed
    so that its size is fixed, and is rewritten in place after each volume's member is added.
    """

    def __init__(
        self, path: Path, shape: Shape, affine: Floats, tr_s: float, is_oriented: bool
    ) -> None:
        self.path = path
        self._shape = shape
        self._header = nifti_header((*shape, 1), affine, is_oriented)
        self._header["pixdim"][4] = tr_s
        self._n_volumes = 0
        self._size = 0

    def keep(self, n_volumes: int) -> None:
        """Go on with the image on disk, after its first `n_volumes`."""
        if n_volumes:
            ends = _member_ends(self.path)
            self._size = [next(ends) for _ in range(n_volumes + 1)][-1]
            self._n_volumes = n_volumes
            _write_at(self.path, 0, self._header_member(n_volumes), is_end=False)
            _write_at(self.path, self._size, b"")

    def append(self, voxels: Floats32 | None) -> None:
        """None adds zeros."""
        values = np.zeros(self._shape, "<f4") if voxels is None else voxels
        member = _gzipped(values.astype("<f4", copy=False).ravel(order="F").data)
        header = self._header_member(self._n_volumes + 1)
        if self._n_volumes:
            _write_at(self.path, self._size, member)
            _write_at(self.path, 0, header, is_end=False)
        else:
            replace_file(self.path, header + member)
        self._size = (self._size or len(header)) + len(member)
        self._n_volumes += 1

    def _header_member(self, n_volumes: int) -> bytes:
        self._header["dim"][4] = n_volumes
        return gzip.compress(self._header.binaryblock + bytes(4), compresslevel=0, mtime=0)


def _member_ends(path: Path) -> Iterator[int]:
    with path.open("rb") as file:
        while True:
            member = zlib.decompressobj(wbits=31)
            while not member.eof:
                if not (chunk := file.read(2**16)):
                    raise EOFError(f"{path.name} ends early")
                member.decompress(chunk)
            yield file.seek(-len(member.unused_data), os.SEEK_CUR)


def read_volumes(path: Path, shape: Shape, n_volumes: int) -> Iterator[Floats32]:
    """The first volumes of a GrowingImage, one at a time."""
    with gzip.open(path) as file:
        if struct.unpack_from("<3h", file.read(_HEADER_BYTES), 42) != tuple(shape):
            raise ValueError(f"{path.name} does not have the shape that run.json gives")
        for _ in range(n_volumes):
            stored = np.frombuffer(file.read(4 * math.prod(shape)), "<f4")
            yield stored.reshape(shape, order="F")
