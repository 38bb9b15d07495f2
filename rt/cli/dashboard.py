import os
import re
from pathlib import Path
from typing import Annotated

import typer

from rt.cli.processes import has_display
from rt.errors import RtfmriError, SettingsError


def dashboard(
    target: Annotated[
        str,
        typer.Argument(
            metavar="[ADDRESS|RUN]", help="An engine's stream.publish, or a run folder."
        ),
    ] = "tcp://127.0.0.1:5570",
    screenshot: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Save a picture of the window, and exit.")
    ] = None,
    size: Annotated[str, typer.Option(metavar="WxH", help="The window's size.")] = "1366x768",
) -> None:
    """Attach to a live engine, or open a finished run."""
    if not (pixels := re.fullmatch(r"(\d{3,4})x(\d{3,4})", size)):
        raise SettingsError(f'--size "{size}" must read like 1366x768.')
    if screenshot and not has_display():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    if not has_display():
        raise RtfmriError("There is no display. --screenshot works without one.")
    try:
        from dashboard.app import show
    except ImportError as error:
        raise RtfmriError(
            f"Qt cannot be loaded: {error}. On Debian or Ubuntu, install libegl1, libgl1, "
            "libfontconfig1, libdbus-1-3, libxkbcommon-x11-0 and libxcb-cursor0."
        ) from error
    show(target, (int(pixels[1]), int(pixels[2])), screenshot)
