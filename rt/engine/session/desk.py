"""The operator's requests about the session, and what they are shown of it.

Requests come from any thread, and are carried out on the loop's, between volumes.
"""

import contextlib
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

from rt.core.errors import SettingsError
from rt.deliver.record.session import SESSION_PAGE, Taken
from rt.deliver.stream.commands import RegionWish
from rt.engine.session.conductor import Conductor
from rt.engine.session.outlook import as_problems
from rt.engine.session.personal import takes_a_region
from rt.study.config import RegionSettings, Settings
from rt.study.config.runs import entry_named, required_entry
from rt.study.config.validation import validated

_PATIENCE_S = 2.5


class Desk:
    """`shown` is replaced whole, so that any thread may read it.

    `close_last_run` ends a paused run for good; given False, only one that names alone identify.
    """

    def __init__(
        self, conductor: Conductor, wake: Callable[[], None], close_last_run: Callable[[bool], None]
    ) -> None:
        self._conductor = conductor
        self._roll = conductor.roll
        self._wake = wake
        self._close_last_run = close_last_run
        self._requests: queue.SimpleQueue[tuple[Callable[[], None], Future[None]]] = (
            queue.SimpleQueue()
        )
        self.shown: tuple[dict[str, Any], dict[str, Any]] = self._describe()

    def participant(self, code: str, is_new_visit: bool, is_renaming: bool) -> None:
        """Give the next run to this participant or, `is_renaming`, this visit's runs too."""
        self._ask(
            partial(self._rename, code) if is_renaming else partial(self._call, code, is_new_visit)
        )

    def next_run(self, name: str, instead_of: str | None) -> None:
        """Take this entry next. The run that it is `instead_of` no longer counts."""
        self._ask(partial(self._choose, name, instead_of))

    def region(self, wish: RegionWish) -> None:
        """Give a signal another region, from the next run on."""
        self._ask(partial(self._set_region, wish))

    def tend(self) -> Iterator[Future[None]]:
        """Carry out the requests. Yields each one's future, to be set once `show` has run."""
        while not self._requests.empty():
            work, outcome = self._requests.get()
            if outcome.set_running_or_notify_cancel():
                try:
                    work()
                except Exception as error:  # noqa: BLE001 - it is the asker's, not the loop's
                    outcome.set_exception(error)
                else:
                    yield outcome
                finally:
                    self._conductor.changed()

    def show(self) -> None:
        """Bring `shown` up to date."""
        if self.shown[0]["revision"] != self._conductor.revision:
            self.shown = self._describe()

    def _ask(self, work: Callable[[], None]) -> None:
        self._requests.put((work, outcome := Future[None]()))
        self._wake()
        with contextlib.suppress(TimeoutError):
            return outcome.result(_PATIENCE_S)
        if outcome.cancel():
            raise SettingsError("The engine is busy, and has changed nothing. Try again.")
        return outcome.result()

    def _call(self, code: str, is_new_visit: bool) -> None:
        before = self._roll.visit
        self._roll.call(code, is_new_visit)
        if self._roll.visit is not before:
            self._close_last_run(False)

    def _rename(self, code: str) -> None:
        conductor, source = self._conductor, self._roll.visit
        if any(run.is_running for run in source.runs):
            raise SettingsError("A run is going on. Its folder can be moved once it has ended.")
        runs, last = source.runs, conductor.last_run
        conductor.clerk.cancel()
        try:
            self._roll.rename(code)
        finally:
            visit = self._roll.visit
            moved = [run.folder for run in runs if run in visit.runs and visit is not source]
            for folder in {source.folder, visit.folder}:
                conductor.clerk.write_page(folder, reports=moved if folder == visit.folder else ())
        self._close_last_run(True)
        if last and (taken := next((run for run in runs if run.run_id == last.id), None)):
            last.folder = taken.folder
            last.session = last.session | {"participant": visit.code, "visit": taken.visit}

    def _choose(self, name: str, instead_of: str | None) -> None:
        entries, visit = self._conductor.entries, self._roll.visit
        entry = required_entry(name, entries)
        if instead_of and (run := self._finished(instead_of)).run_id not in visit.notes.set_aside:
            visit.notes.set_aside.append(run.run_id)
        visit.choose(entry, entries)
        self._roll.save(is_needed=True)
        if instead_of:
            self._conductor.clerk.write_page(visit.folder)

    def _set_region(self, wish: RegionWish) -> None:
        regions, edition = self._roll.visit.notes.regions, self._conductor.keeper.edition
        if not wish.keys and wish.label is None:
            regions.pop(wish.signal, None)
        else:
            region = self._region_of(wish)
            if wish.signal not in self._signals():
                if any(study.sham for study in edition.studies.values()):
                    raise SettingsError("A study with a sham arm takes no new signal.")
                names = [*edition.columns, wish.signal]
                signals = [{"name": name, "roi": {"tissue": "grey"}} for name in names]
                validated(Settings, {"feedback": signals}, self._roll.visit.folder)
            regions[wish.signal] = region
        self._roll.save()

    def _region_of(self, wish: RegionWish) -> RegionSettings:
        """No request names a file: an atlas is the study's, and a run is this session's."""
        if wish.label is None:
            keys = wish.keys | {"from_run": self._finished(wish.run).folder.name}
            return validated(RegionSettings, keys, self._roll.visit.folder)
        study = self._conductor.coming_study
        if study.atlas is None or wish.keys:
            raise SettingsError(
                "A label is a region by itself, and needs the study's anatomy.atlas."
            )
        if not (study.atlas.image.voxels == wish.label).any() or not wish.label:
            raise SettingsError(f"The atlas has no label {wish.label}.")
        return RegionSettings(file=study.settings.anatomy.atlas, labels=(wish.label,), space="mni")

    def _finished(self, name: str | None) -> Taken:
        runs = {run.folder.name: run for run in self._roll.visit.runs if not run.is_running}
        if name is None and runs:
            return list(runs.values())[-1]
        if name not in runs:
            known = ", ".join(runs) or "none yet"
            raise SettingsError(f"Name a finished run of this session ({known}).")
        return runs[name]

    def _signals(self) -> list[str]:
        studies = self._conductor.keeper.edition.studies.values()
        names = (s.name for study in studies for s in study.settings.feedback if takes_a_region(s))
        return list(dict.fromkeys(names))

    def _describe(self) -> tuple[dict[str, Any], dict[str, Any]]:
        conductor, visit = self._conductor, self._roll.visit
        entries, notes, outlook = conductor.entries, visit.notes, conductor.outlook
        edition, entry = conductor.keeper.edition, entry_named(conductor.next_name, entries)
        problems = [*self._roll.problems, *edition.alarms, *conductor.edition_alarms]
        problems += outlook.problems if outlook else ()
        atlas = conductor.coming_study.atlas
        shown = {
            "revision": conductor.revision,
            "participant": visit.code or None,
            "is_unnamed": notes.is_unnamed,
            "visit": notes.visit,
            "study": conductor.keeper.name,
            "folder": str(visit.folder.absolute()),
            "former_run": conductor.former_run,
            "page": SESSION_PAGE if visit.code or entries else None,
            "is_writing_page": conductor.clerk.is_writing(visit.folder),
            "usable_minutes": visit.usable_minutes,
            "usable_minutes_target": edition.settings.session.usable_minutes,
            "list": [
                {
                    "name": e.name,
                    "repeats": e.repeats,
                    "done": visit.n_done(e.name),
                    "is_due": visit.is_due(e),
                }
                for e in entries
            ],
            "runs": [
                {
                    "name": run.folder.name,
                    "id": run.run_id,
                    "entry": run.entry or None,
                    "n_volumes": run.n_volumes,
                    "is_running": run.is_running,
                    "is_whole": run.is_whole,
                    "is_set_aside": run.run_id in notes.set_aside,
                    "verdict": None if run.is_running else conductor.clerk.verdicts.get(run.run_id),
                }
                for run in visit.runs
            ],
            "next": {
                "name": entry and entry.name,
                "repeat": entry and visit.n_done(entry.name) + 1,
                "repeats": entry and entry.repeats,
                "is_finished": bool(entries) and visit.next_entry(entries) is None,
                "is_ready": outlook is not None,
                **(outlook.shown if outlook else {}),
            },
            "signals": list(dict.fromkeys([*self._signals(), *notes.regions])),
            "chosen_regions": list(notes.regions),
            "problems": as_problems(problems),
        }
        drawn = outlook.drawn if outlook else {"events": [], "regions": {}}
        return shown, drawn | {"labels": list(atlas.names.items()) if atlas else None}
