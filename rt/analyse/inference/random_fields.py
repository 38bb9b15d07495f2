"""Family-wise error of peaks (Worsley et al., 1996) and of clusters (Friston et al., 1994)."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rt.core.arrays import Array, Booleans, Floats

_ROUGHNESS = 4 * math.log(2)  # of a field with an FWHM of 1
_HEIGHTS = np.geomspace(0.5, 2000, 700)  # as t, z or the root of F


@dataclass(frozen=True)
class Field:
    """z without `df`; t with it; F with `n_rows` too."""

    df: float | None = None
    n_rows: int | None = None

    def densities(self, height: Floats) -> Floats:
        """(dimension 0 to 3, height): the expected Euler characteristic for each resel."""
        units = (_ROUGHNESS / (2 * np.pi)) ** (np.arange(4)[:, None] / 2)
        if self.df is None:
            bell = np.exp(-(height**2) / 2) / math.sqrt(2 * math.pi)
            rows = [special.ndtr(-height), bell, bell * height, bell * (height**2 - 1)]
            return np.array(rows) * units
        return units * np.array(
            self._of_t(height) if self.n_rows is None else self._of_f(height**2)
        )

    def table(self) -> tuple[Floats, Floats]:
        """Rising (height,) z values, and the (dimension, height) densities at them."""
        return _tabulated(self)

    def _of_t(self, t: Floats) -> list[Floats]:
        df = self.df or 0.0
        bell = (1 + t**2 / df) ** ((1 - df) / 2) / math.sqrt(2 * math.pi)
        ratio = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df / 2)
        return [special.stdtr(df, -t), bell, bell * ratio * t, bell * ((df - 1) / df * t**2 - 1)]

    def _of_f(self, f: Floats) -> list[Floats]:
        v, k = self.df or 0.0, self.n_rows or 1
        x = k * f / v
        polynomials = (
            2**0.5,
            (v - 1) * x - (k - 1),
            2**-0.5 * ((v - 1) * (v - 2) * x**2 - (2 * v * k - v - k - 1) * x + (k - 1) * (k - 2)),
        )
        shared = -(v + k - 2) / 2 * np.log1p(x) - math.lgamma(v / 2) - math.lgamma(k / 2)
        return [
            special.fdtrc(k, v, f),
            *(
                each
                * np.exp(
                    shared + special.gammaln(max(v + k - d, 0.1) / 2) + (k - d) / 2 * np.log(x)
                )
                for d, each in enumerate(polynomials, start=1)
            ),
        ]


@functools.lru_cache(maxsize=8)  # contrasts share their df
def _tabulated(field: Field) -> tuple[Floats, Floats]:
    densities = field.densities(_HEIGHTS)
    densities = densities[:, densities[0] > 1e-290]
    return -special.ndtri(densities[0]), densities


class Lattice:
    """The points, edges, faces and cubes of a mask, from which its resels follow."""

    def __init__(self, mask: Booleans) -> None:
        self._counts: dict[tuple[int, ...], int] = {}
        for size in range(4):
            for axes in itertools.combinations(range(3), size):
                whole: Array = mask
                for axis in axes:
                    along = np.moveaxis(whole, axis, 0)
                    whole = np.moveaxis(along[1:] & along[:-1], 0, axis)
                self._counts[axes] = int(np.count_nonzero(whole))
        self.n_voxels = self._counts[()]
        self._cells = {
            axes: sum(
                (-1) ** (len(cell) - len(axes)) * n
                for cell, n in self._counts.items()
                if set(cell) >= set(axes)
            )
            for axes in self._counts
        }

    def resels(self, fwhm_voxels: Floats) -> Floats:
        """For dimensions 0 to 3."""
        resels, widths = np.zeros(4), fwhm_voxels.tolist()
        for axes, count in self._cells.items():
            resels[len(axes)] += count / math.prod(widths[axis] for axis in axes)
        return resels


class Search:
    """One field over one volume. Heights are given as z, whatever the statistic."""

    def __init__(self, field: Field, resels: Floats, n_tails: int) -> None:
        self._resels = resels
        self._z, self._densities = field.table()
        # At low heights the Euler characteristic counts holes, and no longer bounds the maximum.
        expected = np.maximum(np.maximum(resels, 0) @ self._densities, self._densities[0])
        self._log_expected = np.log(n_tails * np.maximum.accumulate(expected[::-1])[::-1])

    def expected_clusters(self, z: Floats | float) -> Floats:
        return np.exp(np.interp(z, self._z, self._log_expected, right=-np.inf))

    def peak_p(self, z: Floats) -> Floats:
        return -np.expm1(-self.expected_clusters(z))

    def peak_threshold_z(self, alpha: float) -> float:
        wanted = -math.log(-math.log1p(-alpha))
        return float(np.interp(wanted, -self._log_expected, self._z, right=np.inf))

    def extent_p(self, z: float, size_resels: Floats) -> Floats:
        """That any one cluster above z is this large."""
        if not (dimensions := int(np.flatnonzero(self._resels > 0).max(initial=0))):
            return np.ones_like(size_resels)
        density = np.maximum(self._densities[dimensions], 1e-300)
        mean_resels = np.exp(np.interp(z, self._z, np.log(self._densities[0] / density)))
        return np.exp(
            -((math.gamma(dimensions / 2 + 1) * size_resels / mean_resels) ** (2 / dimensions))
        )

    def set_p(self, z: float, size_resels: Floats, n_clusters: int = 1) -> Floats:
        """That this many clusters above z are at least this large."""
        expected = self.expected_clusters(z) * self.extent_p(z, size_resels)
        return special.gammainc(n_clusters, expected)
