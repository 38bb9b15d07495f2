"""Finds the early volumes in which the head moved, by holding them against a still one.

Movement within a volume is measured from the reference, so a reference that holds a jump makes
every sound volume look torn. Two volumes in a row that agree are both whole, and settle it.
"""

from collections.abc import Sequence

import numpy as np

from rt.analyse.preprocess.motion import MotionEstimator
from rt.analyse.preprocess.slice_motion import STILL_SPREAD_MM, SliceMotionEstimator
from rt.core.arrays import Floats32
from rt.core.geometry import Grid


def torn_volumes(
    volumes: dict[int, Floats32], reference: int, grid: Grid, slice_times_s: Sequence[float]
) -> set[int]:
    """The indices of the damaged ones among (x, y, slice) volumes, if the reference is one.

    There are none unless the last two agree. The volume after a torn one counts as damaged, for
    its spin history.
    """
    *earlier, latest = volumes
    whole = MotionEstimator(volumes[latest], grid)
    slices = SliceMotionEstimator(volumes[latest], grid, slice_times_s, may_search=True)

    def is_torn(index: int) -> bool:
        if (pose := whole.update(volumes[index])) is None:
            return True
        to_source = np.linalg.inv(grid.affine) @ pose.matrix(grid.centre_mm) @ grid.affine
        return slices.update(volumes[index], to_source).spread_mm > STILL_SPREAD_MM

    if earlier[-1] == reference or is_torn(earlier[-1]) or not is_torn(reference):
        return set()
    torn = {reference, *(k for k in earlier[:-1] if k != reference and is_torn(k))}
    return torn | {k for k in earlier if k - 1 in torn}
