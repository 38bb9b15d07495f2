"""Signals that no effort can move: flat, clipped, lost, or a region less itself."""

import math
from collections.abc import Sequence

import numpy as np

from rt.core.alarm import AlarmLog
from rt.core.arrays import Array, Floats, Floats32
from rt.core.voxels import VoxelOrder

_FLAT_S, _FLAT_VOLUMES = 20.0, 8
_LACKING_S, _LACKING_AGAIN_S = 20.0, 120.0
_LOOK_EVERY_S, _MOST_VOXELS = 10.0, 2000  # of a region are looked at
_CLIPPED_SHARE, _FEWEST_CLIPPED = 0.1, 8  # of the region; voxels in the volume
SAME_SHARE, OVERLAPPING_SHARE = 0.95, 0.25


def overlap(regions: list[Floats]) -> float:
    """The share of their weights that two regions have in common, and that cancels."""
    return float(np.minimum(*regions).sum())


class SignalHealth:
    """`regions` are the (analysed voxels,) weights that the signal rests on."""

    def __init__(
        self, name: str, regions: list[Floats], order: VoxelOrder, alarms: AlarmLog
    ) -> None:
        self._name = name
        self._alarms = alarms
        self._regions: list[tuple[tuple[Array, ...], Floats]] = []
        for weights in regions:
            at = (inside := np.flatnonzero(weights))[:: len(inside) // _MOST_VOXELS + 1]
            self._regions.append((tuple(order.coordinates[:, at]), weights[at] / weights[at].sum()))
        self._standing: dict[int | None, tuple[float, float, int]] = {}  # value, since, volumes
        self._due_s = 0.0
        self._has_value = False
        self._lacking_since_s: float | None = None

    def check_value(self, time_s: float, value: float | None) -> None:
        """Say if it has stood still for long, or has had values and now has none for long."""
        if value is not None:
            self._check_flat(None, time_s, value)
            self._lacking_since_s, self._has_value = None, True
        elif self._has_value:
            self._lacking_since_s, self._has_value = time_s, False
        elif (since_s := self._lacking_since_s) is not None and time_s - since_s >= _LACKING_S:
            self._lacking_since_s = None
            message = f'"{self._name}" has had no value for {time_s - since_s:.0f} s.'
            about = f"{self._name} {time_s // _LACKING_AGAIN_S}"
            self._alarms.once("feedback_lost", f"{message} Earlier alarms say why.", about=about)

    def check_images(self, time_s: float, images: Sequence[Floats32]) -> None:
        """Say if a region is frozen or clipped in a volume's (x, y, slice) echoes, as they came.

        Realignment, cleaning and the combining of echoes would each hide that.
        """
        for number, (at, weights) in enumerate(self._regions):
            self._check_flat(number, time_s, float(weights @ images[0][at]))
        if time_s >= self._due_s and self._regions:
            self._due_s = time_s + _LOOK_EVERY_S
            for image in images:
                self._check_ceiling(image)

    def _check_flat(self, region: int | None, time_s: float, value: float) -> None:
        last, since_s, count = self._standing.get(region, (math.nan, time_s, 0))
        since_s, count = (since_s, count + 1) if value == last else (time_s, 1)
        self._standing[region] = value, since_s, count
        if count >= _FLAT_VOLUMES and time_s - since_s >= _FLAT_S:
            message = f'"{self._name}" has been flat for {time_s - since_s:.0f} s'
            advice = "Check its region, and that the scanner is sending new images."
            self._alarms.once(
                "feedback_flat", f"{message}, so it follows no effort. {advice}", about=self._name
            )

    def _check_ceiling(self, image: Floats32) -> None:
        ceiling = image.max()
        share = max(float(weights @ (image[at] == ceiling)) for at, weights in self._regions)
        if share >= _CLIPPED_SHARE and np.count_nonzero(image == ceiling) >= _FEWEST_CLIPPED:
            message = f'{share:.0%} of the region of "{self._name}" is clipped at {ceiling:g}'
            advice = "Lower the sequence's image scaling or receiver gain, and start again."
            self._alarms.once(
                "feedback_clipped",
                f"{message}, the image's greatest value, where it cannot rise. {advice}",
                "error" if share > 0.5 else "warning",
                about=self._name,
            )
