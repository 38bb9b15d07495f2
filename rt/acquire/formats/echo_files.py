"""Which echo a NIfTI file holds, and which other files hold the rest. Only names tell."""

import os
from pathlib import Path

from rt.acquire.formats.numbering import split_echo, split_number, with_echo
from rt.acquire.formats.sidecar import read_sidecar
from rt.core.alarm import Alarm
from rt.core.echoes import LONGEST_ECHO_TIME_S
from rt.core.limits import MAX_ECHOES
from rt.study.config import InputSettings
from rt.study.userfiles.sidecars import number_in


def echo_of_volume(path: Path, settings: InputSettings, time_s: float | None) -> int | None:
    """The echo in a 3D file's name. One that comes without a first echo is a run by itself."""
    first, echo = split_echo(path.name)
    if echo in (None, 1) or not (settings.echo == 1 or settings.gathers_echoes):
        return echo
    if settings.gathers_echoes and (settings.echo_time_s(echo) or time_s or _has_gone_on(path)):
        return echo  # it may only have overtaken the first
    return echo if path.with_name(first).exists() else None


def echo_of_run(path: Path, settings: InputSettings, alarms: list[Alarm]) -> int | None:
    """The echo in a 4D file's name, unless the file is to be a run by itself."""
    echo = split_echo(path.name)[1]
    if echo is None or settings.echo != "combine":
        return None if settings.echo == 1 else echo
    if _have_rising_times(files := _named_alike(path), settings):
        return echo
    if len(files) > 1:
        message = (
            f"The run is named like one of {len(files)} echoes, but is analysed alone, as their "
            "echo times are not known. To combine them, set input.echo_times_s."
        )
        alarms.append(Alarm("echo_unused", message))
    return None


def files_of_run(path: Path, settings: InputSettings) -> list[Path]:
    """The 4D files that are combined with this one, itself among them, in the order of echoes."""
    files = _named_alike(path) if settings.echo == "combine" and not path.is_dir() else {}
    return list(files.values()) if files and _have_rising_times(files, settings) else [path]


def one_for_each_run(paths: list[Path], settings: InputSettings) -> list[Path]:
    """The 4D files without those that are combined with an earlier echo."""
    return [path for path in paths if files_of_run(path, settings)[0] == path]


def _named_alike(path: Path) -> dict[int, Path]:
    if (own := split_echo(path.name)[1]) is None:
        return {}
    names = {k: path.with_name(with_echo(path.name, k)) for k in range(1, MAX_ECHOES + 1)}
    return {k: file for k, file in sorted((names | {own: path}).items()) if os.path.lexists(file)}


def _have_rising_times(files: dict[int, Path], settings: InputSettings) -> bool:
    """Files such as task_e1.nii and task_e2.nii may as well be two experiments."""
    before_s = 0.0
    for echo, file in files.items():
        time_s = settings.echo_time_s(echo) or number_in(read_sidecar(file, []), "EchoTime")
        if not (time_s and before_s < time_s <= LONGEST_ECHO_TIME_S):
            return False
        before_s = time_s
    return True


def _has_gone_on(path: Path) -> bool:
    """Whether the volume before this one has a first echo."""
    pattern, number = split_number(first := split_echo(path.name)[0], path.parent)
    digits = str((number or 0) - 1).zfill(len(first) - len(pattern) + 1)
    return bool(number) and path.with_name(pattern.replace("#", digits)).exists()
