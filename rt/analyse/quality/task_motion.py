"""Head movement in time with the task, which no correction can tell from activation."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rt.core.arrays import Floats
from rt.core.compute.kernels import kernel
from rt.core.geometry import MM_PER_UNIT, MOTION_COLUMNS, Pose

_MOST_VOLUMES = 600
_LEAST_VOLUMES, _LEAST_WINDOW_S = 12, 60.0
_EDGES = 4  # two cycles
_LOOKING_S = 10.0  # after an edge, while movement could still follow it
_LEAST_STEP_T = 5.0
_GRADUAL = 4  # its place among the shapes
_LEAST_SUPPORT = 2.5  # steps; one jolt that happens to fall on an edge is not a pattern


@dataclass(frozen=True)
class Locking:
    """`condition` is a column's number, or None for the task as a whole."""

    condition: int | None
    parameter: str
    r: float
    size_mm: float


class TaskMotion:
    def __init__(self, tr_s: float, least_r: float, least_mm: float) -> None:
        self._tr_s = tr_s
        self._least_r = least_r
        self._least_mm = least_mm
        self._gram: Floats = np.zeros((8, 8))
        self._recent: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MOST_VOLUMES)
        self._last_edge_s = -math.inf

    def update(
        self, index: int, pose: Pose, blocks: Floats, responses: Floats
    ) -> tuple[float | None, Locking | None]:
        """The strongest correlation over the whole run, and any locking in the last two cycles."""
        motion, time_s = pose.parameters * MM_PER_UNIT, index * self._tr_s
        row = np.concatenate([[1, time_s / 60], motion, responses])
        if len(row) > len(self._gram):
            self._gram = np.pad(self._gram, (0, len(row) - len(self._gram)))
            self._recent.clear()
        r = _strongest_correlation(self._gram, row)
        if self._recent and blocks.tolist() != self._recent[-1][1].tolist():
            self._last_edge_s = time_s
        self._recent.append((motion, blocks, responses))
        is_due = time_s - self._last_edge_s <= _LOOKING_S
        return r or None, self._locking() if is_due else None

    def _locking(self) -> Locking | None:
        motion, blocks, responses = (np.array(part) for part in zip(*self._recent, strict=True))
        candidates: list[tuple[int | None, Floats, Floats]] = [
            (k, blocks[:, k], responses[:, k]) for k in range(blocks.shape[1])
        ]
        if len(candidates) > 1:
            candidates.append((None, blocks.sum(axis=1), responses.sum(axis=1)))
        found = []
        for condition, block, response in candidates:
            edges = np.flatnonzero(np.diff(block))
            if len(edges) < _EDGES - 1 or (len(block) - edges[-1] - 2) * self._tr_s > _LOOKING_S:
                continue
            longest = len(block) - math.ceil(_LEAST_WINDOW_S / self._tr_s)
            start = max(min(edges[-_EDGES:][0] - 3, longest), 0)
            recent = motion[start:]
            if len(recent) < _LEAST_VOLUMES or np.ptp(recent, axis=0).max() < self._least_mm:
                continue
            # The head may move on the cue, just before or after it, gradually, or like the signal.
            padded = np.concatenate([block[:1], block[:1], block, block[-1:]])
            last = edges[-_EDGES:].tolist()
            half_cycle = (last[-1] - last[0]) / (len(last) - 1)
            gradual = ndimage.gaussian_filter1d(block, half_cycle / 4, mode="nearest")
            shifted = (padded[k:][: len(block)] for k in range(4))
            shapes = np.column_stack([*shifted, gradual, response])
            found += self._matches(condition, shapes[start:], recent)
        return max(found, key=lambda each: each.r, default=None)

    def _matches(self, condition: int | None, shapes: Floats, motion: Floats) -> list[Locking]:
        """A wandering head correlates with anything, so its steps must match the task's too."""
        r, size_mm = _fit(_detrended(shapes), _detrended(motion))
        size_mm = np.abs(size_mm) * np.ptp(shapes, axis=0)[:, None]
        is_locked = (np.abs(r) > self._least_r) & (size_mm > self._least_mm)
        if not is_locked.any():
            return []
        shape_steps, steps = np.diff(shapes, axis=0), np.diff(motion, axis=0)
        steps -= np.median(steps, axis=0)
        step_r, slopes = _fit(shape_steps, steps)
        unexplained = steps[:, None] - shape_steps[..., None] * slopes
        # Smooth steps count for fewer independent ones (Bartlett).
        shared = np.maximum(_lag_one(shape_steps)[:, None] * _lag_one(unexplained), 0)
        n_steps = len(steps) * (1 - shared) / (1 + shared)
        step_t = np.sign(r) * step_r * np.sqrt(n_steps / np.maximum(1 - step_r**2, 1e-12))
        support = (shape_steps.T @ steps) ** 2 / (shape_steps.T**2 @ steps**2 + 1e-30)
        is_locked &= (step_t > _LEAST_STEP_T) & (support > _LEAST_SUPPORT)
        # A slow wander resembles the gradual shape most easily of all.
        is_locked[_GRADUAL] &= (np.abs(r[_GRADUAL]) > 0.85) & (
            size_mm[_GRADUAL] > 2 * self._least_mm
        )
        return [
            Locking(condition, MOTION_COLUMNS[k], abs(r[shape, k]), size_mm[shape, k])
            for shape, k in np.argwhere(is_locked)
        ]


@kernel("f8(f8[:, ::1], f8[::1])")
def _strongest_correlation(gram: Floats, row: Floats) -> float:
    """Add a row of 1, time, six parameters and the responses to their cross-products.

    Returns the largest |r| of a parameter with a response, after a straight line is taken from
    both, or 0 if there is none yet.
    """
    size = len(row)
    for p in range(size):
        for q in range(size):
            gram[p, q] += row[p] * row[q]
    if gram[0, 0] < _LEAST_VOLUMES:
        return 0.0
    left, strongest = np.empty((size, size)), 0.0
    for p in range(1, size):
        for q in range(1, size):
            left[p, q] = gram[p, q] - gram[0, p] * gram[0, q] / gram[0, 0]
    for p in range(2, size):
        for q in range(2, size):
            left[p, q] -= left[1, p] * left[1, q] / left[1, 1]
    for p in range(2, 8):
        for q in range(8, size):
            if min(left[p, p], left[q, q]) > 1e-9:
                strongest = max(strongest, abs(left[p, q]) / math.sqrt(left[p, p] * left[q, q]))
    return min(strongest, 1.0)


def _lag_one(values: Floats) -> Floats:
    return (values[1:] * values[:-1]).sum(axis=0) / ((values**2).sum(axis=0) + 1e-30)


def _detrended(columns: Floats) -> Floats:
    line = np.arange(len(columns)) - (len(columns) - 1) / 2
    return columns - columns.mean(axis=0) - np.outer(line, line @ columns / (line @ line))


def _fit(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The correlation and slope, through the origin, of each column of y on each of x."""
    products, x_squares = x.T @ y, (x * x).sum(axis=0)[:, None] + 1e-30
    return products / np.sqrt(x_squares * (y * y).sum(axis=0) + 1e-30), products / x_squares
