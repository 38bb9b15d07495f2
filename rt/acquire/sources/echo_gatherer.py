"""Gathers the echoes of each volume of a series, for the pipeline to combine.

A run that its first echo alone would serve is never refused or held up for long. An echo that does
not come is given up after a wait, and one that cannot be combined is passed over.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from rt.acquire.formats.part import Part
from rt.acquire.sources.items import Found
from rt.acquire.sources.pace import likely_tr_s
from rt.acquire.sources.series_queue import pace_s
from rt.core.alarm import Alarm
from rt.core.echoes import LONGEST_ECHO_TIME_S, Echo
from rt.core.geometry import Grid
from rt.core.marks import pixel_mark
from rt.study.config import InputSettings

_COUNTING_S = 0.5  # the first volume waits this long for more echoes, if no header counts them
_MOST_MISSES = 2  # in a row, after which an echo is no longer waited for
_MOST_ORPHANS = 3  # volumes that are held while their series has no first echo
_SAME_PLACE_MM = 0.1


@dataclass
class _Group:
    """What has come of one volume, by echo."""

    heard_at_s: float
    echoes: dict[int, Found] = field(default_factory=dict)

    @property
    def first(self) -> Found:
        return self.echoes[min(self.echoes)]


@dataclass(frozen=True)
class _Given:
    """A volume that has been given out, with the marks of its echoes' pixels."""

    heard_at_s: float
    marks: dict[int, int]


class EchoGatherer:
    """Yields each volume as a Found whose part has `echoes`, unless it has only its first.

    A bare Part is yielded for a volume of a series that holds later echoes only, and is no run.
    """

    def __init__(self) -> None:
        self._wait_s = 0.0
        self._groups: dict[int, _Group] = {}
        self._start_over()

    def _start_over(self) -> None:
        self._given: dict[int, _Given] = {}
        self._singles: set[int] = set()  # given out before any later echo was known
        self._known: set[int] = set()
        self._refused: set[int] = set()
        self._misses: Counter[int] = Counter()
        self._times_s: dict[int, float] = {}
        self._notes: list[Alarm] = []
        self._counted_from_s: float | None = None  # while more echoes may turn up
        self._has_first_echo = False

    @property
    def is_holding(self) -> bool:
        """Whether some volume is waiting for more echoes."""
        return not all(map(self.has_given, self._groups))

    def has_given(self, number: int) -> bool:
        """Whether the volume has been given out, with whatever echoes it had."""
        return number in self._given or number in self._singles

    def hear(self, part: Part, now_s: float, settings: InputSettings) -> None:
        """Note a volume or a slice on its way, which is cause to wait on for later volumes."""
        # Half of what a whole volume is given, so that the volume is never taken for lost.
        self._wait_s = pace_s(settings, likely_tr_s(part))[1] / 2
        if self._is_of_the_next_run(part):
            self._start_over()
        is_first = not self._known
        if new := {part.echo, *range(1, (part.n_echoes or 1) + 1)} - self._known:
            self._known |= new
            may_have_more = part.echo > 1 or (part.echo_time_s and not part.series.has_identity)
            if part.n_echoes is None and may_have_more and (is_first or self._is_counting):
                self._counted_from_s = now_s
        for number, group in self._groups.items():
            if number >= part.number or part.counts == "slices":
                group.heard_at_s = max(group.heard_at_s, now_s)

    def add(self, found: Found) -> Iterator[Found | Part]:
        """Take a whole image of one echo, once it has been heard of."""
        part, now_s = found.part, found.origin.seen_at_s
        self._has_first_echo |= part.echo == 1
        if self._known == {1} and not (self._is_counting or self._groups):
            self._singles.add(part.number)
            yield found
            return
        group = self._groups.setdefault(part.number, _Group(now_s))
        group.echoes.setdefault(part.echo, found)
        given = self._given.get(part.number)
        if given and now_s - given.heard_at_s <= self._wait_s:
            self._misses[part.echo] = 0  # it would have been in time, so is waited for again
        # Files from before the engine started come in order, so no more of a passed volume will.
        is_in_order = found.origin.is_earlier and part.counts == "name"
        yield from self.release(math.inf if is_in_order else -math.inf, may_grow=True)

    def release(
        self, now_s: float, is_writing: bool = False, may_grow: bool = False
    ) -> Iterator[Found | Part]:
        """Yield, in order, the volumes that are complete or have been waited for long enough.

        If the series `may_grow`, its newest volume is kept unless it is complete.
        """
        newest = max(self._groups, default=None)
        for number in sorted(self._groups):
            group = self._groups[number]
            part = group.first.part
            wait_s = self._wait_s * (1 + is_writing)
            is_newest = may_grow and number == newest
            if (since_s := self._counted_from_s) is not None:
                is_quick = part.counts == "name" and not is_writing
                if is_newest or now_s - since_s < (_COUNTING_S if is_quick else wait_s):
                    return
                self._counted_from_s = None
            is_overdue = now_s - group.heard_at_s >= wait_s and not is_newest
            if part.series.has_identity and not self._has_first_echo:
                if is_overdue and (len(self._groups) > _MOST_ORPHANS or now_s == math.inf):
                    yield self._groups.pop(number).first.part
            elif self._awaited <= group.echoes.keys() and not self._is_late(number, group):
                yield self._give(number)
            elif self._is_left_over(number, group):
                if is_overdue:
                    del self._groups[number]
            elif is_overdue:
                yield self._give(number)
            else:
                return

    @property
    def _is_counting(self) -> bool:
        return self._counted_from_s is not None

    @property
    def _awaited(self) -> set[int]:
        return {k for k in self._known - self._refused if self._misses[k] < _MOST_MISSES}

    def _is_of_the_next_run(self, part: Part) -> bool:
        """A run may take the file names of the one before it, and have other echoes."""
        is_named = not part.series.has_identity and part.voxels.shape[2] == part.n_slices
        if not is_named or part.number != next(iter(self._given), None):
            return False
        mark = self._given[part.number].marks.get(part.echo)
        return mark is not None and mark != pixel_mark(part.voxels)

    def _is_late(self, number: int, group: _Group) -> bool:
        """Whether it holds only echoes that its volume has gone without."""
        given = self._given.get(number)
        return given is not None and not group.echoes.keys() & given.marks.keys()

    def _is_left_over(self, number: int, group: _Group) -> bool:
        """Whether it holds only late echoes, copies of those given out, and refused ones."""
        if (given := self._given.get(number)) is None:
            is_past = number in self._singles and 1 not in group.echoes
            return is_past or group.echoes.keys() <= self._refused
        return all(
            given.marks[k] == pixel_mark(found.part.voxels)
            for k, found in group.echoes.items()
            if k in given.marks
        )

    def _give(self, number: int) -> Found:
        group = self._groups.pop(number)
        first, parts = group.first, {k: group.echoes[k].part for k in sorted(group.echoes)}
        marks = {k: pixel_mark(part.voxels) for k, part in parts.items()}
        self._given[number] = _Given(group.heard_at_s, marks)
        echoes = tuple(filter(None, (self._as_echo(part, first.part) for part in parts.values())))
        self._count_misses(set(parts), first.origin.name)
        if [echo.number for echo in echoes] == [1]:
            echoes = ()
        notes, self._notes = self._notes, []
        origins = [found.origin for found in group.echoes.values()]
        origin = replace(
            first.origin,
            written_ns=max(each.written_ns for each in origins),
            seen_at_s=max(each.seen_at_s for each in origins),
        )
        alarms = (*first.part.alarms, *notes)
        is_last = any(part.is_last for part in parts.values())
        return Found(replace(first.part, echoes=echoes, alarms=alarms, is_last=is_last), origin)

    def _as_echo(self, part: Part, first: Part) -> Echo | None:
        """An echo's time is taken from its first image, so later ones need no sidecar."""
        if part.echo in self._refused:
            return None
        time_s = self._times_s.get(part.echo) or part.echo_time_s or 0.0
        is_in_order = all(
            (time_s - other_s) * (part.echo - k) > 0
            for k, other_s in self._times_s.items()
            if k != part.echo
        )
        is_timed = 0 < time_s <= LONGEST_ECHO_TIME_S and is_in_order
        if part is not first and not (is_timed and first.echo in self._times_s):
            self._refuse(part.echo, "the echo times are not known. Set input.echo_times_s")
        elif part is not first and not _is_on_the_grid_of(first, part):
            self._refuse(part.echo, f"it differs from echo {first.echo} in size or position")
        elif is_timed:
            self._times_s[part.echo] = time_s
            return Echo(part.echo, time_s, part.voxels)
        return None

    def _refuse(self, echo: int, reason: str) -> None:
        self._refused.add(echo)
        self._notes.append(Alarm("echo_unused", f"Echo {echo} is not combined, as {reason}."))

    def _count_misses(self, present: set[int], file_name: str) -> None:
        for echo in sorted(self._awaited - present):
            self._misses[echo] += 1
            message = f"Echo {echo} of {file_name} has not come, so the volume goes without it."
            if self._misses[echo] == _MOST_MISSES:
                message += " That echo is no longer waited for, unless it comes in time again."
            self._notes.append(Alarm("echo_missing", message))
        for echo in present:
            self._misses[echo] = 0


def _is_on_the_grid_of(first: Part, part: Part) -> bool:
    nx, ny, nz = shape = first.voxels.shape
    distance_mm = Grid((nx, ny, nz), first.affine).distance_mm(part.affine)
    return part.voxels.shape == shape and distance_mm <= _SAME_PLACE_MM
