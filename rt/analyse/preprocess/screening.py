"""Whether a volume is fit to be analysed."""

import numpy as np

from rt.core.alarm import AlarmLog
from rt.core.arrays import Floats32
from rt.core.geometry import Grid
from rt.core.volume import Volume
from rt.study.config import ModelSettings

_HARMLESS_SHIFT_MM = 0.1
_LARGEST_SHIFT_MM = 20.0
LARGEST_VALUE = 1e15  # its square, summed over a volume, still fits a float32


def is_on_the_grid(volume: Volume, grid: Grid, alarms: AlarmLog) -> bool:
    shift_mm = grid.distance_mm(volume.affine)
    if volume.shape != grid.shape or shift_mm > _LARGEST_SHIFT_MM:
        message = f"Volume {volume.index} differs from the run in size or position"
        alarms.add("geometry_changed", f"{message}, and is left out.", "error")
        return False
    if shift_mm > _HARMLESS_SHIFT_MM:
        alarms.once(
            "position_changed",
            f"The headers move the slices by {shift_mm:.1f} mm at volume {volume.index}, as "
            "prospective correction does. The first volume's position is kept.",
        )
    return True


def usable_voxels(volume: Volume, alarms: AlarmLog) -> Floats32 | None:
    """With zeros for what is not a number; None if the volume is blank."""
    voxels = volume.voxels
    least, most = voxels.min(), voxels.max()
    if not (least > -LARGEST_VALUE and most < LARGEST_VALUE):
        message = f"Volume {volume.index} has voxels that are not numbers; they are filled in."
        alarms.once("not_finite", message)
        voxels = np.asfortranarray(np.where(np.abs(voxels) < LARGEST_VALUE, voxels, np.float32(0)))
        least, most = voxels.min(), voxels.max()
    if least == most:
        alarms.add("blank_volume", f"Volume {volume.index} is blank, and is left out.")
        return None
    return voxels


def is_still(
    settings: ModelSettings, moved_mm: float | None, dvars: float, mean: float, alarms: AlarmLog
) -> bool:
    most_mm, most_percent = settings.censor_fd_mm, settings.censor_dvars_percent
    if most_mm is not None and moved_mm is not None and moved_mm > most_mm:
        cause = f"the head moved {moved_mm:.2f} mm (limit {most_mm:g})"
    elif most_percent is not None and 100 * dvars > most_percent * abs(mean) > 0:
        cause = f"DVARS is {100 * dvars / abs(mean):.2f}% (limit {most_percent:g})"
    else:
        return True
    alarms.add("censored", f"Volume {alarms.index} is left out: {cause}.", "info")
    return False
