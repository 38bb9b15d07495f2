"""A study made fit for the phantom, and the phantom played through its runs."""

import contextlib
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rt.analyse.checks import likely_volumes
from rt.client import Client, EngineError
from rt.core.errors import RtfmriError
from rt.core.network.serving import listen
from rt.study.config import Settings, settings_from_dict
from rt.study.config.network import RECEIVERS, from_this_machine, host_and_port
from rt.study.config.runs import all_outlets, settings_by_entry
from rt.study.entries import listed, load_entries
from rt.study.study import ASSUMED_TR_S
from sim_scanner.phantom import Phantom
from sim_scanner.scanner import Scanner

CODE = "rehearsal"
_OF_THE_SITE = {
    "input": (
        *("series", "moco", "echo", "echo_times_s", "slice_times", "first_number", "geometry"),
        *("mosaic_slices", "mosaic_reversed", *RECEIVERS, "mrd_echo", "allow"),
    ),
    "preprocess": ("reference", "mask", "fieldmap"),
    "physio": ("file", "lsl", "start_s", "rate_hz", "columns"),
    "anatomy": ("t1", "fit"),
}
_LONGEST_UNPLANNED_S, _PATIENCE_S = 240.0, 900.0


class Rehearsal:
    """Start an engine with `settings` and the participant CODE, and then `play`.

    It takes free ports and no outlets if it `is_apart`, or if another engine has the study's.
    """

    def __init__(self, settings: Settings, speed: float, is_apart: bool) -> None:
        self.settings, self.phantoms, self.notes = _for_the_phantom(settings, is_apart)
        self._speed = speed
        self._stopping = threading.Event()
        self._scanner: Scanner | None = None

    def play(self, folder: Path, addresses: Mapping[str, str]) -> None:
        """Scan each run once the engine is ready for it, as an operator would."""
        publish, control = (from_this_machine(addresses[n]) for n in ("publish", "control"))
        turns = [e.name for e in self.settings.run for _ in range(e.repeats)] or list(self.phantoms)
        with Client(publish, control, (), self.settings.stream.keys) as engine:
            try:
                engine.request("status", role="window")
                engine.request("participant", code=CODE, new_visit=True)
                for number, name in enumerate(turns):
                    if name:
                        engine.request("next_run", name=name)
                    phantom, keys = (
                        replace(self.phantoms[name], seed=number),
                        self.settings.stream.keys,
                    )
                    physio = (
                        control if settings_by_entry(self.settings)[name].physio.socket else None
                    )
                    self._scanner = Scanner(
                        phantom, folder, speed=self._speed, physio=physio, keys=keys
                    )
                    self._wait(engine, number)
                    self._scanner.play()
                    self._wait(engine, number + 1)
            except (TimeoutError, EngineError):
                if not self._stopping.is_set():
                    raise

    def stop(self) -> None:
        """From any thread: have `play` return."""
        self._stopping.set()
        if self._scanner:
            self._scanner.stop()

    def _wait(self, engine: Client, n_runs: int) -> None:
        """Until that many runs have ended, and what the next one needs has been made."""
        deadline_s = time.perf_counter() + _PATIENCE_S
        while not self._stopping.wait(0.1):
            with contextlib.suppress(TimeoutError):
                session = engine.request("session", 0.5)
                is_over = sum(not run["is_running"] for run in session["runs"]) >= n_runs
                if is_over and session["next"]["is_ready"]:
                    return
                if any(
                    alarm["code"] == "run_refused"
                    for alarm in engine.request("alarms", 0.5)["alarms"]
                ):
                    raise RtfmriError("The engine has refused the phantom's run.")
            if time.perf_counter() > deadline_s:
                raise RtfmriError("The engine has not finished the run.")
        raise TimeoutError


def _for_the_phantom(
    settings: Settings, is_apart: bool
) -> tuple[Settings, dict[str, Phantom], list[str]]:
    """The settings, a phantom for each entry by name, and what the operator should know.

    The sham arm is left out, since a rehearsal must not show anyone's.
    """
    table = settings.model_dump(exclude_unset=True)
    tables: list[dict[str, Any]] = [table, *table.get("run", ())]
    notes = ["The sham arm is left out."] * any(each.get("sham") for each in tables)
    if any((each.get("preprocess") or {}).get("fieldmap") for each in tables):
        notes.append("The phantom has no distortion, so the field map is left out.")
    signals = (signal for each in tables for signal in each.get("feedback") or ())
    if of_t2_star := [signal for signal in signals if signal.get("kind") == "t2star"]:
        notes.append("The phantom has one echo, so its percent change stands in for T2*.")
    for signal in of_t2_star:
        signal["kind"] = "percent_change"
    for each in tables:
        each.pop("sham", None)
        if any(map((physio := each.get("physio") or {}).get, ("file", "lsl"))):
            physio["socket"] = True
        if any(map((anatomy := each.get("anatomy") or {}).get, _OF_THE_SITE["anatomy"])):
            anatomy["mni"] = anatomy.get("mni") is not False
        for section, keys in _OF_THE_SITE.items():
            each[section] = {k: v for k, v in (each.get(section) or {}).items() if k not in keys}
    if is_apart or any(_are_busy(settings)):
        notes.append("It keeps off the study's ports, so task scripts will not hear it.")
        table["stream"] = {"publish": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*"}
        for each in tables:
            each.pop("outlet", None)
    studies = listed(load_entries(settings_from_dict(table, Path()), runs_code=False))
    phantoms = {}
    for each, (name, study) in zip(tables[1:] or tables, studies.items(), strict=True):
        given = study.settings.input
        tr_s = given.tr or ASSUMED_TR_S
        n_volumes = given.volumes or likely_volumes(study, tr_s)
        if not given.volumes and (study.settings.model.is_open_ended or not study.events):
            n_volumes = min(n_volumes, given.discard + round(_LONGEST_UNPLANNED_S / tr_s))
        each["input"]["volumes"] = n_volumes
        events = study.timed(tr_s).events
        task = (
            e for e in events if e.condition in study.conditions and e.onset_s < n_volumes * tr_s
        )
        phantoms[name] = Phantom(n_volumes=n_volumes, tr_s=tr_s, task=tuple(task))
    return settings_from_dict(table, Path()), phantoms, notes


def _are_busy(settings: Settings) -> Iterator[bool]:
    servers = (o.endpoint for o in all_outlets(settings) if o.listens)
    for address in (
        *map(host_and_port, (settings.stream.publish, settings.stream.control)),
        *servers,
    ):
        try:
            listen(address).close()
        except OSError:
            yield True
