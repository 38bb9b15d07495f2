"""Sorts volumes into tracks, and weighs which of those that wait is a run and which a stray."""

from collections.abc import Callable, Iterator, Sequence

from rt.acquire.sources.items import Found, Stray
from rt.acquire.sources.series_queue import SeriesQueue, mark_of
from rt.core.alarm import Alarm
from rt.core.marks import Mark
from rt.engine.owner.people import People
from rt.engine.owner.tracks import PastRun, Phase, Track, Tracks
from rt.study.config import InputSettings

_SETTLING_S = 2.0  # a file can be touched again just after it was written
_MOST_WAITING = 50


class WaitingRoom:
    """`waiting` are the tracks that hold volumes but are not live. `last` is the last real run."""

    def __init__(self, past: Sequence[PastRun], people: People, new_id: Callable[[], str]) -> None:
        self.tracks = Tracks()
        self.waiting: list[Track] = []
        self.last: Track | None = None
        self._people = people
        self._new_id = new_id
        self._said: set[object] = set()
        # An engine that went down at a single file may have taken a stray for the last run.
        recent = past[-2:] if past and past[-1].n_volumes <= 1 else past[-1:]
        for run in past:
            self.last = Track.of_past(run, may_go_on=any(run is each for each in recent))
            self.tracks.add(self.last)

    def file(
        self, found: Found, live: Track | None, settings: InputSettings
    ) -> Iterator[Alarm | Stray]:
        """Put a whole volume in the queue of its track, which may be a new one."""
        mark, origin = mark_of(found), found.origin
        if track := self.tracks.that_has(found, mark):
            yield from self._repeat(track, live, found, mark)
            return
        track = self.tracks.that_lacks(found) or self._new_track(found, settings)
        track.remember(mark)
        track.person = track.person or origin.person
        if track.series.has_identity and track.series.number is not None:
            track.order = track.order or (found.part.started, track.series.number)
        queue = track.queue
        is_late = found.part.number - (queue.first_number or 0) < queue.next_index
        if track.phase is Phase.CLOSED or (track.phase is Phase.PAUSED and is_late):
            queue.taken.setdefault(found.part.number, mark)
            yield from queue.after_the_end(origin.name)
            return
        if track.phase is not Phase.PAUSED:
            track.heard_at_s = max(track.heard_at_s, origin.seen_at_s)
        track.last_file = origin.name
        if track is live:
            yield from queue.hold(found, mark)
            yield from self._overtake(live)
        else:
            yield from (item for item in queue.hold(found, mark) if isinstance(item, Alarm))
            self._seat(track)

    def ready(self) -> list[Track]:
        """The waiting tracks that may begin or go on, if no run is live."""
        ready = [
            t for t in self.waiting if t.phase is Phase.PAUSED or t.has_several or t.is_credible
        ]
        return sorted(ready, key=lambda track: track.phase is not Phase.PAUSED)

    def has_successor(self, live: Track, is_sure: bool, now_s: float) -> bool:
        """Whether the live run must make way. One that is not sure to be growing does sooner."""
        return any(self._displaces(rival, live, is_sure, now_s) for rival in self.ready())

    def is_late(self, track: Track, now_s: float) -> bool:
        """Whether a paused run's volumes come when the scanner has gone on to another."""
        if self.last is None or self.last is track or self.last.queue.next_index <= 1:
            return False
        return self.last.follows(track) or now_s - track.heard_at_s > track.idle_timeout_s

    def leave(self, track: Track) -> None:
        """The track waits no longer."""
        self.waiting.remove(track)
        track.heard_at_s = max(track.heard_at_s, track.queue.last_seen_s)
        self._said.clear()

    def take_back(self, track: Track) -> Iterator[Alarm]:
        """A run has turned out to be a single file. It waits again, in case more do come."""
        track.phase, track.is_credible = Phase.CANDIDATE, False
        track.n_given, track.n_sent = 0, track.queue.next_index
        if track.first:
            track.queue.rewind(track.first)
            self._seat(track)
        yield _stray_alarm(track)

    def forget(self, track: Track) -> None:
        """Treat the track's files as new, should they come again."""
        self.tracks.remove(track)
        self.last = None if self.last is track else self.last

    def age(self, now_s: float) -> Iterator[Alarm]:
        """A first volume that no second follows is not believed any longer."""
        for track in self.waiting:
            is_lone = track.phase is Phase.CANDIDATE and not track.has_several
            if is_lone and track.ending is None and now_s - track.heard_at_s > track.stall_s + 1:
                track.is_credible, track.ending = False, "lone"
                yield _stray_alarm(track)

    def _new_track(self, found: Found, settings: InputSettings) -> Track:
        track = Track(self._new_id(), SeriesQueue.of(found, settings), first=found)
        if (last := self.last) and not last.series.has_identity:
            track.queue.usual_first = int(last.queue.first_number == 1)
        track.is_credible = self._may_begin_alone(found, track.queue.first_number)
        self.tracks.add(track)
        return track

    def _may_begin_alone(self, found: Found, first_number: int | None) -> bool:
        """Feedback cannot wait for a second volume, unless there is cause to doubt the first."""
        part, last = found.part, self.last
        if part.number > (1 if first_number is None else first_number):
            return False
        if self._people.is_unexpected(found.origin.person):
            return False
        if last is None:
            return True
        if not part.series.has_identity:
            return found.origin.written_s >= last.last_written_s - last.stall_s
        if last.order and part.series.number is not None:
            return (part.started, part.series.number) >= last.order
        return True

    def _seat(self, track: Track) -> None:
        if track not in self.waiting:
            self.waiting.append(track)
        lone = [each for each in self.waiting if not each.has_several]
        if len(lone) > _MOST_WAITING:
            self.waiting.remove(lone[0])
            self.tracks.remove(lone[0])

    def _overtake(self, live: Track) -> Iterator[Alarm | Stray]:
        """The live run has gone on, so a single file that came meanwhile began no other."""
        for track in list(self.waiting):
            if track.phase is not Phase.CANDIDATE or track.has_several or track.first is None:
                continue
            if live.is_of(track.first) and track.first.part.number in live.queue.taken:
                self.waiting.remove(track)
                self.tracks.remove(track)
                yield from live.queue.hold(track.first, mark_of(track.first))
            elif track.ending is None and not track.follows(live):
                track.is_credible, track.ending = False, "lone"
                yield _stray_alarm(track)

    def _displaces(self, rival: Track, live: Track, is_sure: bool, now_s: float) -> bool:
        silent_s, wait_s = now_s - live.heard_at_s, live.queue.wait_s
        if rival.phase is Phase.PAUSED:
            if self.is_late(rival, now_s):
                return False
            is_stray = live.n_given == 1 and not live.follows(rival)
            return is_stray or (rival.has_several and silent_s > live.stall_s)
        if not is_sure:
            return rival.has_several or silent_s > live.stall_s
        if rival.heard_at_s < live.heard_at_s:
            return False
        if live.queue.is_as_planned or (rival.has_several and rival.series.uid == live.series.uid):
            return True
        if live.n_given == 1:
            return rival.has_several or rival.heard_at_s - live.heard_at_s > wait_s
        if rival.follows(live):
            return silent_s > wait_s
        return rival.has_several and silent_s > live.stall_s

    def _repeat(
        self, track: Track, live: Track | None, found: Found, mark: Mark
    ) -> Iterator[Alarm]:
        origin, earlier = found.origin, track.queue.taken.get(found.part.number)
        if origin.is_earlier or track.phase is Phase.CANDIDATE:
            return
        if track is live and track.is_of(found) and earlier:
            yield from (a for a in track.queue.hold(found, mark) if isinstance(a, Alarm))
        elif origin.seen_at_s - track.heard_at_s > _SETTLING_S and track not in self._said:
            self._said.add(track)
            yield Alarm(
                "already_analysed",
                f"{origin.name} has been analysed before, so it and its like start no run. "
                "To analyse them again, use rtfmri replay or another output folder.",
                "info" if live else "warning",
            )


def _stray_alarm(track: Track) -> Alarm:
    message = f"{track.last_file} is the only volume of {track.series.label} so far"
    return Alarm("lone_file", f"{message}, so it is not taken for a run.")
