"""What the control socket answers about the current or last run."""

import base64
import time
import zlib
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from rt.core.arrays import Array
from rt.core.limits import MAX_VOLUMES
from rt.core.physio import RATE_HZ
from rt.deliver.display.colours import as_grey
from rt.deliver.display.series import TRACE_S
from rt.deliver.record.journal import Probe
from rt.deliver.stream.state import LiveState, RequestError, RunState
from rt.study.anatomy.fit import PICTURES
from rt.study.regions import core_of
from rt.study.userfiles.text import suggestion

if TYPE_CHECKING:
    from rt.analyse.models.maps import Maps

_ROWS_AT_ONCE = 200
_LONG_AGO_S = 1e6


class Replies:
    def __init__(self, live: LiveState) -> None:
        self._live = live

    def status(self) -> dict[str, Any]:
        return self._live.status()

    def description(self) -> dict[str, Any]:
        return {"description": self._live.require_run().run.describe()}

    def alarms(self) -> dict[str, Any]:
        with self._live.lock:
            return {
                "n_alarms": self._live.n_alarms,
                "n_since_run": self._live.n_alarms_since_run,
                "alarms": [asdict(each) for each in self._live.alarms],
            }

    def snapshot(self) -> dict[str, Any]:
        with self._live.lock:
            state, snapshot = self._live.current, self.status()
            snapshot |= self.alarms()
            snapshot["volumes"] = list(state.rows) if state else []
            snapshot["quality"] = list(state.journal.quality) if state else []
            snapshot["feedback"] = list(state.feedback) if state and not _is_blind(state) else []
        if state is None:
            return snapshot | {"description": None, "background": None, "maps": {}}
        return snapshot | {
            "description": state.run.describe(),
            "background": pack_array(state.background),
            "maps": {name: _packed_map(maps, "z") for name, maps in state.maps.items()},
        }

    def feedback_at(self, index: int | None, met_at_s: float) -> dict[str, Any]:
        """A script that was first met after a run was aborted is the next run's."""
        state = self._live.current
        reply = _entry(state, index, "values", state.feedback if state else [])
        is_last = index is not None and index == reply["n_volumes"] - 1
        if state and state.seems_aborted and met_at_s > state.last_at_s and not is_last:
            return reply | {"found": False, "values": None, "sd": None}
        return reply | {"sd": state.sd[reply["index"]] if state and reply["found"] else None}

    def trial(self, number: int, met_at_s: float) -> dict[str, Any]:
        """It is given to whoever would be given the feedback of its volume."""
        trials = state.trials if (state := self._live.current) else {}
        reply = self.feedback_at(
            trials[number]["index"] if number in trials else MAX_VOLUMES, met_at_s
        )
        found = trials[number] if reply["found"] else {"trial": number, "index": None}
        return reply | {"n_trials": len(trials), **found}

    def row_at(self, index: int | None) -> dict[str, Any]:
        state = self._live.current
        return _entry(state, index, "row", state.rows if state else [])

    def history(self, since: int) -> dict[str, Any]:
        """Everything that has a value for each volume, a stretch at a time."""
        state = self._live.require_run()
        journal, stop = state.journal, min(len(state.rows), since + _ROWS_AT_ONCE)
        names, design = journal.design(since, stop)
        return {
            "run_id": state.run.id,
            "volumes": journal.rows[since:stop],
            "quality": journal.quality[since:stop],
            "feedback": [] if _is_blind(state) else state.feedback[since:stop],
            "feedback_quality": [] if _is_blind(state) else state.feedback_quality[since:stop],
            "region_means": [] if _is_blind(state) else journal.region_means[since:stop],
            "design_names": names,
            "design": pack_array(design),
            "carpet": pack_array(journal.carpet(since, stop)),
        }

    def image(self, name: str) -> dict[str, Any]:
        state = self._live.require_run()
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

    def regions(self) -> dict[str, Any]:
        """The voxels of each of the run's regions, to be outlined."""
        run = self._live.require_run().run
        packed = {name: pack_array(core_of(w), "u1") for name, w in run.pipeline.regions.items()}
        return {"run_id": run.id, "regions": packed}

    def patterns(self) -> dict[str, Any]:
        """What each trained decoder responds to, on the run's grid."""
        run = self._live.require_run().run
        packed = {name: pack_array(voxels) for name, voxels in run.pipeline.patterns.items()}
        return {"run_id": run.id, "patterns": packed}

    def traces(self) -> dict[str, Any]:
        """The last half minute of pulse and breathing."""
        state = self._live.require_run()
        traces = state.journal.traces(state.run.layout.timing.tr_s, TRACE_S)
        packed = {sensor: pack_array(values) for sensor, values in traces.items()}
        return {"run_id": state.run.id, "rate_hz": RATE_HZ, "traces": packed}

    def map(self, contrast: str, kind: str) -> dict[str, Any]:
        return {"contrast": contrast, "kind": kind} | _packed_map(
            self._maps_of(contrast, kind), kind
        )

    def view(self, contrast: str, kind: str) -> dict[str, Any]:
        """What a display needs of one contrast, for the voxels of the mask alone."""
        run_id, maps = self._live.require_run().run.id, self._maps_of(contrast, "z")
        kind, order = kind if kind in list(maps) else "z", maps.order
        vectors = {
            name: pack_array(order.in_c_order(maps.vector(name)), level=0) for name in {"z", kind}
        }
        survives = pack_array(order.in_c_order(maps.decision.survives), "u1")
        fields = {"run_id": run_id, "kind": kind, "vectors": vectors, "survives": survives}
        return fields | maps.summary() | maps.table

    def timecourse(self, probe: Probe) -> dict[str, Any]:
        state = self._live.require_run()
        if probe.region and _is_blind(state):
            raise RequestError("The study is blind, so a feedback signal's region is not plotted.")
        return {"run": state.run.name, "run_id": state.run.id} | state.journal.timecourse(probe)

    def _maps_of(self, contrast: str, kind: str) -> "Maps":
        maps = self._live.require_run().maps
        if contrast not in maps:
            raise RequestError(f'There is no map of "{contrast}" now. {suggestion(contrast, maps)}')
        if kind not in list(maps[contrast]):
            raise RequestError(f'There is no "{kind}" map. {suggestion(kind, maps[contrast])}')
        return maps[contrast]


def _is_blind(state: RunState) -> bool:
    return state.run.pipeline.study.settings.sham.blind


def _entry(
    state: RunState | None, index: int | None, key: str, entries: list[Any]
) -> dict[str, Any]:
    """With no index, the latest."""
    index = max(len(entries) - 1, 0) if index is None else index
    is_found = index < len(entries)
    return {
        "run": state.run.name if state else None,
        "run_id": state.run.id if state else None,
        "run_status": state.status if state else None,
        "is_flowing": state is not None and state.is_flowing,
        "n_volumes": len(entries),
        "expected_volumes": state.run.expected_volumes if state else None,
        "age_s": min(time.perf_counter() - state.last_at_s, _LONG_AGO_S) if state else None,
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
