"""Scanner files or a 4D image that are already on disk, read as fast as they are taken."""

import heapq
import itertools
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from rt.acquire.formats import reasons
from rt.acquire.formats.detect import companions
from rt.acquire.formats.echo_files import files_of_run
from rt.acquire.formats.part import Part
from rt.acquire.sources.files import IndexedFile, file_alarm, index_files, walk
from rt.acquire.sources.intake import Intake
from rt.acquire.sources.items import Arrival, ChooseInput, Found, Item, Origin, RunEnd, Sighting
from rt.acquire.sources.pace import likely_tr_s
from rt.acquire.sources.selection import is_named, title
from rt.acquire.sources.series_queue import SeriesQueue, mark_of
from rt.core.alarm import Alarm
from rt.core.errors import BadFile
from rt.core.marks import name_mark
from rt.core.privacy import safe_name
from rt.study.config import InputSettings

# The clock jumps by this after each volume: what is not there yet will never come.
_FOREVER_S = 1e6
_number = attrgetter("number")


class _Read(NamedTuple):
    """A part of a file, or why the file gives no more after that volume."""

    path: Path
    number: int
    part: Part | Alarm


def list_images(path: Path, settings: InputSettings | None = None) -> Iterable[Path]:
    """A folder's images, or the one that is named with any that `settings` combine with it."""
    if path.is_dir():
        return walk(path)
    header = companions(path)[0]
    return files_of_run(header, settings) if settings else [header]


def stored_items(
    path: Path, settings: InputSettings, choose: ChooseInput | None = None
) -> Iterator[Item]:
    """Each series in turn, read with the settings that are chosen for it when its turn comes."""
    groups, alarms = index_files(list_images(path, settings), settings)
    yield from alarms
    if not path.is_dir() and len(groups) > 1:  # they are named like echoes, but are no BOLD run
        header = companions(path)[0]
        groups = [files for files in groups if any(file.path == header for file in files)]
    for files in groups:
        first = files[0].first
        if choose:
            settings = choose(Sighting(first.series, safe_name(files[0].path)))
        if path.is_dir():
            yield from series_in_folder(files, settings)
        elif first.series.format == "NIfTI" and first.series.expected_volumes and first.not_bold:
            yield Alarm("series_doubtful", f"The image is analysed as asked, but {first.not_bold}.")
            yield from series_items([replace(f, is_insisted_on=True) for f in files], settings)
        else:
            yield from series_items(files, settings)


def series_in_folder(files: list[IndexedFile], settings: InputSettings) -> Iterator[Item]:
    """As `series_items`, but a lone volume is no run, unless it was asked for or cut short."""
    series, items = files[0].series, series_items(files, settings)
    is_a_run = settings.volumes == 1 or is_named(series, settings) or series.expected_volumes
    return items if is_a_run else _unless_lone(items)


def _unless_lone(items: Iterator[Item]) -> Iterator[Item]:
    start: list[Item] = []
    volumes = []
    for item in items:
        start.append(item)
        volumes += [item.volume] if isinstance(item, Arrival) else []
        if len(volumes) > 1:
            break
    if len(volumes) == 1:
        message = f"{title(volumes[0].series)} is passed over: {reasons.SINGLE_VOLUME}."
        start = [
            Alarm("series_passed_over", message, "info"),
            *(i for i in start if isinstance(i, Alarm)),
        ]
    yield from itertools.chain(start, items)


def series_items(files: list[IndexedFile], settings: InputSettings) -> Iterator[Item]:
    """Yield one series' volumes, then the end of its run."""
    first = files[0].first
    start = first.number if settings.first_number is None else settings.first_number
    n_volumes = files[-1].first.number + 1 - start * (first.counts == "name")
    if first.counts == "slices":
        n_volumes = 0
    for item in _sequenced(files, settings):
        if isinstance(item, Arrival):
            series = item.volume.series
            series = replace(series, expected_volumes=series.expected_volumes or n_volumes or None)
            yield Arrival(replace(item.volume, series=series), time.perf_counter())
        else:
            yield item


def _sequenced(files: list[IndexedFile], settings: InputSettings) -> Iterator[Item]:
    intake, first = Intake(settings), files[0].first
    queue = SeriesQueue(first.series, likely_tr_s(first), first.counts == "name", settings)
    is_over = False
    for whole in _whole_volumes(files, intake):
        if isinstance(whole, Alarm):
            yield whole
        elif is_over:
            yield from queue.after_the_end(whole.origin.name)
        else:
            yield from queue.hold(whole, mark_of(whole))
            yield from queue.release(math.inf)
            if is_over := queue.is_full:
                yield RunEnd(queue.next_index)
    if not is_over:
        yield from queue.release(math.inf, is_final=True)
        yield from intake.unfinished(first.series.uid)
        if queue.next_index:
            yield from queue.shortfall()
            yield RunEnd(queue.next_index)


def _whole_volumes(files: list[IndexedFile], intake: Intake) -> Iterator[Found | Alarm]:
    clock_s, settings, echoes = 0.0, intake.settings, {file.first.echo for file in files}
    for together in _in_steps(files, settings):
        for file, _, part in together:
            if isinstance(part, Alarm):
                yield part
                continue
            if part.n_echoes is None and not part.series.has_identity:
                is_alone = len(echoes) == 1 and settings.gathers_echoes  # so a run by itself
                part = replace(part, n_echoes=max(echoes))
                part = replace(part, echo=1, n_echoes=1) if is_alone else part
            elif part.n_echoes is None and settings.gathers_echoes and max(echoes) > 1:
                part = replace(part, n_echoes=max(echoes))
            origin = Origin(safe_name(file), name_mark(file.name), seen_at_s=clock_s)
            yield from intake.add(Found(part, origin))
        clock_s += _FOREVER_S
        yield from intake.release(clock_s)
    yield from intake.release(clock_s, files[0].series.uid)


def _in_steps(files: list[IndexedFile], settings: InputSettings) -> Iterator[Iterator[_Read]]:
    """What the files hold, in steps after each of which no more of its volumes is to come."""
    first = files[0].first
    if first.counts == "volumes" and first.n_echoes is None and not first.series.has_identity:
        # Each echo has a 4D file, and they are read side by side to hold one volume at a time.
        merged = heapq.merge(*(_read(file, settings) for file in files), key=_number)
        return (together for _, together in itertools.groupby(merged, key=_number))
    return (
        (each for file in together for each in _read(file, settings))
        for _, together in itertools.groupby(files, key=lambda file: file.first.number)
    )


def _read(file: IndexedFile, settings: InputSettings) -> Iterator[_Read]:
    number = 0
    try:
        for part in file.parts(settings):
            number = part.number
            yield _Read(file.path, number, part)
    except (BadFile, OSError) as problem:
        yield _Read(file.path, number, file_alarm(file.path, problem))
