"""The echoes of a volume, their decay, and the weights that combine them."""

from dataclasses import dataclass

import numpy as np

from rt.core.arrays import Floats, Floats32

LONGEST_ECHO_TIME_S = 0.2
_T2_STAR_RANGE_S = (0.005, 0.3)


@dataclass(frozen=True, eq=False)
class Echo:
    """One (x, y, slice) image of a multi-echo volume. Echoes are numbered from 1."""

    number: int
    time_s: float
    voxels: Floats32


def decay_per_s(signals: Floats32, times_s: Floats) -> Floats:
    """R2*, which is 1 / T2*, by a log-linear fit to (echo, ...) signals of two echoes or more."""
    centred_s = times_s - times_s.mean()
    log_signal = np.log(np.maximum(np.nan_to_num(signals), 1e-6))
    rate_per_s = -np.tensordot(centred_s, log_signal, 1) / (centred_s @ centred_s)
    return np.clip(rate_per_s, 1 / _T2_STAR_RANGE_S[1], 1 / _T2_STAR_RANGE_S[0])


def echo_weights(voxels: Floats32, times_s: Floats) -> Floats32:
    """TE exp(-TE / T2*) (Posse et al., 1999) for (echo, ., ., .) images, summing to 1 by voxel."""
    if len(times_s) == 1:
        return np.ones_like(voxels)
    rate_per_s = decay_per_s(voxels, times_s)
    times_s = times_s[:, None, None, None]
    weights = times_s * np.exp(-(times_s - times_s[0]) * rate_per_s)
    return (weights / weights.sum(axis=0)).astype(np.float32)
