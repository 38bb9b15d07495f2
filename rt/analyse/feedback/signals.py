"""What a feedback signal is, and what it is given for each volume."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rt.analyse.feedback.schedule import Phase
from rt.core.arrays import Floats, Floats32


@dataclass(frozen=True, eq=False)
class Sample:
    """One volume as the signals see it.

    `values` is (analysed voxels,), `motion` is three translations in mm and three rotations in
    radians, and `task` is the expected response to each condition.
    """

    index: int
    time_s: float
    values: Floats32
    motion: Floats
    phase: Phase
    task: Floats


class Reading(NamedTuple):
    """A signal's value before shaping. If it has no `sd`, one is taken from its steps.

    sd_percent: the same as a share of the region's intensity, by which a value is withheld.
    uncleaned: the region's change in percent since the first volume, for the offline fit.
    """

    value: float
    sd: float | None = None
    sd_percent: float | None = None
    uncleaned: float | None = None


def reading(value: float | None) -> Reading | None:
    """The reading of a value of which nothing more is known."""
    return None if value is None else Reading(value)


class Signal(Protocol):
    def update(self, sample: Sample) -> Reading | None:
        """The value from this volume and those before it, or None if there is none yet."""
