"""BrainVoyager's volumes of interest, which list voxels of 1 mm by their coordinates."""

import re
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from rt.core.arrays import Array
from rt.core.errors import SettingsError
from rt.study.userfiles.images import Image
from rt.study.userfiles.text import read_text

_REACH_MM = 128
_VOXEL = re.compile(r"^[ \t]*(-?\d{1,9})[ \t]+(-?\d{1,9})[ \t]+(-?\d{1,9})[ \t]*$", re.M)


def is_voi(path: Path) -> bool:
    """Whether the file is named as one."""
    return path.suffix.casefold() == ".voi"


def read_voi(path: Path, labels: tuple[int, ...]) -> Image:
    """A binary image in MNI space of the VOIs whose numbers, from 1, are `labels`."""
    header, *entries = re.split(r"(?im)^[ \t]*NameOfVOI[ \t]*:", read_text(path))
    space = re.search(r"(?im)^[ \t]*(?:ReferenceSpace|CoordsType)[ \t]*:[ \t]*(\w+)", header)
    if not space or not entries:
        raise SettingsError(f"{path.name} is not a BrainVoyager VOI file. Save it as NIfTI.")
    if space[1].upper() != "MNI":
        raise SettingsError(
            f"{path.name} is in {space[1][:20]} space, which cannot be placed without its VMR and "
            "transformations. Save the VOI in MNI space, or as NIfTI."
        )
    if (len(entries) > 1 and not labels) or not all(1 <= label <= len(entries) for label in labels):
        titles = (entry.partition("\n")[0].strip()[:40] for entry in entries[:20])
        names = [f"{k} ({title})" for k, title in enumerate(titles, 1)]
        raise SettingsError(f"{path.name} holds the VOIs {', '.join(names)}. Choose with labels.")
    points_mm = np.vstack([_points_mm(path.name, entries[label - 1]) for label in labels or (1,)])
    corner_mm = points_mm.min(axis=0) - 4  # room to interpolate in
    voxels = np.zeros(points_mm.max(axis=0) - corner_mm + 5, np.float32, order="F")
    voxels[tuple((points_mm - corner_mm).T)] = 1
    return Image(path.name, voxels, from_matvec(np.eye(3), corner_mm))


def _points_mm(name: str, entry: str) -> Array:
    count = re.search(r"(?i)NrOfVoxels[ \t]*:[ \t]*(\d{1,9})", entry)
    points_mm = np.array(_VOXEL.findall(entry), np.int64)
    if not count or int(count[1]) != len(points_mm) or not len(points_mm):
        raise SettingsError(f"{name} has a VOI that is empty, or not of the size that it states.")
    if np.abs(points_mm).max() > _REACH_MM:
        raise SettingsError(f"{name} has coordinates outside MNI space.")
    return points_mm
