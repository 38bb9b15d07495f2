"""The first few volumes of a run, which decide where its steady state begins and its reference."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rt.analyse.preprocess.slice_motion import STILL_SPREAD_MM, why_unknown
from rt.analyse.preprocess.soundness import Comparer, Profile
from rt.analyse.preprocess.tears import torn_volumes
from rt.core.alarm import Alarm
from rt.core.arrays import Floats32
from rt.core.geometry import Grid
from rt.core.result import Result
from rt.study.config import Settings

_LEAST_VOXELS = 500  # in fewer, a region's activity is the whole image's
_STEADY_VOLUMES = 6  # end the opening, so that up to five equally bright ones are found
_CONFIRMING_VOLUMES = 2  # come after the reference
_MOST_VOLUMES, _MOST_INDICES = 40, 500
_PLAINLY_BRIGHT = 0.05


@dataclass(frozen=True)
class Start:
    """The indices of the first volume at steady state, of the reference, and of damaged ones."""

    first: int
    reference: int
    spoilt: frozenset[int] = frozenset()


@dataclass
class Opening:
    """`results` has one for each index so far, and `volumes` the usable ones by index."""

    settings: Settings
    is_open: bool = True
    results: list[Result] = field(default_factory=list)
    volumes: dict[int, Floats32] = field(default_factory=dict)
    start: Start = Start(0, 0)
    _profiles: dict[int, Profile] = field(default_factory=dict)
    _levels: dict[int, float] = field(default_factory=dict)
    _is_prolonged: bool = False  # it has outlasted its usual end, for doubt about the reference
    _proven: int | None = None  # a reference that two volumes which agree have shown to be whole
    _chosen_at: int = 0  # results before this index were measured from another reference
    _slice_times_s: Sequence[float] | None = None  # if tears are looked for

    def add(
        self, index: int, voxels: Floats32, grid: Grid, slice_times_s: Sequence[float] | None = None
    ) -> Start:
        """Take in a usable (x, y, slice) volume, and judge the start anew."""
        self.volumes[index] = voxels
        is_judged = self.settings.input.find_start and voxels.size >= _LEAST_VOXELS
        if not (is_judged and self._levels):
            self.start, self._levels[index] = Start(min(self.volumes), min(self.volumes)), 1.0
            return self.start
        if self._can_tell_tears(grid, slice_times_s):
            self._slice_times_s = slice_times_s
        reference = self.start.reference
        # Past its usual end only the reference is judged, since each finding costs a redo.
        if not self._is_prolonged:
            self.start = self._compared(index, grid)
        if self.start.reference == reference:
            self.start = self._without_tears(grid)
        if self.start.reference != reference:
            self._chosen_at = index
        return self.start

    @property
    def sound(self) -> list[int]:
        """The indices of the reference and of the undamaged volumes after it."""
        start = self.start
        return [i for i in self.volumes if i >= start.reference and i not in start.spoilt]

    def note(self, result: Result) -> bool:
        """Keep what an index gave. Returns whether that has closed the opening."""
        self.results.append(result)
        n_steady = sum(index >= self.start.first for index in self.volumes)
        n_confirming = sum(index > self.start.reference for index in self.volumes)
        is_settled = n_steady >= _STEADY_VOLUMES and n_confirming >= _CONFIRMING_VOLUMES
        is_doubted = bool(self._slice_times_s) and self._is_in_doubt
        self._is_prolonged |= is_settled and is_doubted
        is_long = len(self.volumes) >= _MOST_VOLUMES or len(self.results) >= _MOST_INDICES
        return (is_settled and not is_doubted) or is_long

    def close(self, index: int) -> list[Alarm]:
        """Let go of the volumes, and say what was put right. The start stands from here on."""
        first, start, alarms = min(self.volumes, default=0), self.start, []
        if start.first > first:
            excess = self._levels[first] / self._levels[start.first] - 1
            message = (
                f"The signal began {excess:.0%} too bright, and was at steady state from volume "
                f"{start.first}. The volumes before it are left out."
            )
            alarms.append(Alarm("not_steady", message, "info", index))
        if start.reference > start.first:
            message = (
                f"Volume {start.first} is damaged, so volume {start.reference} is the reference."
            )
            alarms.append(Alarm("reference_replaced", message, "info", index))
        if later := sorted(each for each in start.spoilt if each > start.reference):
            message = f"Damaged volumes at the start are left out: {', '.join(map(str, later))}."
            alarms.append(Alarm("damage_left_out", message, "info", index))
        self.is_open, self.results, self.volumes, self._profiles = False, [], {}, {}
        return alarms

    def _compared(self, index: int, grid: Grid) -> Start:
        """The start, as the latest volume's brightness and smoothness show it."""
        comparer = Comparer(self._profile(index), grid, self._tolerance / 2)
        before = next(reversed(self._levels))
        self._levels[index] = self._levels[before] / comparer.gain(self._profile(before))
        first = self._first_steady()
        sound = [each for each in self.volumes if each >= first and each not in self.start.spoilt]
        # The reference is held against every later volume, and the others against their next.
        spoilt = {
            k
            for k in sound[:-1]
            if k in (sound[0], before) and comparer.is_spoilt(self._profile(k))
        }
        reference = next(each for each in sound if each not in spoilt)
        return Start(first, reference, self.start.spoilt | spoilt)

    def _without_tears(self, grid: Grid) -> Start:
        """The start, with another reference if the latest two volumes show a tear in this one."""
        start, times_s = self.start, self._slice_times_s
        since = {k: voxels for k, voxels in self.volumes.items() if k >= start.reference}
        if not (times_s and len(since) > 2 and self._is_in_doubt):
            return start
        if (torn := torn_volumes(since, grid, times_s)) is None:
            return start
        spoilt = start.spoilt | torn
        self._proven = next(k for k in since if k not in spoilt)
        return Start(start.first, self._proven, spoilt)

    def _can_tell_tears(self, grid: Grid, slice_times_s: Sequence[float] | None) -> bool:
        is_wanted = self.settings.preprocess.motion and not self.settings.rules.is_before(3)
        return is_wanted and not why_unknown(grid, slice_times_s)

    @property
    def _is_in_doubt(self) -> bool:
        """Whether all later volumes look torn beside the reference, perhaps by its fault."""
        is_proven = self._proven == self.start.reference
        if is_proven or self._is_prolonged:
            return not is_proven
        spreads_mm = (
            result.quality["within_volume"]
            for result in self.results
            if result.index > self.start.reference and result.index >= self._chosen_at
        )
        return not any(isinstance(mm, float) and mm <= STILL_SPREAD_MM for mm in spreads_mm)

    def _profile(self, index: int) -> Profile:
        """The first volume's waits for the second, so that its own messages leave sooner."""
        if index not in self._profiles:
            self._profiles[index] = Profile.of(self.volumes[index])
        return self._profiles[index]

    @property
    def _tolerance(self) -> float:
        return self.settings.quality.steady_percent / 100

    def _first_steady(self) -> int:
        """Leading volumes are held against the first that has stopped falling."""
        indices, levels, tolerance = (
            list(self._levels),
            list(self._levels.values()),
            self._tolerance,
        )
        falls = [levels[k] / levels[k + 1] - 1 for k in range(len(levels) - 1)]
        # A fall may come after several equally bright volumes, but then it must be a clear one.
        at = max((k for k, fall in enumerate(falls) if fall > 2 * tolerance), default=0)
        while at < len(falls) and falls[at] > tolerance / 2:
            at += 1
        steady = levels[min(at + 1, len(falls))]
        if levels[0] > steady * (1 + _PLAINLY_BRIGHT):
            tolerance *= 2 / 3  # the tail of a decay is then likelier than noise
        return next(
            i for i, level in zip(indices, levels, strict=True) if level <= steady * (1 + tolerance)
        )
