"""Makes a classifier's scores as sure as its record on held-out examples allows.

Calibrated scores are `gain * scores + offsets`, so they fold into a linear decoder's own numbers.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rt.core.arrays import Array, Floats

# Prior SDs of the gain's logarithm and of the offsets' factor. They matter only with few blocks.
_PRIOR_SDS = np.array([1.0, 3.0])


class Calibration(NamedTuple):
    """One positive `gain` for all scores, and (class,) `offsets` in log odds."""

    gain: float
    offsets: Floats


def calibrate(scores: Floats, labels: Array, blocks: Array) -> Calibration:
    """Fit the (example, class) scores of held-out examples to their (example,) labels.

    Every class must be among the labels, and each counts the same however many examples it has.
    """
    counts, n_blocks, n_classes = np.bincount(labels), len(np.unique(blocks)), scores.shape[1]
    worth = 1 / (n_classes * counts[labels])
    # A class of few examples is learnt by heart, whatever its weight, and then missed in new data.
    # Offsets that follow rarity undo that, and leave classes of equal size as they were.
    rarity = np.log(counts).mean() - np.log(counts)
    # After n right answers, the chance of a wrong one is still 1 / (n + 2) (Platt, 1999). Volumes
    # of one block are alike, so n counts blocks.
    doubt = 1 / (n_blocks / n_classes + 2)
    targets = np.where(labels[:, None] == np.arange(n_classes), 1 - doubt, doubt / (n_classes - 1))

    def loss(parameters: Floats) -> float:
        logs = special.log_softmax(np.exp(parameters[0]) * scores + parameters[1] * rarity, axis=1)
        prior = np.square(parameters / _PRIOR_SDS).sum() / (2 * n_blocks)
        return float(prior - worth @ (targets * logs).sum(axis=1))

    log_gain, factor = optimize.minimize(loss, np.zeros(2), bounds=[(-20, 20)] * 2).x
    return Calibration(float(np.exp(log_gain)), factor * rarity)
