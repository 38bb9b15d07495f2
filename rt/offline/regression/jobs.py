"""A batch's replays: which there are, whether each is done, and doing one."""

import hashlib
import itertools
import json
import math
import re
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from rt.acquire.formats.bids import bold_runs, inherited, is_dataset
from rt.acquire.formats.echo_files import files_of_run
from rt.acquire.sources.files import signature, walk
from rt.core.errors import RtfmriError, SettingsError
from rt.core.files import replace_file
from rt.core.processes import python_command
from rt.deliver.record.folders import map_stems, run_folders
from rt.deliver.record.reader import RecordedRun, is_run_folder
from rt.engine.studies import replay_settings

MAX_JOBS = 10_000
_DONE_FILE = "done.json"


@dataclass(frozen=True)
class Job:
    """`fingerprint` changes with the source, the settings, their files and rtfmri's version."""

    source: Path
    out: Path
    grid_point: dict[str, str]
    options: list[str]
    fingerprint: str

    def finished_run(self) -> RecordedRun | None:
        try:
            done = json.loads((self.out / _DONE_FILE).read_bytes())
            is_current = done["fingerprint"] == self.fingerprint
            return RecordedRun(run_folders(self.out)[done["run"]]) if is_current else None
        except (OSError, ValueError, LookupError, TypeError, RtfmriError):
            return None

    def arguments(self) -> list[str]:
        return ["replay", str(self.source), "--out", str(self.out), *self.options]

    def mark_done(self) -> str | None:
        """Returns what is wrong, if the last run in its folder is not complete."""
        folders = run_folders(self.out)
        if not folders:
            return "No run was written. Does the worker see the same folders?"
        if RecordedRun(folders[number := max(folders)]).status != "complete":
            return "The replay was interrupted."
        done = {"fingerprint": self.fingerprint, "run": number}
        replace_file(self.out / _DONE_FILE, json.dumps(done).encode())
        return None


def run_command(arguments: list[str], folder: str) -> str | None:
    """In a process of its own, so that a crash costs one run. Returns the error, if any."""
    command = python_command("-m", "rt", *arguments)
    ended = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", check=False)
    if not ended.returncode:
        return None
    said = ended.stderr.strip().splitlines() or [f"It ended with status {ended.returncode}."]
    return said[-1].removeprefix("Error: ")


def plan_jobs(
    source: Path,
    out: Path,
    config: Path | None = None,
    events: Path | None = None,
    overrides: Sequence[str] = (),
    grid: Sequence[str] = (),
) -> list[Job]:
    """Every point of the grid is validated, so that a mistake shows before any replay."""
    sources, axes = _sources(source), _axes(grid)
    if (count := len(sources) * math.prod(map(len, axes.values()))) > MAX_JOBS:
        raise SettingsError(f"That makes {count} replays; the limit is {MAX_JOBS}.")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    named = {
        "_".join([name, *(f"{key.split('.')[-1]}-{v}" for key, v in point.items())]): (path, point)
        for (name, path), point in itertools.product(sources.items(), points)
    }
    files = [f"--{flag}={path}" for flag, path in (("config", config), ("events", events)) if path]
    jobs = []
    for name, stem in map_stems(named, is_whole=True).items():
        path, point = named[name]
        changes = [*overrides, *(f"{key}={value}" for key, value in point.items())]
        try:
            chosen = replay_settings(path, config, events, changes)
            settings, echoes = (
                chosen.model_dump(exclude={"outlet"}),
                files_of_run(path, chosen.input),
            )
        except SettingsError:
            raise
        except RtfmriError:
            settings, echoes = {}, [path]  # a damaged run folder fails in its turn
        if is_dataset(source) and echoes[0] != path:
            continue  # the first echo's job combines them
        options = [*files, *(f"--set={change}" for change in changes)]
        fingerprint = _fingerprint(path, echoes, settings)
        jobs.append(Job(path.absolute(), out.absolute() / stem, point, options, fingerprint))
    return jobs


def _sources(source: Path) -> dict[str, Path]:
    if not source.exists():
        raise SettingsError(f"{source} does not exist.")
    if is_dataset(source):
        paths = bold_runs(source)
        if not paths:
            raise SettingsError(f"{source} has no sub-*/func/*_bold.nii.gz.")
    else:
        paths = list(filter(is_run_folder, run_folders(source).values())) or [source]
    return {re.sub(r"(_bold)?\.nii(\.gz)?$", "", path.absolute().name): path for path in paths}


def _axes(grid: Sequence[str]) -> dict[str, list[str]]:
    axes = {}
    for text in grid:
        key, _, listed = (part.strip() for part in text.partition("="))
        values = re.findall(r"""(?:\[[^\]]*\]|\{[^}]*\}|"[^"]*"|[^,])+""", listed)
        if not values or key in axes:
            raise SettingsError(f'--grid "{text}" must read section.key=a,b,c, once for a key.')
        axes[key] = list(dict.fromkeys(value.strip() for value in values))
    return axes


def _fingerprint(source: Path, echoes: list[Path], settings: dict[str, Any]) -> str:
    files = [*(walk(source) if source.is_dir() else echoes), *_paths_in(settings)]
    files += [*inherited(source, "bold.json"), *inherited(source, "events.tsv")]
    facts = [metadata.version("rtfmri"), settings, signature(*files)]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def _paths_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(inner)
