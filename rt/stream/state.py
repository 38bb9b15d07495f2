"""What the control socket tells about the current or last run."""

import base64
import threading
import zlib
from collections import deque
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rt.alarm import Alarm
from rt.arrays import Array, Floats, Floats32
from rt.models.timecourse import fit_timecourse
from rt.result import Result, Row, Values
from rt.sinks import Run, Sink
from rt.stream.history import VoxelHistory
from rt.text import suggestion
from rt.volume import Volume

if TYPE_CHECKING:
    from rt.models.maps import Maps

_ALARMS_KEPT = 200


class RequestError(Exception):
    """The request cannot be answered; the message says why."""


@dataclass
class _RunState:
    run: Run
    history: VoxelHistory
    background: Floats32
    status: str = "running"
    has_reference: bool = False
    revision: int = 0
    rows: list[Row] = field(default_factory=list)
    design_rows: list[Floats] = field(default_factory=list)
    design_names: list[str] = field(default_factory=list)
    feedback: list[Values] = field(default_factory=list)
    maps: "dict[str, Maps]" = field(default_factory=dict)


class LiveState(Sink):
    """Written by the session's thread and read by the control socket's."""

    wants_maps = True

    def __init__(self) -> None:
        self.is_ready = False
        self._lock = threading.Lock()
        self._current: _RunState | None = None
        self._alarms: deque[Alarm] = deque(maxlen=_ALARMS_KEPT)
        self.n_alarms = self._n_early_alarms = 0

    def close(self) -> None:
        if self._current:
            self._current.history.close()

    def run_started(self, run: Run) -> None:
        self.close()
        with self._lock:
            self._current = _RunState(run, VoxelHistory(run.folder.parent), run.first.voxels)
            while len(self._alarms) > self._n_early_alarms:  # the last run's
                self._alarms.popleft()

    def feedback(self, run: Run, result: Result) -> None:
        self._require_run().feedback.append(result.feedback)

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        state = self._require_run()
        if result.masked:
            state.history.add(result.index, *result.masked)
        with self._lock:
            if volume and result.masked and not state.has_reference:
                state.background, state.has_reference = volume.voxels, True
                state.revision += 1
            state.design_names = list(result.design)
            state.design_rows.append(np.array(list(result.design.values())))
            state.rows.append(row)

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
            "estimable": list(state.maps) if state else [],
        }

    def description(self) -> dict[str, Any]:
        return {"description": self._require_run().run.describe()}

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            state, snapshot = self._current, self.status()
            snapshot["alarms"] = [asdict(alarm) for alarm in self._alarms]
            snapshot["volumes"] = list(state.rows) if state else []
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

    def map(self, contrast: str, kind: str) -> dict[str, Any]:
        maps = self._require_run().maps
        if contrast not in maps:
            raise RequestError(f'There is no map of "{contrast}" now. {suggestion(contrast, maps)}')
        if kind not in list(maps[contrast]):
            raise RequestError(f'There is no "{kind}" map. {suggestion(kind, maps[contrast])}')
        return {"contrast": contrast, "kind": kind} | _packed_map(maps[contrast], kind)

    def timecourse(self, voxel: tuple[int, int, int]) -> dict[str, Any]:
        state = self._require_run()
        pipeline, shape = state.run.pipeline, state.run.first.shape
        if not all(0 <= at < size for at, size in zip(voxel, shape, strict=True)):
            raise RequestError(f"Voxel {list(voxel)} is outside the image of {list(shape)}.")
        with self._lock:
            rows, names, design_rows = list(state.rows), state.design_names, list(state.design_rows)
        matrix = np.zeros((len(rows), len(names)))
        for target, values in zip(matrix, design_rows, strict=True):
            target[: len(values)] = values
        assert pipeline.design and pipeline.timing
        times_s = pipeline.timing.model_times_s
        return {"run": state.run.name, "voxel": voxel, "source": "preprocessed"} | fit_timecourse(
            state.history.read(voxel, len(rows)),
            np.array([row["status"] == "ok" for row in rows], bool),
            dict(zip(names, matrix.T, strict=True)),
            pipeline.design,
            times_s[voxel[2]] if times_s else 0.0,
        )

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
    return maps.summary() | {"voxels": pack_array(maps[kind])}


def pack_array(array: Array) -> dict[str, Any]:
    """C-ordered float32, deflated, in base64: replies are a single frame of JSON."""
    values = np.ascontiguousarray(array, "<f4")
    data = base64.b64encode(zlib.compress(values.data, 1)).decode()
    return {"dtype": values.dtype.str, "shape": values.shape, "zlib_base64": data}
