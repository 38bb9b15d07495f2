"""What a reader makes of a file."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rt.core.alarm import Alarm
from rt.core.arrays import Array, Floats, Floats32
from rt.core.echoes import Echo
from rt.core.encoding import Encoding
from rt.core.errors import BadFile
from rt.core.limits import check_shape
from rt.core.volume import Series, is_usable_affine

DAY_S = 86_400.0  # after which a time of day starts again


@dataclass(frozen=True)
class Clock:
    """When a part was acquired, in seconds from any fixed moment.

    It `is_coarse` if it counts whole seconds, and `may_overrule` the TR if the format is known to
    leave passes or delays out of that.
    """

    time_s: float
    is_coarse: bool = False
    may_overrule: bool = False


@dataclass(frozen=True, eq=False)
class Part:
    """A whole volume, or some of its slices, at one echo.

    number: `counts` volumes from 0, or slices from 0, or is the number in the file's name.
    n_slices: in the whole volume; None if the file does not say.
    slice_times_s: for the slices held here; for a lone slice, from any fixed moment.
    echo_rank: sorts the copies of a slice by echo, where the header does not number them.
    not_bold: why the series is not a BOLD run, if it is not.
    blank_tail: zero pixels at the end of the file, as a pre-sized file has until it is filled.
    started: sorts scanning sessions by when they began.
    person: who was scanned, as the header says. It must never be written, logged or streamed.
    measure: what the voxels hold, if it may be a field map. echo_pair_s: of a phase difference.
    time_of_day_s: when it was acquired, from midnight.
    is_last: the file holds a whole run, and this ends it.
    echoes: all that the volume has, once they have been gathered.
    """

    series: Series
    number: int
    voxels: Floats32
    affine: Floats
    n_slices: int | None
    tr_s: float | None = None
    slice_times_s: tuple[float, ...] | None = None
    echo: int = 1
    n_echoes: int | None = 1
    echo_time_s: float | None = None
    echo_rank: int | None = None
    clock: Clock | None = None
    is_3d: bool = False
    not_bold: str | None = None
    is_magnitude: bool = True
    is_scanner_corrected: bool = False
    counts: Literal["volumes", "slices", "name"] = "volumes"
    is_last: bool = False
    blank_tail: int = 0
    started: str = ""
    person: str = field(default="", repr=False)
    alarms: tuple[Alarm, ...] = ()
    encoding: Encoding = field(default_factory=Encoding)
    measure: Literal["phase", "hertz"] | None = None
    echo_pair_s: tuple[float, ...] = ()
    time_of_day_s: float | None = None
    echoes: tuple[Echo, ...] = ()

    def __post_init__(self) -> None:
        if not is_usable_affine(self.affine):
            raise BadFile("has an impossible orientation or voxel size")
        check_shape((*self.voxels.shape[:2], self.n_slices or self.voxels.shape[2]))


def count_blank_tail(stored: Array) -> int:
    """The zeros that end a one-dimensional array."""
    stop, length = len(stored), 64
    while stop:
        start = max(stop - length, 0)
        if np.count_nonzero(stretch := stored[start:stop]):
            return len(stored) - start - 1 - int((stretch != 0).nonzero()[0][-1])
        stop, length = start, 16_384
    return len(stored)
