"""Other rtfmri commands as processes of their own, so that none can slow the engine or stop it."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from rt.cli.libraries import check_qt_libraries
from rt.core.errors import RtfmriError
from rt.core.processes import python_command


def has_display() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    return sys.platform in ("darwin", "win32") or any(os.environ.get(name) for name in names)


@contextlib.contextmanager
def needing_qt(screenshot: Path | None) -> Iterator[None]:
    """Around the import of a window, so that what is missing is named."""
    if screenshot and not has_display():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    if not has_display():
        raise RtfmriError("There is no display. --screenshot works without one.")
    check_qt_libraries()
    try:
        yield
    except ImportError as error:
        raise RtfmriError(f"Qt cannot be loaded: {error}.") from error


def start(*arguments: object, is_quiet: bool = False) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        python_command("-m", "rt", *arguments),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL if is_quiet else None,
    )


def start_dashboard(
    address: str, keys: Path | None, is_headless: bool
) -> "subprocess.Popen[bytes] | None":
    from rt.study.config.network import from_this_machine  # pydantic is slow to load

    if is_headless:
        return None
    if not has_display():
        print("There is no display, so the dashboard stays closed.")
        return None
    return start("dashboard", from_this_machine(address), *["--keys", keys] * bool(keys))


def end(process: "subprocess.Popen[bytes] | None") -> None:
    if process:
        process.terminate()
        try:
            process.wait(timeout=5)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
