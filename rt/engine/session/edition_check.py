"""Notices a study under way that an upgrade would move to a newer edition unasked."""

import contextlib
import json
from functools import cached_property
from pathlib import Path

from rt.core.alarm import Alarm
from rt.deliver.record.defaults import as_analysed
from rt.deliver.record.folders import run_folders
from rt.study.config import Settings
from rt.study.config.editions import NEWEST_EDITION
from rt.study.config.runs import lack_of_edition


class EditionCheck:
    """Holds a study against the runs in the output folder `out`, of every participant."""

    def __init__(self, out: Path) -> None:
        self._out = out

    def alarms(self, settings: Settings) -> list[Alarm]:
        """A warning, if the study names no edition and earlier runs had an older one."""
        if not (lack := lack_of_edition(settings)) or not self._older_run:
            return []
        edition, name = self._older_run
        message = (
            f"{lack}, but {name} in the output folder was analysed with edition {edition}. "
            f"Feedback and maps would differ. To go on as before, write rules.edition = {edition} "
            f"on the study's first line; to change on purpose, rules.edition = {NEWEST_EDITION}."
        )
        return [Alarm("study_edition", message)]

    @cached_property
    def _older_run(self) -> tuple[int, str] | None:
        """The last edition before the newest that a run had, with that run's name."""
        folders = [self._out]
        with contextlib.suppress(OSError):
            folders += sorted(self._out.iterdir())
        found = None
        for run in (run for folder in folders for run in run_folders(folder).values()):
            edition = _edition_of(run)
            if edition and (found[0] if found else 0) < edition < NEWEST_EDITION:
                found = edition, run.relative_to(self._out).as_posix()
                if edition == NEWEST_EDITION - 1:
                    break
        return found


def _edition_of(run: Path) -> int | None:
    try:
        settings = json.loads((run / "run.json").read_bytes())["settings"]
        return int(as_analysed(settings)["rules"]["edition"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None  # a damaged run says nothing, and must not keep the engine from starting
