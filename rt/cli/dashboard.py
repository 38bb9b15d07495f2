import re
from typing import Annotated

import typer

from rt.cli.options import Keys, Screenshot
from rt.cli.processes import needing_qt
from rt.errors import SettingsError


def dashboard(
    target: Annotated[
        str,
        typer.Argument(
            metavar="[ADDRESS|RUN]", help="An engine's stream.publish, or a run folder."
        ),
    ] = "tcp://127.0.0.1:5570",
    keys: Keys = None,
    screenshot: Screenshot = None,
    size: Annotated[str, typer.Option(metavar="WxH", help="The window's size.")] = "1366x768",
) -> None:
    """Attach to a live engine, or open a finished run."""
    if not (pixels := re.fullmatch(r"(\d{3,4})x(\d{3,4})", size)):
        raise SettingsError(f'--size "{size}" must read like 1366x768.')
    with needing_qt(screenshot):
        from dashboard.app import show
    show(target, keys, (int(pixels[1]), int(pixels[2])), screenshot)
