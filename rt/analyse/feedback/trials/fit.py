"""One trial's response by least squares, against the other trials together (Mumford et al., 2012).

A short window with a constant stands in for a model of drift, which at a run's newest volumes
would be free to fit the trial itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.signals import Reading, Sample
from rt.analyse.feedback.trials.clock import Due
from rt.analyse.feedback.uncertainty import lag_one
from rt.core.arrays import Array, Floats

# Of the trial's response: how much must have been scanned, and how much the rest must not explain.
_LEAST_SEEN, _LEAST_OWN = 0.5, 0.01


@dataclass(frozen=True, eq=False)
class Estimate:
    """`rows` has each volume's (value,), `design` is (volume, column), and `blend` is (volume,)."""

    rows: list[Array]
    design: Floats
    blend: Floats
    has_late_event: bool = False

    @property
    def effect(self) -> Floats:
        """Each value's response. Its bits do not depend on which other values there are."""
        total = np.zeros(len(self.rows[0]))
        for weight, row in zip(self.blend, self.rows, strict=True):
            total += weight * row.astype(np.float64)
        return total

    @property
    def level(self) -> Floats:
        """Each value's mean over the volumes."""
        return np.mean(self.rows, axis=0, dtype=np.float64)

    def sd(self, weights: Floats) -> float | None:
        """The standard error of `weights @ effect`, in noise that resembles the residuals."""
        effects, _, rank, _ = np.linalg.lstsq(self.design, series := np.array(self.rows) @ weights)
        residuals, df = series - self.design @ effects, len(series) - int(rank)
        if df < 1:
            return None
        lags = np.abs(np.subtract.outer(*[np.arange(len(series))] * 2))
        gain = self.blend @ lag_one(residuals) ** lags @ self.blend
        return float(np.sqrt(residuals @ residuals / df * gain))

    def t(self) -> tuple[Floats, int]:
        """Each effect over its standard error, which is NaN if there is none, and the df."""
        effects, _, rank, _ = np.linalg.lstsq(self.design, values := np.array(self.rows, float))
        df, squares = len(values) - int(rank), ((values - self.design @ effects) ** 2).sum(axis=0)
        variance = squares / max(df, 1) * (self.blend @ self.blend)
        return self.effect / np.sqrt(np.where((variance > 0) & (df > 0), variance, np.nan)), df


class TrialSignal:
    """Holds what `measure` takes from each recent volume, and has `judge` make a trial's value."""

    def __init__(
        self, measure: Callable[[Sample], Array], judge: Callable[[Estimate], Reading | None]
    ) -> None:
        self._measure = measure
        self._judge = judge
        self._held: dict[int, Array] = {}

    def update(self, sample: Sample) -> None:
        """Take in a usable volume."""
        self._held[sample.index] = self._measure(sample)

    def forget_before(self, first: int) -> None:
        """Let go of the volumes before this index."""
        while (oldest := next(iter(self._held), first)) < first:
            del self._held[oldest]

    def value(self, due: Due) -> Reading | None:
        """None if too many of its volumes are lacking, or it cannot be told from the rest."""
        usable = [k for k in range(len(due.design)) if due.first + k in self._held]
        own, rest = (design := due.design[usable])[:, 0], design[:, 1:]
        if not own @ own > _LEAST_SEEN * due.energy:
            return None
        unshared = own - rest @ np.linalg.lstsq(rest, own)[0]
        if (energy := unshared @ unshared) < _LEAST_OWN * due.energy:
            return None
        rows = [self._held[due.first + k] for k in usable]
        return self._judge(Estimate(rows, design, unshared / energy, due.has_late_event))
