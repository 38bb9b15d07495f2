"""How much each volume counts: the less, the noisier it is over the whole brain."""

import numpy as np

from rt.analyse.models.columns import basis_of
from rt.analyse.models.history import Stretch
from rt.core.arrays import Floats, Floats32

_SAMPLED_VOXELS, _RECENT_VOLUMES = 1000, 60
_LEAST_DF = 8
# Up to this many times the median's noise, a volume counts in full. Weighting the ordinary ups
# and downs as well cost power on real runs: they come from the brain's own slow activity.
_ORDINARY = 2.0
_LEAST_FREEDOM = 0.02  # with less, the fit follows a volume so closely that it hides its noise


class VolumeWeights:
    """A factor for each volume: 1, or less by the root of how far its noise is above the ordinary.

    Noise is the mean over a sample of voxels of the squared, standardised least-squares residual.
    The volumes of the first stretch are judged together, and each later one by those before it.
    """

    def __init__(self, stretch: Stretch) -> None:
        self._every = 1 + stretch.values.shape[1] // _SAMPLED_VOXELS
        values = stretch.values[:, :: self._every].astype(np.float64)
        self._recent = np.zeros((_RECENT_VOLUMES, values.shape[1]))  # a ring
        kept = np.arange(len(values))[-_RECENT_VOLUMES:]
        self._recent[kept % _RECENT_VOLUMES] = values[kept]
        basis = basis_of(stretch.typical_design)
        # A volume that pulls the fit towards itself has smaller residuals for that reason alone.
        freedom = 1 - np.square(basis).sum(axis=1)
        squares = np.square(values - basis @ (basis.T @ values))
        totals = squares.sum(axis=0)
        is_noisy = totals > 1e-12 * np.square(values).sum(axis=0)
        self._scales = np.divide(1, totals, out=np.zeros_like(totals), where=is_noisy)
        noise = squares @ self._scales / np.maximum(freedom, _LEAST_FREEDOM)
        can_tell = len(values) - basis.shape[1] >= _LEAST_DF and is_noisy.any()
        # The mean over a few voxels strays further by chance.
        ordinary = _ORDINARY + 8 / max(is_noisy.sum(), 1)
        self._limit = ordinary * max(np.median(noise), 1e-12) if can_tell else None
        self.factors: list[float] = self._factors_of(noise).tolist()

    @property
    def n_wanted(self) -> int:
        """How many rows of the design `add` needs."""
        return min(len(self.factors) + 1, _RECENT_VOLUMES)

    def add(self, values: Floats32, design: Floats) -> None:
        """Judge the next volume's (voxel,) values, whose row ends the (volume, column) design."""
        places = (len(self.factors) + np.arange(1 - len(design), 1)) % _RECENT_VOLUMES
        self._recent[places[-1]] = values[:: self._every]
        basis = basis_of(design)
        pull = basis @ basis[-1]
        fitted = np.bincount(places, pull, _RECENT_VOLUMES) @ self._recent
        residuals = self._recent[places[-1]] - fitted
        noise = np.square(residuals) @ self._scales / max(1 - pull[-1], _LEAST_FREEDOM)
        self.factors.append(float(self._factors_of(noise)))

    def _factors_of(self, noise: Floats) -> Floats:
        if self._limit is None:
            return np.ones_like(noise)
        return np.asarray(np.maximum(noise / self._limit, 1) ** -0.5)
