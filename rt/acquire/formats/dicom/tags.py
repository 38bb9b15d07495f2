"""Header values as plain numbers and words, whether absent, empty, repeated or left as bytes."""

import functools
import math
import re

import numpy as np

from rt.acquire.formats.dicom.elements import Header
from rt.acquire.formats.dicom.keywords import KEYWORDS
from rt.core.errors import IncompleteFile

Tag = int | str
_BINARY_VRS = {"US": "u2", "SS": "i2", "UL": "u4", "SL": "i4", "FL": "f4", "FD": "f8"}
_LONGEST_VALUE_BYTES = 2**16
_VALUES_KEPT = 512
_TIME = re.compile(r"(\d\d):?(\d\d):?(\d\d(\.\d+)?)")


@functools.cache
def _look_up(tag: Tag) -> tuple[int, str]:
    """The number and, for a public tag, the VR."""
    if not isinstance(tag, str):
        return tag, ""
    if tag in KEYWORDS:
        return KEYWORDS[tag]
    from pydicom import datadict

    return datadict.keyword_dict[tag], datadict.dictionary_VR(tag)


def has(header: Header, tag: Tag) -> bool:
    return _look_up(tag)[0] in header.elements


def value(header: Header, tag: Tag) -> bytes:
    return header.value(_look_up(tag)[0])


def words(header: Header, tag: Tag) -> list[str]:
    return list(_words(value(header, tag)[:_LONGEST_VALUE_BYTES]))


def text(header: Header, tag: Tag) -> str:
    if (element := header.elements.get(_look_up(tag)[0])) is None:
        return ""
    _, start, length = element
    return " ".join(_words(header.raw[start : start + min(length, _LONGEST_VALUE_BYTES)]))


def numbers(header: Header, tag: Tag, stored_as: str = "") -> list[float]:
    """`stored_as` is a private tag's VR, which an implicit-VR file does not state."""
    number, public_vr = _look_up(tag)
    if (element := header.elements.get(number)) is None:
        return []
    vr, start, length = element
    raw = header.raw[start : start + min(length, _LONGEST_VALUE_BYTES)]
    return list(_numbers(raw, vr, public_vr or stored_as, header.encoding.order))


# Nearly every value is the same from one file of a series to the next.
@functools.lru_cache(maxsize=_VALUES_KEPT)
def _words(raw: bytes) -> tuple[str, ...]:
    try:
        decoded = raw.decode()
    except UnicodeDecodeError:
        decoded = raw.decode("latin-1")
    return tuple(word for part in decoded.split("\\") if (word := part.strip("\0 ")))


@functools.lru_cache(maxsize=_VALUES_KEPT)
def _numbers(raw: bytes, stated_vr: bytes, known_vr: str, order: str) -> tuple[float, ...]:
    kind = _BINARY_VRS.get(known_vr if stated_vr in (b"", b"UN") else stated_vr.decode("latin-1"))
    try:
        parsed = np.frombuffer(raw, order + kind).tolist() if kind else [*map(float, _words(raw))]
    except ValueError:
        return ()
    return tuple(parsed) if all(map(math.isfinite, parsed)) else ()


def number(header: Header, tag: Tag, stored_as: str = "") -> float | None:
    found = numbers(header, tag, stored_as)
    return found[0] if found else None


def integer(header: Header, tag: Tag, stored_as: str = "") -> int | None:
    found = numbers(header, tag, stored_as)
    return int(found[0]) if found else None


def seconds(header: Header, tag: Tag) -> float | None:
    """From a value in milliseconds. Philips stores 2000 as 1999.9998, so it is rounded to 10 us."""
    milliseconds = number(header, tag)
    return round(milliseconds / 1000, 5) if milliseconds else None


def required(header: Header, tag: str, count: int) -> list[float]:
    found = numbers(header, tag)
    if len(found) != count:
        raise IncompleteFile(f"has no usable {tag}")
    return found


def time_of_day_s(header: Header, tag: str) -> float | None:
    stamp = text(header, tag)[8 if tag.endswith("DateTime") else 0 :]
    match = _TIME.match(stamp)
    return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3]) if match else None


def items(header: Header, tag: Tag) -> list[Header]:
    return header.items(_look_up(tag)[0])


def item(header: Header, tag: Tag) -> Header:
    """The first item of a sequence; empty if there is none."""
    return next(iter(items(header, tag)), None) or Header()
