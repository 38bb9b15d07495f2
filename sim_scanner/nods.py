"""Movement that is over within a TR, and what it does to the spins."""

from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rt.core.arrays import Floats
from rt.core.geometry import Grid

_NECK_MM = np.array([0.0, -10.0, -60.0])  # from the centre of the field of view
Axis = Literal["x", "y", "z"]


@dataclass(frozen=True)
class Nod:
    """The head turns about the neck by `degrees` from `onset_s` on, and stays or comes back.

    axis: "x" for a nod, "y" for a sideways tilt and "z" for a turn.
    shift_mm: how far it also slides, to the right, forwards and upwards.
    """

    onset_s: float
    degrees: float = 3.0
    duration_s: float = 1.0
    returns: bool = True
    axis: Axis = "x"
    shift_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def pose_at(self, time_s: float) -> Floats:
        """Three shifts in mm and three turns in radians, as in volumes.tsv."""
        done = min(max((time_s - self.onset_s) / self.duration_s, 0), 1)
        share = np.sin(np.pi * done / (1 if self.returns else 2)) ** 2
        angle, pose = np.radians(self.degrees) * share, np.zeros(6)
        about = "xyz".index(self.axis)
        plane = [(about + 1) % 3, (about + 2) % 3]
        a, b = _NECK_MM[plane]
        cos, sin = np.cos(angle), np.sin(angle)
        pose[plane], pose[3 + about] = (a - (cos * a - sin * b), b - (sin * a + cos * b)), angle
        pose[:3] += share * np.array(self.shift_mm)
        return pose


class SpinHistory:
    """Where in the head each slice was last excited, and when.

    Tissue that moves into another slice is excited sooner or later than a TR after the last time.
    """

    def __init__(self, grid: Grid, tr_s: float, t1_s: Floats, flip_degrees: float) -> None:
        self._grid, self._tr_s, self._t1_s = grid, tr_s, t1_s
        recovery, tilt = np.exp(-tr_s / t1_s), np.cos(np.radians(flip_degrees))
        self._steady = (1 - recovery) / (1 - recovery * tilt)
        self._lost = 1 - self._steady * tilt  # of the magnetisation, just after an excitation
        self._past: deque[tuple[float, Floats]] = deque(maxlen=2 * grid.shape[2])

    def gains(self, times_s: Floats, movements: Floats) -> Floats:
        """(x, y, slice, tissue) over the steady state, for a volume's times and (slice, 4, 4)."""
        affine, (i, j) = self._grid.affine, np.indices(self._grid.shape[:2])
        rows = np.linalg.inv(np.linalg.inv(affine) @ movements @ affine)[:, 2]
        heights = [a * i + b * j + c * k + d for k, (a, b, c, d) in enumerate(rows)]
        turns, gains = np.argsort(times_s, kind="stable"), np.empty((*self._grid.shape, 3))
        if not self._past:
            self._past.extend((times_s[k] - self._tr_s, heights[k]) for k in turns)
        for k in turns:
            gains[:, :, k] = (
                1 - self._lost * self._unrecovered(times_s[k], heights[k])
            ) / self._steady
            self._past.append((times_s[k], heights[k]))
        return gains

    def _unrecovered(self, time_s: float, height: Floats) -> Floats:
        """The latest excitations claim their share of the slice's thickness first."""
        low, high, total = height - 0.5, height + 0.5, np.zeros((*height.shape, 3))
        for then_s, other in (
            each for each in reversed(self._past) if abs(each[1] - height).min() < 1
        ):
            shared = np.maximum(np.minimum(high, other + 0.5) - np.maximum(low, other - 0.5), 0)
            total += shared[..., None] * np.exp((then_s - time_s) / self._t1_s)
            low, high = low + shared * (other <= height), high - shared * (other > height)
        return total
