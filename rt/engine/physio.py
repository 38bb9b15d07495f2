"""Gives each live volume the pulse and breathing that have come. It never waits for them."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from rt.acquire.physio.growing import GrowingFile
from rt.acquire.physio.inbox import ArrivalClock, Inbox
from rt.acquire.physio.lsl import LslStream
from rt.acquire.sources.items import Arrival
from rt.core.alarm import Alarm
from rt.core.errors import SettingsError, explain
from rt.core.physio import KEPT_S, Playhead, Stretch, Trace
from rt.deliver.sinks import Run
from rt.study.config import PhysioSettings
from rt.study.physio.reading import files_of, without_physio
from rt.study.physio.recording import TRIGGER, onsets_s

_POLL_S, _LIST_EVERY_S = 0.02, 1.0
_PATIENCE_S = 5.0  # in a run, for a file or a stream that is not there yet
_OVERLAP_S = 1.0
_LEAST_BYTES = 1000  # a shorter file may only just have been begun


class PhysioService:
    """`add` may be called from any thread, and the rest from the engine's loop."""

    def __init__(self, report: Callable[[Alarm], None]) -> None:
        self._report = report
        self._pushed = Inbox()
        # For each set of channels: its clock, and the seconds of samples that it has sent.
        self._pushed_clocks: dict[frozenset[str], tuple[ArrivalClock, float]] = {}
        self._settings = PhysioSettings()
        self._readers: list[_Reader] = []
        self._run: _RunClock | None = None
        self._told: set[str] = set()

    def expect(self, settings: PhysioSettings) -> None:
        """Follow the sources of this run or the next."""
        if settings != self._settings:
            before, self._settings = self._settings, settings
            keys = {"file", "lsl", "start_s", "rate_hz", "columns"}
            if settings.model_dump(include=keys) != before.model_dump(include=keys):
                self.close()
                names = [*([None] if settings.file else []), *settings.lsl]
                self._readers = [_Reader(settings, name) for name in names]

    def tell_before_the_run(self) -> None:
        """Say once what is wrong with a source, unless it is a file that may still be made."""
        for problem in self._problems(is_early=True) - self._told:
            self._told.add(problem)
            self._report(Alarm("physio_source", problem))

    def add(
        self, values: Mapping[str, Sequence[float | None]], rate_hz: float, start_s: float | None
    ) -> None:
        """Take a request's samples. With no `start_s` on the run's clock, the last is of now."""
        if not self._settings.socket:
            raise SettingsError(
                "The study takes no pulse or breathing here. Set physio.socket = true."
            )
        clock, own_s = self._pushed_clocks.get(key := frozenset(values), (ArrivalClock(), 0.0))
        n_samples = max(map(len, values.values()))
        times_s = (own_s if start_s is None else start_s) + np.arange(n_samples) / rate_hz
        traces = {name: Trace(times_s, np.array(each, np.float64)) for name, each in values.items()}
        if start_s is None:
            self._pushed_clocks[key] = clock, own_s + n_samples / rate_hz
            self._pushed.add("arrival", clock.moved(traces, time.perf_counter()))
        else:
            self._pushed.add("run", traces)

    def feed(self, run: Run, arrival: Arrival) -> None:
        """Hand the run's pipeline the samples up to the end of this volume."""
        if not (settings := run.pipeline.study.settings.physio).is_used:
            return
        self.expect(settings)
        if self._run is None or self._run.id != run.id:
            self._run = _RunClock(run)
        clock, tr_s = self._run, run.layout.timing.tr_s
        until_s = (arrival.volume.index + 1) * tr_s
        clock.follow(arrival.seen_at_s - until_s)
        first_s = max(clock.until_s - _PATIENCE_S - _OVERLAP_S, until_s - KEPT_S)
        clock.until_s = until_s
        samples: dict[str, Stretch] = {}
        for inbox in (self._pushed, *(reader.inbox for reader in self._readers)):
            samples |= clock.playhead.cut(inbox.between("run", first_s, until_s), 0.0, until_s)
            traces = inbox.between(
                "arrival", clock.origin_s + first_s - tr_s, clock.origin_s + until_s
            )
            clock.snap_to(traces.get(TRIGGER), tr_s)
            samples |= clock.playhead.cut(
                {n: t for n, t in traces.items() if n not in samples}, clock.origin_s, until_s
            )
        run.pipeline.physio.feed(samples)
        if until_s > _PATIENCE_S:
            for problem in self._problems(is_early=False) - clock.told:
                clock.told.add(problem)
                self._report(without_physio(problem))

    def end_run(self) -> None:
        """What was timed on the last run's clock is of no use to the next."""
        if self._run:
            self._run = None
            self._pushed.forget("run")
            for reader in self._readers:
                reader.end_run()

    def close(self) -> None:
        """End the threads."""
        for reader in self._readers:
            reader.close()

    def _problems(self, is_early: bool) -> set[str]:
        return {problem for reader in self._readers for problem in reader.problems(is_early)}


class _RunClock:
    """When a run began on this machine's clock: by its least delayed volume, or by a trigger."""

    def __init__(self, run: Run) -> None:
        self.id = run.id
        self.origin_s, self.until_s = np.inf, -np.inf
        self.told: set[str] = set()
        self.playhead = Playhead()
        for samples in run.pipeline.study.physio_log:
            self.playhead.pass_over(samples)
        self._is_triggered = False

    def follow(self, origin_s: float) -> None:
        if not self._is_triggered or origin_s < self.origin_s - 0.1:
            self.origin_s, self._is_triggered = min(self.origin_s, origin_s), False

    def snap_to(self, trigger: Trace | None, tr_s: float) -> None:
        """Move back by the delay of the export, which is taken to be under a TR."""
        pulses_s = onsets_s(trigger) if trigger and not self._is_triggered else np.zeros(0)
        if len(pulses_s) > 1 and abs(np.median(np.diff(pulses_s)) / tr_s - 1) < 0.05:
            self.origin_s -= (self.origin_s - pulses_s[-1] + 0.05) % tr_s - 0.05
            self._is_triggered = True


class _Reader:
    """A thread for an LSL stream of this name, or else for the files, whose share may hang."""

    def __init__(self, settings: PhysioSettings, stream: str | None) -> None:
        self.inbox = Inbox()
        self._settings = settings
        self._sources: dict[object, GrowingFile | LslStream] = {}
        if stream:
            self._sources[stream] = LslStream(stream, settings, self.inbox)
        self._has_files = not stream
        self._problems: dict[object, tuple[str, bool]] = {}
        self._closing = threading.Event()
        threading.Thread(target=self._serve, name="physio", daemon=True).start()

    def problems(self, is_early: bool) -> list[str]:
        return [
            text for text, is_empty in self._problems.copy().values() if not (is_early and is_empty)
        ]

    def end_run(self) -> None:
        for source in self._sources.copy().values():
            source.spent()
        self.inbox.forget("run")

    def close(self) -> None:
        self._closing.set()

    def _serve(self) -> None:
        list_at_s = 0.0
        while not self._closing.wait(_POLL_S):
            if self._has_files and time.perf_counter() > list_at_s:
                list_at_s = time.perf_counter() + _LIST_EVERY_S
                for path in set(files_of(self._settings)) - self._sources.keys():
                    self._sources[path] = GrowingFile(path, self._settings, self.inbox)
            for key, source in self._sources.items():
                try:
                    if source.poll():
                        self._problems.pop(key, None)
                except Exception as error:  # noqa: BLE001 - it becomes an alarm
                    self._problems[key] = (
                        explain(error),
                        isinstance(key, Path) and _is_yet_to_come(key),
                    )


def _is_yet_to_come(path: Path) -> bool:
    """Whether a file is absent or next to empty."""
    try:
        return path.stat().st_size < _LEAST_BYTES
    except OSError:
        return True
