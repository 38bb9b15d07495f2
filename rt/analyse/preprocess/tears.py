"""Finds the early volumes in which the head moved, by holding them against a still one.

Movement within a volume is measured from the reference, so a reference that holds a jump makes
every sound volume look torn. Two volumes in a row that agree are both whole, and settle it.
"""

import math
from collections.abc import Sequence

import numpy as np

from rt.analyse.preprocess.motion import MotionEstimator
from rt.analyse.preprocess.slice_motion import STILL_SPREAD_MM, SliceMotionEstimator
from rt.core.arrays import Floats32
from rt.core.geometry import Grid

_TORN_MM = 1.0  # of spread between its slices; less is not worth a new reference


def torn_volumes(
    volumes: dict[int, Floats32], grid: Grid, slice_times_s: Sequence[float]
) -> set[int] | None:
    """The indices of the damaged (x, y, slice) volumes that come before the first whole one.

    There are none unless the first is torn. The volume after a torn one counts as damaged, for its
    spin history. None means that there is no telling, since the last two do not agree.
    """
    *earlier, latest = volumes
    whole = MotionEstimator(volumes[latest], grid)
    slices = SliceMotionEstimator(volumes[latest], grid, slice_times_s, may_search=True)

    def spread_mm(index: int) -> float:
        if (pose := whole.update(volumes[index])) is None:
            return math.inf
        to_source = np.linalg.inv(grid.affine) @ pose.matrix(grid.centre_mm) @ grid.affine
        return slices.update(volumes[index], to_source).spread_mm

    if spread_mm(earlier[-1]) > STILL_SPREAD_MM:
        return None
    if spread_mm(earlier[0]) <= _TORN_MM:
        return set()
    damaged, follows_tear = {earlier[0]}, True
    for index in earlier[1:]:
        is_torn = spread_mm(index) > STILL_SPREAD_MM
        if not (is_torn or follows_tear):
            break
        damaged.add(index)
        follows_tear = is_torn
    return damaged
