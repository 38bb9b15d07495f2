"""Saves the volumes that a scanner's streamer puts into the FieldTrip buffer.

A sample is a volume, and a new header or a flush of the data begins a new series. The geometry is
in a chunk that holds a NIfTI-1 header. Another may hold Siemens' protocol, which names the patient,
and is not kept.
"""

import math
import re
import uuid
from dataclasses import replace
from typing import Any

import nibabel as nib

from rt.acquire.formats.envelope import sealed
from rt.acquire.formats.fieldtrip import HEADER_BYTES, MAGIC
from rt.acquire.receivers.spool import Spool
from rt.core.errors import BadFile
from rt.core.limits import MAX_NAME_CHARACTERS, MAX_TEXT_BYTES, MAX_VOLUMES, check_shape
from rt.core.network.fieldtrip import NIFTI_CHUNK, SIEMENS_CHUNK, Header, Refused

_FREE_TEXT = ("data_type", "db_name", "descrip", "aux_file", "intent_name")
_MULTIBAND = re.compile(r"lMultiBandFactor\s*=\s*([2-9]|1\d)|cmrr_mb")


class Saver:
    """The buffer's keeper."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._facts: dict[str, Any] = {}
        self._geometry = b""

    def begin(self, header: Header) -> Header:
        """Begin a series, and return its header without anything about the patient."""
        geometry = _geometry(header)
        protocol = header.chunks.get(SIEMENS_CHUNK, b"")[:MAX_TEXT_BYTES].decode("latin-1")
        if _MULTIBAND.search(protocol):
            geometry["slice_code"] = 0  # the streamer spreads the slices as if one at a time
        repeats = re.search(r"^lRepetitions\s*=\s*(\d{1,5})\b", protocol, re.MULTILINE)
        name = re.search(r'^tProtocolName\s*=\s*"+([ !#-~]*)', protocol, re.MULTILINE)
        is_rated = 0 < header.rate_hz < math.inf
        self._facts = {
            "uid": uuid.uuid4().hex,
            "description": name[1][:MAX_NAME_CHARACTERS] if name else "",
            "n_volumes": min(int(repeats[1]) + 1, MAX_VOLUMES) if repeats else 0,
            "tr_s": float(f"{1 / header.rate_hz if is_rated else geometry['pixdim'][4]:.6g}"),
        }
        self._geometry = geometry.binaryblock
        return replace(header, chunks={NIFTI_CHUNK: self._geometry})

    def begin_again(self) -> None:
        """Begin another series of the same protocol."""
        self._facts["uid"] = uuid.uuid4().hex

    def keep(self, number: int, sample: bytes) -> None:
        """Put a volume on disk."""
        if number >= MAX_VOLUMES:
            raise Refused(f"is past the limit of {MAX_VOLUMES} volumes")
        content = sealed(MAGIC, self._facts | {"number": number}, self._geometry + sample)
        if not self._spool.save(content, ".fieldtrip"):
            raise Refused


def _geometry(header: Header) -> Any:
    """The header's NIfTI chunk, made little-endian and of the buffer's type."""
    if len(block := header.chunks.get(NIFTI_CHUNK, b"")) < HEADER_BYTES:
        raise Refused("has no NIfTI chunk, so the channels cannot be placed as voxels")
    geometry = nib.Nifti1Header(block[:HEADER_BYTES], check=False).as_byteswapped("<")
    try:
        check_shape(shape := tuple(geometry["dim"][1:4].tolist()))
    except BadFile as problem:
        raise Refused(problem) from None
    if math.prod(shape) != header.n_channels or header.dtype.kind == "S":
        raise Refused(f"has {header.n_channels} channels, which are not its NIfTI chunk's voxels")
    geometry["dim"][0], geometry["sizeof_hdr"] = 3, HEADER_BYTES
    geometry.set_data_dtype(header.dtype)
    if geometry.get_dim_info()[2] is None:
        geometry.set_dim_info(slice=2)
    for name in _FREE_TEXT:
        geometry[name] = b""
    return geometry
