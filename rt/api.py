"""The commands as functions."""

import threading
from collections.abc import Callable
from pathlib import Path

from rt.core.result import Result, Row
from rt.core.volume import Volume
from rt.deliver.record.reader import RecordedRun
from rt.deliver.sinks import Run, Sink
from rt.engine.engine import Engine
from rt.study.config import Settings


def run(
    watch: str | Path | None,
    out: str | Path,
    settings: Settings | None = None,
    *,
    once: bool = False,
    on_result: Callable[[Result], object] | None = None,
    stop: threading.Event | None = None,
    participant: str | None = None,
) -> list[RecordedRun]:
    """Analyse scanner files as they arrive, run after run, until Ctrl-C or `stop` is set.

    `on_result` is called for each volume from the engine's loop, so it must be quick. With a
    `participant`'s code, the runs go to a folder of that name.
    """
    engine = Engine.live(watch, out, settings, once, participant=participant)
    return [RecordedRun(folder) for folder in engine.run([_Caller(engine, on_result, stop)])]


def replay(
    source: str | Path,
    out: str | Path,
    settings: Settings | None = None,
    *,
    publish: bool = False,
    on_result: Callable[[Result], object] | None = None,
    participant: str | None = None,
) -> list[RecordedRun]:
    """Analyse a folder of scanner files, a 4D image or a run folder at full speed."""
    engine = Engine.replay(source, out, settings, publish, participant=participant)
    return [RecordedRun(folder) for folder in engine.run([_Caller(engine, on_result, None)])]


def open_run(folder: str | Path) -> RecordedRun:
    """Open a run folder, to read its tables, maps and settings."""
    return RecordedRun(folder)


class _Caller(Sink):
    is_for_scripts = True

    def __init__(
        self,
        engine: Engine,
        on_result: Callable[[Result], object] | None,
        stop: threading.Event | None,
    ) -> None:
        self._engine = engine
        self._on_result = on_result
        self._stop = stop

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        if self._on_result and result.index >= run.n_sent:
            self._on_result(result)

    def idle(self) -> None:
        if self._stop and self._stop.is_set():
            self._stop = None
            self._engine.stop()
