"""Where the loop's decisions come from: the owner and a live folder, or stored volumes."""

import math
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

from rt.acquire.formats.numbering import split_number
from rt.acquire.sources.files import Listed
from rt.acquire.sources.items import Arrival, Found, Item, RunEnd, Sighting
from rt.acquire.sources.live import LiveFiles, NewFile
from rt.acquire.sources.selection import reason_to_pass_over
from rt.acquire.sources.stored import stored_items
from rt.core.alarm import Alarm
from rt.core.errors import SettingsError
from rt.core.volume import Volume
from rt.engine.fields import FieldService
from rt.engine.memory import DayMemory
from rt.engine.owner.decisions import Begin, Decision
from rt.engine.owner.owner import Owner
from rt.engine.owner.scripts import RunView, Scripts
from rt.engine.past import Past
from rt.engine.session.conductor import Conductor, Prepared
from rt.engine.session.desk import Desk
from rt.study.config import InputSettings
from rt.study.personal import without
from rt.study.study import Study


class Day(Protocol):
    """`wake` and `end_run` may be called from any thread."""

    is_live: bool
    is_exhausted: bool
    scripts: Scripts
    folders: dict[str, Path]  # of the runs, by ID

    @property
    def coming_study(self) -> Study:
        """That of the next run, as far as it is known."""

    def poll(self, timeout_s: float) -> Iterator[Decision]:
        """Yield whatever is ready, waiting up to `timeout_s` if nothing is."""

    def stop(self) -> Iterator[Decision]:
        """Yield what is still held back, and the end of the run."""

    def prepare(self, first: Volume, on_wait: Callable[[], None]) -> Prepared:
        """The study for the run that has just begun. `on_wait` is called while that takes time."""

    def prepare_again(self, facts: dict[str, Any]) -> Study:
        """The current study of a run that goes on, whose run.json has these session `facts`."""

    def refuse(self) -> None:
        """That run cannot be analysed."""

    def wake(self) -> None:
        """Have `poll` return."""

    def end_run(self) -> None:
        """End the run at the operator's word. Raises SettingsError if there is none."""


class LiveDay:
    """Gives the owner the clock and the files, and the loop what the owner decides."""

    is_live = True
    is_exhausted = False

    def __init__(
        self,
        files: LiveFiles,
        conductor: Conductor,
        memory: DayMemory,
        past: Past,
        fields: FieldService,
    ) -> None:
        self._files = files
        self._conductor = conductor
        self._memory = memory
        self._fields = fields
        self._owner = Owner(conductor.input_for(None), past.runs, memory.people, _new_id)
        self.desk = Desk(conductor, self.wake, self._owner.close_last_run)
        self._use()
        self._recovery = self._recover(past)
        self._must_end = threading.Event()
        self.folders = dict(past.folders)
        self.scripts = self._owner.scripts
        self.scripts.restore(memory.recall)

    @property
    def coming_study(self) -> Study:
        return self._conductor.coming_study

    def poll(self, timeout_s: float) -> Iterator[Decision]:
        for decision in self._decisions(timeout_s):
            yield decision
            if isinstance(decision, RunEnd):
                self._conductor.release()
                self._use(is_rereading=self._owner.has_candidates)

    def stop(self) -> Iterator[Decision]:
        if not self._owner.is_between_runs:
            for decision in self._take_files(0):
                yield decision
                if isinstance(decision, RunEnd):
                    return
        yield from self._owner.stop()

    def prepare(self, first: Volume, on_wait: Callable[[], None]) -> Prepared:
        seen = self._owner.in_hand or Sighting(first.series, "")
        started = datetime.now().astimezone().isoformat(timespec="seconds")
        prepared = self._conductor.take(seen, first, on_wait)
        prepared = self._fields.provide(prepared, first.series, on_wait, self._files.postponed)
        return replace(self._claimed(prepared), started=started)

    def prepare_again(self, facts: dict[str, Any]) -> Study:
        return self._claimed(self._conductor.take_again(facts)).study

    def _claimed(self, prepared: Prepared) -> Prepared:
        claim = self._owner.claim(prepared.belongings, prepared.facts.get("participant") or "")
        study = without(prepared.study, claim.withheld) if claim.withheld else prepared.study
        alarms = prepared.alarms + claim.alarms
        return replace(prepared, study=study, alarms=alarms, is_withheld=bool(claim.withheld))

    def refuse(self) -> None:
        self._owner.refuse()

    def wake(self) -> None:
        self._files.wake()

    def end_run(self) -> None:
        if self._owner.is_between_runs and not self._owner.unfinished:
            raise SettingsError("No run is going on.")
        self._must_end.set()
        self.wake()

    def _decisions(self, timeout_s: float) -> Iterator[Decision]:
        yield from self._recovery  # which is spent after the first time
        yield from self._take_files(timeout_s)
        if self._must_end.is_set():
            self._must_end.clear()
            yield from self._owner.end_run()
        if self._files.is_drained:
            now_s = time.perf_counter()
            yield from self._owner.tick(now_s, self._files.is_writing(now_s))
        done = list(self.desk.tend())
        yield from self._conductor.tend(self._owner.is_between_runs)
        self.desk.show()
        if done:
            self.folders |= self._conductor.folders
        for outcome in done:
            outcome.set_result(None)
        if self._owner.is_between_runs:
            self._use()
            yield from self._fields.expect(self.coming_study)
        self._memory.keep(self.scripts.recall)

    def _take_files(self, timeout_s: float) -> Iterator[Decision]:
        for entry in self._files.poll(timeout_s):
            if isinstance(entry, NewFile):
                self._fields.see(entry.path, entry.first.part)
                if self._owner.is_between_runs and not entry.first.part.not_bold:
                    self._use(is_rereading=True)
                earlier = self._files.read_earlier(
                    self._before(entry), entry.first.origin.seen_at_s
                )
                for each in earlier:
                    yield from [each] if isinstance(each, Alarm) else self._owner.see(each)
            else:
                yield from [entry] if isinstance(entry, Alarm) else self._owner.see(entry)

    def _use(self, is_rereading: bool = False) -> None:
        if is_rereading:
            self._conductor.reread()
        self._files.earlier.settings = settings = self._conductor.input_for(None)
        self._owner.use(settings, self._conductor.input_for)

    def _before(self, file: NewFile) -> list[Path]:
        """A series that is met in mid-scan is taken from its first volume."""
        earlier, part = self._files.earlier, file.first.part
        seen = Sighting(part.series, file.first.origin.name, file.first.origin.person)
        is_unwanted = reason_to_pass_over(part, self._conductor.input_for(seen))
        if is_unwanted or not earlier.is_unsearched(part):
            return []
        if part.series.has_identity:
            return [path for path in earlier.of_series(part) if path != file.path]
        return self._written_before(file.path, file.first)

    def _written_before(self, path: Path, found: Found) -> list[Path]:
        others, number = (
            self._files.earlier.named_like(path),
            split_number(path.name, path.parent)[1],
        )
        times_s = {other: file.written_ns / 1e9 for other, file in others.items()}
        chosen = [] if number is None else self._owner.written_before(found, number, times_s)
        own = Listed(found.origin.written_ns, 0, str(path))
        return self._files.earlier.with_echoes([others[other] for other in chosen], own)

    def _recover(self, past: Past) -> Iterator[Decision]:
        yield from past.alarms
        if (track := self._owner.unfinished) is None:
            return
        earlier, now_s, uid = self._files.earlier, time.perf_counter(), track.series.uid
        # Only differences of the folder's times count, since its clock may not be ours.
        recorded_ns = max((mark.written_ns for mark in track.queue.taken.values()), default=0)
        age_s, paths = time.time() - past.saved_at_s, []
        slack_ns = int(track.queue.wait_s * 1e9) * past.runs[-1].is_open
        if newest := earlier.newest_of(uid, recorded_ns - slack_ns):
            path, written_ns = newest
            age_s -= max(written_ns - (recorded_ns or past.saved_at_s * 1e9), 0) / 1e9
            if track.series.has_identity:
                paths = earlier.named(uid)
            elif isinstance(last := next(self._files.read_earlier([path], now_s), None), Found):
                paths = [*self._written_before(path, last), path]
        rest = (each for each in self._files.read_earlier(paths, now_s) if isinstance(each, Found))
        yield from self._owner.recover(rest, max(age_s, 0), now_s)


class ReplayDay:
    """Stored volumes, in which each series is a run, as fast as they are taken."""

    is_live = False

    def __init__(self, items: Iterator[Item], prepared: Prepared, fields: FieldService) -> None:
        self._fields = fields
        self.is_exhausted = False
        self.scripts = Scripts()
        self.folders: dict[str, Path] = {}
        self._items = items
        self._prepared = prepared

    @property
    def coming_study(self) -> Study:
        return self._prepared.study

    def poll(self, timeout_s: float) -> Iterator[Decision]:
        run_id = None
        for item in self._items:
            if isinstance(item, Arrival):
                if run_id is None:
                    yield Begin(run_id := _new_id())
                tr_s = self._prepared.study.settings.input.tr or item.volume.tr_s
                n_volumes = item.volume.index + 1
                self.scripts.follow(RunView(run_id, tr_s or 0, n_volumes, item.seen_at_s, math.inf))
            yield item
            if isinstance(item, RunEnd):
                run_id = None
                self._prepared.study.renew_plugins()
        self.is_exhausted = True

    def stop(self) -> Iterator[Decision]:
        return iter(())

    def prepare(self, first: Volume, on_wait: Callable[[], None]) -> Prepared:
        return self._fields.provide(self._prepared, first.series, on_wait)

    def prepare_again(self, facts: dict[str, Any]) -> Study:
        return self._prepared.study

    def refuse(self) -> None:
        pass

    def wake(self) -> None:
        pass

    def end_run(self) -> None:
        raise SettingsError("A replay's runs end by themselves. Send stop to give up.")


class ReplayedSession(ReplayDay):
    """Stored series, taken through the study's list of runs as a live engine would."""

    def __init__(self, source: Path, conductor: Conductor, fields: FieldService) -> None:
        items = stored_items(source, conductor.input_for(None), self._choose)
        super().__init__(
            items, Prepared(conductor.coming_study, conductor.roll.visit.folder, {}, {}), fields
        )
        self._conductor = conductor
        self._seen: Sighting | None = None

    def prepare(self, first: Volume, on_wait: Callable[[], None]) -> Prepared:
        seen = self._seen or Sighting(first.series, "")
        self._prepared = self._conductor.take(seen, first, on_wait)
        return super().prepare(first, on_wait)

    def _choose(self, seen: Sighting) -> InputSettings:
        self._conductor.release()
        self._seen = seen
        return self._conductor.input_for(seen)


def _new_id() -> str:
    return uuid.uuid4().hex
