"""Publishes results. A subscriber that falls behind loses messages, and holds up nothing."""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import zmq

from rt.core.alarm import Alarm
from rt.core.arrays import Array
from rt.core.result import Result, Row
from rt.core.volume import Volume
from rt.deliver.sinks import Run, Sink
from rt.deliver.stream import PROTOCOL_VERSION
from rt.deliver.stream.backlog import Backlog
from rt.deliver.stream.state import LiveState

if TYPE_CHECKING:
    from rt.analyse.inference.goal import Advice
    from rt.analyse.models.maps import Maps

_STATUS_EVERY_S = 0.5
_HANDOVER_S = 0.0002
_MORE = int(zmq.SNDMORE)
_WATCHED_TOPICS = (b"feedback", b"trial", b"volume", b"map")


class Publisher(Sink):
    """`socket` is an XPUB, which tells what is subscribed to, so unwanted maps are not packed."""

    wants_maps = is_for_scripts = True

    def __init__(
        self, socket: "zmq.Socket[bytes]", state: LiveState, control_address: str, backlog: Backlog
    ) -> None:
        self._backlog = backlog
        self._socket = socket
        self._state = state
        self._control_address = control_address
        self._prefixes: set[bytes] = set()
        self._status_at_s = 0.0

    def run_started(self, run: Run) -> None:
        self._send("run", run.name, {"state": "running", **run.describe()})

    run_resumed = run_started

    def feedback(self, run: Run, result: Result) -> None:
        if result.index >= run.n_sent:
            fields = {"index": result.index, "values": result.feedback, "sd": result.sd}
            self._send(
                "feedback", run.name, fields | {"condition": result.condition, "run_id": run.id}
            )
            for trial in result.trials:
                self._send(
                    "trial",
                    run.name,
                    trial.facts | {"values": trial.values, "sd": trial.sd, "run_id": run.id},
                )
            self._let_it_leave(
                b"trial" if result.trials and self._is_wanted(b"trial") else b"feedback"
            )

    def fitted(self, run: Run, row: Row) -> None:
        if int(row["index"] or 0) >= run.n_sent:
            self._send("volume", run.name, row | {"run_id": run.id})

    def make_way(self) -> None:
        self._let_it_leave(b"volume")

    def revised(self, run: Run, results: Sequence[Result], rows: Sequence[Row]) -> None:
        if not run.is_catching_up and run.layout.timing.tr_from_volume == len(results):
            self.run_started(run)  # with its new TR

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        if result.index >= run.n_sent:
            self._send("quality", run.name, result.quality)

    def advice(self, run: Run, advice: "Advice") -> None:
        if not run.is_catching_up:
            self._send("advice", run.name, asdict(advice))

    def maps(self, run: Run, maps: "dict[str, Maps]") -> None:
        self._read_subscriptions()
        has_room = self._backlog.make_room()
        for name, each in maps.items():
            fields = {"contrast": name, **each.summary()}
            if has_room and self._is_wanted(b"map"):
                z = each.order.scatter_for_sending(each.vector("z"))
                survives = each.order.scatter_for_sending(each.decision.survives, np.uint8)
                self._backlog.hold(z, survives)
                self._send("map", run.name, fields, z=z, survives=survives)
                self._let_it_leave(b"map")
            self._send("inference", run.name, fields | each.table)

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        self._send(
            "alarm", run.name if run else None, asdict(alarm) | {"number": self._state.n_alarms}
        )

    def run_ended(self, run: Run, status: str) -> None:
        ending = {"state": status, "ending": run.ending, "n_volumes": run.pipeline.next_index}
        self._send("run", run.name, ending | run.describe())

    def idle(self) -> None:
        if time.perf_counter() - self._status_at_s >= _STATUS_EVERY_S:
            self._status_at_s = time.perf_counter()
            self._read_subscriptions()
            self._backlog.tend()
            status = self._state.status()
            self._send("status", status["run"], status | {"control": self._control_address})

    def _read_subscriptions(self) -> None:
        for _ in range(100):
            if not self._socket.poll(0):
                return
            change = self._socket.recv()
            if any(topic.startswith(change[1:]) for topic in _WATCHED_TOPICS):
                (self._prefixes.add if change[:1] == b"\1" else self._prefixes.discard)(change[1:])

    def _is_wanted(self, topic: bytes) -> bool:
        return any(map(topic.startswith, self._prefixes))

    def _let_it_leave(self, topic: bytes) -> None:
        """ZeroMQ's thread and the subscriber are often woken on this core, behind the loop."""
        if self._is_wanted(topic):
            time.sleep(_HANDOVER_S)

    def _send(self, topic: str, run: str | None, fields: dict[str, Any], **arrays: Array) -> None:
        frames = [
            {"name": name, "dtype": array.dtype.str, "shape": array.shape}
            for name, array in arrays.items()
        ]
        header = {"version": PROTOCOL_VERSION, "run": run, **fields, "frames": frames}
        parts: list[Any] = [topic.encode(), json.dumps(header).encode(), *arrays.values()]
        for part in parts[:-1]:
            self._socket.send(part, _MORE, copy=False)
        self._socket.send(parts[-1], copy=False)
