"""A run folder's own volumes, as they first came."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from rt.acquire.sources.items import Arrival, Item, RunEnd
from rt.core.volume import Volume
from rt.deliver.record.reader import RecordedRun


def recorded_items(
    run: RecordedRun, echo: int | str = "combine", as_combined: bool = False
) -> Iterator[Item]:
    """Yield every volume that was not missing, then the end of the run.

    Of a multi-echo run, an `echo` may be given alone, or the volumes `as_combined` in bold.nii.gz.
    """
    combined = itertools.starmap(run.volume, enumerate(run.images()))
    for row, volume in zip(run.volumes, combined if as_combined else run.received(), strict=True):
        if echo != "combine" and run.echo_times_s:
            own = {each.number: each.voxels for each in volume.echoes} or {1: volume.voxels}
            if not isinstance(echo, int) or echo not in own:
                continue
            volume = run.volume(volume.index, own[echo])
        if row["status"] != "missing":
            yield Arrival(volume, time.perf_counter())
    yield RunEnd(len(run.volumes))


def first_volume(run: RecordedRun) -> Volume:
    """The volume with which the run began, or a blank one if it was killed before saving any."""
    volumes = (item.volume for item in recorded_items(run) if isinstance(item, Arrival))
    return next(volumes, None) or run.volume(0, np.zeros(run.shape, np.float32))
