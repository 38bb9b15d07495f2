"""Tables with named columns: BIDS events, and the logs of PsychoPy and E-Prime."""

import difflib
from collections.abc import Callable, Sequence

from rt.core.errors import SettingsError
from rt.core.limits import MAX_CONDITIONS, MAX_VOLUMES
from rt.study.config.model import ReadingSettings
from rt.study.design.events import DEFAULT_CONDITION
from rt.study.design.files.timetable import Timetable, scaled, settle_unit
from rt.study.userfiles.headings import key_of
from rt.study.userfiles.tables import Row, Table
from rt.study.userfiles.text import suggestion

ONSETS = ("onset", "onsets", "onset_time")
_DURATIONS = ("duration", "durations", "dur")
_ENDS = ("offset", "offset_time", "end")
_CONDITIONS = ("trial_type", "condition", "conditions", "cond", "event_type", "block_type")
_NO_CONDITIONS = (
    *("stimfile", "response", "hed", "remark", "comment", "note", "participant", "subject"),
    *("correct", "accuracy", "key", "channel"),
)
_FEW_NAMES = 8


def read_columns(
    table: Table, reading: ReadingSettings, modulators: Sequence[str], condition: str | None
) -> Timetable:
    """`condition` names the events if the table has no column for that."""
    timetable = Timetable(table.name)
    onset = _column(table, (reading.onset,) if reading.onset else ONSETS)
    # A task program's log also has rows for its instructions and its waiting.
    rows = [row for row in table.rows if not reading.onset or table.number(row, onset) is not None]
    if not rows:
        raise SettingsError(f"{table.name} has no events below its header.")
    if _is_total(table, rows, onset):
        timetable.note(f"Line {rows.pop().line} of {table.name} is a total, and no event.", "info")
    start = _trigger(table, reading.trigger)
    onsets = [_time(table, row, onset) - start for row in rows]
    modulation, known_from = table.find("modulation"), table.find("known_from")
    unit = _unit(table, onset, reading) or (None if known_from is None else "s")
    factor = settle_unit(timetable, unit, onsets)
    duration_of = _duration_reader(table, onset, reading, factor)
    kind = _condition_column(table, rows, reading, timetable, is_named=condition is not None)
    extras = {name: _column(table, (name,)) for name in modulators}
    spellings: dict[str, str] = {}
    for row, time in zip(rows, onsets, strict=True):
        name = (
            condition or DEFAULT_CONDITION if kind is None else _name(table, row, kind, spellings)
        )
        if name is None:
            continue
        weight = None if modulation is None else table.number(row, modulation)
        first = None if known_from is None else table.number(row, known_from)
        if first is not None and not 0 <= first <= MAX_VOLUMES:
            raise table.error(row, f"known_from {first:g} is not a volume's index.")
        values = {name: table.number(row, at) for name, at in extras.items()}
        timetable.add(
            f"line {row.line}",
            round(time * factor, 9) if start else scaled(time, factor),
            duration_of(row),
            name,
            1.0 if weight is None else weight,
            {name: value for name, value in values.items() if value is not None},
            None if first is None else int(first),
        )
    return timetable


def _column(table: Table, names: Sequence[str]) -> int:
    if (found := table.find(*names)) is None:
        hint = suggestion(names[0], table.columns)
        raise SettingsError(f'{table.name} has no column "{names[0]}". {hint}')
    return found


def _time(table: Table, row: Row, column: int) -> float:
    value = table.number(row, column, "a number of seconds")
    if value is None:
        name = table.columns[column]
        fix = " Write 0 for a brief event." if key_of(name).startswith("dur") else ""
        raise table.error(row, f"{name} is missing.{fix}")
    return value


def _is_total(table: Table, rows: list[Row], onset: int) -> bool:
    """Whether the last row is a spreadsheet's sum of the others."""
    if len(rows) < 2 or not {"total", "sum"} & {cell.casefold() for cell in rows[-1].cells}:
        return False
    *others, last = (table.number(row, onset) or 0.0 for row in rows)
    return abs(sum(others) - last) < 1e-3 and len(others) > 1


def _trigger(table: Table, trigger: float | str | None) -> float:
    """When the first volume began, on the table's clock."""
    if not isinstance(trigger, str):
        return trigger or 0.0
    column = _column(table, (trigger,))
    for row in table.rows:
        if (time := table.number(row, column)) is not None:
            return time
    raise SettingsError(f'{table.name}: the column "{trigger}" holds no time.')


def _unit(table: Table, column: int, reading: ReadingSettings) -> str | None:
    own = table.unit_of(column)
    if own not in (None, "s", "ms", "volumes"):
        raise SettingsError(f'{table.name}: "{table.columns[column]}" is in {own}. Use seconds.')
    if own and reading.unit and own != reading.unit:
        raise SettingsError(
            f'{table.name} says that "{table.columns[column]}" is in {own}, but '
            f'model.reading.unit is "{reading.unit}".'
        )
    return own or reading.unit


def _duration_reader(
    table: Table, onset: int, reading: ReadingSettings, factor: float
) -> Callable[[Row], float]:
    """`factor` converts the onsets' unit, which holds unless the durations state their own."""
    if isinstance(reading.duration, float):
        usual = scaled(reading.duration, factor)
        return lambda _: usual
    is_end = bool(reading.offset) or (
        not reading.duration and table.find(*_DURATIONS) is None and table.find(*_ENDS) is not None
    )
    named = reading.offset or reading.duration
    column = _column(table, (named,) if named else _ENDS if is_end else _DURATIONS)
    if unit := _unit(table, column, ReadingSettings()):
        own_factor = 1e-3 if unit == "ms" else 1.0
        is_mixed = (unit == "volumes") != (_unit(table, onset, reading) == "volumes")
        if is_mixed or (is_end and own_factor != factor):
            others = "offsets" if is_end else "durations"
            raise SettingsError(f"{table.name}: give onsets and {others} in the same unit.")
        factor = own_factor
    if is_end:
        return lambda row: round((_time(table, row, column) - _time(table, row, onset)) * factor, 9)
    return lambda row: scaled(_time(table, row, column), factor)


def _name(table: Table, row: Row, column: int, spellings: dict[str, str]) -> str | None:
    name, heading = table.text(row, column), table.columns[column]
    if not row.cells[column]:
        raise table.error(row, f"{heading} is empty. Name it, or write n/a to leave it out.")
    if name and (earlier := spellings.setdefault(name.casefold(), name)) != name:
        raise table.error(
            row, f'{heading} "{name}" is spelled "{earlier}" above. Use one spelling.'
        )
    return name


def _condition_column(
    table: Table, rows: list[Row], reading: ReadingSettings, timetable: Timetable, is_named: bool
) -> int | None:
    if reading.condition:
        return (
            None if reading.condition.casefold() == "none" else _column(table, (reading.condition,))
        )
    if (column := table.find(*_CONDITIONS)) is not None or is_named:
        return column
    likely = [at for at in range(len(table.columns)) if _could_be_conditions(table, rows, at)]
    names = ", ".join(f'"{table.columns[at]}"' for at in likely)
    if len(likely) > 1 or not all(row.cells[at] for row in rows for at in likely):
        timetable.note(
            f"{table.name} has no trial_type, so all its events are one condition. It could "
            f'be in {names}. Set model.reading.condition to that, or to "none".'
        )
    elif likely:
        timetable.note(f"The conditions of {table.name} are taken from its column {names}.", "info")
        return likely[0]
    return None


def _could_be_conditions(table: Table, rows: list[Row], column: int) -> bool:
    key = key_of(table.columns[column])
    if difflib.get_close_matches(key, ("trialtype", "condition"), cutoff=0.8):
        return True
    cells = [row.cells[column] for row in rows if row.cells[column]]
    is_few = 1 < len(set(cells)) <= max(_FEW_NAMES, min(len(cells) // 2, MAX_CONDITIONS))
    return (
        2 * len(cells) >= len(rows)
        and table.is_text(column)
        and is_few
        and not key.startswith(_NO_CONDITIONS)
    )
