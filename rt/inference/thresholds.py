"""The height that z must reach."""

import numpy as np
from scipy import special

from rt.arrays import Floats
from rt.config import InferenceSettings


def threshold_z(z: Floats, settings: InferenceSettings, is_two_sided: bool) -> float | None:
    """None if no voxel passes the false discovery rate."""
    tail = settings.alpha / (2 if is_two_sided else 1)
    if settings.method == "bonferroni":
        return float(-special.ndtri(tail / len(z)))
    uncorrected = float(-special.ndtri(tail))
    if settings.method == "uncorrected":
        return uncorrected
    # Benjamini and Hochberg: the largest k whose k-th smallest p is within k / n of the level.
    heights = np.abs(z) if is_two_sided else z
    ranked = np.sort(heights[heights >= uncorrected])[::-1]
    passes = np.flatnonzero(special.ndtr(-ranked) <= tail * np.arange(1, len(ranked) + 1) / len(z))
    if not len(passes):
        return None
    return min(float(-special.ndtri(tail * (passes[-1] + 1) / len(z))), float(ranked[passes[-1]]))


def describe_threshold(settings: InferenceSettings) -> str:
    kind = {"fdr": "FDR q", "bonferroni": "Bonferroni p", "uncorrected": "uncorrected p"}
    return f"{kind[settings.method]} < {settings.alpha:g}"
