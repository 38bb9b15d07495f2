"""Regressors with one value a volume: measured in the data, or supplied in a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rt.arrays import Array, Floats
from rt.config import Settings
from rt.config.fields import check_name
from rt.errors import SettingsError
from rt.geometry import MOTION_COLUMNS
from rt.limits import MAX_REGRESSORS
from rt.userfiles.tables import read_table
from rt.userfiles.text import from_cell

if TYPE_CHECKING:
    from rt.preprocess.stage import Preprocessed

TISSUE_COLUMNS = {"white": "white_matter", "csf": "csf"}


@dataclass(frozen=True, eq=False)
class Supplied:
    """values: (volume, column), from volume 0; NaN where the file says n/a."""

    file_name: str
    names: list[str]
    values: Floats


def read_supplied(path: Path) -> Supplied:
    table = read_table(path)
    if not table.rows:
        raise SettingsError(f"{table.name} holds no numbers. It needs a row for each volume.")
    width = len(table.rows[0].cells)
    if width > MAX_REGRESSORS:
        raise SettingsError(f"{table.name} has more than the limit of {MAX_REGRESSORS} columns.")
    try:
        names = [check_name(from_cell(name)) for name in table.columns]
    except ValueError as error:
        raise SettingsError(f"{table.name}: in the header, {error}.") from None
    values = [[table.number(row, column) for column in range(width)] for row in table.rows]
    names = names or [f"regressor_{k + 1}" for k in range(width)]
    return Supplied(table.name, names, np.array(values, np.float64))


def measured_names(settings: Settings) -> list[str]:
    model = settings.model
    suffixes = ["", "_derivative1", "_power2", "_derivative1_power2"][: _motion_sets(settings)]
    names = [name + suffix for suffix in suffixes for name in MOTION_COLUMNS]
    names += ["global_signal"] * ("global" in model.confounds)
    names += list(model.confound_masks) + ["seed"] * (model.seed is not None)
    return names + [TISSUE_COLUMNS[name] for name in confound_tissues(settings)]


def confound_tissues(settings: Settings) -> list[str]:
    return [name for name in TISSUE_COLUMNS if name in settings.model.confounds]


def _motion_sets(settings: Settings) -> int:
    if not settings.preprocess.motion:
        return 0
    confounds = settings.model.confounds
    return 4 if "motion24" in confounds else int("motion" in confounds)


class MeasuredSignals:
    """`measured_names` but for the tissues. `regions` are weights on the grid, in that order."""

    def __init__(self, settings: Settings, regions: Mapping[str, Floats]) -> None:
        self._motion_sets = _motion_sets(settings)
        self._has_global = "global" in settings.model.confounds
        self._previous_motion: Floats = np.zeros(6)
        self._regions: list[tuple[Array, Floats]] = []
        for weights in regions.values():
            flat = weights.ravel(order="F")
            offsets = np.flatnonzero(flat)
            self._regions.append((offsets, flat[offsets] / flat.sum()))

    def update(self, volume: "Preprocessed") -> Floats:
        motion = volume.pose.parameters if volume.pose else np.zeros(6)
        change, self._previous_motion = motion - self._previous_motion, motion
        flat = volume.aligned.ravel(order="F")
        return np.concatenate(
            [
                *[motion, change, motion**2, change**2][: self._motion_sets],
                [volume.global_signal] * self._has_global,
                [volume.gain * (flat[at] * weights).sum() for at, weights in self._regions],
            ]
        )
