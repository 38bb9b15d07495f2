"""The runs in the output folder, as the owner needs to know them."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import Timeout

from rt.core.alarm import Alarm
from rt.core.ending import Ending
from rt.core.errors import RtfmriError, explain
from rt.core.marks import Mark, pixel_mark
from rt.deliver.record.arrivals import read_marks
from rt.deliver.record.defaults import as_analysed
from rt.deliver.record.folders import run_folders, run_lock
from rt.deliver.record.inputs import portable_settings
from rt.deliver.record.reader import RecordedRun, is_run_folder
from rt.deliver.record.session import SESSION_FILE
from rt.engine.owner.tracks import PastRun
from rt.study.config import InputSettings
from rt.study.config.runs import UNLISTED
from rt.study.sources import state_of
from rt.study.study import Study

_RUNS_REMEMBERED = 100


@dataclass(frozen=True)
class Past:
    """`saved_at_s` is when the last run took its last volume, on this machine's wall clock."""

    runs: list[PastRun]
    folders: dict[str, Path]
    saved_at_s: float
    alarms: list[Alarm]


def read_past(out: Path, studies: Mapping[str, Study], code: str) -> Past:
    """Replays count for nothing here, and nor does a run that another engine is writing."""
    past, folders = Past([], {}, 0.0, []), _all_runs(out)[-_RUNS_REMEMBERED:]
    for folder in folders:
        is_last = folder is folders[-1]
        try:
            if is_run_folder(folder) and (
                run := _read(RecordedRun(folder), is_last, studies, code)
            ):
                past = replace(past, saved_at_s=(folder / "volumes.tsv").stat().st_mtime)
                past.runs.append(run)
                past.folders[run.run_id] = folder
        except Timeout:
            pass
        except (RtfmriError, OSError, LookupError, TypeError, ValueError) as error:
            if is_last:
                message = f"{folder.name} cannot go on. {explain(error)}"
                past.alarms.append(Alarm("not_resumed", message, "error"))
    return past


def has_runs(out: Path) -> bool:
    """Whether anyone has been scanned into this output folder."""
    return bool(_all_runs(out))


def _all_runs(out: Path) -> list[Path]:
    """Those of the output folder and of its participants, with the last to be written last."""

    def written_s(runs: list[Path]) -> float:
        state = state_of(folder / "volumes.tsv" for folder in runs)
        return max((written_ns / 1e9 for _, _, written_ns, _ in state), default=0.0)

    sessions = [out]
    with contextlib.suppress(OSError):
        sessions += [path.parent for path in out.glob(f"*/{SESSION_FILE}")]
    each = sorted((list(run_folders(folder).values()) for folder in sessions), key=written_s)
    return [folder for runs in each for folder in runs]


def _read(
    recorded: RecordedRun, is_last: bool, studies: Mapping[str, Study], code: str
) -> PastRun | None:
    is_open = is_last and recorded.status == "running"
    marks = read_marks(recorded.folder, len(recorded.volumes))
    ending: Ending = recorded.info.get("ending") or "crash"
    if marks is None and not is_open:
        return None
    if is_open:
        with run_lock(recorded.folder):
            saved = {i: pixel_mark(voxels) for i, voxels in enumerate(recorded.images())}
        rows = (row for row in recorded.volumes if row["status"] != "missing")
        indices = (int(row["index"] or 0) for row in rows)
        marks = marks or {index: Mark(saved[index], 0, 0) for index in indices}
    elif is_last and ending == "stopped" and _has_other_settings(recorded, studies, code):
        return None  # the operator has stopped it to start again, so its series may
    given = recorded.info["settings"]["input"]
    # A recorded time-out of 15 s was most likely the default, which grows with the TR.
    keys = {"tr", "volumes", "late_wait_s", "stall_s", "idle_timeout_s"}
    usual = InputSettings()
    settings = InputSettings(**{k: given[k] for k in keys if given[k] != getattr(usual, k)})
    facts = (recorded.series, recorded.tr_s, settings, len(recorded.volumes), marks or {})
    return PastRun(recorded.info["id"], *facts, "crash" if is_open else ending, is_open)


def _has_other_settings(recorded: RecordedRun, studies: Mapping[str, Study], code: str) -> bool:
    facts = recorded.info.get("session") or {}
    study = studies.get(facts.get("entry") or UNLISTED)
    if study is None or (facts.get("participant") or "") != code:
        return True
    ours, copies = portable_settings(study.timed(recorded.tr_s), recorded.folder)
    theirs = as_analysed(recorded.info["settings"])
    if ours["preprocess"]["fieldmap"] == "scanner":  # the run has its own copy of what was found
        ours["preprocess"]["fieldmap"] = theirs["preprocess"].get("fieldmap")
    if code or facts.get("made"):  # the rest was made for the person, and is not in the study
        sections = {"input", "preprocess", "model", "contrasts"}
        return any(ours[name] != theirs.get(name) for name in sections) or copies.differ("events")
    sections = ours.keys() - {"stream", "outlet"}
    return any(ours[name] != theirs.get(name) for name in sections) or copies.differ()
