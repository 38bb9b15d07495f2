"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="The study's settings, in TOML.")
]
Events = Annotated[
    Path | None,
    typer.Option("--events", metavar="FILE", help="A BIDS events table, or an FSL file."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting. May be repeated."),
]
Out = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Each run gets a folder here: run-01, ...")
]
Headless = Annotated[bool, typer.Option("--headless", help="Do not open the dashboard.")]
Speed = Annotated[
    float, typer.Option("--speed", metavar="X", help="How many times faster than the scanner.")
]
