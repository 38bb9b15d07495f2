import contextlib
import os
import tempfile
import threading
from pathlib import Path
from typing import Annotated

import typer

from rt.cli import processes
from rt.cli.options import Config, Events, Headless, Overrides, Speed, StudyFile, check_speed
from rt.core.errors import RtfmriError, explain
from rt.core.processes import take_standard_input


def rehearse(
    study_file: StudyFile = None,
    config: Config = None,
    events: Events = None,
    overrides: Overrides = None,
    speed: Speed = 8.0,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Keep the results here.")
    ] = None,
    headless: Headless = False,
    # Apart from a live engine, and for as long as standard input is open.
    for_window: Annotated[bool, typer.Option("--for-window", hidden=True)] = False,
) -> None:
    """Play the phantom through every run of a study. No scanner's folder is touched."""
    from rt.cli.console import run_in_terminal
    from rt.engine.engine import Engine
    from rt.engine.studies import named
    from rt.study.config import load_settings
    from sim_scanner.rehearsal import CODE, Rehearsal

    check_speed(speed)
    pipe = take_standard_input() if for_window else None
    file = config or study_file
    settings = load_settings(file, events=events, overrides=overrides or ())
    rehearsal = Rehearsal(named(settings, file.stem if file else None), speed, for_window)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtfmri-")))
        (scan := scratch / "scan").mkdir()
        engine = Engine.live(scan, out or scratch / "out", rehearsal.settings, participant=CODE)
        print(
            f"Rehearsing at {engine.listening['publish']}", *rehearsal.notes, sep="\n", flush=True
        )
        keys = rehearsal.settings.stream.keys
        dashboard = processes.start_dashboard(engine.listening["publish"], keys, headless)
        stack.callback(processes.end, dashboard)
        failures: list[Exception] = []

        def play() -> None:
            try:
                rehearsal.play(scan, engine.listening)
            except Exception as error:  # noqa: BLE001 - raised again once the engine has stopped
                failures.append(error)
            if failures or not (for_window or dashboard):
                engine.stop()

        def wait_for_window() -> None:
            if pipe is not None:
                os.read(pipe, 1)
            if for_window or (dashboard and dashboard.wait() == 0):
                engine.stop()

        player = threading.Thread(target=play, daemon=True)
        threading.Thread(target=wait_for_window, daemon=True).start()
        try:
            run_in_terminal(engine, "The phantom follows the study's design.", player.start)
        finally:
            rehearsal.stop()
            if player.is_alive():
                player.join()
        if failures:
            raise RtfmriError(f"The rehearsal failed. {explain(failures[0])}")
