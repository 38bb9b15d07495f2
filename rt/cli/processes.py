"""Other rtfmri commands as processes of their own, so that none can slow the engine or stop it."""

import os
import subprocess
import sys


def has_display() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    return sys.platform in ("darwin", "win32") or any(os.environ.get(name) for name in names)


def start(*arguments: object, is_quiet: bool = False) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "rt", *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL if is_quiet else None,
    )


def start_dashboard(address: str, is_headless: bool) -> "subprocess.Popen[bytes] | None":
    if is_headless:
        return None
    if not has_display():
        print("There is no display, so the dashboard stays closed.")
        return None
    return start("dashboard", address.replace("0.0.0.0", "127.0.0.1"))


def end(process: "subprocess.Popen[bytes] | None") -> None:
    if process:
        process.terminate()
        try:
            process.wait(timeout=5)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
