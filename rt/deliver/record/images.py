"""The NIfTI images that rtfmri writes."""

import gzip
import math
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np
from isal import isal_zlib

from rt.core.arrays import Array, Floats, Floats32, Shape
from rt.core.files import replace_file, write_at

_HEADER_BYTES, _CHUNK_BYTES = 352, 2**18
_MNI_152 = 4  # NIfTI's code for that space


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
    # Five times as fast as zlib. At levels 1 and 2, the bytes vary with the stack's address.
    return isal_zlib.compress(content, level=3, wbits=31)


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
        self._placing = affine, is_oriented
        self._tr_s = tr_s
        self._n_volumes = 0
        self._size = 0

    @cached_property
    def _header(self) -> nib.Nifti1Header:
        """It is made on the writer's thread, where no volume waits for it."""
        return nifti_header((*self._shape, 1), *self._placing)

    def keep(self, n_volumes: int) -> None:
        """Go on with the image on disk, after its first `n_volumes`."""
        if n_volumes:
            ends = _member_ends(self.path)
            self._size = [next(ends) for _ in range(n_volumes + 1)][-1]
            self._n_volumes = n_volumes
            write_at(self.path, 0, self._header_member(n_volumes), is_end=False)
            write_at(self.path, self._size, b"")

    def append(self, voxels: Floats32 | None) -> None:
        """None adds zeros."""
        member = self._member(voxels)
        header = self._header_member(self._n_volumes + 1)
        if self._n_volumes:
            write_at(self.path, self._size, member)
            write_at(self.path, 0, header, is_end=False)
        else:
            replace_file(self.path, header + member)
        self._size = (self._size or len(header)) + len(member)
        self._n_volumes += 1

    def replace(self, volumes: Sequence[Floats32 | None]) -> None:
        """Write these volumes in place of all, at one stroke."""
        content = self._header_member(len(volumes)) + b"".join(map(self._member, volumes))
        replace_file(self.path, content)
        self._n_volumes, self._size = len(volumes), len(content)

    def read(self) -> Iterator[Floats32]:
        """The volumes so far."""
        return read_volumes(self.path, self._shape, self._n_volumes)

    def amend(self, volumes: Mapping[int, Floats32]) -> None:
        """Write these volumes in place of those at their indices."""
        self.replace([volumes.get(index, each) for index, each in enumerate(self.read())])

    def set_tr(self, tr_s: float) -> None:
        """The header says so from the next volume on."""
        self._tr_s = tr_s

    def _member(self, voxels: Floats32 | None) -> bytes:
        values = np.zeros(self._shape, "<f4") if voxels is None else voxels
        return _gzipped(values.astype("<f4", copy=False).ravel(order="F").data)

    def _header_member(self, n_volumes: int) -> bytes:
        self._header["dim"][4], self._header["pixdim"][4] = n_volumes, self._tr_s
        return gzip.compress(self._header.binaryblock + bytes(4), compresslevel=0, mtime=0)


def _member_ends(path: Path) -> Iterator[int]:
    with path.open("rb") as file:
        while True:
            member = zlib.decompressobj(wbits=31)
            while not member.eof:
                if not (chunk := file.read(_CHUNK_BYTES)):
                    raise EOFError(f"{path.name} ends early")
                member.decompress(chunk)
            yield file.seek(-len(member.unused_data), os.SEEK_CUR)


def read_volumes(path: Path, shape: Shape, n_volumes: int) -> Iterator[Floats32]:
    """The first volumes of a GrowingImage, one at a time."""
    with path.open("rb") as file:
        unpacker = _Unpacker(file, path.name)
        if struct.unpack_from("<3h", unpacker.read(_HEADER_BYTES), 42) != tuple(shape):
            raise ValueError(f"{path.name} does not have the shape that run.json gives")
        for _ in range(n_volumes):
            stored = np.frombuffer(unpacker.read(4 * math.prod(shape)), "<f4")
            yield stored.reshape(shape, order="F")


class _Unpacker:
    """Reads gzip members. isal's own reader runs ahead, into one that a crash has cut short."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file = file
        self._name = name
        self._member = isal_zlib.decompressobj(wbits=31)
        self._packed = b""

    def read(self, n_bytes: int) -> bytes:
        """Raises EOFError if there are too few, and ValueError if they are damaged."""
        parts = []
        while n_bytes:
            if self._member.eof:
                self._member = isal_zlib.decompressobj(wbits=31)
            packed = self._packed or self._file.read(_CHUNK_BYTES)
            try:
                parts.append(part := self._member.decompress(packed, n_bytes))
            except isal_zlib.error as error:  # type: ignore[misc]  # its stub is wrong
                raise ValueError(f"{self._name} cannot be unpacked") from error
            if not (packed or part):
                raise EOFError(f"{self._name} ends early")
            member, n_bytes = self._member, n_bytes - len(part)
            self._packed = member.unused_data if member.eof else member.unconsumed_tail
        return b"".join(parts)
