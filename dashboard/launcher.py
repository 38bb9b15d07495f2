"""The processes that the window starts: an engine, a rehearsal and the thermometer."""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rt.core.errors import SettingsError
from rt.core.processes import start_apart
from rt.deliver.record.folders import check_writable
from rt.study.config import load_settings
from rt.study.config.network import from_this_machine, host_and_port


class Launched:
    """An rtfmri command whose output is added to the file `log`."""

    def __init__(
        self,
        arguments: Sequence[object],
        log: Path,
        stdin: int = subprocess.DEVNULL,
        cwd: str | None = None,
    ) -> None:
        self._log = log
        with log.open("ab") as file:
            self._log_start = file.tell()
            self._process = start_apart(
                *("-m", "rt", *arguments),
                stdin=stdin,
                stdout=file,
                stderr=file,
                cwd=cwd,
            )

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    @property
    def failure(self) -> str | None:
        """Its last words, if it has ended badly."""
        if not self._process.poll():
            return None
        lines = self._said().splitlines()
        errors = [line.removeprefix("Error: ") for line in lines if line.startswith("Error: ")]
        return errors[-1] if errors else f"It has stopped. See {self._log}."

    def stop(self) -> None:
        """End it at once."""
        self._process.terminate()

    def _said(self) -> str:
        with contextlib.suppress(OSError):
            return self._log.read_bytes()[self._log_start :].decode(errors="replace")
        return ""


class LaunchedEngine(Launched):
    """It outlives the window. `options` are the paths that `rtfmri run` takes."""

    def __init__(self, options: dict[str, Path], participant: str = "") -> None:
        settings = load_settings(options.get("config"))
        if "events" in options and any(
            {"events", "blocks"} & set(e.model or ()) for e in settings.run
        ):
            raise SettingsError("The study's runs have their own designs. Empty the Events field.")
        stream = settings.stream
        if "out" not in options:
            raise SettingsError("Choose an output folder.")
        if not host_and_port(stream.publish)[1]:
            raise SettingsError("The window cannot find a port of *. Give stream.publish a number.")
        check_writable(options["out"])
        self.address = from_this_machine(stream.publish)
        self.keys = stream.keys
        arguments = [f"--{name}={path}" for name, path in options.items()]
        arguments += [f"--participant={participant}"] * bool(participant)
        command = ["run", "--headless", "--for-window", *arguments]
        super().__init__(command, options["out"] / "engine.log", subprocess.PIPE)

    def stop(self) -> None:
        """Ask it to save its run and exit."""
        assert self._process.stdin
        with contextlib.suppress(OSError):  # it has gone already
            os.write(self._process.stdin.fileno(), b"\n")


class _Helper(Launched):
    """Its log is only for its last words."""

    def __init__(self, arguments: Sequence[object], **options: Any) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="rtfmri-", ignore_cleanup_errors=True)
        super().__init__(arguments, Path(self._scratch.name, "log"), **options)


class LaunchedRehearsal(_Helper):
    """It has ports and folders of its own, and ends with the window.

    `options` are those of the live engine that change the study, as typed in `folder`.
    """

    def __init__(self, study: Path, options: Sequence[str] = (), folder: str | None = None) -> None:
        if not study.is_file():
            raise SettingsError("The study's file is on the engine's machine. Rehearse there.")
        kept = [each for each in options if each.startswith(("--set=", "--events="))]
        arguments = ["rehearse", f"--config={study}", "--headless", "--for-window", *kept]
        super().__init__(arguments, stdin=subprocess.PIPE, cwd=folder)

    @property
    def address(self) -> str | None:
        """That of its stream, once it has one."""
        found = re.search(r"^Rehearsing at (tcp://\S+)\s", self._said(), re.MULTILINE)
        return found[1] if found else None

    def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()


class LaunchedThermometer(_Helper):
    """With no `screen` to fill, it is a window."""

    def __init__(self, address: str, keys: Path | None, screen: int | None) -> None:
        place = "--windowed" if screen is None else f"--screen={screen}"
        super().__init__(
            ["thermometer", address, "--cues", place, *[f"--keys={keys}"] * bool(keys)]
        )
