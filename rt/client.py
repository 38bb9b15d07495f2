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
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import zmq

__all__ = ["Client", "EngineError", "Feedback", "Message", "unpack_array"]

DEFAULT_PUBLISH = "tcp://127.0.0.1:5570"
DEFAULT_CONTROL = "tcp://127.0.0.1:5571"
DEFAULT_TOPICS = ("run", "feedback", "trial", "volume", "alarm")
_ASK_EVERY_S = 0.25
# How long the end of a run is still served: to a client that was there, and to one made after it.
_LAST_CALL_S, _NEWCOMERS_LAST_CALL_S = 15.0, 5.0
_LAST_VOLUMES = 10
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


class _Given(NamedTuple):
    run_id: str
    number: int
    at_s: float


class _Topic(NamedTuple):
    """A topic whose messages are numbered, and can be asked for by their number."""

    noun: str  # what is numbered
    number: str  # the field that has it in a message,
    asked_as: str  # and in a request
    total: str  # the field of a reply that says how many there are
    own_fields: tuple[str, ...]  # what a reply has of the message


_NUMBERED = {
    "feedback": _Topic("volume", "index", "index", "n_volumes", ("values",)),
    "volume": _Topic("volume", "index", "index", "n_volumes", ("row",)),
    "trial": _Topic(
        "trial", "trial", "number", "n_trials", ("trial", "onset", "trial_type", "values")
    ),
}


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


def _is_flowing(reply: dict[str, Any]) -> bool:
    return bool(reply.get("is_flowing", reply["run_status"] == "running"))


def _is_near_the_end(index: int, count: int) -> bool:
    return index >= count - max(min(count // 2, _LAST_VOLUMES), 1)


def _fields_of(topic: str, reply: dict[str, Any]) -> dict[str, Any]:
    """A reply's fields as the message had them, in which a row is not nested."""
    fields = {key: reply[key] for key in ("run", "run_id", "index", *_NUMBERED[topic].own_fields)}
    fields.update(fields.pop("row", {}))
    return fields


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
        # What has been heard of the newest run, by topic and index, or a trial's number.
        self._heard: dict[str, dict[int, dict[str, Any]]] = {topic: {} for topic in _NUMBERED}
        self._run_id: str | None = None
        self._last_given: dict[str, _Given] = {}  # by topic
        self._expected: dict[str, int | None] = {}  # by run: its planned length
        self._ended_at: dict[str, int] = {}  # and the length at which it stopped
        self._name = uuid.uuid4().hex  # by which the engine knows this script's events
        self._made_at_s = self._drained_at_s = time.perf_counter()
        self._latest_until_s: float | None = 0.0  # None once `latest` knows that there is none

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
        self._last_given.clear()
        self._latest_until_s = 0.0

    def receive(self, timeout_s: float | None = None) -> Message:
        """The next message of the subscribed topics."""
        if not self._subscriber.poll(None if timeout_s is None else _milliseconds(timeout_s)):
            self._drained_at_s = time.perf_counter()
            raise TimeoutError(f"The engine published nothing for {timeout_s:g} s.")
        topic, header, *frames = self._subscriber.recv_multipart()
        message = Message(topic.decode(), json.loads(header), frames)
        if message.topic in self._heard:
            self._note(message.topic, message.fields)
            if message.topic == "feedback":  # it came no earlier than the queue was last empty
                self._latest_until_s = self._drained_at_s + _LAST_CALL_S
        elif message.topic == "run":
            self._note_run(message.fields)
        if not self._subscriber.poll(0):
            self._drained_at_s = time.perf_counter()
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
            self._requester.routing_id = f"{self._name}/{uuid.uuid4().hex[:8]}".encode()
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
        deadline_s = time.perf_counter() + timeout_s
        while time.perf_counter() < deadline_s:
            status = self.request("status", max(deadline_s - time.perf_counter(), 0.1))
            if status["state"] != "starting":
                return status
            time.sleep(0.05)
        raise TimeoutError(f"The engine was still starting after {timeout_s:g} s.")

    def wait_for_feedback(
        self, index: int, timeout_s: float | None = None
    ) -> dict[str, float | None]:
        """The values for volume `index` of the running or next run, by name; None for no value.

        Like `wait_for_volume` and `latest`, it passes over other messages. A script that is
        reading on in an aborted run gets TimeoutError, and never the next run's values.
        """
        values: dict[str, float | None] = self._wait_for("feedback", index, timeout_s)["values"]
        return values

    def wait_for_volume(self, index: int, timeout_s: float | None = None) -> dict[str, Any]:
        """The row of volumes.tsv for volume `index` of the running or next run."""
        return self._wait_for("volume", index, timeout_s)

    def wait_for_trial(
        self, number: int, timeout_s: float | None = None
    ) -> dict[str, float | None]:
        """The values for a trial of the running or next run, by name; None for no value.

        Trials are numbered from 0 as they begin. It needs a signal with delivery = "trial".
        """
        values: dict[str, float | None] = self._wait_for("trial", number, timeout_s)["values"]
        return values

    def latest(self) -> Feedback | None:
        """The newest feedback of the run, or None; also None from 15 s after the run's last.

        It waits, for a quarter of a second at most, only on its first call and once after a run.
        """
        self._catch_up()
        heard = self._heard["feedback"]
        if self._latest_until_s is not None and time.perf_counter() > self._latest_until_s:
            self._latest_until_s, reply = None, self._ask("feedback", None)
            if reply and reply["found"]:
                is_known = heard and reply["run_id"] == self._run_id
                left_s = _LAST_CALL_S - reply.get("age_s", 0)
                if _is_flowing(reply) or (is_known and left_s > 0):
                    self._note("feedback", _fields_of("feedback", reply))
                    self._latest_until_s = time.perf_counter() + max(left_s, 1.0)
        if not heard or self._latest_until_s is None:
            return None
        fields = heard[next(reversed(heard))]
        return Feedback(fields["run"], fields["index"], fields["values"])

    def feedback(self, index: int) -> dict[str, float | None] | None:
        """The feedback values of a volume, or None if it has not come yet."""
        values: dict[str, float | None] | None = self.request("feedback", index=index)["values"]
        return values

    def feedback_sd(self, index: int) -> dict[str, float | None] | None:
        """The uncertainty of each of a volume's values, or None if it has not come yet."""
        sd: dict[str, float | None] | None = self.request("feedback", index=index).get("sd")
        return sd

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

    def send_physio(
        self,
        rate_hz: float,
        cardiac: Iterable[float] = (),
        respiratory: Iterable[float] = (),
        start_s: float | None = None,
    ) -> None:
        """Add the latest samples. With no start on the run's clock, the last is of this moment."""
        given = {"cardiac": cardiac, "respiratory": respiratory}
        values = {
            name: [float(v) if v == v else None for v in each] for name, each in given.items()
        }
        self.request("physio", 5.0, rate_hz=rate_hz, start=start_s, **values)

    def _wait_for(self, topic: str, index: int, timeout_s: float | None) -> dict[str, Any]:
        deadline_s = time.perf_counter() + (float("inf") if timeout_s is None else timeout_s)
        self._catch_up()
        heard = self._heard[topic]
        earlier = heard.get(index)  # heard before this call, so perhaps of a finished run
        fields = earlier if self._is_reading_on(topic, self._run_id, index) else None
        # It may also have been published while this client was not listening.
        fields = fields or self._fetch(topic, index, deadline_s)
        ask_at_s = time.perf_counter() + _ASK_EVERY_S
        while fields is None:
            self._check_not_left_behind(topic, self._run_id, index)
            with contextlib.suppress(TimeoutError):
                self.receive(min(deadline_s, ask_at_s) - time.perf_counter())
            if index in heard and heard[index] is not earlier:
                fields = heard[index]
            elif self._subscriber.poll(0):
                continue
            elif time.perf_counter() >= deadline_s:
                noun = _NUMBERED[topic].noun.title()
                raise TimeoutError(f"{noun} {index} did not come within {timeout_s:g} s.")
            elif time.perf_counter() >= ask_at_s:
                fields = self._fetch(topic, index, deadline_s)
                ask_at_s = time.perf_counter() + _ASK_EVERY_S
        self._check_not_left_behind(topic, fields["run_id"], index)
        self._last_given[topic] = _Given(fields["run_id"], index, time.perf_counter())
        return fields

    def _is_reading_on(self, topic: str, run_id: str | None, index: int) -> bool:
        """A run that has ended is still read by a caller who was following it."""
        last = self._last_given.get(topic)
        return last is not None and run_id == last.run_id and index > last.number

    def _check_not_left_behind(self, topic: str, run_id: str | None, index: int) -> None:
        """A caller who asks for more of an aborted run has not noticed that another has begun."""
        last = self._last_given.get(topic)
        # One volume alone may have been a stray file, in whose place the run has begun.
        if last is None or run_id in (None, last.run_id) or not 0 < last.number < index:
            return
        known = list(self._expected)  # in the order met
        if known.index(run_id or "") < known.index(last.run_id):
            return  # the stream has yet to tell of the caller's run
        is_next, expected = index == last.number + 1, self._expected.get(last.run_id)
        noun = _NUMBERED[topic].noun  # a run's length is known only in volumes
        is_beyond = noun != "volume" or index >= self._ended_at.get(last.run_id, 0)
        if (index < expected and (is_next or is_beyond)) if expected else is_next:
            raise TimeoutError(f"The run ended before {noun} {index}, and another has begun.")

    def _fetch(self, topic: str, index: int, deadline_s: float) -> dict[str, Any] | None:
        """What the engine has of that volume, if it is for this caller."""
        reply = self._ask(topic, index, deadline_s - time.perf_counter())
        if reply is None:
            return self._left_by_the_engine(topic, index)
        if not reply["found"]:
            return None
        last = self._last_given.get(topic)
        is_unread = last is None or last.run_id != reply["run_id"]
        age_s = reply.get("age_s", float("inf"))
        was_there = time.perf_counter() - self._made_at_s > age_s
        is_last_call = age_s < (_LAST_CALL_S if was_there else _NEWCOMERS_LAST_CALL_S)
        count = reply[_NUMBERED[topic].total]
        is_for_caller = (
            _is_flowing(reply)
            or self._is_reading_on(topic, reply["run_id"], index)
            or (is_unread and is_last_call and _is_near_the_end(index, count))
        )
        return _fields_of(topic, reply) if is_for_caller else None

    def _left_by_the_engine(self, topic: str, index: int) -> dict[str, Any] | None:
        """With --once, the engine exits after its run, and only what was heard is left."""
        heard, last = self._heard[topic], self._last_given.get(topic)
        if index not in heard or (n_volumes := self._ended_at.get(self._run_id or "")) is None:
            return None
        count = n_volumes if _NUMBERED[topic].noun == "volume" else max(heard) + 1
        is_last = _is_near_the_end(index, count)
        if last is None or last.run_id != self._run_id:
            return heard[index] if is_last else None
        is_again = index == last.number and time.perf_counter() - last.at_s < _LAST_CALL_S
        return heard[index] if is_again and not is_last else None

    def _ask(self, topic: str, index: int | None, timeout_s: float = 1.0) -> dict[str, Any] | None:
        which = {_NUMBERED[topic].asked_as: index}
        try:
            reply = self.request(topic, min(max(timeout_s, 0.02), _ASK_EVERY_S), **which)
        except TimeoutError:
            return None
        if reply["run_id"]:
            self._expected[reply["run_id"]] = reply.get("expected_volumes")
        return reply

    def _catch_up(self) -> None:
        while self._subscriber.poll(0):
            self.receive()
        self._drained_at_s = time.perf_counter()

    def _note_run(self, fields: dict[str, Any]) -> None:
        if fields["id"] != self._run_id:
            self._begin_run(fields["id"])
        self._expected[fields["id"]] = fields["expected_volumes"]
        self._ended_at.pop(fields["id"], None)
        if fields["state"] != "running":
            self._ended_at[fields["id"]] = fields["n_volumes"]
        if fields.get("ending") in ("lone", "crash"):  # no script has a claim to it
            self._begin_run(None)

    def _note(self, topic: str, fields: dict[str, Any]) -> None:
        if fields["run_id"] != self._run_id:
            self._begin_run(fields["run_id"])
        self._expected.setdefault(fields["run_id"], None)
        self._heard[topic][fields[_NUMBERED[topic].number]] = fields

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
