"""Whose session the next run belongs to: by the operator's word, checked against the headers."""

from pathlib import Path

from rt.core.alarm import Alarm
from rt.core.errors import SettingsError, describe
from rt.deliver.record.session import Taken, is_session_folder, write_notes
from rt.engine.owner.people import People
from rt.engine.session import folders
from rt.engine.session.visit import Entries, Visit

_UNNAMED = "Correct the code once the run has ended."


class Roll:
    """`given` is the code that the engine was started with, or "". `news` is for the operator."""

    def __init__(
        self, out: Path, given: str, people: People, gap_s: float, is_live: bool = True
    ) -> None:
        self.gap_s = gap_s
        self.news: list[Alarm] = []
        self.out = out
        self._given = given
        self._people = people
        code = folders.recall_turn(out, given, gap_s) if is_live else None
        self._is_live = is_live
        self.visit = folders.open_visit(out, given if code is None else code, gap_s)
        self._before: Visit | None = None  # while the run that changed it may be a stray file
        self._left: dict[str, Visit] = {}
        self._is_bound_by_this_run = False
        if code is not None:
            message = f"The engine was cut off during the session of {code}, which goes on."
            self.news.append(Alarm("session_resumed", message))
        self._people.expect(self.visit.id, bool(self.visit.code))

    @property
    def problems(self) -> list[Alarm]:
        """What stands until the operator has acted."""
        message = f"This person has no code, so their runs go to {self.visit.code}. {_UNNAMED}"
        if self.is_stale:
            message = f"{self.visit.code} was last scanned hours ago. Give the code of who is next."
            return [Alarm("session_over", message)]
        return [Alarm("unnamed", message, "error")] * self.visit.notes.is_unnamed

    @property
    def is_stale(self) -> bool:
        """Whether the code in force is too old to be trusted for the next run."""
        return bool(self.visit.code) and folders.is_over(self.visit, self.gap_s)

    def find(self, run_id: str) -> tuple[Visit, Taken] | None:
        """A run with its participant's visit, even if the operator has gone on to another."""
        visits = (self.visit, *self._left.values())
        return next(((v, run) for v in visits for run in v.taken if run.run_id == run_id), None)

    def start_over_if_done(self, entries: Entries) -> None:
        """At the engine's start. With no code to say otherwise, the next person has come."""
        if entries and not self.visit.code and self.visit.next_entry(entries) is None:
            self.visit = self.visit.following()

    def visit_for(self, person: str) -> Visit:
        """The visit that a run of this person would belong to. Nothing is changed."""
        visit = self.visit
        if not (self._people.is_stranger(visit.id, person) or folders.is_over(visit, self.gap_s)):
            return visit
        if not visit.code or (person and self._people.visitors.get(visit.id) == person):
            return visit.following()
        return folders.unnamed_visit(self.out)

    def admit(self, person: str) -> list[Alarm]:
        """A run of this person begins, in another session if need be."""
        before, visit, alarms = self.visit, self.visit_for(person), []
        self._before = None if visit is before else before
        if visit is not before:
            self._switch(visit)
        if self.visit.code != before.code:
            cause = f"The headers name another person than {before.code}"
            if not self._people.is_stranger(before.id, person):
                cause = f"The session of {before.code} was hours ago, so this may be someone else"
            message = f"{cause}. The run is saved under {self.visit.code}. {_UNNAMED}"
            alarms.append(Alarm("person_changed", message, "error"))
        self._is_bound_by_this_run = bool(person) and self.visit.id not in self._people.visitors
        if self._is_bound_by_this_run:
            alarms += self._namesakes(person)
            self._people.visitors[self.visit.id] = person
        return alarms

    def take_back(self) -> None:
        """The run that was admitted last was a stray file."""
        if self._is_bound_by_this_run:
            self._people.visitors.pop(self.visit.id, None)
        if visit := self._before:
            folder, self._before = self.visit.folder, None
            self._switch(visit)
            if folder != visit.folder:
                folders.tidy_away(folder, keeps_folder=False)

    def call(self, code: str, is_new_visit: bool) -> None:
        """The next run is this participant's."""
        code, before = folders.spelled(code, self.out), self.visit
        visit = self._open(code)
        if is_new_visit:
            visit = visit.following()
        self._save(visit, is_strict=True)
        self._before, self._is_bound_by_this_run = None, False
        self._switch(visit)
        if visit.folder != before.folder and not before.taken and before.code:
            folders.tidy_away(before.folder, keeps_folder=False)

    def rename(self, code: str) -> None:
        """This visit's runs were that participant's, and so is the next."""
        code, source = folders.spelled(code, self.out), self.visit
        if code == source.code:
            source.notes.is_unnamed = False
        else:
            target = self._open(code)
            self._save(target, is_strict=True)
            folders.move_runs(source, target)
            self._people.rename(source.id, target.id, source.code, code)
            self._switch(target)
            if is_session_folder(source.folder):
                self._save(source)
            folders.tidy_away(source.folder, keeps_folder=not source.code)
        self.save()

    def save(self, is_needed: bool = False) -> None:
        """Write session.json, if the session has anything that its runs do not say."""
        visit = self.visit
        if is_needed or visit.code or visit.notes.regions or is_session_folder(visit.folder):
            self._save(visit)
        if self._is_live:
            folders.note_turn(self.out, self._given, visit.code)

    def close(self) -> None:
        """The engine stops on purpose, so the next goes by its own command line."""
        folders.note_turn(self.out, self._given, None)

    def _open(self, code: str) -> Visit:
        """A visit that was left a moment ago knows more than its folder, which may be unsaved."""
        known = self.visit if code == self.visit.code else self._left.get(code)
        if known is None or not all(run.folder.exists() for run in known.taken):
            return folders.open_visit(self.out, code, self.gap_s)
        return known.following() if folders.is_over(known, self.gap_s) else known

    def _switch(self, visit: Visit) -> None:
        self._left[self.visit.code], self.visit = self.visit, visit
        self._people.expect(visit.id, bool(visit.code))
        self.save()

    def _save(self, visit: Visit, is_strict: bool = False) -> None:
        try:
            write_notes(visit.folder, visit.notes)
        except OSError as error:
            message = f"The session's folder cannot be written: {describe(error)}."
            if is_strict:
                raise SettingsError(message) from error
            self.news.append(Alarm("session_unsaved", f"{message} A restart would forget choices."))

    def _namesakes(self, person: str) -> list[Alarm]:
        codes = [
            key.rpartition("/")[0] for key, who in self._people.visitors.items() if who == person
        ]
        others = [code for code in codes if code and code != self.visit.code]
        if not (others and self.visit.code):
            return []
        message = f"The headers name the same person as they did for {others[-1]}."
        return [Alarm("same_person", f"{message} Is {self.visit.code} the right code?")]
