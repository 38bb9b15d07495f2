"""What is kept of the current or last run, for clients that ask."""

import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from rt.core.alarm import Alarm, before_the_run
from rt.core.arrays import Floats32
from rt.core.result import Result, Row, Values
from rt.core.volume import Volume
from rt.deliver.record.journal import Journal
from rt.deliver.sinks import Run, Sink
from rt.deliver.stream.commands import SessionDesk
from rt.study.design.events import Event

if TYPE_CHECKING:
    from rt.analyse.inference.goal import Advice
    from rt.analyse.models.maps import Maps

_ALARMS_KEPT = 200
_LONGEST_WAIT_S = 2.0


class RequestError(Exception):
    """The request cannot be answered; the message says why."""


@dataclass
class RunState:
    run: Run
    journal: Journal
    background: Floats32
    latest: Floats32
    status: str = "running"
    is_stalled: bool = False
    last_at_s: float = -math.inf  # when its last volume was sent
    has_reference: bool = False
    revision: int = 0
    n_revised: int = 0  # how many indices were last analysed again
    n_events: int = 0
    advice: "Advice | None" = None
    feedback: list[Values] = field(default_factory=list)
    sd: list[Values] = field(default_factory=list)
    feedback_quality: list[Values] = field(default_factory=list)
    trials: dict[int, dict[str, Any]] = field(default_factory=dict)  # as sent, by number
    maps: "dict[str, Maps]" = field(default_factory=dict)

    @property
    def rows(self) -> list[Row]:
        return self.journal.rows

    @property
    def seems_aborted(self) -> bool:
        """Whether this engine has seen its volumes stop before they were known to be all."""
        is_short = len(self.feedback) < (self.run.expected_volumes or math.inf)
        has_stalled = self.status == "running" and self.is_stalled and is_short
        return math.isfinite(self.last_at_s) and (has_stalled or self.run.may_be_pausing)

    @property
    def is_flowing(self) -> bool:
        """Whether more volumes are on their way."""
        is_whole = len(self.feedback) == self.run.expected_volumes
        return self.status == "running" and not (
            self.is_stalled or is_whole or self.run.is_catching_up
        )


class LiveState(Sink):
    """Written by the session's thread and read by the control socket's."""

    wants_maps = is_for_scripts = True

    def __init__(self) -> None:
        self.is_ready = False
        self.desk: SessionDesk | None = None
        self.lock = threading.RLock()
        self._is_up_to_date = threading.Event()
        self._is_up_to_date.set()
        self.current: RunState | None = None
        self.alarms: deque[Alarm] = deque(maxlen=_ALARMS_KEPT)
        self.n_alarms = self.n_alarms_since_run = 0

    def close(self) -> None:
        if self.current:
            self.current.journal.voxels.close()

    def run_started(self, run: Run) -> None:
        self.close()
        journal = Journal(run.pipeline, run.scratch)
        with self.lock:
            self.current = RunState(run, journal, run.first.voxels, run.first.voxels)
            early = list(self.alarms)[max(len(self.alarms) - self.n_alarms_since_run, 0) :]
            self.alarms = deque(map(before_the_run, early), _ALARMS_KEPT)

    def run_resumed(self, run: Run) -> None:
        self.require_run().status = "running"

    def stalled(self, run: Run) -> None:
        self.require_run().is_stalled = True

    def feedback(self, run: Run, result: Result) -> None:
        state = self.require_run()
        state.sd.append(result.sd)
        state.feedback_quality.append(result.feedback_quality)
        state.feedback.append(result.feedback)
        state.trials |= {
            each.number: each.facts | {"values": each.values, "sd": each.sd}
            for each in result.trials
        }
        if not run.is_catching_up:
            state.is_stalled, state.last_at_s = False, time.perf_counter()

    def fitted(self, run: Run, row: Row) -> None:
        self._is_up_to_date.clear()

    def wait_for_volume_in_hand(self) -> None:
        """Its message leaves a moment before it is noted here, and a client may ask at once."""
        self._is_up_to_date.wait(_LONGEST_WAIT_S)

    def revised(self, run: Run, results: Sequence[Result], rows: Sequence[Row]) -> None:
        state, reference = self.require_run(), run.pipeline.reference
        with self.lock:
            state.journal.revise(results, rows)
            state.maps, state.n_revised = {}, len(rows)
            state.revision += 1
            if reference is not None:
                state.background, state.has_reference = reference, True

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        state = self.require_run()
        with self.lock:
            if volume and result.masked and not state.has_reference:
                distortion = run.pipeline.distortion
                state.background = distortion.reference if distortion else volume.voxels
                state.has_reference = True
                state.revision += 1
            if volume and result.status != "missing":
                state.latest = volume.voxels
            state.journal.add(result, row, may_wait=run.is_catching_up)
        self._is_up_to_date.set()

    def event(self, run: Run, event: Event) -> None:
        self.require_run().n_events += 1

    def anatomy(self, run: Run) -> None:
        self.require_run().revision += 1

    def advice(self, run: Run, advice: "Advice") -> None:
        self.require_run().advice = advice

    def maps(self, run: Run, maps: "dict[str, Maps]") -> None:
        self.require_run().maps = maps

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        with self.lock:
            self.alarms.append(alarm)
            self.n_alarms += 1
            self.n_alarms_since_run += run is None

    def run_ended(self, run: Run, status: str) -> None:
        self.require_run().status = status
        self.n_alarms_since_run = 0
        if run.ending in ("lone", "crash"):  # no script of today has a claim to it
            self.close()
            self.current = None

    def idle(self) -> None:
        self.is_ready = True

    def status(self) -> dict[str, Any]:
        """`revision` changes when a snapshot holds something new that the stream does not carry."""
        state = self.current
        is_running = state is not None and state.status == "running"
        facts = self.desk.shown[0] if self.desk else None
        return {
            "participant": facts and facts["participant"],
            "next_run": facts and facts["next"]["name"],
            "state": ("running" if is_running else "waiting") if self.is_ready else "starting",
            "run": state.run.name if state else None,
            "run_id": state.run.id if state else None,
            "run_status": state.status if state else None,
            "revision": state.revision if state else 0,
            "n_revised": state.n_revised if state else 0,
            "n_volumes": len(state.rows) if state else 0,
            "n_alarms": self.n_alarms,
            "n_live_events": state.n_events if state else 0,
            "estimable": list(state.maps) if state else [],
            "map_index": max((m.index for m in state.maps.values()), default=None)
            if state
            else None,
            "advice": asdict(state.advice) if state and state.advice else None,
        }

    def require_run(self) -> RunState:
        if self.current is None:
            raise RequestError("No run has begun yet.")
        return self.current
