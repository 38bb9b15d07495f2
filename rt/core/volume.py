"""The one input type of the pipeline."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rt.core.arrays import Floats, Floats32, Shape
from rt.core.echoes import Echo
from rt.core.encoding import Encoding
from rt.core.geometry import cross, dot

_KNOWN_BY_PLACE = {"NIfTI", "Analyze", "Philips real-time dump", "Philips PAR/REC", "ISMRMRD"}


@dataclass(frozen=True)
class Series:
    """Which acquisition a volume belongs to. Nothing here identifies a person."""

    uid: str = ""
    number: int | None = None
    description: str = ""
    format: str = ""
    expected_volumes: int | None = None
    is_oriented: bool = True  # false if the files do not say which side is left
    first_number: int = 0  # volume 0's number, for files that are numbered by name

    @property
    def has_identity(self) -> bool:
        """Whether the headers name the series. If not, `uid` only stands for a place and a name."""
        return self.format not in _KNOWN_BY_PLACE

    @property
    def label(self) -> str:
        """A name for the middle of a sentence."""
        return "the series" if self.number is None else f"series {self.number}"


@dataclass(frozen=True, eq=False)
class Volume:
    """One EPI volume.

    voxels: (x, y, slice), scaled as the header says. Kept as Fortran-ordered float32.
    affine: voxel indices to RAS+ mm.
    index: 0 for the first volume that the scanner exports.
    slice_times_s: when each slice was acquired, from the start of the volume.
    time_of_day_s: when the volume began on the scanner's clock, from midnight.
    echoes: of a multi-echo volume, earliest first, for the pipeline to combine. `voxels` is then
        the earliest. A volume with none counts as its first echo.
    """

    voxels: Floats32
    affine: Floats
    index: int
    tr_s: float | None = None
    slice_times_s: tuple[float, ...] | None = None
    series: Series = field(default_factory=Series)
    encoding: Encoding = field(default_factory=Encoding)
    time_of_day_s: float | None = None
    echoes: tuple[Echo, ...] = ()

    def __post_init__(self) -> None:
        voxels = _as_kept(self.voxels)
        affine = np.array(self.affine, dtype=np.float64)
        if voxels.ndim != 3 or voxels.size == 0:
            raise ValueError(f"voxels must have three axes, not shape {voxels.shape}")
        if not is_usable_affine(affine):
            raise ValueError(f"affine must be an invertible 4x4 matrix, not {affine.tolist()}")
        if self.index < 0:
            raise ValueError(f"index must be 0 or more, not {self.index}")
        if self.echoes:
            if any(echo.voxels.shape != voxels.shape for echo in self.echoes):
                raise ValueError(f"each echo must have the volume's shape, {voxels.shape}")
            echoes = tuple(replace(echo, voxels=_as_kept(echo.voxels)) for echo in self.echoes)
            object.__setattr__(self, "echoes", echoes)
        object.__setattr__(self, "voxels", voxels)
        object.__setattr__(self, "affine", affine)

    @property
    def shape(self) -> Shape:
        nx, ny, nz = self.voxels.shape
        return nx, ny, nz


def _as_kept(voxels: Floats32) -> Floats32:
    return np.require(voxels, np.float32, ["F", "W", "A", "E"])


def is_usable_affine(affine: Floats) -> bool:
    """Whether the axes span space, with voxels between a micrometre and a metre."""
    if affine.shape != (4, 4):
        return False
    columns = affine.T.tolist()
    if not all(abs(value) < 1e6 for column in columns for value in column):
        return False
    x, y, z = (column[:3] for column in columns[:3])
    sizes_mm = [math.hypot(*axis) for axis in (x, y, z)]
    is_sized = min(sizes_mm) >= 1e-3 and max(sizes_mm) <= 1e3
    return is_sized and abs(dot(cross(x, y), z)) > 0.1 * math.prod(sizes_mm)
