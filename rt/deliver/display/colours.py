"""Warm against cool, each brighter with its size, stays distinct for colour-blind eyes."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rt.core.arrays import Array, Floats

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, PINK = "#56b4e9", "#e69f00", "#009e73", "#cc79a7"
CONDITION_COLOURS = (BLUE, GREEN, PINK, "#f0e442", "#d55e00", "#8c7ae6", "#999999")
REGION_COLOURS = ("#ff5cf0", "#ffffff", "#b6ff5c", "#b9a0ff")  # none of the maps' own
KIND_NAMES = {
    "z": "z",
    "t": "t",
    "F": "F",
    "r": "r",
    "fisher": "Fisher z",
    "percent": "% change",
    "effect": "effect",
    "log10_e": "log10 e",
}
_WARM = np.array([(205, 45, 0), (255, 150, 0), (255, 255, 140)])
_COOL = np.array([(30, 80, 235), (0, 165, 255), (175, 245, 255)])
_CARPET_SDS = 2.5
# The same at any threshold, so that a voxel changes only when its own evidence does.
_FADE_Z, _MOST_OPACITY = (1.5, 5.0), 0.75


@dataclass(frozen=True)
class Scale:
    """The sizes that get the darkest and the brightest colour."""

    low: float
    high: float

    @classmethod
    def of(cls, shown: Array, low: float | None = None) -> "Scale":
        """The top moves in steps, so that the colours do not flicker as a peak grows."""
        sizes = np.abs(shown) if len(shown) else np.array([low or 0.0])
        low = float(sizes.min()) if low is None else low
        top = max(float(sizes.max()), 1.25 * low, 1e-9)
        step = 10 ** math.floor(math.log10(top)) / (5 if f"{top:e}"[0] in "12" else 1)
        return cls(low, round(math.ceil(top / step) * step, 12))

    def colours(self, values: Array, signs: Array) -> Array:
        """(..., 3) bytes."""
        height = np.clip((np.abs(values) - self.low) / (self.high - self.low), 0, 1)
        warm, cool = (
            np.stack([np.interp(height, (0, 0.5, 1), channel) for channel in stops.T], axis=-1)
            for stops in (_WARM, _COOL)
        )
        return np.where(signs[..., None] >= 0, warm, cool).astype(np.uint8)

    def bar(self, sign: int) -> Array:
        """(1, n, 3), in the order of the number line."""
        values = np.linspace(self.low, self.high, 64)[None, ::sign]
        return self.colours(values, np.full(values.shape, sign))


def faded(evidence: Array, signs: Array) -> Array:
    """(..., 4) bytes for voxels that do not pass: the more evidence, the less transparent."""
    share = np.clip((evidence - _FADE_Z[0]) / (_FADE_Z[1] - _FADE_Z[0]), 0, 1)
    colours = Scale(0, 1).colours(0.25 * share, signs)
    return np.dstack([colours, 255 * _MOST_OPACITY * share**1.5]).astype(np.uint8)


def condition_colours(names: Iterable[str]) -> dict[str, str]:
    """The colour of each condition, in the order in which they first come."""
    return dict(zip(dict.fromkeys(names), itertools.cycle(CONDITION_COLOURS)))


def region_colours(names: Iterable[str]) -> dict[str, str]:
    """The colour of each region's outline."""
    return dict(zip(names, itertools.cycle(REGION_COLOURS)))


def _white_level(voxels: Array) -> float:
    sample = np.nan_to_num(voxels.ravel(order="K")[:: 1 + voxels.size // 50_000])
    return float(np.percentile(sample, 99.5)) or 1.0


def as_grey(voxels: Array, like: Array | None = None, white: float | None = None) -> Array:
    """Unless `white` is given, the brain is grey enough for any overlay to stand out."""
    gain = np.float32(255 / (white or 1.2 * _white_level(voxels if like is None else like)))
    return np.clip(np.nan_to_num(voxels) * gain, 0, 255).astype(np.uint8)


def tsnr_as_grey(tsnr: Array) -> tuple[Array, float]:
    """With the value that is white."""
    white = Scale.of(np.percentile(tsnr[tsnr != 0], [98]), 0).high
    return as_grey(tsnr, white=white), white


def carpet_picture(carpet: Floats) -> Array:
    """(voxel, volume, 4) bytes from (volume, voxel). Volumes with no data are transparent."""
    picture = np.zeros((*carpet.shape[::-1], 4), np.uint8)
    if (is_known := np.isfinite(carpet).all(axis=1)).any():
        change = carpet[is_known] - carpet[is_known].mean(axis=0)
        sd = float(np.median(change.std(axis=0))) or 1.0
        picture[:, is_known, :3] = np.clip(128 + 127 * change / (_CARPET_SDS * sd), 0, 255).T[
            ..., None
        ]
        picture[:, is_known, 3] = 255
    return picture


def design_picture(design: Floats) -> Array:
    """(regressor, volume) bytes, each regressor from its least to its most."""
    values = np.nan_to_num(design).T
    low, spread = values.min(axis=1, keepdims=True), np.ptp(values, axis=1, keepdims=True)
    shares = np.where(spread > 0, (values - low) / np.where(spread > 0, spread, 1), low != 0)
    return (25 + 215 * shares).astype(np.uint8)
