"""Whether a signal follows the brain's mean, the body or the head more than its own response."""

from collections import deque

import numpy as np

from rt.analyse.feedback.nuisance import MEANS
from rt.core.arrays import Floats

OF_THE_BODY = ("respiratory_belt", "heart_rate", "breathing_volume")
_WINDOW_S, _LEAST_S, _EVERY_S = 180.0, 70.0, 10.0
_LEAST_VOLUMES = 20
_MOST_GAIN = 4.0  # a mean that is smaller beside the region is an effect, and no cause
_LEAST_MOTION_MM = 0.05  # as a standard deviation
_WORDS = {
    "global": "the whole brain's signal",
    "white": "the white matter's signal",
    "csf": "the fluid's signal",
    "heart_rate": "the heart rate",
    "breathing_volume": "the depth of breathing",
    "respiratory_belt": "the breathing",
}


class Watch:
    """Holds the last minutes of a signal against `names`, and then six of motion in mm.

    A measure with no name is passed over.
    """

    def __init__(self, names: list[str], limit_r: float) -> None:
        self._names = [*names, *["motion"] * 6]
        self._limit_r = limit_r
        self._rows: deque[tuple[float, Floats, Floats]] = deque()
        self._due_s = 0.0

    def update(
        self, time_s: float, value: float, region: float | None, others: Floats, task: Floats
    ) -> tuple[str, float] | None:
        """What it follows, in words, and r. `region` is the signal's own mean, if it is of one."""
        self._rows.append((time_s, np.array([value, region or 0.0, *others]), task))
        while self._rows[0][0] < time_s - _WINDOW_S:
            self._rows.popleft()
        is_enough = time_s - self._rows[0][0] >= _LEAST_S and len(self._rows) >= _LEAST_VOLUMES
        if time_s < self._due_s or not is_enough:
            return None
        self._due_s = time_s + _EVERY_S
        return self._judge()

    def _judge(self) -> tuple[str, float] | None:
        times_s, table = (np.array([row[k] for row in self._rows]) for k in (0, 1))
        task = np.zeros((len(self._rows), len(self._rows[-1][2])))  # a condition may be new
        for padded, (_, _, responses) in zip(task, self._rows, strict=True):
            padded[: len(responses)] = responses
        table[:, 1] *= 100 / (table[:, 1].mean() or 1.0)
        trend = np.linalg.qr(np.vander(times_s - times_s.mean(), 3))[0]
        table, task = (each - trend @ (trend.T @ each) for each in (table, task))
        value, region, others = table[:, 0], table[:, 1], table[:, 2:].T
        if not (size := np.linalg.norm(value)) > 0:
            return None

        def response(series: Floats) -> float:
            return (
                float(np.linalg.norm(task @ np.linalg.lstsq(task, series, 1e-3)[0]))
                if task.any()
                else 0.0
            )

        found = []
        for name, other in zip(self._names, others, strict=True):
            if not name or not other.std() > (_LEAST_MOTION_MM if name == "motion" else 1e-6):
                continue
            r, own_r = abs(value @ other) / (size * np.linalg.norm(other)), response(value) / size
            if name in MEANS and region.any():
                if abs(region @ other) > _MOST_GAIN * (other @ other):
                    continue
                # What the region shares one to one with the rest of the brain is not its own.
                own_r *= min(response(region - other) / (response(region) or 1.0), 1)
            if r > max(self._limit_r, own_r):
                found.append((_WORDS.get(name, "the head's movement"), float(r)))
        return max(found, key=lambda each: each[1], default=None)
