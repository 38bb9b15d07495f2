"""Trials and blocks."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from rt.core.errors import SettingsError
from rt.core.limits import MAX_EVENTS
from rt.study.config.fields import check_name
from rt.study.config.model import BlockSettings

DEFAULT_CONDITION = "task"
REST_NAMES = {"rest", "baseline", "-"}
_LONGEST_S = 1e6
_OPEN_ENDED_BLOCKS_S = 6 * 3600.0


@dataclass(frozen=True)
class Event:
    """One trial or block. Volume n starts at n x TR on the clock of `onset_s`.

    modulation: scales the response.
    modulators: values for parametric regressors, by name.
    known_from: for an event reported during the run, the first volume whose design row has it.
    """

    onset_s: float
    duration_s: float
    condition: str = DEFAULT_CONDITION
    modulation: float = 1.0
    modulators: Mapping[str, float] = field(default_factory=dict)
    known_from: int | None = None

    def __post_init__(self) -> None:
        check_name(self.condition)
        if not abs(self.onset_s) < _LONGEST_S:
            raise ValueError(
                f"onset {self.onset_s:g} is not a time in seconds from the first volume"
            )
        if not 0 <= self.duration_s < _LONGEST_S:
            raise ValueError(f"duration {self.duration_s:g} is not 0 or more seconds")
        if not all(abs(value) < 1e30 for value in (self.modulation, *self.modulators.values())):
            raise ValueError("a modulation is not a finite number")


def as_row(event: Event) -> dict[str, float | str]:
    """An event's onset and duration in seconds and its condition, under their BIDS names."""
    return {"onset": event.onset_s, "duration": event.duration_s, "trial_type": event.condition}


def block_durations_s(blocks: BlockSettings) -> tuple[float, ...]:
    return blocks.duration_s * (len(blocks.order) // len(blocks.duration_s))


def block_events(blocks: BlockSettings) -> list[Event]:
    durations_s = block_durations_s(blocks)
    cycle_s = sum(durations_s)
    repeats = blocks.repeats or math.ceil(_OPEN_ENDED_BLOCKS_S / cycle_s)
    if repeats * len(durations_s) > MAX_EVENTS or blocks.start_s + repeats * cycle_s > _LONGEST_S:
        raise SettingsError("model.blocks makes too many blocks. Set repeats, or lower it.")
    starts_s = list(itertools.accumulate(durations_s, initial=blocks.start_s))
    return [
        Event(repeat * cycle_s + start_s, duration_s, condition)
        for repeat in range(repeats)
        for condition, start_s, duration_s in zip(blocks.order, starts_s, durations_s, strict=False)
        if condition.casefold() not in REST_NAMES
    ]
