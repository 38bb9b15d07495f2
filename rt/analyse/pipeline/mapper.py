"""From the volumes that enter the model to maps, decisions and advice.

Live, maps are made on another thread. A volume that comes meanwhile waits in a queue here, so that
the engine's loop never waits for them. However long it grows, a goal is looked at after each one.
"""

import threading
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt.analyse.inference.calibration import Calibration
from rt.analyse.inference.decision import Decision
from rt.analyse.inference.evidence import Evidence
from rt.analyse.inference.goal import Advice, Goal
from rt.analyse.inference.random_fields import Field
from rt.analyse.inference.scope import Scope
from rt.analyse.models.maps import Maps
from rt.analyse.models.model import ContrastFit, Model
from rt.analyse.models.smoothness import Smoothness
from rt.analyse.pipeline.calibrator import Calibrator
from rt.core.arrays import Booleans, Floats
from rt.core.compute.cores import soon
from rt.core.observation import Contrast, Observation
from rt.study.config import Settings


@dataclass(frozen=True, eq=False)
class Aims:
    """Where inference looks, and for what. They change when the anatomy comes."""

    scope: Scope
    goal: Goal | None


class Mapper:
    """With `is_deferred`, `take` never waits, and someone must keep calling `maps`."""

    def __init__(self, settings: Settings, aims: Aims, tr_s: float) -> None:
        self.advice: Advice | None = None
        self.is_deferred = False
        self.scope = scope = aims.scope
        self._settings = settings
        self._goal = aims.goal
        self._tr_s = tr_s
        self._lock = threading.Lock()
        self._waiting: deque[Observation | Aims] = deque()
        self._last: Observation | None = None
        self._undescribed: Observation | None = None
        self._is_look_due = self._has_given_up = False
        self._total, self._n_volumes = np.zeros(scope.order.size, np.float32), 0
        self._maps: dict[str, Maps] | None = {}
        self._anticipated = self._maps

    # These wait for their first use, which is after the first volume's messages have left.
    @cached_property
    def _model(self) -> Model:
        settings, scope = self._settings, self.scope
        return Model(settings.model, scope.order, scope.grid, self._tr_s, settings.is_calibrated)

    @cached_property
    def _calibrator(self) -> Calibrator:
        return Calibrator(self._settings, self._model)

    @cached_property
    def _smoothness(self) -> Smoothness:
        return Smoothness(self.scope.order)

    @property
    def rho(self) -> Floats:
        return self._model.rho

    @property
    def goal_region(self) -> Booleans | None:
        """The (analysed voxels,) of the goal, if it has a region of its own."""
        has_region = self._settings.goal and self._settings.goal.region
        return self._goal.inside if self._goal and has_region else None

    def take(self, observation: Observation | Aims) -> None:
        if self._has_given_up:
            return
        self._waiting.append(observation)
        if self.is_deferred and len(self._waiting) > 1:
            return  # a backlog is for the thread that makes the maps
        if self._lock.acquire(blocking=not self.is_deferred):
            try:
                self._catch_up(may_look=not self.is_deferred)
            finally:
                self._lock.release()

    def look_ahead(self) -> None:
        """While no maps are being made, work out the tables that the next ones will want."""
        maps = self._maps
        if maps and maps is not self._anticipated:
            self._anticipated = maps
            for each in maps.values():
                each.decision.look_ahead()

    def give_up(self) -> None:
        """Take no more volumes: after a failure, or if nobody wants maps."""
        self._has_given_up = True

    def maps(self) -> dict[str, Maps]:
        with self._lock:
            self._catch_up(may_look=True)
            if self._maps is None:
                assert self._last
                # It is mostly Python, and the fit mostly kernels, so the two can run side by side.
                smoothness = soon(self._fwhm_voxels)
                size = self._settings.inference.effect_size
                prior = size if self._settings.shows_evidence else None
                try:
                    fits = self._model.fit(self._last.contrasts, self._last.task_columns, prior)
                finally:
                    fwhm = smoothness()
                self._maps = {fit.contrast.name: self._as_maps(fit, fwhm) for fit in fits}
            return self._maps

    def _catch_up(self, may_look: bool) -> None:
        for _ in range(len(self._waiting)):
            if self._model.is_next_update_slow and not may_look:
                return
            if self._is_look_due:
                if not may_look:
                    return
                self._look()
            if isinstance(last := self._waiting.popleft(), Aims):
                self.scope, self._goal = last.scope, last.goal
                self._maps = None if self._last else {}
                continue
            self._describe_last()
            self._last = self._undescribed = last
            self._model.update(last)
            self._n_volumes += 1
            self._maps = None
            self._is_look_due = bool(self._goal) and not (self.advice and self.advice.is_met)
        if self._is_look_due and may_look:
            self._look()

    def _describe_last(self) -> None:
        """What only the maps need, so that it can wait until they are made."""
        if last := self._undescribed:
            self._undescribed = None
            self._smoothness.update(last.index, last.row, last.values)
            self._total += last.values

    def _fwhm_voxels(self) -> Floats | None:
        self._describe_last()
        return self._smoothness.fwhm_voxels()

    def _look(self) -> None:
        assert self._goal and self._last
        self._is_look_due, last = False, self._last
        chosen = [c for c in last.contrasts if self._goal.contrast in (None, c.name)][:1]
        fits = self._model.fit(chosen, last.task_columns, self._settings.inference.effect_size)
        name = chosen[0].name if chosen else self._goal.contrast or "the task"
        found = self._evidence_of(fits[0]) if fits else None
        self.advice = self._goal.advise(last.index, self._n_volumes, name, found)

    def _n_tails(self, contrast: Contrast) -> int:
        is_signed = contrast.kind == "t" and self._settings.model.method != "cca"
        return 2 if self._settings.inference.two_sided and is_signed else 1

    def _calibration(self, contrast: Contrast) -> Calibration | None:
        return self._calibrator.calibrate(contrast, self.scope, self._n_tails(contrast))

    def _evidence_of(self, fit: ContrastFit) -> Evidence | None:
        """It is held down by as much as the run's noise outruns its model."""
        if not fit.evidence or self._settings.inference.sequential_noise == "modelled":
            return fit.evidence
        found, n_tests = self._calibration(fit.contrast), self.scope.lattice.n_voxels
        n_tests *= self._n_tails(fit.contrast)
        return fit.evidence.tempered(found.excess(n_tests, fit.df) if found else None)

    def _as_maps(self, fit: ContrastFit, fwhm_voxels: Floats | None) -> Maps:
        assert self._last
        method, contrast, vectors = self._settings.model.method, fit.contrast, fit.vectors
        field = Field(fit.df, len(contrast.rows) if contrast.kind == "F" else None)
        if method == "cca":
            field, fwhm_voxels = Field(), self._smoothness.fwhm_voxels_of(vectors["z"])
        if evidence := self._evidence_of(fit):
            vectors = vectors | {"log10_e": evidence.log10_e()}
        is_of_task = all(set(row) <= set(self._last.task_columns) for row in contrast.rows)
        has_percent = "effect" in vectors and "percent" not in vectors and is_of_task
        inference = self._settings.inference
        is_two_sided = self._n_tails(contrast) == 2
        found = self._calibration(contrast) if inference.holds_on_real_noise else None
        # CCA scores highest where it leans on its filters, which reach along one axis each.
        more_mm = self._settings.model.cca_fwhm_mm / 2 * (method == "cca")
        decision = Decision(
            vectors, field, is_two_sided, fwhm_voxels, self.scope, inference, more_mm, found
        )
        mean = self._total / self._n_volumes if has_percent else None
        return Maps(contrast.name, self._last.index, fit.df, decision, mean)
