"""Slow work between runs, in a process of its own, where it cannot hold up a volume."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from rt.core.errors import RtfmriError, explain
from rt.core.processes import start_apart

_SERVE = "from rt.derive.worker import serve; serve()"
_LONGEST_S = 900.0


def in_worker(request: dict[str, Any], cancelling: threading.Event) -> None:
    """Have a region, a decoder or a session's page written. Raises RtfmriError."""
    with start_apart(  # Ctrl-C is for the engine, which then waits for the page
        *("-c", _SERVE),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        is_background=True,
    ) as process:
        assert process.stdin and process.stdout
        process.stdin.write(json.dumps(request).encode())
        process.stdin.close()
        deadline_s = time.perf_counter() + _LONGEST_S
        while process.poll() is None:
            if cancelling.wait(0.02) or time.perf_counter() > deadline_s:
                process.kill()
                raise RtfmriError("It took too long, and was given up.")
        if process.returncode:
            said = process.stdout.read().decode(errors="replace").strip()
            raise RtfmriError(said or f"Its process ended with status {process.returncode}.")


def serve() -> None:
    """Carry out the request on standard input."""
    request = json.loads(sys.stdin.buffer.read())
    if hasattr(os, "nice"):
        os.nice(10)  # volumes come first
    try:
        _work(request)
    except Exception as error:  # noqa: BLE001 - the engine turns it into an alarm
        sys.stdout.buffer.write(explain(error)[:2000].encode(errors="replace"))
        sys.exit(1)


def _work(request: dict[str, Any]) -> None:
    from threadpoolctl import threadpool_limits

    from rt.deliver.record.reader import RecordedRun
    from rt.deliver.report import write_report
    from rt.derive.made import make
    from rt.derive.session.page import write_session_page
    from rt.study.config import RegionSettings, TrainingSettings
    from rt.study.config.editions import RulesSettings

    runs, path = [RecordedRun(folder) for folder in request["runs"]], Path(request["path"])
    with threadpool_limits(1):
        if request["job"] == "page":
            for run in runs:
                write_report(run)
            write_session_page(path)
        else:
            kind = TrainingSettings if request["job"] == "decoder" else RegionSettings
            rules = RulesSettings.model_validate(request["rules"])
            make(kind.model_validate(request["recipe"]), rules, runs, path)
