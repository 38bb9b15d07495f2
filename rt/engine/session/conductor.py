"""Says which study each run gets, and prepares the next between runs. Use it from the loop."""

import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rt.acquire.sources.items import Sighting
from rt.acquire.sources.selection import is_named
from rt.core.alarm import Alarm
from rt.core.errors import explain
from rt.core.volume import Volume
from rt.deliver.record.session import MADE_FOLDER, Taken
from rt.deliver.sinks import Run, Sink
from rt.engine.keeper import StudyKeeper
from rt.engine.session import folders
from rt.engine.session.clerk import Clerk
from rt.engine.session.edition_check import EditionCheck
from rt.engine.session.fits import SharedFit
from rt.engine.session.maker import Maker, Source
from rt.engine.session.outlook import Outlook, notices, outlook_on
from rt.engine.session.personal import Order, personalised
from rt.engine.session.roll import Roll
from rt.engine.session.visit import Entries, Visit
from rt.study.config import InputSettings, RegionSettings
from rt.study.config.runs import UNLISTED, entry_named, sources_of
from rt.study.feedback.sham import Turn
from rt.study.labels import labelled_recipes
from rt.study.study import Study

_NOTED_WAIT_S = 1.0


@dataclass(frozen=True)
class Prepared:
    """The study for one run, which is saved in `folder` and has `facts` as its session.

    `belongings` names its personal things by key. It `is_withheld` if some are another person's.
    """

    study: Study
    folder: Path
    facts: dict[str, Any]
    belongings: dict[str, str]
    alarms: tuple[Alarm, ...] = ()
    is_withheld: bool = False
    started: str | None = None


class Conductor(Sink):
    """`revision` rises whenever there is something new to show of the session."""

    def __init__(self, keeper: StudyKeeper, roll: Roll, wake: Callable[[], None]) -> None:
        self.keeper = keeper
        self.roll = roll
        self.revision = 0
        self.clerk = Clerk(self._note)
        self.last_run: Run | None = None
        self.outlook: Outlook | None = None  # on the next run, once that is worked out
        self._wake = wake
        self._maker = Maker()
        self._executor = ThreadPoolExecutor(2, "outlook")
        self._news: queue.SimpleQueue[Alarm | None] = queue.SimpleQueue()
        self._coming: tuple[Order, Future[Outlook]] | None = None
        self._said: set[Alarm] = set()
        self._looked_at: object = None
        self._fit: SharedFit | None = None
        self._in_hand: tuple[str, InputSettings] | None = None  # by the series' UID
        self._was_chosen = False
        self._edition_check = EditionCheck(roll.out)
        self._edition_alarms: list[Alarm] = []  # as last announced
        self.changed()
        if folders.lacks_page(roll.visit):
            self.clerk.write_page(roll.visit.folder)

    @property
    def entries(self) -> Entries:
        """The study's list of runs."""
        return self.keeper.edition.settings.run

    @property
    def edition_alarms(self) -> list[Alarm]:
        """The warning that stands while the study would leave its earlier runs' edition."""
        return self._edition_check.alarms(self.keeper.edition.settings)

    @property
    def next_name(self) -> str:
        """The entry that a series would get which has no telling description."""
        entries = self.entries
        return (self.roll.visit.next_entry(entries) or entries[-1]).name if entries else UNLISTED

    @property
    def coming_study(self) -> Study:
        """The next run's, with whatever of the participant's own is ready."""
        return self.outlook.personal.study if self.outlook else self._study(self.next_name)

    @property
    def folders(self) -> dict[str, Path]:
        """Those of the participant's runs, by ID."""
        return {run.run_id: run.folder for run in self.roll.visit.taken}

    @property
    def former_run(self) -> str | None:
        """The last run's ID, if it was of another visit than the next will be."""
        run, visit = self.last_run, self.roll.visit
        is_former = run and run.session and not any(each.run_id == run.id for each in visit.runs)
        return run.id if run and is_former else None

    def reread(self) -> None:
        """Take the study as its files are at this moment."""
        self.keeper.current()

    def changed(self) -> None:
        """The visit is another, or the operator has made a choice."""
        self.revision += 1
        for run in self.roll.visit.runs:
            if run.run_id not in self.clerk.verdicts and run.n_volumes and not run.is_running:
                self.clerk.judge(Source(run.folder, run.n_volumes))

    def input_for(self, seen: Sighting | None) -> InputSettings:
        """How a series is to be read or, with none, any that comes next."""
        if seen and self._in_hand and seen.series.uid == self._in_hand[0]:
            return self._in_hand[1]
        if seen is None or not self.entries:
            return self._input_of(self.next_name, None)
        return self._input_of(self.roll.visit_for(seen.person).pick(self.entries, seen).entry, seen)

    def take(self, seen: Sighting, first: Volume, on_wait: Callable[[], None]) -> Prepared:
        """The study for a run that begins. It waits if a region or a decoder is being made."""
        edition, alarms = self.keeper.take(), self.roll.admit(seen.person)
        visit, began_s = self.roll.visit, time.perf_counter()
        pick = visit.pick(self.entries, seen)
        order = self._order(pick.entry, visit)
        if (
            self.outlook
            and self._coming
            and self._coming[0] == order
            and not self.outlook.personal.alarms
        ):
            personal = self.outlook.personal
        else:
            personal = personalised(order, self._maker, on_wait)
        alarms += [*filter(None, [pick.alarm]), *personal.alarms, *self.edition_alarms]
        alarms += [
            notice
            for notice in notices(personal)
            if notice not in self._said or notice.level != "info"
        ]
        if personal.made and (waited_s := time.perf_counter() - began_s) > _NOTED_WAIT_S:
            message = f"The run waited {waited_s:.0f} s for what is made from earlier runs."
            alarms.append(Alarm("run_waited", f"{message} Its first feedback is that late."))
        study = personal.study
        given = self._input_of(pick.entry, seen)
        self._in_hand, self._was_chosen = (seen.series.uid, given), visit.notes.chosen == pick.entry
        self.roll.save(is_needed=bool(self.entries))
        facts = {
            "participant": visit.code or None,
            "visit": visit.notes.visit,
            "study": self.keeper.name,
            "entry": pick.entry or None,
            "repeat": order.turn.n_before + 1 if pick.entry else None,
            "made": {name: made.description for name, made in personal.made.items()},
            "usable_minutes_before": visit.usable_minutes,
            "usable_minutes_target": study.settings.session.usable_minutes,
        }
        study = self._fit.given_to(study, visit.id, first) if self._fit else study
        return Prepared(study, visit.folder, facts, personal.belongings, (*edition.alarms, *alarms))

    def take_again(self, facts: dict[str, Any]) -> Prepared:
        """For a run that is rebuilt from its folder, which has all but its plugins and its T1."""
        self.keeper.take()
        entry = entry_named(facts.get("entry") or "", self.entries)
        order = self._order(entry.name if entry else UNLISTED, self.roll.visit)
        order = replace(order, code=facts.get("participant") or "", regions={}, sources={})
        personal = personalised(order, self._maker, lambda: None)
        return Prepared(personal.study, order.folder, facts, personal.belongings)

    def release(self) -> None:
        """The series in hand has ended, whether or not it was analysed."""
        self._in_hand = None

    def tend(self, is_between_runs: bool) -> Iterator[Alarm]:
        """Follow the study and prepare the next run, without waiting. Yields the news."""
        if is_between_runs:
            yield from self.keeper.tend()
        while not self._news.empty():
            self.revision += 1
            yield from filter(None, [self._news.get()])
        while self.roll.news:
            yield self.roll.news.pop(0)
        state = (self.revision, self.keeper.edition, is_between_runs, self.roll.is_stale)
        if state != self._looked_at:
            self.revision += 1
            self._looked_at = (self.revision, *state[1:])
            self.roll.gap_s = 3600 * self.keeper.edition.settings.session.visit_gap_h
            said, self._edition_alarms = self._edition_alarms, self.edition_alarms
            yield from (alarm for alarm in self._edition_alarms if alarm not in said)
            yield from self._look_ahead() if is_between_runs else ()

    def close(self) -> None:
        """Finish the session's page, and give up all else."""
        self._maker.close()
        self._executor.shutdown(cancel_futures=True)
        self.clerk.close()

    def run_started(self, run: Run) -> None:
        self.last_run = run
        visit, taken = self.roll.find(run.id) or (self.roll.visit, None)
        if taken is None and not run.is_catching_up:
            taken = Taken(run.folder, run.id, run.session["entry"] or UNLISTED, visit.notes.visit)
            visit.taken.append(taken)
            if self._was_chosen:
                visit.notes.chosen = None
                self.roll.save()
        if taken:
            taken.is_running = True
        self._coming = self.outlook = None
        self.revision += 1

    run_resumed = run_started

    def run_ended(self, run: Run, status: str) -> None:
        visit, taken = self.roll.find(run.id) or (self.roll.visit, None)
        source = Source(run.folder, run.pipeline.next_index)
        was_chosen, self._was_chosen = self._was_chosen, False
        self.revision += 1
        if taken:
            taken.is_running, taken.is_whole, taken.n_volumes = (
                False,
                run.is_whole,
                source.n_volumes,
            )
            taken.usable_minutes, taken.saved_at_s = run.layout.usable.minutes, time.time()
            if was_chosen and not run.is_whole and visit.notes.chosen is None:
                visit.notes.chosen = taken.entry
            self.roll.save()
        if run.ending == "lone":
            visit.taken[:] = [each for each in visit.taken if each is not taken]
            self.roll.take_back()
            return
        if taken and (visit.code or self.entries):
            self._fit = SharedFit.of(run, visit.id) or self._fit
        if taken and taken.entry and not taken.is_whole and status == "complete":
            message = f'{run.name} was cut short, so "{taken.entry}" is still to be scanned.'
            self._note(Alarm("run_again", message, "info"))
        self.clerk.verdicts.pop(run.id, None)
        self.clerk.judge(source)
        self.clerk.write_page(run.folder.parent, [source])

    def _note(self, alarm: Alarm | None) -> None:
        self._news.put(alarm)
        self._wake()

    def _study(self, name: str) -> Study:
        return self.keeper.edition.studies[name]

    def _input_of(self, name: str, seen: Sighting | None) -> InputSettings:
        """An entry's input.series has picked it, and must not also pass its series over."""
        own = self._study(name).settings.input
        if not name or (seen and is_named(seen.series, own)):
            return own
        return own.model_copy(update={"series": self._study(UNLISTED).settings.input.series})

    def _order(self, name: str, visit: Visit) -> Order:
        study, regions = self._study(name), self._regions_for(name, visit)
        recipes = [*study.settings.recipes, *(each for each in regions.values() if each.from_run)]
        sources = {
            source: tuple(
                Source(r.folder, r.n_volumes) for r in visit.sources(source, self.entries)
            )
            for recipe in recipes
            for source in sources_of(recipe)
        }
        turn, notes = Turn(name, visit.n_done(name) if name else 0), visit.notes
        return Order(study, turn, visit.code, notes.is_unnamed, visit.folder, regions, sources)

    def _regions_for(self, name: str, visit: Visit) -> dict[str, RegionSettings]:
        """The operator's regions go to the signals of their names; a new name, to every run."""
        if self.entries and not name:
            return {}
        settings, known = self._study(name).settings, self.keeper.edition.columns
        return {
            signal: region
            for signal, region in visit.notes.regions.items()
            if signal in settings.feedback_columns or not (signal in known or settings.sham.is_used)
        }

    def _look_ahead(self) -> Iterator[Alarm]:
        visit = self.roll.visit
        order = self._order(self.next_name, visit)
        if self._coming is None or self._coming[0] != order:
            self._coming = order, self._executor.submit(outlook_on, order, self._maker)
            self.outlook = None
            self._coming[1].add_done_callback(lambda _: self._note(None))
            self._make_early(visit)
        if self.outlook is None and (job := self._coming[1]).done():
            if error := job.exception():
                news = [
                    Alarm(
                        "not_prepared", f"The next run is not prepared. {explain(error)}", "error"
                    )
                ]
            else:
                self.outlook = job.result()
                news = self.outlook.news
            yield from (alarm for alarm in news if alarm not in self._said)
            self._said = set(news)

    def _make_early(self, visit: Visit) -> None:
        """Start on what later entries need, once the runs that it comes from are all there."""
        for entry in filter(visit.is_due, self.entries):
            order = self._order(entry.name, visit)
            for name, recipe in labelled_recipes(order.study.settings).items():
                sources = (entry_named(source, self.entries) for source in sources_of(recipe))
                if (runs := order.sources_for(recipe)) and not any(
                    map(visit.is_due, filter(None, sources))
                ):
                    rules = order.study.settings.rules
                    self._maker.start(name, recipe, rules, runs, visit.folder / MADE_FOLDER)
