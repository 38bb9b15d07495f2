"""One causal model of regulation, drift, motion and noise, of which only the last three go.

    y = regulation + activity + white noise + drift + regressors @ effects

Each block has a height of its own, so a change of effort is never taken for drift. What is sent
is y less the estimated drift and regressors, and never the estimate of the regulation.

The model's constants are fixed, in percent, so the filter is linear in y: values may come in any
unit, and a difference of two series is cleaned just as each is. They were chosen on real runs.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.blocks import BLOCK_COLUMNS, CONDITION_COLUMNS, BlockRow
from rt.analyse.feedback.kalman import KalmanFilter
from rt.core.arrays import Floats

_LEVEL, _SLOPE, _ACTIVITY, _WANDER, _LATENCY, _PAUSE = range(6)
_CONDITIONS = slice(6, 6 + CONDITION_COLUMNS)
_BLOCKS = slice(_CONDITIONS.stop, _CONDITIONS.stop + BLOCK_COLUMNS)
_REGRESSORS = _BLOCKS.stop

# Standard deviations in percent, and time constants.
_SD_OF_THE_LEVEL, _SD_OF_THE_SLOPE_PER_S = 30.0, 3.0 / 300
_SD_OF_THE_SLOPES_WALK = 0.28 / 100**1.5  # alone it moves the level by 0.16% in 100 s
_WANDER_S = 12.0
_SD_OF_THE_TASKS_LEAK = 0.006
# The newest volume counts only so much towards its own noise. In full, the best estimate would
# explain away most of any activity that the design does not foresee, and so draw the design.
_SHARE_OF_THE_NEWEST = 0.5


@dataclass(frozen=True)
class Priors:
    """Standard deviations in percent.

    walk: of the level, in 10 s. activity: what comes and goes at any time, over `activity_s`.
    condition, block: of a condition's height, and of one block's about that.
    wander: of the effort within a block. latency: of the height times the delay in seconds.
    """

    white: float = 0.17
    walk: float = 0.06
    activity: float = 0.2
    activity_s: float = 6.0
    condition: float = 2.5
    block: float = 1.3
    wander: float = 0.4
    latency: float = 1.0


IN_BLOCKS = Priors()
AT_ANY_TIME = Priors(walk=0.04, activity=1.8, activity_s=8.0)
OF_VOXELS = Priors(white=0.6, walk=0.12, activity=0.3)
OF_PARCELS = Priors(0.3, 0.02, 0.15, condition=1.0, block=0.08, wander=0.0, latency=0.0)


@dataclass(frozen=True, eq=False)
class Row:
    """A volume's part in the model. Its white noise has `unrest` times the usual variance."""

    time_s: float
    design: BlockRow
    regressors: Floats
    unrest: float = 1.0


@dataclass(frozen=True, eq=False)
class Denoised:
    """`change` and `innovation` are (series,), in the unit of the values.

    innovation: how far the volume lay from its prediction. The model expected `expected_percent`,
        and `plausible_percent` without trusting the regressors, which an artefact may hit too.
    sd_percent: of the change's error, if the innovations are as large as expected.
    """

    change: Floats
    innovation: Floats
    expected_percent: float
    plausible_percent: float
    sd_percent: float


class Denoiser:
    """`effect_sds` are in percent for a unit of each regressor. `learn` follows each `clean`."""

    def __init__(self, priors: Priors, effect_sds: Floats, first: Floats) -> None:
        self._priors = priors
        self._first = first
        sds = np.zeros(_REGRESSORS)
        sds[[_LEVEL, _SLOPE]] = _SD_OF_THE_LEVEL, _SD_OF_THE_SLOPE_PER_S
        sds[[_ACTIVITY, _WANDER]] = priors.activity, priors.wander
        sds[_LATENCY], sds[_PAUSE : _CONDITIONS.stop] = priors.latency, priors.condition
        self._filter = KalmanFilter(np.append(sds, effect_sds), len(first))
        self._numbers = np.full(BLOCK_COLUMNS, -1)
        self._last_s: float | None = None
        self._unlearnt: tuple[Floats, float, Floats] | None = None
        self._protected: tuple[Floats, Floats] | None = None

    @property
    def condition_heights(self) -> Floats:
        """Each series' response to each condition so far, as (CONDITION_COLUMNS, series)."""
        return self._filter.mean[_CONDITIONS]

    def clean(self, row: Row, values: Floats) -> Denoised:
        """The (series,) values' distance from baseline, from this volume and those before it."""
        self._advance(row)
        of_noise, of_signal = self._loadings(row)
        noise, with_noise = self._filter.predict(of_noise)
        signal, with_signal = self._filter.predict(of_signal)
        with_both, white = with_noise + with_signal, self._priors.white**2 * row.unrest
        variance = float((of_noise + of_signal) @ with_both) + white
        change = values - self._first - noise
        innovation, shared = change - signal, float(of_noise @ with_both)
        self._unlearnt = with_both, variance, innovation
        weight = _SHARE_OF_THE_NEWEST / variance
        change -= weight * shared * innovation
        if self._protected:
            # Regulation wakes a network, which then predicts the region as well as any noise does.
            # So the noise is estimated anew, given that the task's patterns add nothing to it.
            patterns, covariance = self._protected
            with_patterns = patterns @ with_both
            effects = patterns @ self._filter.mean + weight * with_patterns[:, None] * innovation
            covariance = covariance - weight * with_patterns[:, None] * with_patterns
            leak = patterns @ with_noise - weight * shared * with_patterns
            change += np.linalg.solve(covariance, leak) @ effects
        unknown = max(float(of_noise @ with_noise) - shared**2 / variance, 0.0)
        sd_percent = math.sqrt(unknown + white + self._priors.activity**2)
        plausible = math.sqrt(min(float(of_signal @ with_signal) + white, variance))
        return Denoised(change, innovation, math.sqrt(variance), plausible, sd_percent)

    def pass_over(self, has_stepped: bool = False) -> None:
        """Learn nothing from the volume just cleaned. If the level `has_stepped`, find it anew."""
        self._unlearnt = None
        self._filter.covariance[_LEVEL, _LEVEL] += has_stepped * _SD_OF_THE_LEVEL**2

    def learn(self, patterns: Floats | None = None) -> None:
        """Take in the volume just cleaned. This is the slow half, and feedback need not wait.

        `patterns` is (pattern, regressor): what the task does to the last regressors. From the
        next volume on, whatever looks like those is not taken for noise.
        """
        if self._unlearnt is None:
            return
        self._filter.correct(*self._unlearnt)
        self._unlearnt = self._protected = None
        if patterns is not None and len(patterns):
            rows = np.zeros((len(patterns), len(self._filter.mean)))
            rows[:, -patterns.shape[1] :] = patterns
            covariance = np.array([self._filter.predict(each)[1] for each in rows]) @ rows.T
            self._protected = rows, covariance + _SD_OF_THE_TASKS_LEAK**2 * np.eye(len(rows))

    def _advance(self, row: Row) -> None:
        self.learn()
        if self._last_s is not None:
            self._filter.advance(*_dynamics(self._priors, round(row.time_s - self._last_s, 6)))
        self._last_s = row.time_s
        if (numbers := row.design.numbers) is not self._numbers:
            new, self._numbers = np.flatnonzero(numbers != self._numbers), numbers
            self._filter.renew(_BLOCKS.start + new, self._priors.block)

    def _loadings(self, row: Row) -> tuple[Floats, Floats]:
        """The (state,) weights of what is removed, and of what is kept."""
        (of_noise, of_signal), design = np.zeros((2, len(self._filter.mean))), row.design
        of_noise[_LEVEL], of_noise[_REGRESSORS:] = 1, row.regressors
        effort = design.conditions.sum() + design.pause
        of_signal[_ACTIVITY : _PAUSE + 1] = 1, effort, design.slope_per_s, design.pause
        of_signal[_CONDITIONS], of_signal[_BLOCKS] = design.conditions, design.blocks
        return of_noise, of_signal


@functools.lru_cache(maxsize=64)
def _dynamics(priors: Priors, step_s: float) -> tuple[Floats, Floats]:
    """The transition of level, slope, activity and wander over a step, and the noise it adds."""
    decays = np.exp(-step_s / np.array([priors.activity_s, _WANDER_S]))
    transition = np.diag([1, 1, *decays])
    transition[_LEVEL, _SLOPE] = step_s
    added = np.diag([0, 0, *(np.square([priors.activity, priors.wander]) * (1 - decays**2))])
    integrated = np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]])
    added[:_ACTIVITY, :_ACTIVITY] = _SD_OF_THE_SLOPES_WALK**2 * integrated
    added[_LEVEL, _LEVEL] += priors.walk**2 * step_s / 10
    return transition, added
