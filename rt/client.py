"""A client for stimulus programs. It needs only pyzmq, and this file works when copied alone.

    with Client() as engine:
        engine.wait_until_ready()
        volume = engine.wait_for_volume(10, timeout_s=30)
        print(volume["framewise_displacement"])

The engine publishes [topic, JSON, binary frames...] and answers JSON requests on a second socket.
ZeroMQ reconnects by itself, so a client outlives a restart of the engine. Use it from one thread.
"""

from __future__ import annotations

import base64
import json
import time
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import zmq

__all__ = ["Client", "EngineError", "Message", "unpack_array"]

DEFAULT_PUBLISH = "tcp://127.0.0.1:5570"
DEFAULT_CONTROL = "tcp://127.0.0.1:5571"
DEFAULT_TOPICS = ("run", "feedback", "volume", "alarm")


class EngineError(Exception):
    """The engine refused a request."""


class Message(NamedTuple):
    topic: str
    fields: dict[str, Any]
    frames: list[bytes]

    def array(self, position: int = 0) -> Any:
        """A binary frame as a numpy array. This alone needs numpy."""
        return _as_array(self.frames[position], self.fields["frames"][position])


def unpack_array(packed: dict[str, Any]) -> Any:
    """An image in a control reply, as a numpy array."""
    return _as_array(zlib.decompress(base64.b64decode(packed["zlib_base64"])), packed)


def _as_array(data: bytes, layout: dict[str, Any]) -> Any:
    import numpy

    return numpy.frombuffer(data, layout["dtype"]).reshape(layout["shape"])


def _milliseconds(seconds: float) -> int:
    return int(min(max(seconds, 0) * 1000, 2**31 - 1))


class Client:
    """Calls that wait raise TimeoutError when their time is up."""

    def __init__(
        self,
        publish: str = DEFAULT_PUBLISH,
        control: str = DEFAULT_CONTROL,
        topics: Iterable[str] = DEFAULT_TOPICS,
    ) -> None:
        self._context: zmq.Context[Any] = zmq.Context()
        self._subscriber = self._context.socket(zmq.SUB)
        for topic in topics:
            self._subscriber.subscribe(topic)
        self._subscriber.connect(publish)
        self._control_address = control
        self._requester: zmq.Socket[bytes] | None = None

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._context.destroy(linger=0)

    def receive(self, timeout_s: float | None = None) -> Message:
        """The next message of the subscribed topics."""
        if not self._subscriber.poll(None if timeout_s is None else _milliseconds(timeout_s)):
            raise TimeoutError(f"The engine published nothing for {timeout_s:g} s.")
        topic, header, *frames = self._subscriber.recv_multipart()
        return Message(topic.decode(), json.loads(header), frames)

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
            self._requester = self._context.socket(zmq.REQ)
            self._requester.connect(self._control_address)
        self._requester.send(json.dumps({"op": op, **fields}).encode())
        if not self._requester.poll(_milliseconds(timeout_s)):
            # A new socket forgets the request, so that it cannot reach a later engine.
            self._requester.close(linger=0)
            self._requester = None
            raise TimeoutError(f"No engine answered at {self._control_address}.")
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

    def wait_for_volume(self, index: int, timeout_s: float | None = None) -> dict[str, Any]:
        """The row of the running or next run's volume `index`. Other messages are passed over."""
        deadline_s = time.monotonic() + (float("inf") if timeout_s is None else timeout_s)
        while True:
            try:
                message = self.receive(min(deadline_s - time.monotonic(), 0.25))
                if message.topic == "volume" and message.fields["index"] == index:
                    return message.fields
                if message.topic != "volume" or message.fields["index"] < index:
                    continue
            except TimeoutError:
                pass
            # It may have been published before this client was listening.
            try:
                reply = self.request("volume", 0.25, index=index)
                if reply["found"] and reply["run_status"] == "running":
                    return {"run": reply["run"], **reply["row"]}
            except TimeoutError:
                pass
            if time.monotonic() >= deadline_s:
                raise TimeoutError(f"Volume {index} did not come within {timeout_s:g} s.")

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
