"""Running estimates of how far a signal's values can be trusted."""

import math

import numpy as np

from rt.core.arrays import Floats
from rt.study.config import FeedbackSettings, QualitySettings

_MEMORY_S, _FEWEST_REMEMBERED = 60.0, 10
_UNUSUAL_SDS, _OUTLIER_SDS = 2.5, 4.0
_AVERAGED_VOLUMES = 4  # a mean of more has little less error, as neighbours share theirs
_GAIN_OF_T2_STAR = 2  # in percent, its responses and its noise are both larger
_SHARED = 0.7  # of the variance of neighbouring volumes' errors, which averaging leaves


def sd_limit_percent(signal: FeedbackSettings, quality: QualitySettings) -> float:
    """The SD of a volume's value past which the signal withholds it, or infinity."""
    n_averaged = signal.smooth_volumes if signal.delivery == "continuous" else math.inf
    gain = _GAIN_OF_T2_STAR if signal.kind == "t2star" else 1
    return (
        quality.feedback_sd_percent * gain * min(n_averaged, _AVERAGED_VOLUMES) ** 0.5 or math.inf
    )


class NoiseLevel:
    """The recent root mean square of some deviations. It starts from `guess`, if there is one.

    An outlier makes its own volume uncertain, and raises the level for later ones only a little.
    """

    def __init__(self, guess: float | None = None) -> None:
        self._guess = guess or 0.0
        self._variance = self._guess**2
        self._count = 1.0 if guess else 0.0
        self._last_s: float | None = None

    @property
    def is_settled(self) -> bool:
        """Whether it rests on enough deviations to call another an outlier."""
        return self._count > _FEWEST_REMEMBERED / 2

    @property
    def usual(self) -> float:
        """The level so far, or the guess if that is larger."""
        return max(math.sqrt(self._variance), self._guess)

    def update(self, time_s: float, deviation: float) -> float:
        """The SD that goes with this deviation."""
        age_s, self._last_s = 0.0 if self._last_s is None else time_s - self._last_s, time_s
        fade = max(math.exp(-age_s / _MEMORY_S), 1 - 1 / _FEWEST_REMEMBERED)
        self._count = fade * self._count + 1
        limit = _OUTLIER_SDS * self.usual or math.inf
        self._variance += (min(abs(deviation), limit) ** 2 - self._variance) / self._count
        return max(math.sqrt(self._variance), abs(deviation) / _UNUSUAL_SDS)


class StepNoise:
    """The SD of a series that has no model, from the steps between its values."""

    def __init__(self, guess: float | None = None) -> None:
        self._guess = guess
        self._level = NoiseLevel(guess)
        self._last: float | None = None

    def update(self, time_s: float, value: float) -> float | None:
        """The first value's is the guess."""
        last, self._last = self._last, value
        if last is None:
            return self._guess
        return self._level.update(time_s, (value - last) / math.sqrt(2))


class NoiseAsSent:
    """As StepNoise, for values that may be lacking or repeated."""

    def __init__(self, guess: float | None) -> None:
        self._steps = StepNoise(guess)
        self._last: tuple[float | None, float | None] = None, None  # a value and its SD

    def update(self, time_s: float, value: float | None) -> float | None:
        """The value's SD, which follows from the values alone."""
        if value is None:
            return None
        if value != self._last[0]:
            self._last = value, self._steps.update(time_s, value)
        return self._last[1]


def sd_of_a_mean(sds: list[float | None]) -> float | None:
    """The SD of the mean of neighbouring values that have these SDs, of which some may be known."""
    if not (known := [sd for sd in sds if sd is not None]):
        return None
    variance = math.fsum(sd**2 for sd in known) / len(known)
    return math.sqrt(variance * (_SHARED + (1 - _SHARED) / len(sds)))


def lag_one(series: Floats) -> float:
    """The correlation of a centred (time,) series with itself one step before, from 0 to 0.9."""
    energy = float(series @ series)
    return float(np.clip(series[1:] @ series[:-1] / energy, 0, 0.9)) if energy > 0 else 0.0


def independent_share(a: Floats, b: Floats) -> float:
    """What share of two centred (time,) series' samples count for their correlation (Bartlett)."""
    both = lag_one(a) * lag_one(b)
    return (1 - both) / (1 + both)
