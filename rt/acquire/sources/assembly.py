"""Slices to volumes."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from rt.acquire.formats.part import DAY_S, Part
from rt.core.errors import BadFile
from rt.core.geometry import dot
from rt.core.marks import pixel_mark
from rt.core.volume import Volume

_LEAST_COSINE = 0.996  # between a stack and its normal: 5 degrees


class SliceStacker:
    """Gathers one series' slices by volume and echo. Their positions give their order.

    `repeats` has the first volume in which a slice came twice, by whether its pixels differed.
    """

    def __init__(self) -> None:
        self.repeats: dict[bool, int] = {}
        self._groups: dict[tuple[int, int], dict[float, Part]] = {}
        self._finished: dict[tuple[int, int], set[int]] = {}  # with the marks of their slices
        self._n_slices: int | None = None
        self._uncounted: list[Part] = []
        self._seen: Counter[tuple[int, float]] = Counter()
        self._last_new_position_s = 0.0

    def add(self, part: Part, now_s: float) -> Part | None:
        """The whole volume, if this completes one. Raises BadFile if its slices do not fit."""
        n_slices = part.n_slices or self._n_slices
        if n_slices is None:
            self._uncounted.append(part)
            key = (part.echo, position_mm(part))
            self._last_new_position_s = self._last_new_position_s if self._seen[key] else now_s
            self._seen[key] += 1
            return None
        if part.voxels.shape[2] == n_slices:
            return replace(part, counts="volumes") if part.counts == "slices" else part
        place = (part.number // n_slices if part.counts == "slices" else part.number, part.echo)
        group = self._groups.setdefault(place, {})
        counted = part if part.n_slices else replace(part, n_slices=n_slices)
        if (earlier := group.setdefault(position_mm(part), counted)) is not counted:
            self.repeats.setdefault(not np.array_equal(earlier.voxels, part.voxels), place[0])
        if len(group) < n_slices:
            return None
        self._finished[place] = {pixel_mark(each.voxels) for each in group.values()}
        del self._groups[place]
        return stack_slices(list(group.values()), place[0])

    def learn_count(self, now_s: float, is_final: bool) -> list[Part]:
        """If no header gives the slice count, it is known once positions only repeat.

        Returns the slices that were held back, to be added again.
        """
        if not self._uncounted:
            return []
        has_repeated = max(self._seen.values()) > 1 and now_s - self._last_new_position_s >= 1
        if not has_repeated and not is_final:
            return []
        self._n_slices = len({position for _, position in self._seen})
        held, self._uncounted = self._uncounted, []
        return held

    def unfinished(self) -> dict[int, str]:
        """What each incomplete volume has. Slices that came after their volume are `repeats`."""
        for place, group in self._groups.items():
            if marks := self._finished.get(place):
                is_changed = any(pixel_mark(each.voxels) not in marks for each in group.values())
                self.repeats.setdefault(is_changed, place[0])
        return {
            number: f"{len(group)} of its {next(iter(group.values())).n_slices} slices"
            for (number, echo), group in self._groups.items()
            if (number, echo) not in self._finished
        }


def position_mm(part: Part) -> float:
    """How far along its normal a slice lies."""
    normal, corner_mm = part.affine[:3, 2:].T.tolist()
    return round(dot(normal, corner_mm) / math.hypot(*normal), 2)


def stack_slices(slices: list[Part], number: int) -> Part:
    by_position = {position_mm(part): part for part in slices}
    if len(slices := [by_position[position] for position in sorted(by_position)]) < 2:
        raise BadFile(f"completes volume {number}, whose slices all lie in one place")
    first = slices[0]
    affines = np.array([part.affine for part in slices])
    step_mm = (affines[-1, :3, 3] - affines[0, :3, 3]) / (len(slices) - 1)
    evenly_mm = affines[0, :3, 3] + np.outer(np.arange(len(slices)), step_mm)
    if (
        len({part.voxels.shape for part in slices}) > 1
        or np.abs(affines[:, :3, :2] - affines[0, :3, :2]).max() > 0.01
        or np.abs(affines[:, :3, 3] - evenly_mm).max() > 0.2 * np.linalg.norm(step_mm)
    ):
        raise BadFile(f"completes volume {number}, whose slices are not parallel and evenly spaced")
    normal = first.affine[:3, 2]
    if abs(step_mm @ normal) < _LEAST_COSINE * np.linalg.norm(step_mm) * np.linalg.norm(normal):
        raise BadFile(f"completes volume {number}, whose slices are stacked askew")
    affine = first.affine.copy()
    affine[:3, 2] = step_mm
    times_s, tr_s = _slice_times_s(slices), first.tr_s
    if times_s and tr_s and first.clock and first.clock.may_overrule:
        tr_s = round(tr_s * math.ceil(max(times_s) / tr_s), 5)  # GE states the TR of one pass
    return replace(
        first,
        number=number,
        counts="volumes",
        voxels=np.concatenate([part.voxels.T for part in slices]).T,
        affine=affine,
        tr_s=tr_s,
        slice_times_s=times_s,
        time_of_day_s=min(filter(None, (part.time_of_day_s for part in slices)), default=None),
    )


def _slice_times_s(slices: list[Part]) -> tuple[float, ...] | None:
    times_s = np.array([part.slice_times_s[0] for part in slices if part.slice_times_s])
    if len(times_s) < len(slices) or np.ptp(times_s) == 0:
        return None
    # Times of day start again at midnight.
    times_s = (times_s - times_s[0] + DAY_S / 2) % DAY_S
    return tuple(np.round(times_s - times_s.min(), 5).tolist())


def as_volume(part: Part, first_number: int) -> Volume:
    series = replace(part.series, first_number=first_number)
    index = part.number - first_number
    facts = (part.tr_s, part.slice_times_s, series, part.encoding, part.time_of_day_s)
    return Volume(part.voxels, part.affine, index, *facts, part.echoes)
