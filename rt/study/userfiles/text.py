"""The one place where files that people type or save become text."""

import codecs
import contextlib
import difflib
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from rt.core.errors import SettingsError, describe
from rt.core.limits import MAX_TEXT_BYTES, MEBIBYTE
from rt.core.privacy import without_identifiers

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western words have few accents in a row, and none of the bytes with which Shift JIS begins kana.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{3}|[\x82\x83]")
_FORMULA_STARTS = ("=", "+", "-", "@")


def read_text(path: Path) -> str:
    """The file's text in composed Unicode, with "\\n" between lines."""
    return decoded(read_bytes(path), path.name)


def read_bytes(path: Path) -> bytes:
    """The content of a file that is within the limit for text."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {describe(error)}.") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise SettingsError(f"{path.name} is over the limit of {MAX_TEXT_BYTES // MEBIBYTE} MiB.")
    return raw


def decoded(raw: bytes, name: str) -> str:
    """The text of the file called `name`, as `read_text` gives it."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SettingsError(f"{name} is a spreadsheet or archive. Save it as plain text.")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(
            f"{name}, line {line}: byte 0x{raw[error.start]:02X} is not Unicode text, and "
            "its code page is unknown. Save the file as UTF-8."
        ) from error
    if "\0" in text:
        raise SettingsError(f"{name} is not a text file.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside most Latin letters and digits.
    head = raw[:200]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    # In Windows-1252, as in every code page, the digits are ASCII's. So it changes no number.
    is_legacy = not raw.isascii() and raw.decode("utf-8", "ignore").isascii()
    return "cp1252" if is_legacy and not _NOT_WESTERN.search(raw) else "utf-8"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Known: {', '.join(by_folded.values()) or 'none'}."


def as_cell(text: str) -> str:
    """One line that a spreadsheet shows as text, and that is no formula and no missing value."""
    line = " ".join(text.splitlines()).replace("\t", " ")
    return f"'{line}" if _needs_a_mark(line) else line


def from_cell(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _needs_a_mark(cell) else cell


def _needs_a_mark(text: str) -> bool:
    return text.lstrip("'").startswith(_FORMULA_STARTS) or text.lstrip("'").casefold() == "n/a"


@contextlib.contextmanager
def by_name_alone(path: Path) -> Iterator[None]:
    """For errors that become alarms, since a folder may be named after a patient."""
    try:
        yield
    except SettingsError as error:
        raise SettingsError(
            without_identifiers(str(error).replace(f"{path.parent}{os.sep}", ""))
        ) from error
