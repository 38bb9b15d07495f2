"""Finding and reading the T1: an image, a folder of scanner files, or an exported series."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rt.acquire.formats.part import Part
from rt.acquire.sources.assembly import stack_slices
from rt.acquire.sources.files import IndexedFile, index_files, walk
from rt.core.errors import BadFile, SettingsError
from rt.core.privacy import PERSON_MARK
from rt.study.config import InputSettings
from rt.study.userfiles.images import Image, read_image

_MOST_FILES = 20_000  # the newest
_LARGEST_VOXEL_MM3, _LEAST_SPAN_MM = 5.0, 90.0
_T1_NAMES = re.compile(r"t1|mp.?2?rage|spgr|tfe|tfl|bravo", re.IGNORECASE)
_OTHER_NAMES = re.compile(r"t2|flair|swi|tof|angio|scout|localizer|localiser|survey", re.IGNORECASE)


def read_t1(path: Path) -> Image:
    if path.is_file() and path.name.lower().endswith((".nii", ".nii.gz", ".mgz", ".hdr", ".img")):
        image = read_image(path)
        if np.multiply(
            image.voxels.shape, image.grid.voxel_mm
        ).min() < _LEAST_SPAN_MM or not np.ptp(image.voxels):
            raise SettingsError(f"{path.name} does not show a whole head.")
        return Image("the T1", np.maximum(image.voxels, 0), image.affine)
    if not path.exists():
        raise SettingsError(f"{path} does not exist.")
    if (found := find_t1([path], None)) is None:
        raise SettingsError(
            f"{path} holds no T1: no series is a whole head in voxels under 1.7 mm, "
            "or of 2 mm and named as a T1."
        )
    return found


def find_t1(places: Sequence[Path], series_uid: str | None) -> Image | None:
    """The last T1. Given a run's series, only one of the same person and visit counts."""
    paths = [path for place in places for path in (walk(place) if place.is_dir() else [place])]
    paths = sorted(filter(Path.exists, paths), key=lambda path: path.stat().st_mtime)
    groups = index_files(paths[-_MOST_FILES:], InputSettings(echo=1))[0]
    runs = [files[0].first for files in groups if files[0].series.uid == series_uid]
    candidates = [
        files
        for files in groups
        if files[0].first.not_bold
        and (series_uid is None or any(_is_same_visit(files[0].first, run) for run in runs))
        and not _OTHER_NAMES.search(files[0].series.description)
        and _is_fine_enough(files[0].first)
    ]
    candidates.sort(key=lambda files: bool(_T1_NAMES.search(files[0].series.description)))
    for files in reversed(candidates):
        with contextlib.suppress(BadFile, OSError):
            whole = _assembled(files)
            if (
                whole.voxels.shape * np.linalg.norm(whole.affine[:3, :3], axis=0)
            ).min() >= _LEAST_SPAN_MM:
                return Image(
                    f"the T1 of {whole.series.label}", np.maximum(whole.voxels, 0), whole.affine
                )
    return None


def _is_same_visit(one: Part, other: Part) -> bool:
    """Anonymised exports give everyone one date. A pushed image has only a hash of its person."""
    can_compare = one.person.startswith(PERSON_MARK) == other.person.startswith(PERSON_MARK)
    return one.started == other.started and (one.person == other.person or not can_compare)


def _is_fine_enough(part: Part) -> bool:
    """A series that is named as a T1 may be coarser."""
    is_named = part.is_3d and _T1_NAMES.search(part.series.description)
    return bool(abs(np.linalg.det(part.affine)) < _LARGEST_VOXEL_MM3 * (2 if is_named else 1))


def _assembled(files: list[IndexedFile]) -> Part:
    parts = [
        part for file in files for part in file.parts(InputSettings(echo=1)) if part.is_magnitude
    ]
    parts = [part for part in parts if part.echo == parts[0].echo]
    if not parts or not parts[0].series.is_oriented:
        raise BadFile("does not say which side is left")
    return parts[0] if parts[0].voxels.shape[2] > 1 or len(parts) == 1 else stack_slices(parts, 0)
