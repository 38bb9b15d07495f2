"""The sink that gives each run a recording."""

import shutil
import threading
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

from rt.core.alarm import Alarm, before_the_run
from rt.core.errors import RtfmriError
from rt.core.result import Result, Row
from rt.core.volume import Volume
from rt.deliver.record.recording import ALARM_COLUMNS, Recording, WriteReport, package_versions
from rt.deliver.record.writer import BackgroundWriter
from rt.deliver.sinks import Run, Sink
from rt.study.design.events import Event

_MOST_EARLY_ALARMS = 1000


class Recorder(Sink):
    """Alarms from between runs go into the next run's folder; live, only for the record."""

    def __init__(
        self,
        on_alarm: Callable[[Alarm], None],
        write_report: WriteReport,
        is_live: bool,
        lull: threading.Event,
    ) -> None:
        self._lull = lull
        self._write_report = write_report
        self._on_alarm = on_alarm
        self._is_live = is_live
        self._early_alarms: list[dict[str, object]] = []
        self._recordings: dict[Path, Recording] = {}  # the last run's alone, which may go on
        self._writers: dict[Path, BackgroundWriter] = {}
        package_versions()

    def failure(self) -> str | None:
        """Which run could not be saved whole, and why."""
        failed = (
            f"{folder.name} is not saved whole: {writer.failure}."
            for folder, writer in self._writers.items()
            if writer.has_given_up
        )
        return next(failed, None)

    def wait(self, timeout_s: float) -> bool:
        """Whether all is saved, or given up, within about that time."""
        return all(writer.wait(timeout_s) for writer in self._writers.values())

    def settle(self, folder: Path) -> None:
        """Wait until a run's folder can be read back. Raises RtfmriError if the disk refuses."""
        if writer := self._writers.get(folder):
            while not writer.wait(0.05) and not writer.failure:
                pass
            if writer.failure:
                raise RtfmriError(f"It is not saved yet: {writer.failure}.")

    def join(self) -> None:
        """Finish saving, with one more try for whatever has failed."""
        for writer in self._writers.values():
            writer.join()

    def run_started(self, run: Run) -> None:
        for earlier in self._writers.values():
            earlier.close()
        writer = self._writers[run.folder] = BackgroundWriter(
            self._on_alarm, not self._is_live, self._lull
        )
        recording = Recording(run, writer, self._on_alarm, self._write_report, self._is_live)
        self._recordings = {run.folder: recording}
        if not run.is_catching_up:
            recording.start()

    def caught_up(self, run: Run) -> None:
        """A run has been rebuilt from its folder, and goes on from there."""
        self._recordings[run.folder].go_on()

    def run_resumed(self, run: Run) -> None:
        self._recordings[run.folder].reopen()

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        if not run.is_catching_up:
            self._opened(run).add_volume(volume, result, row)

    def revised(self, run: Run, results: Sequence[Result], rows: Sequence[Row]) -> None:
        if not run.is_catching_up:
            self._opened(run).revise(results, rows)

    def event(self, run: Run, event: Event) -> None:
        if not run.is_catching_up:
            self._opened(run).add_events()

    def stray(self, run: Run, volume: Volume) -> None:
        self._opened(run).add_stray(volume)

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        alarm = before_the_run(alarm) if run is None and self._is_live else alarm
        time = datetime.now().astimezone().isoformat(timespec="seconds")
        values = (time, alarm.index, alarm.level, alarm.code, alarm.message)
        self._early_alarms.append(dict(zip(ALARM_COLUMNS, values, strict=True)))
        del self._early_alarms[:-_MOST_EARLY_ALARMS]
        if run and not run.is_catching_up:
            self._opened(run)

    def run_ended(self, run: Run, status: str) -> None:
        if run.ending == "lone":  # its one file is still in the scanner's folder
            self._recordings.pop(run.folder).release()
            self._writers.pop(run.folder).join()
            shutil.rmtree(run.folder, ignore_errors=True)
        else:
            self._opened(run).finish(status)

    def _opened(self, run: Run) -> Recording:
        recording = self._recordings[run.folder]
        while self._early_alarms:
            recording.add_alarm(self._early_alarms.pop(0))
        return recording
