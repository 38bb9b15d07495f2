"""How a signal is doing so far: each block's score, and the contrast-to-noise ratio."""

import math

from rt.analyse.feedback.schedule import Phase
from rt.analyse.feedback.signals import Reading

_FEWEST_VOLUMES = 3  # of a condition, and of the baseline


class BlockScore:
    """The mean of the values that were sent in a block. A block of under 4 s has none."""

    def __init__(self, tr_s: float) -> None:
        self._fewest = max(math.ceil(4.0 / tr_s), 1)
        self._n_volumes = 0
        self._values: list[float] = []

    def update(self, phase: Phase, sent: float | None) -> float | None:
        """The score, if this volume is the last to reflect its block."""
        if not phase.is_task:
            return None
        self._n_volumes += 1
        self._values += [] if sent is None else [sent]
        if not phase.ends_block:
            return None
        values, is_long = self._values, self._n_volumes >= self._fewest
        self._values, self._n_volumes = [], 0
        return math.fsum(values) / len(values) if values and is_long else None


class ContrastToNoise:
    """The task's mean distance from the baseline, over the SD of a single value in the task.

    With several conditions, it is the root mean square of their distances.
    """

    def __init__(self) -> None:
        self._sums: dict[str | None, tuple[float, int]] = {}  # by condition; None is the baseline
        self._variances, self._n_variances = 0.0, 0
        self._ratio: float | None = None

    def update(self, phase: Phase, reading: Reading | None) -> float | None:
        """The ratio over the run so far, once there have been both a baseline and a task."""
        if reading is None or reading.sd is None or not (phase.is_task or phase.is_baseline):
            return self._ratio
        key = phase.condition if phase.is_task else None
        total, count = self._sums.get(key, (0.0, 0))
        self._sums[key] = total + reading.value, count + 1
        if phase.is_task:
            self._variances, self._n_variances = (
                self._variances + reading.sd**2,
                self._n_variances + 1,
            )
        means = {k: (total / n, n) for k, (total, n) in self._sums.items() if n >= _FEWEST_VOLUMES}
        if (baseline := means.pop(None, None)) and means and self._variances > 0:
            squares = sum(n * (mean - baseline[0]) ** 2 for mean, n in means.values())
            contrast = squares / sum(n for _, n in means.values())
            self._ratio = math.sqrt(contrast * self._n_variances / self._variances)
        return self._ratio
