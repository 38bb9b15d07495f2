"""What the control socket tells about the current or last run."""

import base64
import threading
import zlib
from collections import deque
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rt.alarm import Alarm
from rt.anatomy.fit import PICTURES
from rt.arrays import Array, Floats32
from rt.design.events import Event
from rt.display.colours import as_grey
from rt.record.journal import Journal, Probe
from rt.result import Result, Row, Values
from rt.sinks import Run, Sink
from rt.userfiles.text import suggestion
from rt.volume import Volume

if TYPE_CHECKING:
    from rt.inference.goal import Advice
    from rt.models.maps import Maps

_ALARMS_KEPT = 200
_ROWS_AT_ONCE = 200
_LONGEST_WAIT_S = 2.0


class RequestError(Exception):
    """The request cannot be answered; the message says why."""


@dataclass
class _RunState:
    run: Run
    journal: Journal
    background: Floats32
    latest: Floats32
    status: str = "running"
    has_reference: bool = False
    revision: int = 0
    n_events: int = 0
    advice: "Advice | None" = None
    feedback: list[Values] = field(default_factory=list)
    maps: "dict[str, Maps]" = field(default_factory=dict)

    @property
    def rows(self) -> list[Row]:
        return self.journal.rows


class LiveState(Sink):
    """Written by the session's thread and read by the control socket's."""

    wants_maps = True

    def __init__(self) -> None:
        self.is_ready = False
        self._lock = threading.RLock()
        self._is_up_to_date = threading.Event()
        self._is_up_to_date.set()
        self._current: _RunState | None = None
        self._alarms: deque[Alarm] = deque(maxlen=_ALARMS_KEPT)
        self.n_alarms = self._n_early_alarms = 0

    def close(self) -> None:
        if self._current:
            self._current.journal.voxels.close()

    def run_started(self, run: Run) -> None:
        self.close()
        journal = Journal(run.pipeline, run.folder.parent)
        with self._lock:
            self._current = _RunState(run, journal, run.first.voxels, run.first.voxels)
            while len(self._alarms) > self._n_early_alarms:  # the last run's
                self._alarms.popleft()

    def feedback(self, run: Run, result: Result) -> None:
        self._require_run().feedback.append(result.feedback)

    def fitted(self, run: Run, row: Row) -> None:
        self._is_up_to_date.clear()

    def wait_for_volume_in_hand(self) -> None:
        """Its message leaves a moment before it is noted here, and a client may ask at once."""
        self._is_up_to_date.wait(_LONGEST_WAIT_S)

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        state = self._require_run()
        with self._lock:
            if volume and result.masked and not state.has_reference:
                state.background, state.has_reference = volume.voxels, True
                state.revision += 1
            if volume and result.status != "missing":
                state.latest = volume.voxels
            state.journal.add(result, row, may_wait=run.is_catching_up)
        self._is_up_to_date.set()

    def event(self, run: Run, event: Event) -> None:
        self._require_run().n_events += 1

    def anatomy(self, run: Run) -> None:
        self._require_run().revision += 1

    def advice(self, run: Run, advice: "Advice") -> None:
        self._require_run().advice = advice

    def maps(self, run: Run, maps: "dict[str, Maps]") -> None:
        self._require_run().maps = maps

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        with self._lock:
            self._alarms.append(alarm)
            self.n_alarms += 1
            self._n_early_alarms += run is None

    def run_ended(self, run: Run, status: str) -> None:
        self._require_run().status = status
        self._n_early_alarms = 0

    def idle(self) -> None:
        self.is_ready = True

    def status(self) -> dict[str, Any]:
        """`revision` changes when a snapshot holds something new that the stream does not carry."""
        state = self._current
        is_running = state is not None and state.status == "running"
        return {
            "state": ("running" if is_running else "waiting") if self.is_ready else "starting",
            "run": state.run.name if state else None,
            "run_id": state.run.id if state else None,
            "run_status": state.status if state else None,
            "revision": state.revision if state else 0,
            "n_volumes": len(state.rows) if state else 0,
            "n_alarms": self.n_alarms,
            "n_live_events": state.n_events if state else 0,
            "estimable": list(state.maps) if state else [],
            "map_index": max((m.index for m in state.maps.values()), default=None)
            if state
            else None,
            "advice": asdict(state.advice) if state and state.advice else None,
        }

    def description(self) -> dict[str, Any]:
        return {"description": self._require_run().run.describe()}

    def alarms(self) -> dict[str, Any]:
        with self._lock:
            return {"n_alarms": self.n_alarms, "alarms": [asdict(each) for each in self._alarms]}

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            state, snapshot = self._current, self.status()
            snapshot |= self.alarms()
            snapshot["volumes"] = list(state.rows) if state else []
            snapshot["quality"] = list(state.journal.quality) if state else []
            snapshot["feedback"] = list(state.feedback) if state else []
        if state is None:
            return snapshot | {"description": None, "background": None, "maps": {}}
        return snapshot | {
            "description": state.run.describe(),
            "background": pack_array(state.background),
            "maps": {name: _packed_map(maps, "z") for name, maps in state.maps.items()},
        }

    def feedback_at(self, index: int | None) -> dict[str, Any]:
        state = self._current
        return _entry(state, index, "values", state.feedback if state else [])

    def row_at(self, index: int | None) -> dict[str, Any]:
        state = self._current
        return _entry(state, index, "row", state.rows if state else [])

    def history(self, since: int) -> dict[str, Any]:
        """Everything that has a value for each volume, a stretch at a time."""
        state = self._require_run()
        journal, stop = state.journal, min(len(state.rows), since + _ROWS_AT_ONCE)
        names, design = journal.design(since, stop)
        is_blind = state.run.pipeline.study.settings.sham.blind
        return {
            "run_id": state.run.id,
            "volumes": journal.rows[since:stop],
            "quality": journal.quality[since:stop],
            "feedback": [] if is_blind else state.feedback[since:stop],
            "design_names": names,
            "design": pack_array(design),
            "carpet": pack_array(journal.carpet(since, stop)),
        }

    def image(self, name: str) -> dict[str, Any]:
        state = self._require_run()
        pipeline = state.run.pipeline
        voxels: dict[str, Any] | None
        if name == "latest":  # asked for after every volume, so it is made small and not deflated
            voxels = pack_array(as_grey(state.latest, state.background), "u1", level=0)
        elif name in PICTURES:
            picture = pipeline.anatomy.placed.picture(name) if pipeline.anatomy.placed else None
            voxels = None if picture is None else pack_array(picture, "u1")
        else:
            image = state.background if name == "reference" else getattr(pipeline, name)
            voxels = None if image is None else pack_array(image)
        return {"run_id": state.run.id, "voxels": voxels}

    def map(self, contrast: str, kind: str) -> dict[str, Any]:
        return {"contrast": contrast, "kind": kind} | _packed_map(
            self._maps_of(contrast, kind), kind
        )

    def view(self, contrast: str, kind: str) -> dict[str, Any]:
        """What a display needs of one contrast, for the voxels of the mask alone."""
        run_id, maps = self._require_run().run.id, self._maps_of(contrast, "z")
        kind, order = kind if kind in list(maps) else "z", maps.order
        vectors = {
            name: pack_array(order.in_c_order(maps.vector(name)), level=0) for name in {"z", kind}
        }
        survives = pack_array(order.in_c_order(maps.decision.survives), "u1")
        fields = {"run_id": run_id, "kind": kind, "vectors": vectors, "survives": survives}
        return fields | maps.summary() | maps.table

    def timecourse(self, probe: Probe) -> dict[str, Any]:
        state = self._require_run()
        return {"run": state.run.name, "run_id": state.run.id} | state.journal.timecourse(probe)

    def _maps_of(self, contrast: str, kind: str) -> "Maps":
        maps = self._require_run().maps
        if contrast not in maps:
            raise RequestError(f'There is no map of "{contrast}" now. {suggestion(contrast, maps)}')
        if kind not in list(maps[contrast]):
            raise RequestError(f'There is no "{kind}" map. {suggestion(kind, maps[contrast])}')
        return maps[contrast]

    def _require_run(self) -> _RunState:
        if self._current is None:
            raise RequestError("No run has begun yet.")
        return self._current


def _entry(
    state: _RunState | None, index: int | None, key: str, entries: list[Any]
) -> dict[str, Any]:
    """With no index, the latest."""
    index = max(len(entries) - 1, 0) if index is None else index
    is_found = index < len(entries)
    return {
        "run": state.run.name if state else None,
        "run_id": state.run.id if state else None,
        "run_status": state.status if state else None,
        "index": index,
        "found": is_found,
        key: entries[index] if is_found else None,
    }


def _packed_map(maps: "Maps", kind: str) -> dict[str, Any]:
    return maps.summary() | maps.table | {"voxels": pack_array(maps[kind])}


def pack_array(array: Array, dtype: str = "<f4", level: int = 1) -> dict[str, Any]:
    """C-ordered, deflated, in base64: replies are a single frame of JSON."""
    values = np.ascontiguousarray(array, dtype)
    data = base64.b64encode(zlib.compress(values.ravel().data, level)).decode()
    return {"dtype": values.dtype.str, "shape": values.shape, "zlib_base64": data}
