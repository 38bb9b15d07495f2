"""Header values as plain numbers and words, whether absent, empty, repeated or left as bytes."""

import math
import re

import numpy as np
from pydicom import Dataset
from pydicom.multival import MultiValue

from rt.formats.part import IncompleteFile

Tag = int | str


def value(header: Dataset, tag: Tag) -> object:
    return header[tag].value if tag in header else None


def words(header: Dataset, tag: Tag) -> list[str]:
    found = value(header, tag)
    if isinstance(found, bytes):
        found = found.decode("latin-1").rstrip("\0 ").split("\\")
    items = found if isinstance(found, list | MultiValue) else [found]
    return [str(item).strip() for item in items if item is not None and item != ""]


def text(header: Dataset, tag: Tag) -> str:
    return " ".join(words(header, tag))


def numbers(header: Dataset, tag: Tag, stored_as: str | None = None) -> list[float]:
    """`stored_as` is a private tag's binary type, which an implicit-VR file does not state."""
    found = value(header, tag)
    if isinstance(found, bytes) and stored_as:
        parsed = np.frombuffer(found, stored_as).tolist()
    else:
        try:
            parsed = [float(word) for word in words(header, tag)]
        except ValueError:
            return []
    return parsed if all(map(math.isfinite, parsed)) else []


def number(header: Dataset, tag: Tag, stored_as: str | None = None) -> float | None:
    return next(iter(numbers(header, tag, stored_as)), None)


def integer(header: Dataset, tag: Tag, stored_as: str | None = None) -> int | None:
    found = number(header, tag, stored_as)
    return None if found is None else int(found)


def seconds(header: Dataset, tag: Tag) -> float | None:
    """From a value in milliseconds. Philips stores 2000 as 1999.9998, so it is rounded to 10 us."""
    milliseconds = number(header, tag)
    return round(milliseconds / 1000, 5) if milliseconds else None


def required(header: Dataset, tag: str, count: int) -> list[float]:
    found = numbers(header, tag)
    if len(found) != count:
        raise IncompleteFile(f"has no usable {tag}")
    return found


def time_of_day_s(header: Dataset, tag: str) -> float | None:
    stamp = text(header, tag)[8 if tag.endswith("DateTime") else 0 :]
    match = re.match(r"(\d\d):?(\d\d):?(\d\d(\.\d+)?)", stamp)
    return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3]) if match else None


def item(header: Dataset, tag: Tag) -> Dataset:
    """The first item of a sequence; empty if there is none."""
    found = value(header, tag)
    if not found or isinstance(found, bytes):
        return Dataset()
    first: Dataset = found[0]  # type: ignore[index]
    return first
