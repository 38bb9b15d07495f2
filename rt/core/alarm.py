"""What the engine says when it skips, loses or guesses anything."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

Level = Literal["info", "warning", "error"]
_OF_THE_START = {
    "no_t2star",
    *("censored", "head_displaced", "high_dvars", "motion_failed", "motion_jump", "no_brain"),
    *("not_aligned", "region_out_of_view", "region_partial", "signal_jump", "ghost", "low_snr"),
    *("design_collinear", "design_too_long", "no_baseline", "moved_within", "within_volume_off"),
    *("jump_censored", "reference_misfits"),
}
_BEFORE = "Before this run: "
_WITHDRAWN = "With the start of the run put right, these alarms no longer hold: "


@dataclass(frozen=True)
class Alarm:
    """`code` is stable and meant for programs; `message` is meant for the operator."""

    code: str
    message: str
    level: Level = "warning"
    index: int | None = None


def before_the_run(alarm: Alarm) -> Alarm:
    """An alarm from between runs as the next run keeps it: for the record, and not against it."""
    if alarm.level == "info":
        return alarm
    return Alarm(alarm.code, _BEFORE + alarm.message, "info")


def is_from_before(alarm: Alarm) -> bool:
    """Whether it is a warning or an error that `before_the_run` has handed on."""
    return alarm.message.startswith(_BEFORE)


def standing(alarms: Iterable[Alarm]) -> list[Alarm]:
    """The alarms that no later one has withdrawn."""
    kept: list[Alarm] = []
    for alarm in alarms:
        if alarm.code == "withdrawn":
            codes = alarm.message.removeprefix(_WITHDRAWN).rstrip(".").split(", ")
            kept = [each for each in kept if each.code not in codes]
        kept.append(alarm)
    return kept


class AlarmLog:
    """Gathers the alarms about the volume in hand, whose number is `index`."""

    def __init__(self) -> None:
        self.index = 0
        self.pending: list[Alarm] = []
        self._raised: set[tuple[str, str]] = set()

    @contextlib.contextmanager
    def redoing(self, earlier: Iterable[Alarm]) -> Iterator[None]:
        """Around work on earlier volumes. New kinds of alarm are raised, stale ones withdrawn."""
        index, pending, known = self.index, list(self.pending), {a.code for a in standing(earlier)}
        self.pending.clear()
        self._raised = {each for each in self._raised if each[0] not in _OF_THE_START}
        try:
            yield
        finally:
            stale = sorted((known & _OF_THE_START) - {alarm.code for alarm in self.pending})
            known |= {alarm.code for alarm in pending}
            self.index, self.pending[:] = (
                index,
                pending + [a for a in self.pending if a.code not in known],
            )
            if stale:
                self.add("withdrawn", f"{_WITHDRAWN}{', '.join(stale)}.", "info")

    def add(self, code: str, message: str, level: Level = "warning") -> None:
        self.pending.append(Alarm(code, message, level, self.index))

    def once(self, code: str, message: str, level: Level = "warning", about: str = "") -> None:
        """Once a run for each `code` and thing that it is `about`."""
        if (code, about) not in self._raised:
            self._raised.add((code, about))
            self.add(code, message, level)
