"""The loop that carries out the owner's decisions: it opens, feeds, saves and reopens runs."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rt.acquire.sources.items import Arrival, RunEnd, Stray
from rt.analyse.checks import check_length
from rt.analyse.pipeline import Pipeline
from rt.core.alarm import Alarm
from rt.core.ending import FINAL, status_of
from rt.core.errors import RtfmriError, explain
from rt.core.volume import Volume
from rt.deliver.record.folders import claim_run_folder
from rt.deliver.record.reader import RecordedRun
from rt.deliver.record.recorder import Recorder
from rt.deliver.report import write_report
from rt.deliver.sinks import Run, Sink
from rt.engine.anatomy import AnatomyService
from rt.engine.day import Day
from rt.engine.dispatch import Dispatcher
from rt.engine.events import LiveEvents
from rt.engine.maps import MapScheduler
from rt.engine.owner.decisions import Begin, Decision, GoOn, Stall
from rt.engine.physio import PhysioService
from rt.engine.recorded import first_volume
from rt.engine.stepping import POLL_S, Stepper
from rt.engine.studies import study_to_resume


@dataclass(frozen=True)
class _Refused:
    """The series in hand is not being analysed."""

    error: Exception


@dataclass(frozen=True)
class _Ending:
    """Every volume has come, but the anatomy has not."""

    run: Run
    end: RunEnd


@dataclass(frozen=True)
class _Paused:
    """The run is saved, and kept as it stands in case its series goes on."""

    run: Run


class Loop:
    """`stop`, `report`, `events` and `physio.add` may be used from any thread."""

    def __init__(
        self, day: Day, anatomy: AnatomyService, sinks: Sequence[Sink], once: bool
    ) -> None:
        self._run_ids: list[str] = []
        self.once = once
        self.was_stopped = False
        self._day = day
        self._anatomy = anatomy
        self._lull = lull = threading.Event()
        lull.set()
        self._recorder = Recorder(self.report, write_report, day.is_live, lull)
        self._tell = Dispatcher([*sinks, self._recorder])
        self.events = LiveEvents(self._tell, day.scripts)
        self.physio = PhysioService(self.report)
        if day.is_live:
            self.physio.expect(day.coming_study.settings.physio)
        maps = MapScheduler(self._tell, day.is_live, day.wake, lull)
        self._stepper = Stepper(
            self._tell, maps, anatomy, lambda: not (day.is_live or self.was_stopped)
        )
        self._state: Begin | Run | _Refused | _Ending | _Paused | None = None
        self._refusals: list[tuple[str, Exception]] = []  # of a replay's series
        self._n_resumed = 0  # volumes that the run in hand had when it last began or went on
        self._has_ended_a_run = self._is_abandoned = False

    @property
    def folders(self) -> list[Path]:
        """Those of the runs that it has written to."""
        return [self._day.folders[run_id] for run_id in self._run_ids]

    def stop(self) -> None:
        """Save the run and return from `run`. A second call does not wait for a backlog."""
        self._is_abandoned = self.was_stopped or not self._day.is_live
        self.was_stopped = True

    def report(self, alarm: Alarm) -> None:
        """Raise an alarm, without waiting."""
        self._tell.report(alarm)

    def run(self) -> list[Path]:
        """Work until the source ends or `stop` is called. Returns the run folders written."""
        try:
            while not (self._is_done or self.was_stopped or self._day.is_exhausted):
                self._consume(self._day.poll(POLL_S))
                if run := self._tell.run:
                    self._stepper.tend(run)
                elif self._day.is_live:
                    self._anatomy.expect(self._day.coming_study)
                    self.physio.expect(self._day.coming_study.settings.physio)
                    self.physio.tell_before_the_run()
                if not self._stepper.awaits_anatomy:
                    self._finish_ending()
                self._tell.tend()
            if isinstance(self._state, Run) and not self._is_abandoned:
                self._consume(self._day.stop())
            self._tell_of_refusals()
        finally:
            self._finish_ending()
            if isinstance(self._state, Run):
                self._end(self._state, RunEnd(0, "stopped"))
            self._stepper.close()
            self.physio.close()
            # What a full disk refused exists only here, so only a stop gives it up.
            while not self._recorder.wait(POLL_S) and not self.was_stopped:
                self._tell.tend()
            self._recorder.join()
            self._tell.tend()
        if unsaved := self._recorder.failure():
            raise RtfmriError(unsaved)
        if self._tell.failure:
            raise self._tell.failure
        return self.folders

    @property
    def _is_done(self) -> bool:
        return self.once and self._has_ended_a_run

    def _tell_of_refusals(self) -> None:
        """One bad series never ends a replay, but a replay of nothing else has failed."""
        for label, error in self._refusals:
            if not self.folders:
                raise error
            message = f"{label} was not analysed. {explain(error)}"
            self._tell.alarm(Alarm("run_refused", message, "error"))

    def _consume(self, decisions: Iterable[Decision]) -> None:
        for decision in decisions:
            if isinstance(decision, Alarm):
                self._tell.alarm(_weighed(decision, self._tell.run))
            elif isinstance(decision, GoOn) and not self._is_done:
                self._go_on(decision)
            elif self._is_done or (self.once and isinstance(self._state, _Ending)):
                return
            elif isinstance(decision, Begin):
                self._finish_ending()
                self._state = decision
            elif isinstance(decision, Arrival):
                self._arrive(decision)
            elif isinstance(decision, Stray):
                self._tell.stray(decision.volume)
            elif isinstance(decision, Stall):
                self._tell.stalled()
            elif isinstance(decision, RunEnd):
                self._conclude(decision)
            if self._is_abandoned:
                return

    def _arrive(self, arrival: Arrival) -> None:
        is_first = isinstance(self._state, Begin)
        if isinstance(self._state, Begin):
            self._begin(self._state, arrival.volume)
        if isinstance(run := self._state, Run):
            self.events.admit(run, is_first)
            if self._day.is_live:
                self.physio.feed(run, arrival)
            self._stepper.take(run, arrival)
            if not self._day.is_live and (unsaved := self._recorder.failure()):
                raise RtfmriError(unsaved)
        elif isinstance(run, _Refused) and self._day.is_live and self.once and not is_first:
            raise run.error  # it has proved to be more than a stray file

    def _begin(self, begin: Begin, first: Volume) -> None:
        try:
            prepared = self._day.prepare(first, self._tell.tend)
            layout = (pipeline := Pipeline(prepared.study)).begin(first)
        except Exception as error:  # noqa: BLE001 - it is raised again unless more runs may come
            self._state = _Refused(error)
            self._day.refuse()
            if self._day.is_live:
                message = (
                    f"{explain(error)} This series is not analysed; its files can be replayed."
                )
                self._tell.alarm(Alarm("run_refused", message, "error"))
            else:
                self._refusals.append((first.series.label, error))
            return
        beside = (folder.name for folder in self.folders if folder.parent == prepared.folder)
        last = max((int(name.removeprefix("run-")) for name in beside), default=0)
        folder = self._day.folders[begin.run_id] = claim_run_folder(prepared.folder, last)
        run = Run(begin.run_id, folder, pipeline, layout, begin.n_sent, prepared.is_withheld)
        run.session, run.started = prepared.facts, prepared.started
        if self._day.is_live:
            self._lull.clear()  # until the first volume's messages have left
        self._open(run)
        for alarm in prepared.alarms:
            self._tell.alarm(alarm)

    def _open(self, run: Run) -> None:
        self._state, self._n_resumed = run, run.n_sent
        self._run_ids += [run.id] * (run.id not in self._run_ids)
        with self._tell.lock:
            self._tell.run_started(run)

    def _go_on(self, go_on: GoOn) -> None:
        state = self._state
        if isinstance(state, _Ending) and state.run.id == go_on.run_id:
            self._state = run = state.run
        elif (
            isinstance(state, _Paused)
            and state.run.id == go_on.run_id
            and state.run.is_quiet == go_on.is_quiet
        ):
            self._state = run = state.run
            with self._tell.lock:
                self._tell.run_resumed(run)
        else:
            self._finish_ending()
            self._reopen(go_on)
            return
        self._n_resumed = run.pipeline.next_index
        self._tell.alarm(_resumed(run, was_killed=False))

    def _reopen(self, go_on: GoOn) -> None:
        """Rebuild a run from its folder. If that fails, its further volumes get a new one."""
        folder, self._state = self._day.folders.get(go_on.run_id), Begin(go_on.run_id)
        if folder is None:
            return
        try:
            self._recorder.settle(folder)
            recorded = RecordedRun(folder)
            session = recorded.info.get("session") or {}
            pipeline = Pipeline(study_to_resume(recorded, self._day.prepare_again(session)))
            layout = pipeline.begin(first_volume(recorded))
            facts = (len(recorded.volumes), bool(recorded.info.get("withheld")))
            run = Run(
                go_on.run_id, folder, pipeline, layout, *facts, go_on.is_quiet, is_catching_up=True
            )
            run.was_killed = recorded.status == "running"
            run.session, run.started = session, recorded.info.get("started")
            self._open(run)
            self._stepper.catch_up(run, recorded)
        except Exception as error:  # noqa: BLE001 - the scan goes on whatever the folder holds
            self._tell.run, self._state = None, Begin(go_on.run_id)  # the folder stays as it is
            message = f"{folder.name} cannot go on. {explain(error)}"
            self._tell.alarm(Alarm("not_resumed", message, "error"))
            return
        run.is_catching_up = False
        self._recorder.caught_up(run)
        if not (run.is_quiet and run.was_killed):
            self._tell.alarm(_resumed(run, run.was_killed))

    def _conclude(self, end: RunEnd) -> None:
        if not isinstance(run := self._state, Run):
            if isinstance(run, _Refused) and self.once and end.ending != "lone":
                raise run.error
            self._state = None
            return
        self._stepper.pass_lost(run, end.n_volumes)
        if self._stepper.awaits_anatomy and status_of(end.ending) == "complete":
            self._state = _Ending(run, end)
            self._tell.stalled()
            message = "The run is over, and is saved once its anatomy is fitted."
            self._tell.alarm(Alarm("awaiting_anatomy", message, "info"))
        else:
            self._end(run, end)

    def _finish_ending(self) -> None:
        if isinstance(self._state, _Ending):
            self._end(self._state.run, self._state.end)

    def _end(self, run: Run, end: RunEnd) -> None:
        run.ending = ending = end.ending
        if ending in ("stopped", "operator"):
            self.events.admit(run, is_first=False)
        self._stepper.finish(run)
        n_volumes = run.pipeline.next_index
        if ending in ("full", "next_series", "silence") and not run.expected_volumes:
            for alarm in check_length(run.layout.study, n_volumes):
                self._tell.alarm(alarm)
        if ending == "crash":
            message = f"{run.name} was cut short after {n_volumes} volumes, and its series is not"
            self._tell.alarm(Alarm("not_resumed", f"{message} growing, so it is closed."))
        with self._tell.lock:
            self._tell.run_ended(status_of(ending))
        # The sinks let go of a dead run, so it could only go on from its folder.
        self._state = None if ending in (*FINAL, "lone", "crash") else _Paused(run)
        if not (run.may_be_pausing or ending == "lone"):
            self.physio.end_run()
        if ending == "lone":
            self._run_ids.remove(run.id)
            del self._day.folders[run.id]
        elif not run.is_quiet and (ending != "crash" or n_volumes > self._n_resumed):
            self._has_ended_a_run = True


def _weighed(alarm: Alarm, run: Run | None) -> Alarm:
    """Silence in a run of unknown length is its normal end, unless its events go on."""
    if alarm.code != "stall" or alarm.level != "info" or run is None:
        return alarm
    study, end_s = run.layout.study, run.pipeline.next_index * run.layout.timing.tr_s
    if study.settings.model.is_open_ended or all(event.onset_s <= end_s for event in study.events):
        return alarm
    return replace(alarm, message=f"{alarm.message} But its events have not.", level="warning")


def _resumed(run: Run, was_killed: bool) -> Alarm:
    n_volumes = run.pipeline.next_index
    if run.is_quiet:
        message = f"More volumes of {run.name} have come late. They are recorded, but not sent."
    elif was_killed:
        message = f"{run.name} was cut short after {n_volumes} volumes"
        message += ", and goes on with its own settings."
    else:
        message = f"{run.name} had paused after {n_volumes} volumes, and goes on."
    return Alarm("resumed", message)
