"""The tab-separated tables that rtfmri writes."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import cast

from rt.core.files import replace_file, write_at
from rt.study.userfiles.text import as_cell, from_cell

MISSING = "n/a"


class FixedWidth(float):
    """A number that is written exactly, and always with as many characters."""

    def __str__(self) -> str:
        return f"{self:+.16e}"


def table_lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return MISSING if math.isnan(value) else str(value)
    if value is None:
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

    def replace(self, rows: Sequence[Mapping[str, object]], is_reshaped: bool = False) -> None:
        """Write these rows in place of all. If it `is_reshaped`, they bring their own columns."""
        if is_reshaped:
            self._columns = list(dict.fromkeys(name for row in rows for name in row))
        self.start([row.get(name, 0.0) for name in self._columns] for row in rows)

    def keep(self, n_rows: int | None = None) -> None:
        """Go on with the table on disk, after its first `n_rows`."""
        header, *lines, _ = self.path.read_bytes().split(b"\n")
        self._columns = read_rows(self.path)[0]
        self._size = sum(len(line) + 1 for line in [header, *lines[:n_rows]])
        write_at(self.path, self._size, b"")

    def amend(self, changes: Mapping[int, Mapping[str, float]]) -> None:
        """By row's number, new values for some of its cells."""
        rows = [dict(zip(self._columns, row, strict=True)) for row in read_rows(self.path)[1]]
        cells = ({**row, **changes.get(number, {})}.values() for number, row in enumerate(rows))
        self.start(
            [None if cell == MISSING else float(cast(float, cell)) for cell in row] for row in cells
        )

    def append(self, *rows: Mapping[str, object]) -> None:
        """A column is zero in the rows that do not have it."""
        named, known = dict.fromkeys(itertools.chain(*rows)), set(self._columns)
        if added := [name for name in named if name not in known]:
            lines = self.path.read_bytes()[: self._size].splitlines()[1:]
            content = table_lines([self._columns + added])
            content += b"".join(line + b"\t0.0" * len(added) + b"\n" for line in lines)
            replace_file(self.path, content)
            self._columns, self._size = self._columns + added, len(content)
        content = table_lines([row.get(name, 0.0) for name in self._columns] for row in rows)
        write_at(self.path, self._size, content)
        self._size += len(content)
