"""Sizes past which input is refused before anything is allocated for it."""

import math

from rt.core.errors import BadFile

MEBIBYTE = 2**20

MAX_TEXT_BYTES = 16 * MEBIBYTE
MAX_FILE_BYTES = 2048 * MEBIBYTE  # formats that are read whole; 4D NIfTI is read by the volume
MAX_PHYSIO_BYTES = 256 * MEBIBYTE  # a recording, unpacked
MAX_PAR_BYTES = 64 * MEBIBYTE
MAX_PUSHED_BYTES = 256 * MEBIBYTE
MAX_HELD_BYTES = 2048 * MEBIBYTE  # volumes waiting for their turn, or for the disk
MAX_UNREAD_MAP_BYTES = 256 * MEBIBYTE  # held for subscribers, all together
MAX_AXIS_VOXELS = 1024
MAX_VOLUME_VOXELS = 2**25
MAX_ECHOES = 12
MAX_VOLUMES = 32_767  # the most that a NIfTI-1 file can hold
MAX_EVENTS = 50_000
MAX_CONDITIONS = 64
MAX_REGRESSORS = 400  # task and confound columns; drift columns come on top
MAX_SIGNALS = 64  # feedback signals, and outlets
MAX_NPZ_BYTES = 512 * MEBIBYTE  # a decoder or an anatomical fit, unpacked
MAX_NAME_CHARACTERS = 100
MAX_CODE_CHARACTERS = 48  # a participant's code, or the name of a run
MAX_LISTED_RUNS = 64
MAX_REQUEST_BYTES = 64 * 1024
MIN_TR_S = 0.02
MAX_TR_S = 60.0


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse declared dimensions before anything is allocated for them."""
    if min(shape) < 1 or max(shape) > MAX_AXIS_VOXELS or math.prod(shape) > MAX_VOLUME_VOXELS:
        raise BadFile(
            f"declares {' x '.join(map(str, shape))} voxels; the limits are 1 to "
            f"{MAX_AXIS_VOXELS} a side and {MAX_VOLUME_VOXELS} a volume"
        )
