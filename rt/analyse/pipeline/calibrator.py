"""Tries made-up designs on the run so far, to learn what its noise can pass for."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rt.analyse.inference import calibration, clusters
from rt.analyse.inference.calibration import Calibration
from rt.analyse.inference.scope import Scope
from rt.analyse.inference.zscores import f_to_z, t_to_z
from rt.analyse.models.checkpoints import key_of
from rt.analyse.models.model import Model
from rt.analyse.models.surrogates import Probe, Trial
from rt.core.arrays import Array, Floats
from rt.core.observation import Contrast
from rt.study.config import Settings

_COLUMNS, _COLUMNS_FOR_MAPS, _LEAST_DRAWS = 96, 48, 32
# Before a run has all of these, it knows too little of its slow noise for any claim.
_LEAST_DF, _LEAST_INDEPENDENT, _LEAST_KEPT = 10, 2.5, 8


@dataclass(frozen=True, eq=False)
class _Question:
    """What is tested, where, and in how many directions."""

    contrast: Contrast
    scope: Scope
    n_tails: int


class Calibrator:
    """Its results follow from the volumes up to the model's last checkpoint alone."""

    def __init__(self, settings: Settings, model: Model) -> None:
        inference = settings.inference
        self._model = model
        is_by_extent = inference.method == "calibrated" and inference.is_by_extent
        self._cluster_p = inference.cluster_p if is_by_extent else None
        self._may_spill = settings.model.has_fixed_timing
        self._needs_maps = is_by_extent or settings.model.method == "cca"

    def calibrate(self, contrast: Contrast, scope: Scope, n_tails: int) -> Calibration | None:
        """None while it is too early."""
        if contrast.kind == "conjunction":
            # It must hold whichever of its parts is the one with no effect.
            parts = (replace(contrast, kind="t", rows=(row,)) for row in contrast.rows)
            found = [self.calibrate(part, scope, 1) for part in parts]
            return None if None in found else calibration.strictest(list(filter(None, found)))
        key, asked = ("null", key_of(contrast), scope, n_tails), _Question(contrast, scope, n_tails)
        return self._model.checkpoints.once(key, lambda: self._measure(asked))

    def _measure(self, asked: _Question) -> Calibration | None:
        checkpoints = self._model.checkpoints
        if checkpoints.duration_s < calibration.LEAST_S:
            return None
        probe = checkpoints.probe
        rows = asked.contrast.matrix(probe.stretch.names)
        n_draws = (_COLUMNS_FOR_MAPS if self._needs_maps else _COLUMNS) // len(rows)
        trial = checkpoints.surrogates(probe, rows, max(n_draws, _LEAST_DRAWS))
        if trial.n_draws < _LEAST_KEPT or trial.df < _LEAST_DF:
            return None
        if trial.n_independent < _LEAST_INDEPENDENT:
            return None
        found = (self._of_maps if self._needs_maps else _of_heights)(asked, probe, trial)
        if not self._may_spill or (spill := probe.spill(rows)) is None:
            return found
        return found.above(*self._largest(asked, spill, trial.df))

    def _of_maps(self, asked: _Question, probe: Probe, trial: Trial) -> Calibration:
        maps = probe.maps(trial)
        squares = np.array([np.square(asked.scope.searched(t.T), dtype=float).sum() for t in maps])
        factor = _allowance(squares, asked.scope, trial)
        maxima, sizes = np.array([self._largest(asked, t, trial.df, factor) for t in maps]).T
        radii = calibration.radii_of(sizes) if self._cluster_p else None
        return Calibration(calibration.heights_of(maxima), factor, radii)

    def _largest(self, asked: _Question, t: Array, df: int, factor: float = 1) -> tuple[float, int]:
        """The greatest z of (row, voxel) t values, and the size of their largest cluster."""
        scope, z = asked.scope, factor * self._model.statistics.z_of(asked.contrast, t, df)
        heights, size = np.abs(z) if asked.n_tails == 2 else z, 0
        if self._cluster_p:
            passes = scope.limited(heights >= -special.ndtri(self._cluster_p / asked.n_tails))
            numbers = clusters.label(scope.order.coordinates[:, passes], z[passes])
            size = np.bincount(numbers).max(initial=0)
        return float(scope.searched(heights).max()), size


def _of_heights(asked: _Question, probe: Probe, trial: Trial) -> Calibration:
    """From each draw's largest z, which needs no whole map to be held."""
    is_squared = asked.contrast.kind == "F" or asked.n_tails == 2
    largest, squares = np.full(trial.n_draws, -np.inf), np.zeros(trial.n_draws)
    for _, t in probe.parts(trial, asked.scope.searched(np.arange(asked.scope.order.size))):
        f = np.square(t).mean(axis=1) if t.shape[1] > 1 else np.square(t[:, 0])
        squares += f.sum(axis=1)
        largest = np.maximum(largest, (f if is_squared else t[:, 0]).max(axis=1))
    maxima: Floats
    if asked.contrast.kind == "F":
        maxima = f_to_z(largest, len(asked.contrast.rows), trial.df)
    else:
        maxima = t_to_z(np.sqrt(largest) if is_squared else largest, trial.df)
    factor = _allowance(squares, asked.scope, trial)
    return Calibration(calibration.heights_of(factor * maxima), factor)


def _allowance(squares: Floats, scope: Scope, trial: Trial) -> float:
    return calibration.allowance(squares, scope.lattice.n_voxels, trial.n_independent, trial.df)
