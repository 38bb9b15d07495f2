"""The head's pose at each moment of a volume, from the slices that were acquired then.

Each slice is compared, as it came, with the place in the reference at which its pose puts it. One
slice says little, so steps between moments are penalised: by their square while they are small,
which keeps a still head still, and by less once they are large, which lets a nod through.

A jump of centimetres defeats that fit. The slices are out of its reach, and their residuals pass
for noise, beside which no step seems worth its penalty. So a volume that fits badly is searched
again: blurred at first, and with a penalty that grows only as the logarithm of a large step.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt.analyse.preprocess.slice_fit import Effort, SliceFit, SliceMatcher, misfit_percent, moments
from rt.core.arrays import Floats, Floats32
from rt.core.geometry import Grid, Pose

STILL_SPREAD_MM = 0.5  # still real heads stay under 0.4
_LEAST_SIDE = 5  # voxels
_USUAL = Effort(stiffness=200.0, knee_mm=math.inf, tolerance_mm=0.15, most_iterations=12)
_COARSE = Effort(stiffness=100.0, knee_mm=2.0, tolerance_mm=0.3, most_iterations=15)
_FINE = Effort(stiffness=200.0, knee_mm=0.5, tolerance_mm=0.15, most_iterations=12)
_GROSS_MISFIT_PERCENT = 8.0  # worth a search even if the usual fit saw no movement
_CLEARLY_BETTER = 0.95  # of the usual fit's misfit; a looser path always gains a little
_MOST_MISFIT_PERCENT = 15.0  # of slices that show the reference's head
_EXCESS_RATIO, _RECENT_VOLUMES = 1.25, 5


@dataclass(frozen=True, eq=False)
class SliceMotion:
    """The head's movement within one volume. `first_fit` is the one before any search.

    `spread_mm` is how far the slices lay from the whole volume's pose, as an RMS over the head.
    `last_end` is the (4, 4) matrix of the last volume's last slice. The measures that a still
    volume needs only after its feedback are worked out when they are asked for.
    """

    fit: SliceFit
    first_fit: SliceFit
    spread_mm: float
    last_end: Floats
    matcher: SliceMatcher

    @property
    def to_reference(self) -> Floats:
        """The (slice, 4, 4) matrices that take each slice's voxels to the reference's."""
        return self.fit.to_reference

    @cached_property
    def excursion_mm(self) -> float:
        """The farthest that the head got from where the last volume left it, as an RMS over it."""
        moves_mm = (self.matcher.to_mm @ (self.to_reference - self.last_end))[:, :3]
        squares_mm2 = (moves_mm @ self.matcher.scatter) * moves_mm
        return math.sqrt(max(squares_mm2.sum(axis=(1, 2)).max(), 0))

    def misfit_percent(self, is_corrected: bool) -> float:
        """How much the worst slice differs from the reference, at its own pose or the volume's."""
        return misfit_percent(self.fit.after if is_corrected else self.first_fit.before)

    @cached_property
    def to_source(self) -> Floats:
        """The inverses, which take the reference's voxels to where each slice saw them."""
        return np.linalg.inv(self.to_reference)

    def poses(self, grid: Grid) -> Floats:
        """Each slice's pose as (slice, 6), in the convention of volumes.tsv."""
        movements, centre_mm = (
            grid.affine @ self.to_source @ np.linalg.inv(grid.affine),
            grid.centre_mm,
        )
        return np.array([Pose.from_matrix(each, centre_mm).parameters for each in movements])


class UsualLevel:
    """The least of the last few values of a misfit or of DVARS, in percent of the signal.

    A real run's misfit triples as it drifts from its reference, so no fixed limit would do.
    """

    def __init__(self, excess_percent: float) -> None:
        self._excess_percent = excess_percent
        self._recent: deque[float] = deque(maxlen=_RECENT_VOLUMES)

    @property
    def percent(self) -> float:
        """The level, which is 0 until there is a value."""
        return min(self._recent, default=0.0)

    def add(self, percent: float) -> None:
        """Take in the latest value."""
        self._recent.append(percent)

    def forget(self) -> None:
        """Let the next value be the usual one, however high."""
        self._recent.clear()

    def is_exceeded_by(self, percent: float) -> bool:
        """Whether the value holds an error of `excess_percent` on top of the usual one."""
        usual = self.percent
        return percent > max(math.hypot(usual, self._excess_percent), _EXCESS_RATIO * usual)


class SliceMotionEstimator:
    """`reference` is (x, y, slice), and `slice_times_s` has a time for each slice.

    Give it each volume once, in order. Unless it `may_search`, it follows only small movements.
    """

    def __init__(
        self, reference: Floats32, grid: Grid, slice_times_s: Sequence[float], may_search: bool
    ) -> None:
        self._given, self._may_search = (reference, grid, slice_times_s), may_search
        self._fine = SliceMatcher(*self._given)
        self._in_time = np.argsort(slice_times_s, kind="stable")
        self._last_end: Floats = np.eye(4)
        self._usual = UsualLevel(excess_percent=3.0)

    def update(self, voxels: Floats32, to_source: Floats) -> SliceMotion:
        """Start from the whole volume's (4, 4) matrix, in voxels."""
        fine = self._fine
        values, whole = fine.values(voxels), fine.to_mm @ np.linalg.inv(to_source)
        fit = first = fine.fit(values, whole, _USUAL)
        spread_mm, misfit = self._spread_mm(fit, whole), fit.shape_misfit_percent
        if self._may_search and self._is_doubtful(misfit, spread_mm):
            found = self._search(voxels, values, (whole, fine.to_mm @ self._last_end))
            if found.shape_misfit_percent < _CLEARLY_BETTER * misfit:
                fit, misfit = found, found.shape_misfit_percent
                spread_mm = self._spread_mm(fit, whole)
        self._usual.add(misfit)
        last_end, self._last_end = self._last_end, fit.to_reference[self._in_time[-1]]
        return SliceMotion(fit, first, spread_mm, last_end, fine)

    def middle_pose(self, voxels: Floats32, start: Floats) -> Floats | None:
        """For a volume that no one pose fits: the (4, 4) `to_source` halfway through it.

        `start` is the last volume's. None if the slices do not show the reference's head either.
        """
        if not self._may_search:
            return None
        start_mm = self._fine.to_mm @ np.linalg.inv(start)
        found = self._search(voxels, self._fine.values(voxels), [start_mm])
        if not found.shape_misfit_percent < _MOST_MISFIT_PERCENT:
            return None
        return np.linalg.inv(found.to_reference[self._in_time[len(self._in_time) // 2]])

    @cached_property
    def _coarse(self) -> SliceMatcher:
        return SliceMatcher(*self._given, is_coarse=True)

    def _is_doubtful(self, misfit: float, spread_mm: float) -> bool:
        is_gross = misfit > max(2 * self._usual.percent, _GROSS_MISFIT_PERCENT)
        has_stirred = is_gross or spread_mm > STILL_SPREAD_MM
        return has_stirred and self._usual.is_exceeded_by(misfit)

    def _search(self, voxels: Floats32, values: Floats32, starts: Iterable[Floats]) -> SliceFit:
        blurred = self._coarse.values(voxels)
        fits = (
            self._fine.fit(values, start, _FINE, self._coarse.fit(blurred, start, _COARSE).path)
            for start in starts
        )
        return min(fits, key=lambda fit: fit.shape_misfit_percent)

    def _spread_mm(self, fit: SliceFit, whole: Floats) -> float:
        moves_mm = (self._fine.to_mm @ fit.to_reference - whole)[:, :3]
        return math.sqrt(max(((moves_mm @ self._fine.scatters) * moves_mm).sum(), 0))


def why_unknown(grid: Grid, slice_times_s: Sequence[float] | None) -> str | None:
    """Why movement within this run's volumes cannot be told, if it cannot."""
    if slice_times_s is None:
        return "the slice times are unknown. Set input.slice_times"
    if len(moments(slice_times_s)[0]) < 2:
        return "all slices are acquired at once"
    return "there are too few slices" if min(grid.shape) < _LEAST_SIDE else None
