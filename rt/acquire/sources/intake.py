"""From the parts in files to the whole BOLD volumes that the settings ask for."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from rt.acquire.formats.part import Part
from rt.acquire.sources.assembly import SliceStacker, position_mm
from rt.acquire.sources.echo_gatherer import EchoGatherer
from rt.acquire.sources.echoes import EchoCombiner, EchoSorter
from rt.acquire.sources.items import ChooseInput, Found, Origin, Sighting
from rt.acquire.sources.selection import reason_to_pass_over, title
from rt.core.alarm import Alarm
from rt.core.errors import BadFile
from rt.core.volume import Series
from rt.study.config import InputSettings

_SERIES_KEPT = 20
_MOST_REPORTED = 20
_SAME_PIXELS = False  # as a key of SliceStacker.repeats


@dataclass
class _Assembly:
    last: Origin
    gatherer: EchoGatherer
    stacker: SliceStacker = field(default_factory=SliceStacker)
    combiner: EchoCombiner = field(default_factory=EchoCombiner)
    sorter: EchoSorter = field(default_factory=EchoSorter)
    reported: set[int] = field(default_factory=set)
    said: set[object] = field(default_factory=set)  # each kind of problem is told once
    read: set[int] = field(default_factory=set)  # a hash for each slice of each file


class Intake:
    """`settings` may be replaced between runs. `choose` overrules them for each series."""

    def __init__(self, settings: InputSettings) -> None:
        self.settings = settings
        self.choose: ChooseInput = lambda _: self.settings
        self._assemblies: dict[str, _Assembly] = {}
        self._passed_over: set[tuple[str, str]] = set()
        self._unwanted_copy: tuple[Part, str] | None = None  # and why

    def settings_for(self, series: Series, origin: Origin) -> InputSettings:
        """Those with which this file of the series is read."""
        return self.choose(Sighting(series, origin.name, origin.person))

    def add(self, found: Found) -> Iterator[Found | Alarm]:
        """Yield the whole volume if this part completes one, or why the part is not wanted."""
        part, uid = found.part, found.part.series.uid
        wanted = settings = self.settings_for(part.series, found.origin)
        if part.echo_rank is not None:  # its echo is not known yet
            wanted = wanted.model_copy(update={"echo": "combine"})
        if reason := reason_to_pass_over(part, wanted):
            yield from self._pass_over(part, reason)
            return
        assembly = self._assemblies.pop(uid, None) or _Assembly(found.origin, EchoGatherer())
        self._assemblies[uid] = assembly  # the newest comes last
        assembly.last = found.origin
        if len(self._assemblies) > _SERIES_KEPT:
            yield from self.unfinished(oldest := next(iter(self._assemblies)))
            del self._assemblies[oldest]
        if part.voxels.shape[2] != part.n_slices:
            place = hash((found.origin.name, part.number, part.echo, position_mm(part)))
            if place in assembly.read:  # a file that was touched again is no second copy
                assembly.said.add(_SAME_PIXELS)
            assembly.read.add(place)
        for each in assembly.sorter.add(part):
            if each is not part and (reason := reason_to_pass_over(each, settings)):
                yield from self._pass_over(each, reason)
            else:
                yield from self._assemble(assembly, each)

    def release(
        self, now_s: float, final_uid: str | None = None, is_writing: bool = False
    ) -> Iterator[Found | Alarm]:
        """Yield the volumes whose slices could only now be counted, or whose echoes are overdue."""
        for uid, assembly in list(self._assemblies.items()):
            for part in assembly.sorter.flush() if uid == final_uid else ():
                yield from self._assemble(assembly, part)
            for part in assembly.stacker.learn_count(now_s, uid == final_uid):
                yield from self._assemble(assembly, part)
            until_s = math.inf if uid == final_uid else now_s
            yield from self._gathered(assembly.gatherer.release(until_s, is_writing))

    def catch_up(self, earlier: Iterable[Found]) -> Iterator[Found | Alarm]:
        """As `add`, for files that are all there. Only the newest volume may get more echoes."""
        for found in earlier:
            yield from self.add(found)
        for assembly in list(self._assemblies.values()):
            yield from self._gathered(assembly.gatherer.release(math.inf, may_grow=True))

    def unfinished(self, uid: str) -> Iterator[Alarm]:
        """Report, once, each volume of a series that lacks slices or echoes."""
        if assembly := self._assemblies.get(uid):
            lacking = assembly.stacker.unfinished() | assembly.combiner.unfinished()
            lacking |= assembly.sorter.unfinished()
            lacking = {n: has for n, has in lacking.items() if not assembly.gatherer.has_given(n)}
            yield from _repeats(assembly)
            for number in sorted(lacking.keys() - assembly.reported)[:_MOST_REPORTED]:
                message = f"Volume {number} has only {lacking[number]}."
                yield Alarm("volume_incomplete", message, index=number)
            assembly.reported |= lacking.keys()

    def awaits_echoes(self, uid: str) -> bool:
        """Whether a volume of the series is held until more of its echoes have come."""
        return uid in self._assemblies and self._assemblies[uid].gatherer.is_holding

    def silent_since(self, time_s: float) -> list[str]:
        """The series that have sent nothing after that time."""
        return [uid for uid, each in self._assemblies.items() if each.last.seen_at_s < time_s]

    def absent_copy(self, analysed: Series | None) -> Iterator[Alarm]:
        """Say so if only the unwanted copy or echo of a series has come. `analysed` is the last."""
        (unwanted, reason), self._unwanted_copy = self._unwanted_copy or (None, ""), None
        if unwanted and not (analysed and _are_twins(analysed, unwanted.series)):
            message = f"{title(unwanted.series)} is arriving, but {reason}."
            yield Alarm("series_absent", f"{message} Nothing else is being analysed.", "error")

    def forget_copy(self) -> None:
        """A run is being analysed, so an unwanted copy is no cause for alarm."""
        self._unwanted_copy = None

    def _assemble(self, assembly: _Assembly, part: Part) -> Iterator[Found | Alarm]:
        settings = self.settings_for(part.series, assembly.last)
        if time_s := settings.echo_time_s(part.echo):
            part = replace(part, echo_time_s=time_s)
        if settings.gathers_echoes:
            assembly.gatherer.hear(part, assembly.last.seen_at_s, settings)
        try:
            whole = assembly.stacker.add(part, assembly.last.seen_at_s)
            if whole and settings.echo == "combine" and not settings.gathers_echoes:
                whole = assembly.combiner.add(whole)
        except BadFile as problem:
            if (kind := re.sub(r"\d", "", str(problem))) not in assembly.said:
                assembly.said.add(kind)
                yield Alarm("bad_file", f"{assembly.last.name} {problem}.", "error")
            return
        yield from _repeats(assembly)
        if whole and settings.gathers_echoes:
            yield from self._gathered(assembly.gatherer.add(Found(whole, assembly.last)))
        elif whole:
            yield Found(whole, assembly.last)

    def _gathered(self, volumes: Iterable[Found | Part]) -> Iterator[Found | Alarm]:
        for each in volumes:
            if isinstance(each, Found):
                yield each
            else:
                reason = f"it is echo {each.echo}, with no first echo in its series; see input.echo"
                yield from self._pass_over(each, reason)

    def _pass_over(self, part: Part, reason: str) -> Iterator[Alarm]:
        is_other_copy = (
            part.is_magnitude
            and not part.not_bold
            and ("input.moco" in reason or "input.echo" in reason)
        )
        # By its third volume, the wanted copy or echo should have begun as well.
        if is_other_copy and part.number == 2 and (part.series.uid, "") not in self._passed_over:
            self._passed_over.add((part.series.uid, ""))
            self._unwanted_copy = part, reason
        if (part.series.uid, reason) not in self._passed_over:
            self._passed_over.add((part.series.uid, reason))
            subject = title(part.series)
            if not part.is_magnitude or "input.echo" in reason:
                subject = f"An image of {part.series.label}"
            yield Alarm("series_passed_over", f"{subject} is passed over: {reason}.", "info")


def _repeats(assembly: _Assembly) -> Iterator[Alarm]:
    for is_changed, number in assembly.stacker.repeats.items():
        if is_changed not in assembly.said:
            assembly.said.add(is_changed)
            message = f"A slice of volume {number} came twice"
            if is_changed:
                message += ", with different pixels, and the first is used. Are they echoes?"
                yield Alarm("repeated_slice", message, "error")
            else:
                yield Alarm("duplicate", f"{message}.", "info")


def _are_twins(analysed: Series, other: Series) -> bool:
    """A scanner gives the raw and corrected copies of a run consecutive numbers."""
    if analysed.number is None or other.number is None:
        return analysed.uid.removesuffix(".moco") in other.uid
    return abs(analysed.number - other.number) <= 1
