import gc
from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import Config, Events, Out, Overrides, Participant
from rt.cli.shortcuts import load_less


def replay(
    source: Annotated[
        Path, typer.Argument(help="A folder of scanner files, a 4D or BIDS image, or a run folder.")
    ],
    out: Out,
    config: Config = None,
    events: Events = None,
    overrides: Overrides = None,
    publish: Annotated[
        bool, typer.Option("--publish", help="Open the stream and control ports.")
    ] = False,
    participant: Participant = None,
) -> None:
    """Analyse a stored scan with the same pipeline, at full speed."""
    gc.disable()  # loading the libraries makes many objects, and no garbage
    load_less(publish)
    from rt.cli.console import run_in_terminal
    from rt.engine.engine import Engine
    from rt.engine.studies import replay_settings

    settings = replay_settings(source, config, events, overrides or ())
    name = config.stem if config else None
    run_in_terminal(Engine.replay(source, out, settings, publish, name, participant))
