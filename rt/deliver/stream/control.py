"""Answers requests on a thread of its own. A ROUTER socket lets no client block another."""

import json
import math
import threading
from typing import Any

import zmq
from pydantic import ValidationError

from rt.core.compute.throttle import Throttle
from rt.core.errors import SettingsError, describe
from rt.core.limits import MAX_REQUEST_BYTES
from rt.deliver.record.journal import Probe
from rt.deliver.stream import PROTOCOL_VERSION
from rt.deliver.stream.callers import Callers
from rt.deliver.stream.commands import Commands
from rt.deliver.stream.replies import Replies
from rt.deliver.stream.requests import (
    REQUEST,
    AnyRequest,
    ByIndex,
    Command,
    History,
    ImageOf,
    MapOf,
    NewRegion,
    NewSamples,
    NextRun,
    OfTheSession,
    Participant,
    Plain,
    SessionOf,
    Timecourse,
    TrialOf,
)
from rt.deliver.stream.state import LiveState, RequestError
from rt.study.design.events import Event


class ControlServer:
    def __init__(self, socket: "zmq.Socket[bytes]", state: LiveState) -> None:
        self.commands: Commands | None = None  # until the engine has started
        self._socket = socket
        self._state = state
        self._replies = Replies(state)
        self._callers = Callers(socket)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="control", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._callers.close()

    def _serve(self) -> None:
        throttle = Throttle()
        while not self._stopping.is_set():
            if self._socket.poll(100):
                with throttle.serving():
                    self._respond(self._socket.recv_multipart(copy=False))
            else:
                self._callers.tend()

    def _respond(self, received: list[zmq.Frame]) -> None:
        frames = [frame.bytes for frame in received]
        envelope = frames[: frames.index(b"") + 1] if b"" in frames[:-1] else frames[:1]
        # rt.client keeps the part before the slash when it opens a new socket.
        script = (frames[0].partition(b"/")[0] if frames[0][:1] != b"\0" else frames[0]).hex()
        self._callers.heard(script, received[-1])
        self._socket.send_multipart([*envelope, self._reply(script, frames[len(envelope) :])])

    def _reply(self, script: str, frames: list[bytes]) -> bytes:
        try:
            if len(frames) != 1 or len(frames[0]) > MAX_REQUEST_BYTES:
                raise RequestError(f"A request is one frame of at most {MAX_REQUEST_BYTES} bytes.")
            reply = {"ok": True} | self._answer(script, REQUEST.validate_json(frames[0]))
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(map(str, problem["loc"][1:])) or "request"
            reply = {"ok": False, "error": f"{place}: {problem['msg']}"[:500]}
        except (RequestError, SettingsError, ValueError) as error:
            reply = {"ok": False, "error": describe(error)}
        except Exception as error:  # noqa: BLE001 - one request must not silence the socket
            reply = {"ok": False, "error": f"{type(error).__name__}: {describe(error)}"}
        return json.dumps(reply | {"version": PROTOCOL_VERSION}).encode()

    def _answer(self, script: str, request: AnyRequest) -> dict[str, Any]:
        if isinstance(request, NewSamples):  # a recorder is no task script
            self._require_commands().add_physio(request.channels, request.rate_hz, request.start)
            return {}
        met_at_s = self.commands.meet(script) if self.commands else -math.inf
        if isinstance(request, TrialOf):
            return self._replies.trial(request.number, met_at_s)
        if request.op != "feedback":
            self._state.wait_for_volume_in_hand()
        if isinstance(request, ByIndex):
            if request.op == "feedback":
                return self._replies.feedback_at(request.index, met_at_s)
            return self._replies.row_at(request.index)
        if isinstance(request, MapOf):
            give = self._replies.map if request.op == "map" else self._replies.view
            return give(request.contrast, request.kind)
        if isinstance(request, History):
            return self._replies.history(request.since)
        if isinstance(request, ImageOf):
            return self._replies.image(request.name)
        if isinstance(request, Timecourse):
            return self._replies.timecourse(Probe(request.voxel, request.radius_mm, request.region))
        if isinstance(request, Plain):
            self._callers.name(script, request.role)
            answer: dict[str, Any] = getattr(self._replies, request.op)()
            return answer
        commands = self._require_commands()
        if isinstance(request, Command):
            getattr(commands, request.op)()
            return {}
        if isinstance(request, OfTheSession):
            return self._of_the_session(commands, request)
        name, weights = request.trial_type.strip(), (request.modulation, request.modulators)
        event = Event(request.onset or 0.0, request.duration, name, *weights)
        event = commands.add_event(script, event, request.onset is None)
        return {"onset": event.onset_s, "known_from": event.known_from}

    def _require_commands(self) -> Commands:
        if self.commands is None:
            raise RequestError("The engine is still starting.")
        return self.commands

    def _of_the_session(self, commands: Commands, request: OfTheSession) -> dict[str, Any]:
        if (desk := commands.desk) is None:
            raise RequestError("A replay has no session to steer.")
        if isinstance(request, Participant):
            desk.participant(request.code, request.new_visit, request.rename)
        elif isinstance(request, NextRun):
            desk.next_run(request.name, request.instead_of)
        elif isinstance(request, NewRegion):
            desk.region(request.wish)
        facts, drawn = desk.shown
        if isinstance(request, SessionOf):
            facts = facts | commands.site() | {"connected": self._callers.counts()}
            return facts | ({"drawn": drawn} if request.drawn else {})
        return {"participant": facts["participant"], "next_run": facts["next"]["name"]}
