"""Follows a live engine.

The stream only says when there is something new; the data are asked for. So a late, slow or frozen
window needs no special care, and makes the engine hold nothing for it.
"""

import contextlib
import queue
import time
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dashboard.connection import Connection
from dashboard.feeds.base import Feed, distorted_underlay, tsnr_underlay
from dashboard.feeds.data import History, MapView, RunData, SessionData, Wish
from rt.client import EngineError, unpack_array
from rt.core.arrays import Array
from rt.deliver.display.colours import as_grey
from rt.deliver.display.underlays import Underlay, anatomical_underlay

_SILENCE_S = 4.0
_SESSION_EVERY_S = 0.4
_TSNR_EVERY = 5  # volumes
_Order = tuple[str, dict[str, Any], Future[dict[str, Any]]]


class _RunChanged(Exception):
    pass


class LiveFeed(Feed):
    def __init__(self, address: str, keys: Path | None = None) -> None:
        super().__init__(address, RunData())
        self._connection = Connection(address, ("run", "volume", "inference", "alarm"), keys)
        self._heard_at_s = time.perf_counter()
        self._status: dict[str, Any] = {}
        self._orders: queue.SimpleQueue[_Order] = queue.SimpleQueue()
        self._session_at_s = 0.0
        self.keys = keys
        self._thread.start()

    def send(self, op: str, **fields: Any) -> Future[dict[str, Any]]:
        self._orders.put((op, fields, outcome := Future[dict[str, Any]]()))
        return outcome

    def _release(self) -> None:
        self._connection.close()

    def _work(self) -> None:
        has_news = False
        with contextlib.suppress(TimeoutError):
            while True:
                self._connection.receive(0 if has_news else 0.03)
                has_news, self._heard_at_s = True, time.perf_counter()
        is_silent = time.perf_counter() - self._heard_at_s > _SILENCE_S
        while not self._orders.empty():
            self._carry_out(*self._orders.get(), is_silent)
            has_news = True
        if is_silent:
            if self.data.state not in ("connecting", "disconnected"):
                self.data = replace(self.data, state="disconnected")
        elif self._connection.control and (has_news or self.data.granted != self.wish):
            with contextlib.suppress(TimeoutError, _RunChanged):
                self._fetch(self.wish)

    def _carry_out(
        self, op: str, fields: dict[str, Any], outcome: Future[dict[str, Any]], is_silent: bool
    ) -> None:
        try:
            if is_silent or not self._connection.control:
                raise TimeoutError("The engine is not answering.")
            outcome.set_result(self._connection.control.request(op, 4.0, **fields))
        except (TimeoutError, EngineError) as error:
            outcome.set_exception(error)
        self._session_at_s = 0.0

    def _fetch_session(self, is_news: bool) -> None:
        if not is_news and time.perf_counter() - self._session_at_s < _SESSION_EVERY_S:
            return
        self._session_at_s, known = time.perf_counter(), self.session
        try:
            facts = self._ask("session")
            is_same_engine = self.data.state != "disconnected"  # another counts revisions anew
            if known and is_same_engine and facts["revision"] == known.facts["revision"]:
                if facts != known.facts:
                    self.session = replace(known, facts=facts)
                return
            facts = self._ask("session", drawn=True)
        except EngineError:  # a replay, or an engine of an earlier release
            self.session = None
            return
        regions = (drawn := facts.pop("drawn"))["regions"].items()
        outlines = {name: (each["run"], unpack_array(each["voxels"]) > 0) for name, each in regions}
        self.session = SessionData(facts, drawn, outlines)

    def _fetch(self, wish: Wish) -> None:
        before, status = self._status, self._ask("status", role="window")
        self._fetch_session(any(status[key] != before.get(key) for key in ("state", "n_alarms")))
        facts = self.session.facts if self.session else {}
        # The last person's run must not stand under the next one's code.
        is_former = status["state"] != "running" and status["run_id"] == facts.get("former_run", "")
        if is_former:
            status |= dict.fromkeys(("run", "run_id", "run_status", "advice"))
        self._status, state = status, status["run_status"] or "waiting"
        if status["run_id"] != before.get("run_id", ""):
            self._fetched.clear()
            self.data = RunData(state, status["run"] or "")
        elif status.get("n_revised") != before.get("n_revised"):
            self.data = replace(self.data, history=History(), view=None)
        if (state, status["advice"]) != (self.data.state, self.data.advice):
            self.data = replace(self.data, state=state, advice=status["advice"])
        self._update("alarms", (status["n_alarms"], state), lambda: self._alarms(status))
        if status["run_id"]:
            self._update(
                "description",
                (
                    status["n_live_events"],
                    status["revision"],
                    status["run"],
                    facts.get("participant"),
                ),
                self._description,
            )
            if self.data.name != status["run"]:
                self.data = replace(self.data, name=status["run"])
            self._update("regions", status["revision"], self._regions)
            self._update("patterns", status["revision"], lambda: self._arrays("patterns"))
            for name in ("mask", "reference"):
                self._update(name, status["revision"], lambda n=name: self._image(n))  # type: ignore[misc]
            while len(self.data.history.rows) < status["n_volumes"]:
                self.data = replace(
                    self.data, history=self.data.history.followed_by(self._history())
                )
            self._fetch_wished(wish, status)
        self._grant(wish)

    def _fetch_wished(self, wish: Wish, status: dict[str, Any]) -> None:
        n_volumes, has_map = status["n_volumes"], wish.contrast in status["estimable"]
        of_map = (
            wish.contrast,
            wish.kind,
            has_map,
            status["map_index"],
            status["revision"],
            status["run_status"],
        )
        self._update("view", of_map, lambda: self._view(wish) if has_map else None)
        age = {"latest": n_volumes, "tsnr": n_volumes // _TSNR_EVERY}.get(wish.underlay)
        self._update(
            "underlay", (wish.underlay, age, status["revision"]), lambda: self._underlay(wish)
        )
        if self.data.description.get("has_physio"):
            self._update("traces", n_volumes, lambda: self._arrays("traces"))
        self._update(
            "timecourse",
            (wish.probe, n_volumes, status["revision"]),
            lambda: self._timecourse(wish),
        )

    def _ask(self, op: str, **fields: Any) -> dict[str, Any]:
        assert self._connection.control
        reply = self._connection.control.request(op, 3.0, **fields)
        if op != "status" and "run_id" in reply and reply["run_id"] != self._status["run_id"]:
            raise _RunChanged
        return reply

    def _description(self) -> dict[str, Any]:
        description: dict[str, Any] = self._ask("description")["description"]
        if description["id"] != self._status["run_id"]:
            raise _RunChanged
        return description

    def _alarms(self, status: dict[str, Any]) -> list[dict[str, Any]]:
        reply = self._ask("alarms")
        alarms: list[dict[str, Any]] = reply["alarms"]
        n_own = len(alarms) if status["run_id"] else reply.get("n_since_run", len(alarms))
        return alarms[max(len(alarms) - n_own, 0) :]

    def _regions(self) -> dict[str, Array]:
        return {name: voxels > 0 for name, voxels in self._arrays("regions").items()}

    def _arrays(self, op: str) -> dict[str, Array]:
        with contextlib.suppress(EngineError):  # an engine of an earlier release
            return {name: unpack_array(each) for name, each in self._ask(op)[op].items()}
        return {}

    def _image(self, name: str) -> Array | None:
        packed = self._ask("image", name=name)["voxels"]
        voxels = packed and unpack_array(packed)
        return voxels > 0 if packed and name == "mask" else voxels

    def _history(self) -> History:
        reply = self._ask("history", since=len(self.data.history.rows))
        rows = [
            row | quality for row, quality in zip(reply["volumes"], reply["quality"], strict=True)
        ]
        design, carpet = (unpack_array(reply[name]) for name in ("design", "carpet"))
        later = (reply.get(name, []) for name in ("region_means", "feedback_quality"))
        return History(rows, reply["feedback"], reply["design_names"], design, carpet, *later)

    def _view(self, wish: Wish) -> MapView | None:
        try:
            reply = self._ask("view", contrast=wish.contrast, kind=wish.kind)
        except EngineError:  # it has ceased to be estimable, as it can in a sliding window
            return None
        mask, vectors = self.data.mask, reply.pop("vectors")
        if mask is None or vectors["z"]["shape"] != [np.count_nonzero(mask)]:
            raise _RunChanged  # it has found a better reference meanwhile

        def spread(packed: dict[str, Any]) -> Array:
            image = np.zeros(mask.shape, packed["dtype"])
            image[mask] = unpack_array(packed)
            return image

        images, kind = {name: spread(packed) for name, packed in vectors.items()}, reply["kind"]
        survives = spread(reply.pop("survives")) > 0
        return MapView(wish.contrast, kind, images["z"], images[kind], survives, reply)

    def _underlay(self, wish: Wish) -> Underlay | None:
        if wish.underlay == "latest" and (grey := self._image("latest")) is not None:
            return Underlay(grey, "latest volume, as received")
        tsnr = tsnr_underlay(self._image("tsnr")) if wish.underlay == "tsnr" else None
        if self.data.reference is None:
            return None
        if wish.underlay == "distorted" and (image := self._image("distorted")) is not None:
            return distorted_underlay(image, self.data.reference)
        grey = as_grey(self.data.reference)
        return tsnr or anatomical_underlay(wish.underlay, grey, self._image) or Underlay(grey, "")

    def _timecourse(self, wish: Wish) -> dict[str, Any] | None:
        with contextlib.suppress(EngineError):  # a wish that is left over from another run
            return self._ask("timecourse", **vars(wish.probe)) if wish.probe else None
        return None
