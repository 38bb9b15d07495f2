"""The images among a scanner's exports that may measure the field."""

import contextlib
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rt.acquire.formats import reasons
from rt.acquire.formats.detect import read_parts
from rt.acquire.formats.part import Part
from rt.acquire.sources.assembly import position_mm, stack_slices
from rt.acquire.sources.files import IndexedFile, listed, walk
from rt.core.errors import BadFile, SettingsError
from rt.core.privacy import safe_name
from rt.study.config import InputSettings
from rt.study.fieldmap.scans import Scan, read_scan
from rt.study.userfiles.images import Image
from rt.study.userfiles.sidecars import beside

_MOST_FILES = 20_000  # the newest
_MOST_SERIES = 40  # of one session, the latest
_MOST_PARTS = 1200  # of a series: its first volumes
_LEAST_VOXEL_MM3 = 2.0  # finer images are anatomy
_SPIN_ECHO_S = 0.055
_USELESS = (reasons.DERIVED, reasons.PERFUSION)
Session = tuple[str, str]  # when it began, and who was scanned. Never to be written down.


@dataclass
class _Series:
    session: Session
    paths: dict[Path, int] = field(default_factory=dict)  # with their first parts' numbers
    scans: list[Scan] | None = None


class FieldScans:
    """Is told of files, or searches `places` for them. Any thread may use it."""

    def __init__(self, places: Sequence[Path]) -> None:
        self._places = places
        self._lock = threading.Lock()
        self._sessions: dict[str, Session] = {}  # of every series, by its UID
        self._series: dict[str, _Series] = {}
        self._is_searched = False

    def note(self, path: Path, first: Part) -> bool:
        """Take in a file with its first part. Returns whether it may be of use."""
        uid, session = first.series.uid, (first.started, first.person)
        is_converted, is_of_use = first.series.format == "NIfTI", _may_be_of_use(path, first)
        with self._lock:
            self._sessions[uid] = session
            if is_of_use:
                key = str(path) if is_converted else uid
                series = self._series.setdefault(key, _Series(session))
                series.paths[path], series.scans = first.number, None
        return is_of_use

    def search(self) -> None:
        """Note the files that are there already. Only the first call does anything."""
        if self._is_searched:
            return
        self._is_searched = True
        paths = (p for place in self._places for p in (walk(place) if place.is_dir() else [place]))
        self.note_files(paths)

    def note_files(self, paths: Iterable[Path]) -> None:
        """Note those of the files that can be read."""
        for file in sorted(listed(paths))[-_MOST_FILES:]:
            with contextlib.suppress(BadFile, OSError):
                self.note(
                    Path(file.path), IndexedFile.read(Path(file.path), InputSettings(echo=1)).first
                )

    def of_session(self, uid: str | None, problems: list[str]) -> list[Scan]:
        """Those of this series' session, since the rest are other people's; or of the last one."""
        with self._lock:
            last = next(reversed(self._series.values())).session if self._series else None
            session = last if uid is None else self._sessions.get(uid)
            own = [each for each in self._series.values() if each.session == session]
        found = []
        for series in own[-_MOST_SERIES:]:
            with self._lock:
                paths, scans = sorted(series.paths, key=series.paths.__getitem__), series.scans
            try:
                scans = _scans_in(paths) if scans is None else scans
            except (BadFile, OSError, SettingsError) as error:
                is_whole = isinstance(error, SettingsError)
                problems.append(
                    str(error) if is_whole else f"{safe_name(paths[0])} cannot be read."
                )
                continue
            series.scans = scans if len(paths) == len(series.paths) else None
            found += scans
        return found


def _may_be_of_use(path: Path, first: Part) -> bool:
    # Some makers' sidecars do not tell a field map from a volume of a run, but its echo does.
    is_spin_echo = first.counts == "name" and (first.echo_time_s or 0) > _SPIN_ECHO_S
    if first.not_bold in _USELESS or not (first.not_bold or is_spin_echo):
        return False
    if first.n_slices and abs(np.linalg.det(first.affine)) < _LEAST_VOXEL_MM3:
        return False
    return (
        beside(path, ".json").exists()
        if first.series.format == "NIfTI"
        else first.series.has_identity
    )


def _scans_in(paths: list[Path]) -> list[Scan]:
    """The first whole volume of each echo and kind."""
    if paths[0].name.lower().endswith((".nii", ".nii.gz")):
        scan = read_scan(paths[0])
        return [replace(scan, image=replace(scan.image, name=safe_name(paths[0])))]
    groups: dict[object, dict[float, Part]] = {}
    for part in _first_parts(paths):
        if part.is_magnitude or part.measure:
            group = groups.setdefault((part.measure, part.echo, part.echo_time_s), {})
            group.setdefault(position_mm(part), part)
    scans = []
    for parts in (list(group.values()) for group in groups.values()):
        n_slices = sum(part.voxels.shape[2] for part in parts)
        if n_slices < max(parts[0].n_slices or 0, 4):
            continue  # a localizer, or still on its way
        with contextlib.suppress(BadFile):
            whole = parts[0] if len(parts) == 1 else stack_slices(parts, 0)
            is_difference = sum(key[0] == "phase" for key in groups) == 1  # type: ignore[index]
            times_s = (is_difference and whole.echo_pair_s) or tuple(
                filter(None, [whole.echo_time_s])
            )
            image = Image(whole.series.label, whole.voxels, whole.affine)
            facts = (whole.series.number or 0, whole.not_bold == reasons.SINGLE_BAND)
            scans.append(Scan(image, whole.measure or "magnitude", times_s, whole.encoding, *facts))
    return scans


def _first_parts(paths: list[Path]) -> Iterable[Part]:
    n_slices = 0
    for path in paths:
        for part in read_parts(path, InputSettings(echo=1)):
            yield part
            if (n_slices := n_slices + part.voxels.shape[2]) >= _MOST_PARTS:
                return
