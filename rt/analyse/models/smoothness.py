"""The residuals' spatial smoothness, from their correlation between neighbouring voxels.

A few thousand voxels, each with its next neighbour along each axis, go through a solver of their
own, which keeps the residuals' cross-products exactly. So it works beside any method.
"""

import math
from dataclasses import replace

import numpy as np

from rt.analyse.models.recursive import RecursiveSolver
from rt.core.arrays import Floats, Floats32
from rt.core.compute.kernels import kernel
from rt.core.observation import DesignRow
from rt.core.voxels import VoxelOrder

_SAMPLED_VOXELS, _LEAST_VOXELS = 2000, 8
_LEAST_DF = 3
_LEAST_CORRELATION, _MOST_CORRELATION = 0.01, 0.995  # FWHMs of about 0.5 to 17 voxels


class Smoothness:
    def __init__(self, order: VoxelOrder) -> None:
        shape = order.mask.shape
        self._axes = [axis for axis in range(3) if shape[axis] > 1]
        places = np.pad(order.scatter(np.arange(1, order.size + 1)), (0, 1)) - 1
        steps = np.eye(4, 3, -1, dtype=int)[[0, *(axis + 1 for axis in self._axes)]]
        chosen = np.sort(np.random.default_rng(0).permutation(order.size)[: 2 * _SAMPLED_VOXELS])
        at = np.array(
            [places[tuple(order.coordinates[:, chosen] + step[:, None])] for step in steps]
        )
        at = at[:, (at >= 0).all(axis=0)]
        self._at = np.ascontiguousarray(at[:, :: 1 + at.shape[1] // (_SAMPLED_VOXELS + 1)])
        self._is_possible = bool(self._axes) and self._at.shape[1] >= _LEAST_VOXELS
        self._solver = RecursiveSolver(np.array([0, self._at.shape[1]]), len(steps), False, 1.0)

    def update(self, index: int, row: DesignRow, values: Floats32) -> None:
        if self._is_possible:
            middle = row.values[len(row.values) // 2, None]
            self._solver.update(index, replace(row, values=middle), values.take(self._at))

    def fwhm_voxels(self) -> Floats | None:
        """None while it cannot be told."""
        if not self._is_possible:
            return None
        state = self._solver.projection()
        if (df := state.moments.n_rows - int(state.space.rank[0])) < _LEAST_DF:
            return None
        correlations = np.empty(len(self._axes))
        is_known = _mean_correlations(state.fit.with_data, df, correlations)
        return self._as_fwhm(correlations.tolist()) if is_known else None

    def fwhm_voxels_of(self, z: Floats) -> Floats | None:
        """Of a map that is not a voxel's own residuals' doing, as CCA's. Activation adds to it."""
        sampled = np.clip(z[self._at], -3, 3)
        if not self._is_possible or not sampled.std(axis=1).all():
            return None
        return self._as_fwhm(np.corrcoef(sampled)[0, 1:].tolist())

    def _as_fwhm(self, correlations: list[float]) -> Floats:
        """A Gaussian's autocorrelation at one voxel is exp(-2 ln 2 / FWHM^2)."""
        fwhm = np.ones(3)
        for axis, r in zip(self._axes, correlations, strict=True):
            kept = min(max(r, _LEAST_CORRELATION), _MOST_CORRELATION)
            fwhm[axis] = math.sqrt(-2 * math.log(2) / math.log(kept))
        return fwhm


@kernel("b1(f8[:, ::1], i8, f8[::1])")
def _mean_correlations(sums: Floats, df: int, out: Floats) -> bool:
    """Between the first channel and each other, from (pair, voxel) sums. False if too few vary."""
    for channel in range(1, len(out) + 1):
        first, total, n_live = channel * (channel + 1) // 2, 0.0, 0
        for v in range(sums.shape[1]):
            scale = math.sqrt(sums[0, v] * sums[first + channel, v])
            if scale > 0:
                r = sums[first, v] / scale
                total += r * (1 + (1 - r * r) / (2 * (df - 2)))  # unbiased
                n_live += 1
        if n_live < _LEAST_VOXELS:
            return False
        out[channel - 1] = total / n_live
    return True
