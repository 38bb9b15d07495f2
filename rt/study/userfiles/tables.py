"""Tables as people and spreadsheets save them: any usual separator, title lines, blank rows."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from rt.core.errors import SettingsError
from rt.study.userfiles.headings import key_of, split_unit, unit_in
from rt.study.userfiles.text import from_cell, read_text

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MAX_TITLE_LINES = 20
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_SPOILT_NUMBER = re.compile(r"[-+]?(inf|infinity|\d+)|.*(?<!\w)\d+[.,]\d.*|#[A-Z/0]+[!?]|\W*", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?!\1)[.,](?:\d{1,2}|\d{4,})")
_NO_UNITS: Sequence[str | None] = ()
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """`columns` is empty for a table of bare numbers."""

    name: str
    columns: list[str]
    rows: list[Row]
    separator: str
    units: Sequence[str | None] = ()  # from a row of their own

    def find(self, *names: str) -> int | None:
        """The column with the first of these names, with or without a unit after it."""
        bare = [split_unit(heading)[0] for heading in self.columns]
        for name, headings in itertools.product(names, (self.columns, bare)):
            matches = [i for i, heading in enumerate(headings) if key_of(heading) == key_of(name)]
            if len(matches) > 1:
                raise SettingsError(f'{self.name} has two columns named "{name}". Remove one.')
            if matches:
                return matches[0]
        return None

    def unit_of(self, column: int) -> str | None:
        """The unit that the table gives for a column, such as "s" or "ms"."""
        return split_unit(self.columns[column])[1] or (self.units[column] if self.units else None)

    @staticmethod
    def is_number(cell: str) -> bool:
        """Whether a cell is written as a number."""
        return bool(_NUMBER.fullmatch(cell))

    def is_text(self, column: int) -> bool:
        """Whether a column has words in it, and no number."""
        cells = {row.cells[column].casefold() for row in self.rows} - _MISSING
        return bool(cells) and not any(
            _SPOILT_NUMBER.fullmatch(c) or _NUMBER.fullmatch(c) for c in cells - {"-"}
        )

    def error(self, row: Row, problem: str) -> SettingsError:
        return SettingsError(f"{self.name}, line {row.line}: {problem}")

    def text(self, row: Row, column: int) -> str | None:
        """None for a missing value."""
        cell = row.cells[column]
        return None if cell.casefold() in ("", "n/a") else from_cell(cell)

    def number(self, row: Row, column: int, meaning: str = "a number") -> float | None:
        """None for a missing value."""
        cell = row.cells[column].replace("\u2212", "-")
        if cell.casefold() in _MISSING:
            return None
        if grouped := _GROUPED.fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        label = self.columns[column] if self.columns else f"column {column + 1}"
        if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
            raise self.error(row, f'{label} "{cell[:40]}" is not {meaning}.{_seconds_hint(cell)}')
        if _COULD_BE_THOUSANDS.fullmatch(cell) and not self._is_decimal_mark(cell[-4]):
            whole, fraction = cell[:-4], cell[-3:]
            raise self.error(
                row,
                f'{label} "{cell}" could be {whole}.{fraction} or {whole}{fraction}. Use a '
                "decimal point throughout the file, and no thousands separator.",
            )
        return value

    def _is_decimal_mark(self, mark: str) -> bool:
        if self._proven_marks:
            return self._proven_marks == {mark}
        # Spreadsheets switch to semicolons because the comma is their decimal mark.
        return mark == "." or self.separator == ";"

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The marks that some cell uses in a way that only a decimal mark can be used."""
        return {
            mark
            for row in self.rows
            for cell in row.cells
            for mark in ".,"
            if mark in cell and _NUMBER.fullmatch(cell) and not _COULD_BE_THOUSANDS.fullmatch(cell)
        }


Required = Sequence[str | Sequence[str]]  # for each column, its name or those that it may have


def read_table(path: Path, required: Required = ()) -> Table:
    """Read a table with the `required` columns or, failing that, a table of numbers."""
    return table_in(path.name, read_text(path), required)


def table_in(name: str, text: str, required: Required = ()) -> Table:
    """As `read_table`, from the text of the file called `name`."""
    lines = text.replace("\u00a0", " ").replace("\u200b", "").split("\n")
    try:
        return _with_header(name, lines, required) or _of_numbers(name, lines)
    except csv.Error as error:
        raise SettingsError(f"{name} is not a table: {error}.") from error


def _with_header(name: str, lines: list[str], required: Required) -> Table | None:
    if not required:
        return None
    filled = [number for number, line in enumerate(lines) if line.strip()]
    wanted = [set(map(key_of, [names] if isinstance(names, str) else names)) for names in required]
    found = []
    for start, separator in itertools.product(filled[:_MAX_TITLE_LINES], _SEPARATORS):
        for header in _split([lines[start].lstrip("# ")], separator, start):
            keys = {key_of(each) for cell in header.cells for each in (cell, split_unit(cell)[0])}
            if all(names & keys for names in wanted):
                found.append((header, separator))
    if not found:
        return None
    # A title may mention a column, so the header is the last such line. Spaces are a last resort.
    header, separator = min(found, key=lambda each: (-each[0].line, _SEPARATORS.index(each[1])))
    rows, units = _split(lines[header.line :], separator, header.line), _NO_UNITS
    if rows and (_holds_units(rows[0]) or not "".join(rows[0].cells).strip("-: ")):
        units = _units_in(rows.pop(0), header)
    width = len(_trimmed(header.cells))
    if (
        len(rows) > 1
        and all(len(_trimmed(row.cells)) == width + 1 for row in rows)
        and is_index([row.cells[0] for row in rows])
    ):
        rows = [Row(row.line, row.cells[1:]) for row in rows]  # as R writes them
    return _rectangular(Table(name, header.cells[:width], rows, separator, units), header)


def is_index(cells: Sequence[str]) -> bool:
    """Whether they count up from 0 or 1."""
    return any(
        list(cells) == [str(k) for k in range(first, first + len(cells))] for first in (0, 1)
    )


def _holds_units(row: Row) -> bool:
    return any(map(unit_in, row.cells)) and not any(re.search(r"\d", cell) for cell in row.cells)


def _units_in(row: Row, header: Row) -> list[str | None]:
    return [unit_in(cell) for cell in row.cells] + [None] * len(header.cells)


def _of_numbers(name: str, lines: list[str]) -> Table:
    """The last line of text before the numbers names the columns, if it has a name for each."""
    body = [line.strip() for line in lines if re.match(r"""[\s"']*[-+\u2212.]?\d""", line)]
    sample = "\n".join(body[:200])
    separator = next((s for s in "\t;|" if s in sample), ",")
    if separator == "," and re.search(r"[\d.] +[-+\d.]", sample):
        separator = " "
    if separator == "," and _has_decimal_commas(name, lines, body):
        separator = ";"
    rows = _split(lines, separator)
    first = next((i for i, row in enumerate(rows) if _is_numeric(row)), None)
    if first is None:
        return Table(name, [], [], separator)
    above, units = rows[first - 1] if first else None, _NO_UNITS
    if above and first > 1 and _holds_units(above):
        above, units = rows[first - 2], _units_in(above, rows[first - 2])
    width = len(_trimmed(rows[first].cells))
    if above and len(_trimmed(above.cells)) >= width:
        for cell in _trimmed(above.cells):
            # Taken for a header, a spoilt first row would shift every other by one volume.
            if cell and _SPOILT_NUMBER.fullmatch(unicodedata.normalize("NFKC", cell)):
                raise SettingsError(
                    f'{name}, line {above.line}: "{cell[:40]}" is no column name, yet the line is '
                    "not all numbers. Correct it, or start it with #."
                )
        table = Table(name, _trimmed(above.cells), rows[first:], separator, units)
        return _rectangular(table, above)
    return _rectangular(Table(name, [], rows[first:], separator), rows[first])


def _has_decimal_commas(name: str, lines: list[str], body: list[str]) -> bool:
    """Whether lines such as "0,5" hold one number each, not two."""
    if not all(re.fullmatch(r"[-+\u2212]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in body):
        return False
    if not all("," in line for line in body):
        return True
    heading = next((line for line in lines if "," in line), "")
    if body and heading.strip() == body[0]:
        raise SettingsError(
            f'{name}: the commas in lines such as "{body[0]}" could be decimal marks or '
            "separators. Use decimal points, or name both columns on the first line."
        )
    return False


def _is_numeric(row: Row) -> bool:
    cell = next(filter(None, row.cells)).replace("\u2212", "-")
    return bool(_NUMBER.fullmatch(cell)) or cell.casefold() in _MISSING


def _split(lines: list[str], separator: str, first_line: int = 0) -> list[Row]:
    kept = ("" if _COMMENT.match(line) else line for line in lines)
    if separator == " ":
        kept = (line.replace("\t", " ").strip() for line in kept)
    reader = csv.reader(io.StringIO("\n".join(kept)), delimiter=separator, skipinitialspace=True)
    rows = (Row(first_line + reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [row for row in rows if any(row.cells)]


def _rectangular(table: Table, model: Row) -> Table:
    width = len(_trimmed(model.cells))
    for row in table.rows:
        if len(_trimmed(row.cells)) > width:
            raise table.error(
                row, f"{len(_trimmed(row.cells))} values, but line {model.line} has {width}."
            )
        if any("\n" in cell for cell in row.cells):
            raise table.error(row, "a quotation mark above is not closed on its own line.")
        row.cells[:] = (row.cells + [""] * width)[:width]
    return table


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _seconds_hint(cell: str) -> str:
    clock = re.fullmatch(r"(\d{1,4}):(\d\d(?:\.\d+)?)", cell)
    return f" Write {int(clock[1]) * 60 + float(clock[2]):g}." if clock else ""
