"""Tells the sinks what happens, once each and in the order that the stream promises."""

import queue
import threading
import time
from collections.abc import Sequence

from rt.analyse.inference.goal import Advice
from rt.analyse.models.maps import Maps
from rt.core.alarm import Alarm
from rt.core.errors import RtfmriError, describe
from rt.core.result import Result, Row, Values
from rt.core.volume import Volume
from rt.deliver.sinks import Run, Sink
from rt.study.design.events import Event


class Dispatcher:
    """`lock` guards the run and the sinks against the thread that adds events."""

    def __init__(self, sinks: Sequence[Sink]) -> None:
        self.lock = threading.RLock()
        self.run: Run | None = None
        self.failure: RtfmriError | None = None
        self.logged: list[Values] = []  # the feedback that a resumed run had sent
        self.wants_maps = any(sink.wants_maps for sink in sinks)
        self._all = self._sinks = sinks
        self._reports: queue.SimpleQueue[Alarm] = queue.SimpleQueue()
        self._advice: Advice | None = None
        self._early_latencies_ms: dict[int, float | None] = {}
        # Of the volume in hand: when it came, and what has left so far.
        self._seen_at_s: float | None = None
        self._latency_ms: float | None = None
        self._sent: Result | None = None
        self._row: Row | None = None

    def run_started(self, run: Run) -> None:
        """From here on, the sinks that may hear of this run do."""
        self.run = run
        self._sinks = [sink for sink in self._all if sink.hears_of(run)]
        for sink in self._sinks:
            sink.run_started(run)

    def run_resumed(self, run: Run) -> None:
        """The last run goes on."""
        self.run, run.ending = run, None
        for sink in self._sinks:
            sink.run_resumed(run)

    def stalled(self) -> None:
        """The run's volumes have stopped coming."""
        for sink in self._sinks if self.run else ():
            sink.stalled(self._current)

    def run_ended(self, status: str) -> None:
        self.tend()
        for sink in self._sinks:
            sink.run_ended(self._current, status)
        self.run = self._sent = self._row = None

    def expect(self, seen_at_s: float | None, recorded_latency_ms: float | None = None) -> None:
        """The next index is in hand. A lost one was never seen."""
        self._seen_at_s, self._latency_ms = seen_at_s, recorded_latency_ms

    def feedback(self, result: Result) -> Result:
        """Send a volume's feedback. Alarms go first: they may say that it is not to be trusted."""
        run = self._current
        if run.is_catching_up:
            result = result.having(feedback=self.logged[result.index])
        self._sent = result
        for alarm in () if run.is_catching_up else result.alarms:
            self.alarm(alarm)
        for sink in self._sinks:
            sink.feedback(run, result)
        return result

    def fitted(self, result: Result) -> Row:
        if self._latency_ms is None and self._seen_at_s is not None:
            self._latency_ms = round((time.perf_counter() - self._seen_at_s) * 1000, 2)
        self._row = row = result.row(self._latency_ms)
        for sink in self._sinks:
            sink.fitted(self._current, row)
        return row

    def make_way(self) -> None:
        """Give the volume's message a moment to leave, before its quality is judged."""
        for sink in self._sinks:
            sink.make_way()

    def volume(self, volume: Volume | None, result: Result) -> None:
        """Tell of a finished index, with whatever of it has not left early."""
        run = self._current
        sent, row = self._sent or self.feedback(result), self._row or self.fitted(result)
        self._sent = self._row = None
        if result.revised:
            rows = [each.row(self._early_latencies_ms.get(each.index)) for each in result.revised]
            for sink in self._sinks:
                sink.revised(run, result.revised, rows)
        if run.pipeline.is_opening:
            self._early_latencies_ms[result.index] = self._latency_ms
        result = result.having(feedback=sent.feedback, measured=sent.measured)
        for sink in self._sinks:
            sink.volume(run, volume, result, row)
        for alarm in () if run.is_catching_up else result.alarms[len(sent.alarms) :]:
            self.alarm(alarm)

    def maps(self, maps: dict[str, Maps]) -> None:
        for sink in self._sinks:
            sink.maps(self._current, maps)
        self.advice()

    def advice(self) -> None:
        """Pass on the advice about the goal, if it is new."""
        run = self._current
        if (advice := run.pipeline.advice) and advice is not self._advice:
            self._advice = advice
            for sink in self._sinks:
                sink.advice(run, advice)
            if advice.is_met and not run.is_catching_up:
                self.alarm(Alarm("goal_met", advice.message, "info", advice.index))

    def anatomy(self) -> None:
        for sink in self._sinks:
            sink.anatomy(self._current)

    def event(self, event: Event) -> None:
        for sink in self._sinks:
            sink.event(self._current, event)

    def stray(self, volume: Volume) -> None:
        for sink in self._sinks if self.run else ():
            sink.stray(self._current, volume)

    def alarm(self, alarm: Alarm) -> None:
        with self.lock:
            for sink in self._all:
                sink.alarm(self.run if sink in self._sinks else None, alarm)

    def fail(self, error: Exception, is_only_maps: bool = False) -> None:
        """The scan cannot be repeated, so the run goes on with what still works."""
        run = self._current
        run.has_maps = False
        run.has_failed |= not is_only_maps
        what, goes_on = ("maps", "Feedback goes on.") if is_only_maps else ("analysis", "")
        message = f"The {what} of {run.name} failed ({type(error).__name__}: {describe(error)})."
        self.failure = RtfmriError(f"{message} Its volumes were recorded.")
        self.failure.__cause__ = error
        message = f"{message} Volumes are still recorded. {goes_on}".strip()
        self.alarm(Alarm("analysis_failed", message, "error"))

    def report(self, alarm: Alarm) -> None:
        """Raise an alarm from any thread, without waiting. It leaves at the next `tend`."""
        self._reports.put(alarm)

    def tend(self) -> None:
        while not self._reports.empty():
            self.alarm(self._reports.get())
        for sink in self._all:
            sink.idle()

    @property
    def _current(self) -> Run:
        assert self.run
        return self.run
