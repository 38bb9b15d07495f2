"""The weights with which a run's echoes are combined, and the volumes that they come from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from rt.analyse.preprocess.reslice import reslice
from rt.analyse.preprocess.screening import LARGEST_VALUE
from rt.core.alarm import AlarmLog
from rt.core.arrays import Booleans, Floats, Floats32
from rt.core.echoes import echo_weights
from rt.core.volume import Volume

Images = Mapping[int, Floats32]  # a volume's (x, y, slice) echoes, by number
_WEIGHED_VOLUMES = 3  # the fewest whose median passes over a spoilt one


class EchoWeights:
    """Combines echoes as `steady` (x, y, slice) images of each, at these echo times, call for.

    `reference` are the echoes to which the run is aligned, and `combined` is their combination.
    """

    def __init__(self, steady: Images, times_s: Mapping[int, float], reference: Images) -> None:
        self.times_s = {k: times_s.get(k, 0.0) for k in sorted(steady)}
        self.reference = {k: reference.get(k, steady[k]) for k in self.times_s}
        self._steady = steady
        voxels = np.array([steady[k].T for k in self.times_s])
        weights = echo_weights(voxels, np.array(list(self.times_s.values())))
        self._weights = {k: each.T for k, each in zip(self.times_s, weights, strict=True)}
        self.combined = self.combine(reference)

    def combine(self, images: Images, to_received: Floats | None = None) -> Floats32:
        """The (x, y, slice) combination, in place, of a volume that needs (4, 4) `to_received`.

        The weights belong to the tissue, so they move with the head. That gives what realigning
        each echo would, and leaves one image for the later steps to resample.
        """
        is_whole = len(images) == len(self._weights)
        weights = dict(self._weights if is_whole else self._weights_without_some(images))
        total = np.zeros_like(base := images[min(images)], order="F")
        if is_whole:  # they sum to 1, so the first need not be moved
            del weights[min(images)]
            total += base
        for k, weight in weights.items():
            moved = weight if to_received is None else reslice(weight, np.linalg.inv(to_received))
            total += moved * (images[k] - base if is_whole else images[k])
        return total

    def _weights_without_some(self, present: Iterable[int]) -> Images:
        """The echoes that have come are scaled up to the brightness that all would give."""
        shares = {k: weight * self._steady[k] for k, weight in self._weights.items()}
        whole, part = np.sum(list(shares.values()), 0), np.sum([shares[k] for k in present], 0)
        gain = np.divide(whole, part, out=np.ones_like(whole), where=part > 1e-3 * np.abs(whole))
        return {k: np.asfortranarray(self._weights[k] * gain) for k in present}


@dataclass(frozen=True, eq=False)
class UsableEchoes:
    """`unsound` marks the (x, y, slice) voxels that were not numbers, if any were."""

    images: Images
    unsound: Booleans | None


class EchoStage:
    """Follows a run's echoes. It does nothing until a volume has more than the first.

    The start of the run is judged on the `lead`, which is the earliest echo of its first usable
    volume. The weights may change while the run is opening, and then stand.
    """

    def __init__(self, alarms: AlarmLog) -> None:
        self.weights: EchoWeights | None = None
        self.times_s: dict[int, float] = {}
        self.lead = 1
        self._alarms = alarms
        self._early: dict[int, Images] = {}
        self._sources: object = None  # of the weights

    def take(self, volume: Volume, has_begun: bool, is_opening: bool) -> UsableEchoes | None:
        """The volume's echoes that can be used, or None if the run has a single echo so far."""
        for echo in volume.echoes:
            self.times_s.setdefault(echo.number, echo.time_s)
        given = {echo.number: echo.voxels for echo in volume.echoes} or {1: volume.voxels}
        if not self.times_s:
            return None
        known = self.weights.reference if self.weights else {}
        images, unsound = {}, None
        for k, voxels in given.items():
            if not (is_opening or k in (known or [1])):
                message = f"Echo {k} is not combined, as the start of the run did not have it."
                self._alarms.once("echo_unused", message, about=str(k))
                continue
            least, most = voxels.min(), voxels.max()
            if not (least > -LARGEST_VALUE and most < LARGEST_VALUE):
                message = f"Volume {volume.index} has voxels that are not numbers"
                self._alarms.once("not_finite", f"{message}; they are filled in.")
                is_bad = ~(np.abs(voxels) < LARGEST_VALUE)
                least, most = (0, 0) if is_bad.all() else (0, 1)
                voxels = np.asfortranarray(np.where(is_bad, known.get(k, np.float32(0)), voxels))
                is_bad &= (voxels != 0) & (least != most)
                unsound = is_bad if unsound is None else unsound | is_bad
            if least != most:
                images[k] = voxels.copy(order="F") if is_opening else voxels
            elif len(given) > 1:
                message = f"Echo {k} of volume {volume.index} is blank, and is left out."
                self._alarms.once("echo_missing", message, about=str(k))
        if images and not has_begun:
            self.lead = min(images)
        if is_opening and self.lead not in images and images:
            message = f"Volume {volume.index} lacks echo {self.lead}, and is left out"
            self._alarms.add("echo_missing", f"{message}: the start of the run is judged on that.")
            images = {}
        elif not images:
            self._alarms.add("blank_volume", f"Volume {volume.index} is blank, and is left out.")
        if not is_opening:
            self._early = {}
        elif images:
            self._early[volume.index] = images
        return UsableEchoes(images, unsound)

    def weigh(self, leads: Mapping[int, Floats32], sound: list[int]) -> bool:
        """Fit the weights to the opening's `sound` volumes, of which the first is the reference.

        `leads` has the lead echo of each usable volume, by index. Returns whether they are new.
        """
        if not self.times_s:
            return False
        early = self._early = {
            i: {**self._early.get(i, {}), self.lead: v} for i, v in leads.items()
        }
        having = {k: [i for i in sound if k in early[i]] for k in {*self.times_s, self.lead}}
        sources = {
            k: indices[: _WEIGHED_VOLUMES if len(indices) >= _WEIGHED_VOLUMES else 1]
            for k, indices in having.items()
            if indices
        }
        if sources == self._sources:
            return False
        steady = {k: _median([early[i][k] for i in indices]) for k, indices in sources.items()}
        self.weights, self._sources = EchoWeights(steady, self.times_s, early[sound[0]]), sources
        return True

    def early(self, index: int) -> Images | None:
        """Those echoes of one of the opening's volumes that have weights, if the run has any."""
        if self.weights is None or index not in self._early:
            return None
        return {k: v for k, v in self._early[index].items() if k in self.weights.times_s}

    def unaligned(self, volume: Volume) -> Floats32 | None:
        """The (x, y, slice) combination of a volume that is not analysed, for the record."""
        images = {echo.number: np.nan_to_num(echo.voxels) for echo in volume.echoes}
        if self.weights is None:
            times_s = {echo.number: echo.time_s for echo in volume.echoes}
            return EchoWeights(images, times_s, images).combined if images else None
        images = {k: v for k, v in images.items() if k in self.weights.times_s}
        return self.weights.combine(images) if images else None


def _median(images: list[Floats32]) -> Floats32:
    """Of one image or three, in a small part of the time that np.median takes."""
    if len(images) == 1:
        return images[0]
    a, b, c = images
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
