"""The loop from a source, through the pipeline, to the sinks. Runs begin, end and resume here."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rt.alarm import Alarm
from rt.anatomy.service import AnatomyService
from rt.design.events import Event
from rt.errors import RtfmriError, SettingsError, describe
from rt.inference.goal import Advice
from rt.limits import MAX_EVENTS
from rt.map_worker import MapWorker, finished_maps
from rt.pipeline import Pipeline
from rt.record.folders import claim_run_folder
from rt.record.reader import RecordedRun
from rt.record.recorder import Recorder
from rt.result import Result, Values
from rt.sinks import Run, Sink
from rt.sources.items import Arrival, Item, RunEnd, Source, Stray
from rt.sources.recorded import recorded_items
from rt.study import Study
from rt.volume import Series, Volume

_POLL_S = 0.05
_MAPS_UNDER_LOAD_S = 0.5  # while volumes are waiting, maps are refreshed no more often


class Session:
    """`stop`, `add_event` and `report` may be called from any thread.

    `places` are where the scanner's files lie, in case a T1 is among them.
    """

    def __init__(
        self,
        study: Study,
        source: Source,
        out: Path,
        sinks: Sequence[Sink],
        once: bool = False,
        places: Sequence[Path] = (),
    ) -> None:
        self.folders: list[Path] = []
        self.was_stopped = False
        self._study = study
        self._source = source
        self._out = out
        self.once = once
        self._recorder = Recorder(self.report, is_patient=not source.is_live)
        self._sinks = [*sinks, self._recorder]
        self._reports: queue.SimpleQueue[Alarm] = queue.SimpleQueue()
        self._lock = threading.RLock()
        self._run: Run | None = None
        self._sent: Result | None = None  # the volume in hand, as its feedback left
        self._logged: list[Values] = []  # what a resumed run had sent
        self._worker = MapWorker(source.wake)
        self._anatomy = AnatomyService(study.settings.anatomy, places, source.is_live)
        self._told: object = None  # of the anatomy
        self._is_ending = False  # every volume has come, but the anatomy has not
        self._advice: Advice | None = None
        self._early_events: list[Event] = []
        self._refusal: RtfmriError | None = None  # why the current series is not being analysed
        self._failure: RtfmriError | None = None
        self._has_ended_a_run = self._is_abandoned = self._are_maps_stale = False
        self._maps_at_s = self._last_arrival_s = 0.0

    @property
    def _is_done(self) -> bool:
        return self.once and self._has_ended_a_run

    def stop(self) -> None:
        """Save the run and return from `run`. A second call does not wait for a backlog."""
        self._is_abandoned = self.was_stopped or not self._source.is_live
        self.was_stopped = True

    def report(self, alarm: Alarm) -> None:
        self._reports.put(alarm)

    def add_event(self, event: Event, is_now: bool = False) -> Event:
        """Between runs, an event is kept for the next. `is_now` counts its onset from now."""
        with self._lock:
            run = self._run
            if run is None or run.is_catching_up:
                if is_now:
                    raise SettingsError("No run is going on, so the event needs an onset.")
                if len(self._early_events) >= MAX_EVENTS:
                    raise SettingsError(f"A run takes at most {MAX_EVENTS} events.")
                self._early_events.append(event)
                return event
            if is_now:
                # A volume arrives about when its acquisition ends.
                acquired_s = run.pipeline.next_index * run.describe()["tr"]
                since_s = time.monotonic() - self._last_arrival_s
                event = replace(event, onset_s=round(event.onset_s + acquired_s + since_s, 3))
            event = run.pipeline.add_event(event)
            for sink in self._sinks:
                sink.event(run, event)
            return event

    def run(self) -> list[Path]:
        """Until the source ends or `stop` is called. Returns the run folders written."""
        try:
            while not (self._is_done or self.was_stopped or self._source.is_exhausted):
                self._consume(self._source.poll(_POLL_S))
                self._take_anatomy()
                if self._is_ending and not self._anatomy.is_working:
                    self._end("complete")
                self._refresh_maps()
                self._tend()
            if self._run and not self._is_abandoned:
                self._consume(self._source.flush())
        finally:
            self._end("complete" if self._is_ending else "interrupted")
            self._worker.close()
            self._anatomy.close()
            self._recorder.join()
            self._tend()
        if unsaved := self._recorder.failure():
            raise RtfmriError(unsaved)
        if self._failure:
            raise self._failure
        return self.folders

    def resume(
        self, recorded: RecordedRun, study: Study, find_rest: Callable[[Series, int], bool]
    ) -> None:
        """Rebuild the state of a run that was cut short, by replaying what it had saved.

        `find_rest` has the source go on with the series, and says whether it can.
        """
        rows, self._logged = recorded.volumes, recorded.feedback
        for _ in recorded.images():  # a damaged file must show before any sink hears of the run
            pass
        try:
            for item in recorded_items(recorded):
                if isinstance(item, Arrival):
                    if self._run is None:
                        self._begin(item.volume, Pipeline(study), recorded.folder)
                    self._take(item, rows[item.volume.index]["latency_ms"])
            if self._run is None:  # it was killed before its first volume was saved
                blank = recorded.volume(0, np.zeros(recorded.shape, np.float32))
                self._begin(blank, Pipeline(study), recorded.folder)
        except BaseException:
            self._run = None  # what is on disk must stay as it is
            self.folders.clear()
            self._recorder.join()
            raise
        run = self._run
        assert run
        self._pass_lost(len(rows))
        run.pipeline.admit_events()
        run.is_catching_up = False
        self._recorder.caught_up(run)
        message = f"{run.name} was cut short after {len(rows)} volumes"
        if find_rest(recorded.series, len(rows)):
            self._alarm(Alarm("resumed", f"{message}, and goes on with its own settings."))
            self._admit_early_events()
        else:
            self._alarm(Alarm("not_resumed", f"{message}, and its series is no longer here."))
            self._end("interrupted")
            self._has_ended_a_run = False

    def _consume(self, items: Iterable[Item]) -> None:
        for item in items:
            if isinstance(item, Alarm):
                self._alarm(item)
            elif self._is_done or (self.once and self._is_ending):
                return
            elif isinstance(item, Arrival):
                self._arrive(item)
            elif isinstance(item, Stray):
                self._keep_aside(item.volume)
            elif isinstance(item, RunEnd):
                self._pass_lost(item.n_volumes)
                self._is_ending = self._anatomy.is_working
                if self._is_ending:
                    self._alarm(
                        Alarm(
                            "awaiting_anatomy",
                            "The run is over, and is saved once its anatomy is fitted.",
                            "info",
                        )
                    )
                else:
                    self._end("complete")
            if self._is_abandoned:
                return

    def _arrive(self, arrival: Arrival) -> None:
        if self._is_ending:
            self._end("complete")
        if self._run is None and self._refusal is None:
            try:
                self._begin(arrival.volume, Pipeline(self._study), None)
            except SettingsError as error:
                if self.once or not self._source.is_live:
                    raise
                self._refusal = error
                message = f"{error} This series is not analysed; its files can be replayed."
                self._alarm(Alarm("run_refused", message, "error"))
        if self._run is None:
            return
        if not self._source.is_live:
            self._anatomy.begin(self._run.pipeline, arrival.volume)
            while self._anatomy.is_working and not self.was_stopped:
                self._tend()
                time.sleep(_POLL_S)
                arrival = replace(arrival, seen_at_s=time.monotonic())
            self._take_anatomy()
        self._take(arrival)
        self._anatomy.begin(self._run.pipeline, arrival.volume)
        self._take_anatomy()
        if time.monotonic() - self._maps_at_s > _MAPS_UNDER_LOAD_S and arrival.volume.index:
            self._refresh_maps()
        self._tend()
        if not self._source.is_live and (unsaved := self._recorder.failure()):
            raise RtfmriError(unsaved)

    def _begin(self, first: Volume, pipeline: Pipeline, resumed: Path | None) -> None:
        pipeline.begin(first)
        last_number = int(self.folders[-1].name.removeprefix("run-")) if self.folders else 0
        folder = resumed or claim_run_folder(self._out, after=last_number)
        self.folders.append(folder)
        run = Run(folder, pipeline, first, is_catching_up=resumed is not None)
        with self._lock:
            self._run = run
            for sink in self._sinks:
                sink.run_started(run)
            if not resumed:
                self._admit_early_events()

    def _admit_early_events(self) -> None:
        with self._lock:
            events, self._early_events = self._early_events, []
        for event in events:
            try:
                self.add_event(event)
            except SettingsError as error:
                self._alarm(Alarm("event_refused", str(error), "error"))

    def _take(self, arrival: Arrival, recorded_latency_ms: object = None) -> None:
        volume = arrival.volume
        self._pass_lost(volume.index)
        with self._lock:
            result = self._step(volume)
            self._last_arrival_s = arrival.seen_at_s
            latency_ms = round((time.monotonic() - arrival.seen_at_s) * 1000, 2)
            if isinstance(recorded_latency_ms, float):
                latency_ms = recorded_latency_ms
            self._distribute(volume, result, latency_ms)
        self._are_maps_stale |= result.status == "ok"
        self._pass_on_advice()
        if result.status == "missing":
            self._keep_aside(volume)

    def _step(self, volume: Volume) -> Result:
        run = self._run
        assert run
        if not run.has_failed:
            try:
                return run.pipeline.step(volume, self._send_feedback)
            except Exception as error:  # noqa: BLE001 - the scan cannot be repeated
                self._fail(error)
        return run.pipeline.skip(is_lost=False)

    def _fail(self, error: Exception, is_only_maps: bool = False) -> None:
        assert self._run
        self._run.has_maps = False
        self._run.has_failed |= not is_only_maps
        what, goes_on = ("maps", "Feedback goes on.") if is_only_maps else ("analysis", "")
        message = (
            f"The {what} of {self._run.name} failed ({type(error).__name__}: {describe(error)})."
        )
        self._failure = RtfmriError(f"{message} Its volumes were recorded.")
        self._failure.__cause__ = error
        message = f"{message} Volumes are still recorded. {goes_on}".strip()
        self._alarm(Alarm("analysis_failed", message, "error"))

    def _pass_lost(self, until: int) -> None:
        if self._run is None or (first := self._run.pipeline.next_index) >= until:
            return
        which = (
            f"Volume {first} is" if until == first + 1 else f"Volumes {first} to {until - 1} are"
        )
        if not self._run.is_catching_up:
            message = f"{which} missing. Later volumes keep their place in time."
            self._alarm(Alarm("volume_missing", message, "error", first))
        for _ in range(first, until):
            with self._lock:
                self._distribute(None, self._run.pipeline.skip(), None)

    def _send_feedback(self, result: Result) -> Result:
        """Alarms go ahead of it, since they may say that it is not to be relied on."""
        run = self._run
        assert run
        if run.is_catching_up:
            result = replace(result, feedback=self._logged[result.index])
        self._sent = result
        for alarm in () if run.is_catching_up else result.alarms:
            self._alarm(alarm)
        for sink in self._sinks:
            sink.feedback(run, result)
        return result

    def _distribute(self, volume: Volume | None, result: Result, latency_ms: float | None) -> None:
        assert self._run
        sent = self._sent or self._send_feedback(result)
        self._sent = None
        result = replace(result, feedback=sent.feedback, measured=sent.measured)
        row = result.row(latency_ms)
        for sink in self._sinks:
            sink.volume(self._run, volume, result, row)
        for alarm in () if self._run.is_catching_up else result.alarms[len(sent.alarms) :]:
            self._alarm(alarm)

    def _keep_aside(self, volume: Volume) -> None:
        for sink in self._sinks if self._run else ():
            assert self._run
            sink.stray(self._run, volume)

    def _refresh_maps(self, is_final: bool = False) -> None:
        """Live, they are started here and collected on a later call, so that no volume waits."""
        run = self._run
        sinks = [sink for sink in self._sinks if sink.wants_maps]
        if run is None or not (sinks or is_final):
            return
        try:
            maps = self._worker.collect(may_wait=is_final)
            if self._are_maps_stale and run.has_maps and not self._worker.is_busy:
                self._are_maps_stale, self._maps_at_s = False, time.monotonic()
                if self._source.is_live and run.pipeline.mapper and not is_final:
                    run.pipeline.mapper.is_deferred = True
                    self._worker.start(run.pipeline)
                else:
                    maps, self._maps_at_s = finished_maps(run.pipeline), time.monotonic()
        except Exception as error:  # noqa: BLE001 - as in _step
            self._fail(error, is_only_maps=True)
            if run.pipeline.mapper:
                run.pipeline.mapper.give_up()
            maps = {}
        if maps is not None:
            for sink in sinks:
                sink.maps(run, maps)
            self._pass_on_advice()

    def _take_anatomy(self, is_final: bool = False) -> None:
        if (run := self._run) is None:
            return
        pipeline = run.pipeline
        with self._lock:
            try:
                alarms = self._anatomy.deliver(pipeline, is_final) + pipeline.admit_anatomy(
                    is_final
                )
            except Exception as error:  # noqa: BLE001 - as in _step
                self._fail(error, is_only_maps=True)
                return
            for alarm in alarms:
                self._alarm(alarm)
            if (told := (run, pipeline.anatomy.describe())) != self._told and told[1]:
                self._told, self._are_maps_stale = told, True
                for sink in self._sinks:
                    sink.anatomy(run)

    def _pass_on_advice(self) -> None:
        run = self._run
        if run and (advice := run.pipeline.advice) and advice is not self._advice:
            self._advice = advice
            for sink in self._sinks:
                sink.advice(run, advice)
            if advice.is_met and not run.is_catching_up:
                self._alarm(Alarm("goal_met", advice.message, "info", advice.index))

    def _end(self, status: str) -> None:
        self._refusal, self._is_ending = None, False
        run = self._run
        if run is None:
            return
        self._take_anatomy(is_final=True)
        self._refresh_maps(is_final=True)
        with self._lock:
            estimated = run.pipeline.maps() if run.has_maps else run.describe()["contrasts"]
            if absent := [name for name in run.describe()["contrasts"] if name not in estimated]:
                message = f"No map of {', '.join(absent[:10])}: the volumes do not tell it apart"
                self._alarm(Alarm("not_estimable", f"{message} from the rest of the design."))
            self._tend()
            for sink in self._sinks:
                sink.run_ended(run, status)
            self._run = self._sent = None
        run.pipeline.study.renew_plugins()
        self._has_ended_a_run = True

    def _alarm(self, alarm: Alarm) -> None:
        with self._lock:
            for sink in self._sinks:
                sink.alarm(self._run, alarm)

    def _tend(self) -> None:
        while not self._reports.empty():
            self._alarm(self._reports.get())
        for sink in self._sinks:
            sink.idle()
