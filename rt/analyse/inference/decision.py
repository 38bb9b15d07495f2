"""Which voxels of one map survive the study's inference. Each part is worked out when asked for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from rt.analyse.inference import clusters, evidence
from rt.analyse.inference.calibration import Calibration
from rt.analyse.inference.random_fields import Field, Search
from rt.analyse.inference.scope import Scope
from rt.analyse.inference.thresholds import describe_threshold, threshold_z
from rt.analyse.inference.zscores import t_to_z
from rt.core.arrays import Array, Booleans, Floats
from rt.study.config import InferenceSettings

# On a coarser lattice the theory expects clusters smaller than a voxel, and so passes any voxel.
# A t field with few degrees of freedom is rougher still.
_LEAST_FWHM_FOR_EXTENT, _FEW_DF = 1.5, 8
_LEAST_Z_FOR_EXTENT = 2.3  # the theory of cluster sizes is for high thresholds


class Decision:
    def __init__(
        self,
        vectors: Mapping[str, Array],
        field: Field,
        is_two_sided: bool,
        fwhm_voxels: Floats | None,
        scope: Scope,
        settings: InferenceSettings,
        more_fwhm_mm: float = 0.0,
        calibration: Calibration | None = None,
    ) -> None:
        """`more_fwhm_mm` is smoothness that the map has only where it is high.

        Without a `calibration`, it is too early for any method that needs one.
        """
        self.calibration = calibration if settings.holds_on_real_noise else None
        self.is_too_early = settings.holds_on_real_noise and calibration is None
        self.more_fwhm_mm = more_fwhm_mm
        self.vectors = vectors
        self.field = field
        self.is_two_sided = is_two_sided
        self.n_tails = 1 + is_two_sided
        self.fwhm_voxels = fwhm_voxels
        self.scope = scope
        self.settings = settings

    @property
    def description(self) -> str:
        return describe_threshold(self.settings, self.scope.within is not None)

    def look_ahead(self) -> None:
        """Fill the caches for a map like this one with one more degree of freedom."""
        if self.field.df is not None:
            replace(self.field, df=self.field.df + 1).table()
            if "t" in self.vectors:
                t = self.vectors["t"]
                t_to_z(np.array([t.min(), t.max()]), self.field.df + 1)

    @cached_property
    def heights(self) -> Floats:
        return np.abs(self.vectors["z"]) if self.is_two_sided else self.vectors["z"]

    @cached_property
    def evidence(self) -> Floats:
        """log10 e. In a one-sided test, an effect the other way is no evidence."""
        return np.where(self.heights > 0, self.vectors["log10_e"], -np.inf)

    @cached_property
    def threshold_z(self) -> float | None:
        """The least z that survives; None if none could, or if none does under `sequential`."""
        settings, z = self.settings, self.scope.searched(self.vectors["z"])
        if settings.method == "sequential":
            return float(self.heights[self.survives].min()) if self.survives.any() else None
        if self.is_too_early:
            return None
        if settings.is_by_extent:
            return float(-special.ndtri(settings.cluster_p / self.n_tails))
        height = threshold_z(z, settings, self.is_two_sided)
        if settings.method in ("fwe", "calibrated") and self.peak_search and height is not None:
            height = min(height, self.peak_search.peak_threshold_z(settings.alpha))
        if self.calibration and height is not None:
            return max(height, self.calibration.heights.reached(settings.alpha))
        return height

    @cached_property
    def least_voxels(self) -> int | None:
        """The smallest cluster that survives; None if none could."""
        if not self.settings.is_by_extent:
            return self.settings.least_voxels
        if not self.has_cluster_p:
            return None
        small, large = 0, self.scope.lattice.n_voxels + 1
        while large - small > 1:
            size = (small + large) // 2
            is_rare = self.cluster_p(np.array(size)) <= self.settings.alpha
            small, large = (small, size) if is_rare else (size, large)
        return max(large, self.settings.least_voxels)

    @cached_property
    def survives(self) -> Booleans:
        settings, scope = self.settings, self.scope
        if settings.method == "sequential":
            is_fdr = settings.sequential_error == "fdr"
            found = evidence.discoveries(scope.searched(self.evidence), settings.alpha, is_fdr)
            passes = scope.spread(found)
        else:
            height = math.inf if self.threshold_z is None else self.threshold_z
            passes = scope.limited(self.heights >= height)
        if self.least_voxels != 1:
            numbers = self.cluster_numbers(passes)
            passes[passes] = np.bincount(numbers)[numbers] >= (self.least_voxels or math.inf)
        return passes

    def cluster_numbers(self, passes: Array) -> Array:
        """A cluster's number for each voxel that `passes` marks or lists."""
        return clusters.label(self.scope.order.coordinates[:, passes], self.vectors["z"][passes])

    @cached_property
    def peak_search(self) -> Search | None:
        return None if self.fwhm_voxels is None else self._search(self.fwhm_voxels)

    @cached_property
    def extent_search(self) -> Search | None:
        return None if self.fwhm_voxels is None else self._search(self._extent_fwhm)

    def peak_p(self, heights: Floats) -> Floats:
        """Family-wise: the lower of Bonferroni's and the random field's, or the calibrated one."""
        p = np.minimum(self.scope.lattice.n_voxels * self.n_tails * special.ndtr(-heights), 1)
        p = np.minimum(p, self.peak_search.peak_p(heights)) if self.peak_search else p
        return np.maximum(p, self.calibration.heights.p(heights)) if self.calibration else p

    @property
    def has_cluster_p(self) -> bool:
        """A calibrated map never shows the theory's, which real noise does not obey."""
        if self.settings.holds_on_real_noise:
            return bool(self.calibration and self.calibration.radii)
        return self.fwhm_voxels is not None and (self.threshold_z or 0) >= _LEAST_Z_FOR_EXTENT

    def cluster_p(self, n_voxels: Array, n_clusters: int = 1) -> Floats:
        """Family-wise, for clusters formed at `threshold_z`."""
        if self.calibration and self.calibration.radii:
            return self.calibration.radii.p(np.cbrt(np.maximum(n_voxels - 0.5, 0)))
        assert self.extent_search and self.threshold_z is not None
        return self.extent_search.set_p(self.threshold_z, self.in_resels(n_voxels), n_clusters)

    def in_resels(self, n_voxels: Array) -> Floats:
        is_spanned = np.array(self.scope.grid.shape) > 1
        return n_voxels / self._extent_fwhm[is_spanned].prod()

    @property
    def _extent_fwhm(self) -> Floats:
        assert self.fwhm_voxels is not None
        least = _LEAST_FWHM_FOR_EXTENT * (1 + _FEW_DF / (self.field.df or math.inf))
        more = self.more_fwhm_mm / self.scope.grid.voxel_mm
        return np.maximum(np.hypot(self.fwhm_voxels, more), least)

    def _search(self, fwhm_voxels: Floats) -> Search:
        return Search(self.field, self.scope.lattice.resels(fwhm_voxels), self.n_tails)
