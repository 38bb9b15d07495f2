"""A client for stimulus programs. It needs only pyzmq, and this file works when copied alone.

    with Client() as engine:
        engine.wait_until_ready()
        for index in range(120):
            print(engine.wait_for_feedback(index, timeout_s=30))

The engine publishes [topic, JSON, binary frames...] and answers JSON requests on a second socket.
ZeroMQ reconnects by itself, so a client outlives a restart of the engine. Use it from one thread.
"""

from __future__ import annotations

import base64
import contextlib
import json
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import zmq

__all__ = ["Client", "EngineError", "Feedback", "Message", "unpack_array"]

DEFAULT_PUBLISH = "tcp://127.0.0.1:5570"
DEFAULT_CONTROL = "tcp://127.0.0.1:5571"
DEFAULT_TOPICS = ("run", "feedback", "volume", "alarm")
_ASK_EVERY_S = 0.25
_QUEUED_MESSAGES, _QUEUED_WITH_MAPS = 100_000, 64


class EngineError(Exception):
    """The engine refused a request."""


class Message(NamedTuple):
    topic: str
    fields: dict[str, Any]
    frames: list[bytes]

    def array(self, position: int = 0) -> Any:
        """A binary frame as a numpy array. This alone needs numpy."""
        return _as_array(self.frames[position], self.fields["frames"][position])


class Feedback(NamedTuple):
    run: str
    volume: int
    values: dict[str, float | None]


def unpack_array(packed: dict[str, Any]) -> Any:
    """An image in a control reply, as a numpy array."""
    return _as_array(zlib.decompress(base64.b64decode(packed["zlib_base64"])), packed)


def _as_array(data: bytes, layout: dict[str, Any]) -> Any:
    import numpy

    return numpy.frombuffer(data, layout["dtype"]).reshape(layout["shape"])


def _milliseconds(seconds: float) -> int:
    return int(min(max(seconds, 0) * 1000, 2**31 - 1))


def _read_keys(path: str | Path) -> list[bytes]:
    try:
        file = Path(path, "engine.key") if Path(path).is_dir() else Path(path)
        content = json.loads(file.read_bytes())
        keys = [content[name].encode() for name in ("engine", "public", "secret")]
    except (ValueError, LookupError, TypeError, AttributeError):
        keys = []
    if {len(key) for key in keys} != {40}:
        raise ValueError(f"{path} is not a key file from rtfmri keys.")
    return keys


class Client:
    """Calls that wait raise TimeoutError when their time is up.

    `keys` is this machine's file from `rtfmri keys`, for an engine that has `stream.keys` set.
    """

    def __init__(
        self,
        publish: str = DEFAULT_PUBLISH,
        control: str = DEFAULT_CONTROL,
        topics: Iterable[str] = DEFAULT_TOPICS,
        keys: str | Path | None = None,
    ) -> None:
        self._keys = _read_keys(keys) if keys else None
        self._topics = tuple(topics)
        self._addresses = (publish, control)
        self._context: zmq.Context[Any] = zmq.Context()
        self._subscriber = self._subscribe()
        self._requester: zmq.Socket[bytes] | None = None
        # What has been heard of the newest run, by topic and index.
        self._heard: dict[str, dict[int, dict[str, Any]]] = {"feedback": {}, "volume": {}}
        self._run_id: str | None = None
        self._last_given: dict[str, tuple[str, int]] = {}  # by topic: the run's ID, and the index
        self._has_asked_for_latest = False

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._context.destroy(linger=0)

    def reconnect(self) -> None:
        """Start afresh, dropping unread messages. A restart of the engine does not need this."""
        self._subscriber.close(linger=0)
        self._subscriber = self._subscribe()
        self._drop_requester()
        self._begin_run(None)
        self._has_asked_for_latest = False

    def receive(self, timeout_s: float | None = None) -> Message:
        """The next message of the subscribed topics."""
        if not self._subscriber.poll(None if timeout_s is None else _milliseconds(timeout_s)):
            raise TimeoutError(f"The engine published nothing for {timeout_s:g} s.")
        topic, header, *frames = self._subscriber.recv_multipart()
        message = Message(topic.decode(), json.loads(header), frames)
        if message.topic in self._heard:
            self._note(message.topic, message.fields)
        elif message.topic == "run" and message.fields["id"] != self._run_id:
            self._begin_run(message.fields["id"])
        return message

    def messages(self, timeout_s: float | None = None) -> Iterator[Message]:
        """Every message, up to and including the end of the run."""
        while True:
            message = self.receive(timeout_s)
            yield message
            if message.topic == "run" and message.fields["state"] != "running":
                return

    def request(self, op: str, timeout_s: float = 5.0, **fields: Any) -> dict[str, Any]:
        """Any request of the control socket. Raises EngineError if it is refused."""
        if self._requester is None:
            self._requester = self._socket(zmq.REQ)
            self._requester.connect(self._addresses[1])
        try:
            self._requester.send(json.dumps({"op": op, **fields}).encode(), zmq.NOBLOCK)
            is_answered = self._requester.poll(_milliseconds(timeout_s))
        except zmq.Again:  # the engine has turned this socket away
            is_answered = 0
        if not is_answered:
            self._drop_requester()
            hint = "It may not know this key." if self._keys else "It may need a key."
            raise TimeoutError(f"No engine answered at {self._addresses[1]}. {hint}")
        reply: dict[str, Any] = json.loads(self._requester.recv())
        if not reply["ok"]:
            raise EngineError(reply["error"])
        return reply

    def status(self) -> dict[str, Any]:
        return self.request("status")

    def wait_until_ready(self, timeout_s: float = 120.0) -> dict[str, Any]:
        """Wait until the engine can take a first volume, and return its status."""
        deadline_s = time.monotonic() + timeout_s
        while time.monotonic() < deadline_s:
            status = self.request("status", max(deadline_s - time.monotonic(), 0.1))
            if status["state"] != "starting":
                return status
            time.sleep(0.05)
        raise TimeoutError(f"The engine was still starting after {timeout_s:g} s.")

    def wait_for_feedback(
        self, index: int, timeout_s: float | None = None
    ) -> dict[str, float | None]:
        """The values for volume `index` of the running or next run, by name; None for no value.

        Like `wait_for_volume` and `latest`, it passes over other messages.
        """
        values: dict[str, float | None] = self._wait_for("feedback", index, timeout_s)["values"]
        return values

    def wait_for_volume(self, index: int, timeout_s: float | None = None) -> dict[str, Any]:
        """The row of volumes.tsv for volume `index` of the running or next run."""
        return self._wait_for("volume", index, timeout_s)

    def latest(self) -> Feedback | None:
        """The newest feedback of the run, or None. After the first call it never waits."""
        self._catch_up()
        heard = self._heard["feedback"]
        if not heard and not self._has_asked_for_latest:
            self._has_asked_for_latest = True
            if fields := self._ask("feedback", None):
                self._note("feedback", fields)
        if not heard:
            return None
        fields = heard[next(reversed(heard))]
        return Feedback(fields["run"], fields["index"], fields["values"])

    def feedback(self, index: int) -> dict[str, float | None] | None:
        """The feedback values of a volume, or None if it has not come yet."""
        values: dict[str, float | None] | None = self.request("feedback", index=index)["values"]
        return values

    def send_event(
        self,
        trial_type: str,
        onset_s: float | None = None,
        duration_s: float = 0.0,
        modulation: float = 1.0,
        modulators: dict[str, float] | None = None,
    ) -> dict[str, Any]:
        """Add a trial to the design. With no onset, the engine estimates the present moment."""
        return self.request(
            "event",
            trial_type=trial_type,
            onset=onset_s,
            duration=duration_s,
            modulation=modulation,
            modulators=modulators or {},
        )

    def _wait_for(self, topic: str, index: int, timeout_s: float | None) -> dict[str, Any]:
        deadline_s = time.monotonic() + (float("inf") if timeout_s is None else timeout_s)
        self._catch_up()
        heard = self._heard[topic]
        earlier = heard.get(index)  # heard before this call, so perhaps of a finished run
        fields = earlier if self._is_reading_on(topic, self._run_id, index) else None
        # It may also have been published while this client was not listening.
        fields = fields or self._ask(topic, index, deadline_s - time.monotonic())
        ask_at_s = time.monotonic() + _ASK_EVERY_S
        while fields is None:
            with contextlib.suppress(TimeoutError):
                self.receive(min(deadline_s, ask_at_s) - time.monotonic())
            if index in heard and heard[index] is not earlier:
                fields = heard[index]
            elif self._subscriber.poll(0):
                continue
            elif time.monotonic() >= deadline_s:
                raise TimeoutError(f"Volume {index} did not come within {timeout_s:g} s.")
            elif time.monotonic() >= ask_at_s:
                fields = self._ask(topic, index, deadline_s - time.monotonic())
                ask_at_s = time.monotonic() + _ASK_EVERY_S
        self._last_given[topic] = (fields["run_id"], index)
        return fields

    def _is_reading_on(self, topic: str, run_id: str | None, index: int) -> bool:
        """A run that has ended is still read by a caller who was following it."""
        last_run_id, last_index = self._last_given.get(topic, ("", 0))
        return run_id == last_run_id and index >= last_index

    def _ask(self, topic: str, index: int | None, timeout_s: float = 1.0) -> dict[str, Any] | None:
        try:
            reply = self.request(topic, min(max(timeout_s, 0.02), _ASK_EVERY_S), index=index)
        except TimeoutError:
            return None
        is_followed = self._is_reading_on(topic, reply["run_id"], reply["index"])
        if not reply["found"] or not (reply["run_status"] == "running" or is_followed):
            return None
        fields = {key: reply[key] for key in ("run", "run_id", "index")}
        return fields | (reply["row"] if topic == "volume" else {"values": reply["values"]})

    def _catch_up(self) -> None:
        while self._subscriber.poll(0):
            self.receive()

    def _note(self, topic: str, fields: dict[str, Any]) -> None:
        if fields["run_id"] != self._run_id:
            self._begin_run(fields["run_id"])
        self._heard[topic][fields["index"]] = fields

    def _begin_run(self, run_id: str | None) -> None:
        self._run_id = run_id
        for heard in self._heard.values():
            heard.clear()

    def _subscribe(self) -> zmq.Socket[bytes]:
        socket = self._socket(zmq.SUB)
        has_maps = any("map".startswith(topic) for topic in self._topics)
        socket.rcvhwm = _QUEUED_WITH_MAPS if has_maps else _QUEUED_MESSAGES
        for topic in self._topics:
            socket.subscribe(topic)
        socket.connect(self._addresses[0])
        return socket

    def _socket(self, kind: int) -> zmq.Socket[bytes]:
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        # This notices a pulled cable. ZeroMQ's heartbeat can abort a program that reads slowly.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 2, 1
        if self._keys:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._keys
        return socket

    def _drop_requester(self) -> None:
        """A new socket forgets the request, so that it cannot reach a later engine."""
        if self._requester is not None:
            self._requester.close(linger=0)
            self._requester = None
