"""How a run's anatomy stands: unwanted, awaited, ready, poor or failed."""

from typing import Any

from rt.analyse.anatomy.placed import Anatomy
from rt.analyse.anatomy.placement import NotAligned, Placement
from rt.core.alarm import AlarmLog
from rt.core.geometry import Grid
from rt.study.anatomy.fit import Fit
from rt.study.study import Study


class AnatomyStage:
    """`placed` is there even if the fit is poor, so that it can be looked at; `sound` is not."""

    def __init__(self, study: Study, alarms: AlarmLog) -> None:
        self.placed: Anatomy | None = None
        self.sound: Anatomy | None = None
        self.from_volume: int | None = None
        self._study = study
        self._is_needed = study.settings.needs_anatomy
        self._alarms = alarms
        self._outcome: Fit | str | None = None
        self._problem: str | None = None

    @property
    def is_awaited(self) -> bool:
        """Whether someone has yet to work it out."""
        return self.is_pending and self._study.fit is None

    @property
    def is_pending(self) -> bool:
        return self._is_needed and self._outcome is None

    @property
    def in_mni(self) -> Anatomy | None:
        return self.sound if self._study.settings.anatomy.mni is not False else None

    def receive(self, outcome: Fit | str) -> None:
        """A fit, or why there is none."""
        self._outcome, self.from_volume = outcome, self._alarms.index

    def place(self, grid: Grid, placement: Placement) -> None:
        if (fit := self._outcome) is None:
            return
        try:
            if isinstance(fit, str):
                raise NotAligned(fit)
            self.placed = Anatomy(fit, grid, placement.movement(fit.reference), self._study.atlas)
        except NotAligned as problem:
            self._problem = placement.anatomy = "there is no anatomical fit"
            self._alarms.add("anatomy_failed", f"There is no anatomical fit: {problem}.", "error")
            return
        settings, has_t1 = self._study.settings.anatomy, "t1" in fit.pictures
        scores = ", ".join(f"{name} {score:.2f}" for name, score in fit.scores.items())
        if poor := settings.poor_scores(fit.scores, has_t1):
            self._problem = placement.anatomy = "the anatomical fit is poor"
            least = settings.least_scores(has_t1)[poor[0]]
            message = f"The {poor[0]} is poor ({scores}; it needs {least:g})"
            advice = "Look at its edges: is the T1 this person's? It is not used."
            self._alarms.add("poor_fit", f"{message}. {advice}", "error")
        else:
            self.sound = placement.anatomy = self.placed
            self._alarms.add("anatomy_ready", f"The anatomy is fitted ({scores}).", "info")

    def describe(self) -> dict[str, Any] | None:
        if not self._is_needed:
            return None
        state = (
            "ready"
            if self.sound
            else "poor"
            if self.placed
            else "failed"
            if self._problem
            else "working"
        )
        movement = self.placed.movement if self.placed else None
        return {
            "state": state,
            "from_volume": self.from_volume if self.placed else None,
            "scores": self.placed.fit.scores if self.placed else {},
            "movement": None if movement is None else movement.tolist(),
            "has_mni": self.in_mni is not None,
        }
