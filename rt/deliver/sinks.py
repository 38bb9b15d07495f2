"""Where a session's results go. A sink is called from the session's loop and must not block it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rt.analyse.inference.thresholds import describe_threshold
from rt.core.alarm import Alarm
from rt.core.ending import Ending
from rt.core.marks import Mark
from rt.core.result import Result, Row
from rt.core.volume import Volume
from rt.study.design.events import Event

if TYPE_CHECKING:
    from rt.analyse.inference.goal import Advice
    from rt.analyse.models.maps import Maps
    from rt.analyse.pipeline import Pipeline
    from rt.analyse.pipeline.layout import Layout


_WHOLE_SHARE, _LEAST_WHOLE_VOLUMES = 0.8, 10


@dataclass(eq=False)
class Run:
    """The run in progress.

    Task scripts have had its first `n_sent` indices already, and get nothing of one that
    `is_quiet`. While it `is_catching_up`, volumes come from its own folder again. It `is_withheld`
    if it does without another person's regions. `mark` is that of the volume in hand.
    """

    id: str
    folder: Path
    pipeline: "Pipeline"
    first_layout: "Layout"
    n_sent: int = 0
    is_withheld: bool = False
    is_quiet: bool = False
    is_catching_up: bool = False
    was_killed: bool = False
    has_failed: bool = False
    has_maps: bool = True
    mark: Mark | None = None
    ending: Ending | None = None
    session: dict[str, Any] = field(default_factory=dict)  # as in run.json
    started: str | None = None  # when it was scanned, if that is known

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def scratch(self) -> Path:
        """A folder for temporary files. A participant's may be removed if the code is changed."""
        return self.folder.parents[
            bool(self.session.get("participant") and self.session.get("visit"))
        ]

    @property
    def layout(self) -> "Layout":
        return self.pipeline.layout or self.first_layout

    @property
    def first(self) -> Volume:
        return self.layout.first

    @property
    def expected_volumes(self) -> int | None:
        return self.pipeline.study.settings.input.volumes or self.first.series.expected_volumes

    @property
    def may_have_more(self) -> bool:
        """Whether its volumes are not known to be all."""
        return self.pipeline.next_index < (self.expected_volumes or math.inf)

    @property
    def may_be_pausing(self) -> bool:
        """Whether it has fallen silent with fewer volumes than it is known to need."""
        return self.ending == "silence" and self.pipeline.next_index < (self.expected_volumes or 0)

    @property
    def is_whole(self) -> bool:
        """Whether it has ended, and was not cut short against the operator's will."""
        n_volumes, study, advice = self.pipeline.next_index, self.layout.study, self.pipeline.advice
        if self.ending in (None, "lone"):
            return False
        if self.ending == "operator" or (advice and advice.is_met):
            return True
        planned = float(self.expected_volumes or 0)
        if not planned and study.events and not study.settings.model.is_open_ended:
            planned = max(event.onset_s for event in study.events) / self.layout.timing.tr_s
        return n_volumes >= (_WHOLE_SHARE * planned or _LEAST_WHOLE_VOLUMES)

    def describe(self) -> dict[str, Any]:
        """The run's facts as plain JSON values, for run.json and the stream alike."""
        pipeline, layout, first = self.pipeline, self.layout, self.first
        timing = layout.timing
        settings, times_s = pipeline.study.settings, layout.timing.slice_times_s
        return {
            "id": self.id,
            "started": self.started,
            "session": self.session,
            "shape": list(first.shape),
            "affine": first.affine.tolist(),
            "tr": layout.timing.tr_s,
            "tr_before": {"tr": timing.first_tr_s, "until": timing.tr_from_volume}
            if timing.tr_from_volume
            else None,
            "slice_times": list(times_s) if times_s else None,
            "encoding": dict(vars(first.encoding)),
            "distortion": pipeline.distortion.facts if pipeline.distortion else None,
            "expected_volumes": self.expected_volumes,
            "series": dict(vars(first.series)),
            "task_columns": layout.design.task_columns,
            "method": settings.model.method,
            "contrasts": {c.name: c.expression for c in layout.design.contrasts},
            "threshold": describe_threshold(settings.inference, bool(settings.inference.region)),
            "holds_under_watching": settings.inference.method == "sequential",
            "holds_on_real_noise": settings.inference.holds_on_real_noise,
            "anatomy": pipeline.anatomy.describe(),
            "has_physio": settings.physio.is_used,
            "has_goal": settings.goal is not None,
            "limits": settings.quality.model_dump(mode="json")
            | {"usable_minutes": pipeline.target_minutes},
            "feedback": {
                signal.name: {
                    "kind": signal.kind,
                    "range": signal.usual_range,
                    "delivery": signal.delivery,
                }
                for signal in settings.feedback
            },
            "connectivity": {
                "regions": list(settings.connectivity.regions),
                "window_s": settings.connectivity.window_s,
            },
            "blind": settings.sham.blind,
        }


class Sink:
    """Each method does nothing unless overridden."""

    wants_maps = False  # they are computed during a run only if someone does
    is_for_scripts = False  # then it hears nothing of a quiet run

    def hears_of(self, run: Run) -> bool:
        """Whether it is to be told of this run."""
        return not (run.is_quiet and self.is_for_scripts)

    def run_started(self, run: Run) -> None:
        """A run has begun, or is being rebuilt from its folder."""

    def run_resumed(self, run: Run) -> None:
        """The run that has just ended goes on where it was."""

    def stalled(self, run: Run) -> None:
        """Volumes have stopped coming, until the next `feedback`."""

    def feedback(self, run: Run, result: Result) -> None:
        """Called for every index, and before all else: `result` has no design row yet."""

    def fitted(self, run: Run, row: Row) -> None:
        """Called for every index, once the model has taken it in and ahead of its quality."""

    def make_way(self) -> None:
        """The loop can spare a fraction of a millisecond, for what was `fitted` to be passed on."""

    def revised(self, run: Run, results: Sequence[Result], rows: Sequence[Row]) -> None:
        """Every earlier index has been analysed again. The next `volume` follows from these."""

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        """Called last for every index. `volume` is None for a lost one."""

    def maps(self, run: Run, maps: "dict[str, Maps]") -> None:
        """Each contrast has new maps."""

    def advice(self, run: Run, advice: "Advice") -> None:
        """There is news of how the study's goal stands."""

    def anatomy(self, run: Run) -> None:
        """The fit has come, or has failed."""

    def event(self, run: Run, event: Event) -> None:
        """An event was reported during the run."""

    def stray(self, run: Run, volume: Volume) -> None:
        """A volume could not take its place in the run."""

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        """Something has gone wrong, or is worth knowing. `run` is None between runs."""

    def run_ended(self, run: Run, status: str) -> None:
        """The run is over, or paused; `run.ending` says why."""

    def idle(self) -> None:
        """Called several times a second, whether or not volumes are coming."""
