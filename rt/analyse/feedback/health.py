"""Signals that no effort can move: flat, clipped, or a region less itself."""

import numpy as np

from rt.core.alarm import AlarmLog
from rt.core.arrays import Array, Floats, Floats32
from rt.core.voxels import VoxelOrder

_FLAT_S, _FLAT_VOLUMES = 20.0, 8
_LOOK_EVERY_S = 10.0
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
        self._regions: list[tuple[tuple[Array, ...], Floats]] = [
            (tuple(order.coordinates[:, weights > 0]), weights[weights > 0]) for weights in regions
        ]
        self._standing: tuple[float | None, float, int] = None, 0.0, 0  # value, since, volumes
        self._due_s = 0.0

    def check_value(self, time_s: float, value: float) -> None:
        """Say if it has stood still for long, which nothing measured in a living brain does."""
        last, since_s, count = self._standing
        _, since_s, count = self._standing = (
            (value, since_s, count + 1) if value == last else (value, time_s, 1)
        )
        if count >= _FLAT_VOLUMES and time_s - since_s >= _FLAT_S:
            message = f'"{self._name}" has been flat for {time_s - since_s:.0f} s'
            advice = "Check its region, and that the scanner is sending new images."
            self._alarms.once(
                "feedback_flat", f"{message}, so it follows no effort. {advice}", about=self._name
            )

    def check_image(self, time_s: float, received: Floats32) -> None:
        """Say if a region lies at the greatest value that the (x, y, slice) volume can hold."""
        if time_s < self._due_s or not self._regions:
            return
        self._due_s, ceiling = time_s + _LOOK_EVERY_S, received.max()
        share = max(float(weights @ (received[at] == ceiling)) for at, weights in self._regions)
        if share >= _CLIPPED_SHARE and np.count_nonzero(received == ceiling) >= _FEWEST_CLIPPED:
            message = f'{share:.0%} of the region of "{self._name}" is clipped at {ceiling:g}'
            advice = "Lower the sequence's image scaling or receiver gain, and start again."
            self._alarms.once(
                "feedback_clipped",
                f"{message}, the image's greatest value, where it cannot rise. {advice}",
                "error" if share > 0.5 else "warning",
                about=self._name,
            )
