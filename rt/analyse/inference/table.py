"""A map's results in SPM's manner: for the set of clusters, for each, and for its peaks."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from rt.analyse.inference import clusters
from rt.analyse.inference.decision import Decision
from rt.analyse.inference.evidence import log10_mean
from rt.core.arrays import Floats

PEAK_COLUMNS = (
    *("cluster", "voxels", "volume_mm3", "cluster_p_fwe"),
    *("peak_p_fwe", "peak_q_fdr", "peak_p", "log10_e", "statistic", "z"),
    *("x_mm", "y_mm", "z_mm", "i", "j", "k"),
    *(f"{space}_{axis}" for space in ("mni", "talairach") for axis in "xyz"),
    "label",
)
_MOST_CLUSTERS, _PEAKS_EACH = 50, 3


def results_table(decision: Decision) -> dict[str, Any]:
    """As plain JSON values. `peaks` has a row for each peak of the strongest clusters."""
    scope, fwhm = decision.scope, decision.fwhm_voxels
    at = np.flatnonzero(decision.survives)
    numbers = decision.cluster_numbers(at)
    sizes = np.bincount(numbers)
    has_extent = decision.has_cluster_p
    set_p = None
    if has_extent and len(sizes) and not decision.calibration:
        # Any cluster has one voxel, which in the theory is no lower limit at all.
        least = np.array(decision.least_voxels if decision.least_voxels != 1 else 0)
        set_p = float(decision.cluster_p(least, len(sizes)))
    tops = np.zeros(len(sizes))
    np.maximum.at(tops, numbers, decision.heights[at])
    q_of = _FalseDiscoveryRates(decision)
    rows = []
    for rank, number in enumerate(np.argsort(-tops, kind="stable")[:_MOST_CLUSTERS], start=1):
        members, size = at[numbers == number], sizes[number]
        cluster = {
            "cluster": rank,
            "voxels": int(size),
            "volume_mm3": round(float(size * scope.grid.voxel_mm.prod()), 1),
            "cluster_p_fwe": float(decision.cluster_p(size)) if has_extent else None,
        }
        positions_mm, coordinates = scope.positions_mm(members), scope.order.coordinates[:, members]
        for peak in clusters.peaks(
            coordinates, decision.heights[members], positions_mm, _PEAKS_EACH
        ):
            place = dict(
                zip(("x_mm", "y_mm", "z_mm"), positions_mm[peak].round(1).tolist(), strict=True)
            )
            place |= dict(zip("ijk", coordinates[:, peak].tolist(), strict=True))
            rows.append(cluster | _of_peak(decision, members[peak], q_of) | place)
    if scope.anatomy and rows:
        voxels = np.array([[row[axis] for axis in "ijk"] for row in rows])
        for row, where in zip(
            rows, scope.anatomy.describe(scope.grid.to_world(voxels)), strict=True
        ):
            for space in ("mni", "talairach"):
                row |= dict(zip((f"{space}_{axis}" for axis in "xyz"), where[space], strict=True))
            row["label"] = where["label"]
    return {
        "search_voxels": scope.lattice.n_voxels,
        "fwhm_mm": None if fwhm is None else (fwhm * scope.grid.voxel_mm).tolist(),
        "resels": None if fwhm is None else scope.lattice.resels(fwhm).tolist(),
        "n_voxels": len(at),
        "n_clusters": len(sizes),
        "set_p": set_p,
        "peaks": rows,
        "regions": _of_regions(decision),
    }


def _of_peak(decision: Decision, at: int, q_of: "_FalseDiscoveryRates") -> dict[str, float | None]:
    height, vectors = decision.heights[at], decision.vectors
    statistic = next((kind for kind in ("t", "F", "r") if kind in vectors), "z")
    return {
        "peak_p_fwe": float(decision.peak_p(height)),
        "peak_q_fdr": q_of(height),
        "peak_p": float(decision.n_tails * special.ndtr(-height)),
        "log10_e": float(vectors["log10_e"][at]) if "log10_e" in vectors else None,
        "statistic": float(vectors[statistic][at]),
        "z": float(vectors["z"][at]),
    }


def _of_regions(decision: Decision) -> dict[str, dict[str, Any]]:
    """Each region's e-value must make up for there being several."""
    regions, found = decision.scope.regions, {}
    for name, inside in regions.items():
        value = float(log10_mean(decision.evidence[inside]))
        is_active = value >= math.log10(len(regions) / decision.settings.alpha)
        found[name] = {"log10_e": value, "is_active": is_active}
    return found


class _FalseDiscoveryRates:
    """Benjamini and Hochberg's adjusted p of a voxel at a given height."""

    def __init__(self, decision: Decision) -> None:
        self._decision = decision

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        heights: Floats = self._decision.scope.searched(self._decision.heights)
        ranked = np.sort(heights[heights > 1])
        counts = np.arange(len(ranked), 0, -1)
        rates = self._decision.n_tails * special.ndtr(-ranked) * len(heights) / counts
        return ranked, np.minimum.accumulate(np.r_[1, rates])

    def __call__(self, height: float) -> float:
        ranked, adjusted = self._table
        return float(adjusted[np.searchsorted(ranked, height, "right")])
