"""From blocks to the course of the BOLD signal. No code is shared with the engine's design."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy import signal, stats

from rt.core.arrays import Floats
from rt.core.errors import SettingsError
from rt.study.design.events import Event

# A name, or the response to an impulse with a value for each second.
Hrf = Literal["spm", "glover", "balloon"] | tuple[float, ...]
_STEP_S, _LENGTH_S, _SETTLED_S = 0.02, 32, 60


def response_to(events: Sequence[Event], hrf: Hrf, end_s: float) -> Callable[[Floats], Floats]:
    """A function of time that settles at 1 in a long block.

    An event of no duration is an impulse with the area of one second, as in the engine's design.
    """
    times_s = np.arange(0, end_s, _STEP_S)
    activity = np.zeros_like(times_s)
    for event in events:
        since_s = times_s - event.onset_s
        activity[(since_s >= 0) & (since_s < event.duration_s)] = 1
    for event in events:
        if not event.duration_s and 0 <= (step := round(event.onset_s / _STEP_S)) < len(times_s):
            activity[step] += 1 / _STEP_S
    if hrf == "balloon":
        from sim_scanner.balloon import balloon_response  # compiles a kernel

        plateau = balloon_response(np.ones(round(_SETTLED_S / _STEP_S)), _STEP_S)[-1]
        course = balloon_response(activity, _STEP_S) / plateau
    else:
        course = signal.fftconvolve(activity, _impulse_response(hrf))[: len(times_s)]
    return lambda at_s: np.interp(at_s, times_s, course)


def _impulse_response(hrf: Hrf) -> Floats:
    lags_s = np.arange(0, _LENGTH_S, _STEP_S)
    if hrf == "spm":
        values = stats.gamma.pdf(lags_s, 6) - stats.gamma.pdf(lags_s, 16) / 6
    elif hrf == "glover":
        from nilearn.glm.first_level import glover_hrf  # slow to import

        values = glover_hrf(1.0, round(1 / _STEP_S), _LENGTH_S)
    elif isinstance(hrf, str) or not sum(hrf) > 0:
        raise SettingsError('hrf must be "spm", "glover", "balloon", or values with a sum above 0.')
    else:
        values = np.interp(np.arange(0, len(hrf), _STEP_S), range(len(hrf) + 1), [*hrf, 0])
    return values / values.sum()
