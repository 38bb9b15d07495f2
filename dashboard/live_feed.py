"""Follows a live engine. What was missed, by joining late or lagging, comes from a snapshot."""

import contextlib
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from dashboard.connection import Connection
from dashboard.data import RunData, Voxel, ZMap
from rt.client import EngineError, Message, unpack_array

_SILENCE_S = 4.0
_TIMECOURSE_EVERY_S = 0.25
_ALARMS_KEPT = 200


class LiveFeed:
    def __init__(self, address: str, keys: Path | None = None) -> None:
        self.label = address
        self.data = RunData()
        self.voxel: Voxel | None = None
        self._connection = Connection(address, ("run", "volume", "map", "alarm"), keys)
        self._known: tuple[object, ...] | None = None  # what the last snapshot was of
        self._n_alarms = 0
        self._asked: tuple[object, ...] = ()
        self._asked_at_s = 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="feed", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _follow(self) -> None:
        heard_at_s = time.monotonic()
        while not self._stopping.is_set():
            with contextlib.suppress(TimeoutError, EngineError):
                message = self._connection.receive(0.05)
                heard_at_s = time.monotonic()
                self._take(message)
            with contextlib.suppress(TimeoutError, EngineError):
                if time.monotonic() - heard_at_s < _SILENCE_S:
                    self._ask_for_timecourse()
                elif self.data.state not in ("connecting", "disconnected"):
                    self.data, self._known = replace(self.data, state="disconnected"), None
        self._connection.close()

    def _take(self, message: Message) -> None:
        fields, data = message.fields, self.data
        if message.topic == "status":
            self._compare(fields)
        elif message.topic == "run":
            self._take_snapshot()
        elif message.topic == "alarm":
            if fields["number"] == self._n_alarms + 1:
                self._n_alarms += 1
                self.data = replace(data, alarms=[*data.alarms[-_ALARMS_KEPT:], fields])
        elif self._known is None or fields["run"] != data.name:
            pass
        elif message.topic == "volume" and fields["index"] == len(data.rows):
            self.data = replace(data, rows=[*data.rows, fields])
        elif message.topic == "map":
            name, z = fields["contrast"], message.array()
            is_newer = name not in data.maps or fields["index"] >= data.maps[name].index
            if is_newer and list(z.shape) == data.description["shape"]:
                self.data = replace(data, maps=data.maps | {name: ZMap.of(z, fields)})

    def _compare(self, status: dict[str, Any]) -> None:
        data = self.data
        if (
            _identity(status) != self._known
            or status["n_volumes"] > len(data.rows)
            or status["n_alarms"] > self._n_alarms
            or set(status["estimable"]) != set(data.maps)
        ):
            self._take_snapshot()

    def _take_snapshot(self) -> None:
        if self._connection.control is None:
            return
        snapshot = self._connection.control.request("snapshot")
        is_same_run = self._known is not None and self._known[0] == snapshot["run_id"]
        self._known, self._n_alarms = _identity(snapshot), snapshot["n_alarms"]
        self.data = RunData(
            state=snapshot["run_status"] or "waiting",
            name=snapshot["run"] or "",
            description=snapshot["description"] or {},
            background=snapshot["background"] and unpack_array(snapshot["background"]),
            rows=snapshot["volumes"],
            alarms=snapshot["alarms"],
            maps={
                name: ZMap.of(unpack_array(m["voxels"]), m) for name, m in snapshot["maps"].items()
            },
            timecourse=self.data.timecourse if is_same_run else None,
        )

    def _ask_for_timecourse(self) -> None:
        voxel, now_s = self.voxel, time.monotonic()
        wanted = (voxel, len(self.data.rows), self._known)
        is_due = wanted[:1] != self._asked[:1] or now_s - self._asked_at_s > _TIMECOURSE_EVERY_S
        if self._connection.control and voxel and wanted != self._asked and is_due:
            self._asked, self._asked_at_s = wanted, now_s
            timecourse = self._connection.control.request("timecourse", 2.0, voxel=voxel)
            self.data = replace(self.data, timecourse=timecourse)


def _identity(status: dict[str, Any]) -> tuple[object, ...]:
    return status["run_id"], status["revision"], status["run_status"]
