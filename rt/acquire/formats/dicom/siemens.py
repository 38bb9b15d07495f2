"""Siemens' private headers: CSA (VB to VE), the protocol text, and ICE_Dims."""

import re
import struct
from typing import ClassVar

from rt.acquire.formats.dicom import tags
from rt.acquire.formats.dicom.elements import Header

_CSA_FIELD = struct.Struct("<64s i 4s i i i")
_CSA_ITEM = struct.Struct("<4x i 8x")
_MOST_ITEMS = 2048
_VALUE = re.compile(rb"\s*=\s*(0x[0-9a-f]+|\d+)")
_PROGRAM = re.compile(rb"tSequenceFileName\s*=\s*(\S+)")


class Csa:
    """Looks fields up by name, which is many times faster than walking all of them."""

    # By name: a field's bytes, and its words.
    _last: ClassVar[dict[str, tuple[bytes, tuple[str, ...]]]] = {}

    def __init__(self, header: Header, element: int) -> None:
        self.raw = b""
        for block in range(0x10, 0x14):
            if tags.text(header, 0x00290000 + block) == "SIEMENS CSA HEADER":
                self.raw = tags.value(header, 0x00290000 + (block << 8) + element)
                break

    def words(self, name: str) -> list[str]:
        if not self.raw.startswith(b"SV10"):
            return []
        at = 0
        while (at := self.raw.find(name.encode() + b"\0", at + 1)) > 0:
            *_, n_items, check = _CSA_FIELD.unpack_from(self.raw, at)
            # Names are padded with leftovers of other names, so a match may not be a field.
            if at % 4 == 0 and check in (77, 205) and 0 <= n_items <= _MOST_ITEMS:
                field, words = Csa._last.get(name, (b"", ()))
                if not (field and self.raw.startswith(field, at)):
                    words, end = self._items(at + _CSA_FIELD.size, n_items)
                    if end <= len(self.raw):
                        Csa._last[name] = self.raw[at:end], words
                return list(words)
        return []

    def numbers(self, name: str) -> list[float]:
        return list(map(float, self.words(name)))

    def _items(self, at: int, n_items: int) -> tuple[tuple[str, ...], int]:
        """And where they end."""
        items, raw = [], self.raw
        for _ in range(n_items):
            (length,) = _CSA_ITEM.unpack_from(raw, at)
            at += _CSA_ITEM.size
            if not 0 <= length <= len(raw) - at:
                raise ValueError("a CSA item runs past its header")
            if length and (word := raw[at : at + length].partition(b"\0")[0].strip()):
                items.append(word.decode("latin-1"))
            at += length + -length % 4
        return tuple(items), at


class Protocol:
    """The `name = value` lines of the sequence's protocol, from which zeros are left out."""

    # Its hundred kilobytes are the same in every file of a series, and are searched only once.
    _last: ClassVar[tuple[bytes, bytes, dict[str, int | None]]] = (b"", b"", {})

    def __init__(self, header: Header, private: Header | None = None) -> None:
        raw = tags.value(private or header, 0x00211019) or Csa(header, 0x20).raw
        last = Protocol._last
        if last[0] != raw:
            last = Protocol._last = raw, raw.partition(b"### ASCCONV BEGIN")[2], {}
        _, self._text, self._found = last

    def __bool__(self) -> bool:
        return bool(self._text)

    def integer(self, name: str) -> int | None:
        if name not in self._found:
            self._found[name] = self._search(name)
        return self._found[name]

    def _search(self, name: str) -> int | None:
        start, at = f"\n{name}".encode(), -1
        while (at := self._text.find(start, at + 1)) >= 0:
            if match := _VALUE.match(self._text, at + len(start)):
                return int(match[1], 16 if b"x" in match[1] else 10)
        return None

    @property
    def program(self) -> str:
        """The sequence's file, such as %SiemensSeq%\\ep2d_bold."""
        match = _PROGRAM.search(self._text[:4096])
        return match[1].decode("latin-1").strip('"') if match else ""

    @property
    def n_volumes(self) -> int | None:
        repetitions = self.integer("lRepetitions")
        return repetitions + 1 if repetitions else None


def ice_echo(ice_dims: str) -> int | None:
    """The second field counts echoes, even where the public tag does not."""
    fields = ice_dims.split("_")
    return int(fields[1]) if len(fields) > 4 and fields[1].isdecimal() else None
