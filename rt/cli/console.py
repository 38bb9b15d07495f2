"""Progress and alarms in the terminal."""

import contextlib
import queue
import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

from rt.acquire.sources.selection import title
from rt.core.alarm import Alarm
from rt.core.result import Result, Row
from rt.core.volume import Volume
from rt.deliver.display.wording import position
from rt.deliver.sinks import Run, Sink
from rt.engine.engine import Engine
from rt.engine.tuning import ProcessTuning

_STYLES = {"info": "dim", "warning": "yellow", "error": "bold red"}
_MOST_WAITING_LINES = 10_000


def plain_console() -> Console:
    """Users' text is printed as it is, never read as markup."""
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def progress_bar(console: Console) -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        refresh_per_second=4,
        transient=True,
        disable=not console.is_terminal,
    )


def run_in_terminal(
    engine: Engine, ready: str = "", on_ready: Callable[[], None] | None = None
) -> list[Path]:
    """Ctrl-C is the ordinary way to stop, so it is no error."""
    with (
        contextlib.closing(_ConsoleSink(ready, on_ready)) as sink,
        contextlib.closing(ProcessTuning()) as tuning,
    ):
        try:
            return engine.run([tuning, sink])
        except KeyboardInterrupt:
            sink.say("Stopped.")
            return []


class _ConsoleSink(Sink):
    """Prints from a thread of its own, so that a paused terminal cannot stop the analysis."""

    def __init__(self, ready: str, on_ready: Callable[[], None] | None) -> None:
        self._ready = ready
        self._on_ready = on_ready
        self._is_ready = False
        self._console = plain_console()
        self._progress = progress_bar(self._console)
        self._task: TaskID | None = None
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._print, name="console", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._later(self._hide_bar)
        self._jobs.put(None)
        self._thread.join(timeout=5)

    def say(self, text: str, style: str | None = None) -> None:
        self._later(partial(self._console.print, text, style=style))

    def idle(self) -> None:
        if not self._is_ready:
            self._is_ready = True
            if self._ready:
                self.say(self._ready)
            if self._on_ready:
                self._on_ready()

    def run_started(self, run: Run) -> None:
        facts = run.describe()
        shape = " x ".join(map(str, facts["shape"]))
        which = ", ".join(filter(None, map(run.session.get, ("participant", "entry"))))
        name = f"{run.name} ({which})" if which else run.name
        self.say(f"{name}: {title(run.first.series)}, {shape} voxels, TR {facts['tr']:g} s.")
        self._later(partial(self._show_bar, run.name, facts["expected_volumes"]))

    def run_resumed(self, run: Run) -> None:
        self._later(partial(self._show_bar, run.name, run.expected_volumes))

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        if self._progress.disable:
            return
        moved_mm, latency_ms = result.framewise_displacement, row["latency_ms"]
        notes = [f"moved {moved_mm:.2f} mm"] if moved_mm is not None else []
        notes += [f"{latency_ms:.0f} ms"] if latency_ms is not None else []
        self._later(partial(self._advance, result.index + 1, "  ".join(notes)))

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        self.say(f"{alarm.level.capitalize()}: {alarm.message}", _STYLES[alarm.level])

    def run_ended(self, run: Run, status: str) -> None:
        self._later(self._hide_bar)
        if run.ending == "lone":
            return
        for line in _peaks(run) if run.has_maps else []:
            self.say(line)
        self.say(f"{run.name} is {status}: {run.pipeline.next_index} volumes, in {run.folder}")

    def _later(self, job: Callable[[], object]) -> None:
        if self._jobs.qsize() < _MOST_WAITING_LINES:
            self._jobs.put(job)

    def _print(self) -> None:
        while job := self._jobs.get():
            with contextlib.suppress(OSError, UnicodeError, SystemExit):  # the terminal has gone
                job()

    def _show_bar(self, name: str, total: int | None) -> None:
        self._task = self._progress.add_task(name, total=total, note="")
        self._progress.start()

    def _advance(self, n_done: int, note: str) -> None:
        if self._task is not None:
            self._progress.update(self._task, completed=n_done, note=note)

    def _hide_bar(self) -> None:
        if self._task is not None:
            if self._console.is_terminal:
                self._progress.stop()
            self._progress.remove_task(self._task)
            self._task = None


def _peaks(run: Run) -> Sequence[str]:
    lines = []
    for name, maps in run.pipeline.maps().items():
        z = maps.vector("z")
        peak = int(np.argmax(z))
        at_mm = run.first.affine[:3] @ [*maps.order.coordinates[:, peak], 1]
        lines.append(
            f"  {name}: peak z {z[peak]:.1f} at ({position(at_mm)}) mm in scanner space; "
            f"{maps.table['n_voxels']} voxels at {maps.decision.description}"
            + ", as the run is too short for any claim"
            * maps.decision.is_too_early
        )
    return lines
