"""The life of runs: when one begins, pauses, goes on and ends.

    CANDIDATE --credible, or a second volume--> LIVE --full, or end_run--> CLOSED
        ^                                       |  ^
        +-------- it stayed a single file ------+  | more volumes
                                                v  |
                      silence, another series, a stop or a crash: PAUSED

Each method that yields must be run to its end, and each decision acted on before the next.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from rt.acquire.sources.generations import written_with
from rt.acquire.sources.intake import Intake
from rt.acquire.sources.items import Arrival, ChooseInput, Found, Item, RunEnd, Sighting
from rt.acquire.sources.selection import title
from rt.acquire.sources.series_queue import mark_of, pace_s
from rt.core.alarm import Alarm
from rt.core.ending import FINAL, Ending
from rt.engine.owner.decisions import Begin, Decision, GoOn, Stall
from rt.engine.owner.people import Claim, People
from rt.engine.owner.scripts import RunView, Scripts
from rt.engine.owner.tracks import LONGEST_PAUSE_S, PastRun, Phase, Track
from rt.engine.owner.waiting import WaitingRoom
from rt.study.config import InputSettings

_NEVER_GIVE_UP = -math.inf


@dataclass
class _Live:
    """The run in hand. After a restart it is not `is_growing` until a new file comes."""

    track: Track
    is_quiet: bool
    is_growing: bool
    stalled_since_s: float | None = None
    belongings: Mapping[str, str] = field(default_factory=dict)
    code: str = ""  # the participant's

    @property
    def is_sure(self) -> bool:
        return self.is_growing and not self.is_quiet


class Owner:
    """`past` are the runs in the output folder, oldest first. Times are monotonic seconds."""

    def __init__(
        self,
        settings: InputSettings,
        past: Sequence[PastRun],
        people: People,
        new_id: Callable[[], str],
    ) -> None:
        self.people = people
        self.scripts = Scripts()
        self._intake = Intake(settings)
        self._room = WaitingRoom(past, people, new_id)
        self._live: _Live | None = None
        self._was_killed = bool(past) and past[-1].is_open
        if (track := self.unfinished) and not track.queue.is_as_planned:
            self.scripts.follow(replace(_view(track, -math.inf), has_ended=True, is_inherited=True))

    @property
    def is_between_runs(self) -> bool:
        """Whether no run is in hand."""
        return self._live is None

    @property
    def has_candidates(self) -> bool:
        """Whether volumes are waiting that may begin a run at once."""
        return bool(self._room.waiting)

    @property
    def unfinished(self) -> Track | None:
        """The last run, if it can go on."""
        last = self._room.last
        return last if last and last.phase is Phase.PAUSED else None

    @property
    def in_hand(self) -> Sighting | None:
        """The series of the run that has begun."""
        return _sighting(self._live.track) if self._live else None

    def use(self, settings: InputSettings, choose: ChooseInput) -> None:
        """Take these settings between runs, and for each series those that are chosen for it."""
        self._intake.settings, self._intake.choose = settings, choose

    def written_before(self, found: Found, number: int, others: Mapping[int, float]) -> list[int]:
        """Which of the files named like this one, by number and time written, are of its run."""
        settings, paused = self._intake.settings, self.unfinished
        is_paused = paused is not None and paused.is_of(found)
        longest_s = LONGEST_PAUSE_S if is_paused else settings.idle_timeout_s
        swap_s = pace_s(settings, found.part.tr_s)[1]
        return written_with(number, found.origin.written_s, others, longest_s, swap_s)

    def see(self, found: Found) -> Iterator[Decision]:
        """Take in a part of a file of a series that is growing."""
        now_s, live, is_whole = found.origin.seen_at_s, self._live, False
        if live is None:
            yield from self.people.notice(found.origin.person, found.part.not_bold is not None)
        for whole in self._intake.add(found):
            is_whole |= isinstance(whole, Found)
            yield from self._file(whole)
        if live and not is_whole and live.track.is_of(found):  # a slice is a sign of life
            live.track.heard_at_s = max(live.track.heard_at_s, now_s)
        if found.part.is_last and not self._intake.awaits_echoes(found.part.series.uid):
            self._complete(found)
        if is_whole or found.part.is_last:
            # Gaps are only given up in `tick`, once every file that is there has been read.
            yield from self._settle(_NEVER_GIVE_UP, now_s)

    def tick(self, now_s: float, is_writing: bool = False) -> Iterator[Decision]:
        """Give up on what has been waited for long enough. `is_writing` if a file is on its way."""
        for whole in self._intake.release(now_s, is_writing=is_writing):
            yield from self._file(whole)
            if isinstance(whole, Found) and whole.part.is_last:
                self._complete(whole)
        yield from self._room.age(now_s)
        yield from self._settle(now_s, now_s, is_writing)
        if live := self._live:
            self._intake.forget_copy()
            yield from self._check_silence(live, now_s, is_writing)
            return
        last = self._room.last
        yield from self._intake.absent_copy(last.series if last else None)
        for uid in self._intake.silent_since(now_s - self._intake.settings.idle_timeout_s):
            yield from self._intake.unfinished(uid)

    def recover(self, rest: Iterable[Found], age_s: float, now_s: float) -> Iterator[Decision]:
        """At the start, take the last run's files. The newest was written `age_s` ago.

        The run is closed, and nothing of it is sent, unless that was within its idle time-out.
        """
        if (track := self.unfinished) is None:
            return
        is_quiet, n_recorded = age_s > track.idle_timeout_s, track.queue.next_index
        if self._was_killed:
            yield from self._go_on(track, is_quiet, is_growing=False)
        for found in self._intake.catch_up(rest):
            if isinstance(found, Alarm) or track.has(found, mark := mark_of(found)):
                continue
            if track.phase is Phase.CLOSED or not (track.is_of(found) and track.lacks(found)):
                break  # a later run has taken the names
            track.remember(mark)
            track.last_file = found.origin.name
            if found.part.number - track.series.first_number >= n_recorded:
                if self._live is None:
                    yield from self._go_on(track, is_quiet, is_growing=False)
                yield from track.queue.hold(found, mark)
                track.queue.is_complete |= found.part.is_last
                yield from self._settle(_NEVER_GIVE_UP, now_s)
        yield from self._settle(_NEVER_GIVE_UP, now_s)
        if live := self._live:
            track.heard_at_s = now_s - age_s
            if is_quiet:
                yield from self._end(live, "crash")
                return
            self.scripts.follow(replace(_view(track, now_s - age_s), is_inherited=True))
            if track.queue.next_index == n_recorded:
                yield Stall()

    def claim(self, belongings: Mapping[str, str], code: str = "") -> Claim:
        """Decide which of a study's personal things the run that has just begun may use."""
        if self._live is None:
            return Claim()
        self._live.belongings, self._live.code = belongings, code
        return self.people.claim(self._live.track.person, belongings, code)

    def refuse(self) -> None:
        """The run that has just begun cannot be analysed, so its files may come again."""
        if self._live:
            self._live.track.is_refused = True

    def end_run(self) -> Iterator[Decision]:
        """End the run for good, be it live or paused."""
        if self._live:
            yield from self._end(self._live, "operator")
        else:
            self.close_last_run(is_sure=True)

    def close_last_run(self, is_sure: bool) -> None:
        """Let no more volumes join a paused run. Unless `is_sure`, its headers may still."""
        if (track := self.unfinished) and (is_sure or not track.series.has_identity):
            track.phase = Phase.CLOSED

    def stop(self) -> Iterator[Decision]:
        """The engine is stopping."""
        if live := self._live:
            is_stray = live.track.n_given == 1 and live.stalled_since_s is not None
            yield from self._end(live, "silence" if is_stray else "stopped")

    @property
    def _track(self) -> Track | None:
        return self._live.track if self._live else None

    def _complete(self, last: Found) -> None:
        for track in self._room.tracks.named(last.part.series.uid)[-1:]:
            track.queue.is_complete |= track is self._track or track in self._room.waiting

    def _file(self, whole: Found | Alarm) -> Iterator[Decision]:
        if isinstance(whole, Alarm):
            yield whole
            return
        live = self._live
        heard_at_s = live.track.heard_at_s if live else None
        settings = self._intake.settings_for(whole.part.series, whole.origin)
        yield from self._room.file(whole, self._track, settings)
        if live and live.track.heard_at_s != heard_at_s:
            live.is_growing = True

    def _settle(
        self, deadline_s: float, now_s: float, is_writing: bool = False
    ) -> Iterator[Decision]:
        while True:
            if live := self._live:
                yield from self._give(live, live.track.queue.release(deadline_s, is_writing))
                if live.track.queue.is_full:
                    yield from self._end(live, "full")
                elif self._room.has_successor(live.track, live.is_sure, now_s):
                    yield from self._end(live, "next_series")
                else:
                    return
            for track in self._room.ready():
                yield from self._try_to_open(track, deadline_s, now_s, is_writing)
                if self._live:
                    break
            else:
                return

    def _try_to_open(
        self, track: Track, deadline_s: float, now_s: float, is_writing: bool
    ) -> Iterator[Decision]:
        """A run begins, or goes on, only with a volume whose turn has come."""
        if track.phase is Phase.CANDIDATE:
            track.queue.settings = self._intake.choose(_sighting(track))
        for item in track.queue.release(deadline_s, is_writing):
            if isinstance(item, Alarm):
                track.notes.append(item)
            elif isinstance(item, Arrival):
                self._room.leave(track)
                if track.phase is Phase.PAUSED:
                    yield from self._go_on(track, self._room.is_late(track, now_s), True)
                else:
                    track.phase, self._live = Phase.LIVE, _Live(track, False, True)
                    yield Begin(track.run_id, track.n_sent)
                notes, track.notes = track.notes, []
                if self._live:
                    yield from self._give(self._live, [item, *notes])
                return
        if track.queue.is_full:
            self._room.leave(track)
            track.phase = Phase.CLOSED
            yield from track.notes

    def _go_on(self, track: Track, is_quiet: bool, is_growing: bool) -> Iterator[Decision]:
        track.phase, track.ending = Phase.LIVE, None
        self._live = _Live(track, is_quiet, is_growing)
        yield GoOn(track.run_id, is_quiet)

    def _give(self, live: _Live, items: Iterable[Item]) -> Iterator[Decision]:
        for item in items:
            if isinstance(item, Arrival):
                live.track.n_given += 1
                if not live.is_quiet:
                    self.scripts.follow(_view(live.track, item.seen_at_s))
                if live.track.n_given > 1:
                    self._confirm(live)
            yield item

    def _confirm(self, live: _Live) -> None:
        """It is no stray file, so it counts as the last run, and its person as the last person."""
        if not live.is_quiet and self._room.last is not live.track:
            self._room.last, live.track.first = live.track, None
            self.people.confirm(live.track.person, live.belongings, live.code)

    def _check_silence(self, live: _Live, now_s: float, is_writing: bool) -> Iterator[Decision]:
        track, queue = live.track, live.track.queue
        silent_s = now_s - track.heard_at_s
        longest_s = track.stall_s if live.is_quiet else track.idle_timeout_s
        is_over = silent_s > longest_s + queue.wait_s * is_writing
        is_stalled = is_over or silent_s > (queue.settings.stall_s or track.stall_s)
        if is_stalled and live.stalled_since_s != track.heard_at_s:
            live.stalled_since_s = track.heard_at_s
            yield Stall()
            has_plan = queue.settings.volumes or track.series.expected_volumes
            if live.is_sure and not queue.is_as_planned:
                yield Alarm(
                    "stall",
                    f"{title(track.series)} has sent nothing for {silent_s:.0f} s "
                    f"({silent_s / queue.tr_s:.1f} TRs). Last file: {track.last_file}. "
                    + ("Is the scan stopped?" if has_plan else "The scan has probably ended."),
                    "warning" if has_plan else "info",
                    queue.next_index,
                )
        if is_over:
            yield from self._end(live, "silence")

    def _end(self, live: _Live, ending: Ending) -> Iterator[Decision]:
        track, queue = live.track, live.track.queue
        for whole in self._intake.release(track.heard_at_s, track.series.uid):
            yield from self._file(whole)
        yield from self._give(live, queue.release(math.inf, is_final=True))
        yield from self._intake.unfinished(track.series.uid)
        yield from queue.close()
        if queue.is_full:
            ending = "full"
        elif ending in ("silence", "next_series", "crash"):
            if track.n_given == 1:
                ending = "lone"
            elif not live.is_growing:
                ending = "silence" if queue.is_as_planned else "crash"
        self._live, track.ending, n_volumes = None, ending, queue.next_index
        if ending == "lone":
            self.scripts.withdraw(track.run_id)
            yield RunEnd(n_volumes, ending)
            yield from self._room.take_back(track)
            return
        self._confirm(live)
        track.phase = Phase.CLOSED if ending in FINAL else Phase.PAUSED
        self.scripts.ended(track.run_id)
        if track.is_refused:
            self._room.forget(track)
        if ending not in ("stopped", "crash"):
            yield from queue.shortfall()
        yield RunEnd(n_volumes, ending)


def _sighting(track: Track) -> Sighting:
    return Sighting(track.series, track.last_file, track.person)


def _view(track: Track, last_at_s: float) -> RunView:
    queue, stall_s = track.queue, track.queue.settings.stall_s or track.stall_s
    return RunView(
        track.run_id, queue.tr_s, queue.next_index, last_at_s, stall_s, queue.is_as_planned
    )
