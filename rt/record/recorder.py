"""Writes each run's folder as the run goes on."""

import json
import platform
from collections.abc import Callable
from datetime import datetime
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

from rt.alarm import Alarm
from rt.design.events import Event
from rt.images import REFERENCE_FILE
from rt.record import FORMAT_VERSION
from rt.record.files import GrowingImage, GrowingTable, replace_file, sync_folder, write_image
from rt.record.folders import map_stems, run_lock
from rt.record.inputs import event_columns, event_row, portable_settings
from rt.record.writer import BackgroundWriter
from rt.result import VOLUME_COLUMNS, Result, Row
from rt.sinks import Run, Sink
from rt.volume import Volume

ALARM_COLUMNS = ("time", "index", "level", "code", "message")
_PACKAGES = ("rtfmri", "numpy", "scipy", "numba", "nibabel", "pydicom")
_MOST_EARLY_ALARMS = 1000
_MOST_STRAYS = 1000


class Recorder(Sink):
    """Alarms raised between runs go into the next run's folder."""

    def __init__(self, on_alarm: Callable[[Alarm], None], is_patient: bool) -> None:
        self._on_alarm = on_alarm
        self._is_patient = is_patient
        self._early_alarms: list[dict[str, object]] = []
        self._recordings: dict[str, _Recording] = {}
        self._writers: dict[str, BackgroundWriter] = {}
        _versions()

    def failure(self) -> str | None:
        """Which run could not be saved whole, and why."""
        failed = (
            f"{name} is not saved whole: {w.failure}."
            for name, w in self._writers.items()
            if w.has_given_up
        )
        return next(failed, None)

    def join(self) -> None:
        for writer in self._writers.values():
            writer.join()

    def run_started(self, run: Run) -> None:
        writer = self._writers[run.name] = BackgroundWriter(self._on_alarm, self._is_patient)
        self._recordings[run.name] = recording = _Recording(run, writer)
        if not run.is_catching_up:
            recording.start()

    def volume(self, run: Run, volume: Volume | None, result: Result, row: Row) -> None:
        if not run.is_catching_up:
            self._opened(run).add_volume(volume, result, row)

    def event(self, run: Run, event: Event) -> None:
        if not run.is_catching_up:
            self._opened(run).add_events()

    def stray(self, run: Run, volume: Volume) -> None:
        self._opened(run).add_stray(volume)

    def alarm(self, run: Run | None, alarm: Alarm) -> None:
        time = datetime.now().astimezone().isoformat(timespec="seconds")
        values = (time, alarm.index, alarm.level, alarm.code, alarm.message)
        self._early_alarms.append(dict(zip(ALARM_COLUMNS, values, strict=True)))
        del self._early_alarms[:-_MOST_EARLY_ALARMS]
        if run and not run.is_catching_up:
            self._opened(run)

    def run_ended(self, run: Run, status: str) -> None:
        self._opened(run).finish(status)
        del self._recordings[run.name]

    def _opened(self, run: Run) -> "_Recording":
        recording = self._recordings[run.name]
        while self._early_alarms:
            recording.add_alarm(self._early_alarms.pop(0))
        return recording

    def caught_up(self, run: Run) -> None:
        self._recordings[run.name].go_on()


class _Recording:
    """A volume counts as saved once its row is in volumes.tsv, so that row is written last."""

    def __init__(self, run: Run, writer: BackgroundWriter) -> None:
        self._run = run
        self._submit = writer.submit
        self._close = writer.close
        folder, study, first = run.folder, run.pipeline.study, run.first
        self._settings, self._save_inputs = portable_settings(study, folder)
        self._lock = run_lock(folder)
        self._volumes = GrowingTable(folder / "volumes.tsv", VOLUME_COLUMNS)
        self._design = GrowingTable(folder / "design.tsv", ())
        signals = ("index", *study.settings.feedback_columns)
        self._feedback = GrowingTable(folder / "feedback.tsv", signals)
        self._measured = (
            GrowingTable(folder / "feedback_measured.tsv", signals) if study.sham else None
        )
        self._alarms = GrowingTable(folder / "alarms.tsv", ALARM_COLUMNS)
        self._event_columns = event_columns(study)
        self._events = GrowingTable(folder / "events.tsv", self._event_columns)
        layout = (first.shape, first.affine, run.describe()["tr"], first.series.is_oriented)
        self._bold = GrowingImage(folder / "bold.nii.gz", *layout)
        self._preproc = None
        if study.settings.output.save_preprocessed:
            self._preproc = GrowingImage(folder / "preproc.nii.gz", *layout)
        self._n_volumes = self._n_events = 0
        self._has_mask = self._has_design = False

    def start(self) -> None:
        self._submit(
            partial(self._run.folder.mkdir, parents=True, exist_ok=True),
            self._lock.acquire,
            self._save_inputs,
            self._volumes.start,
            *(table.start for table in (self._feedback, self._measured) if table),
            self._alarms.start,
            self._rewrite_events(),
            self._describe("running"),
        )

    def go_on(self) -> None:
        """Cut every file back to the volumes that were saved whole, and continue from there."""
        self._n_volumes = self._run.pipeline.next_index
        self._has_design = self._n_volumes > 0
        growing = (self._bold, self._preproc, self._volumes, self._feedback, self._measured)
        self._submit(
            self._lock.acquire,
            *(partial(file.keep, self._n_volumes) for file in growing if file),
            *[partial(self._design.keep, self._n_volumes)] * self._has_design,
            self._alarms.keep,
            self._rewrite_events(),
            self._describe("running"),
        )

    def add_volume(self, volume: Volume | None, result: Result, row: Row) -> None:
        self._n_volumes = result.index + 1
        voxels = volume.voxels if volume and result.status != "missing" else None
        self.add_events()
        self._save_mask()
        if not self._has_design:
            self._has_design = True
            self._design = GrowingTable(self._design.path, list(result.design))
            self._submit(self._design.start)
        preproc, measured, index = self._preproc, self._measured, {"index": result.index}
        self._submit(
            partial(self._bold.append, voxels),
            *([lambda: preproc.append(result.preprocessed)] if preproc else []),
            partial(self._design.append, dict(result.design)),
            partial(self._feedback.append, {**index, **result.feedback}),
            *([partial(measured.append, {**index, **result.measured})] if measured else []),
            partial(self._volumes.append, dict(row)),
            self._describe("running"),
            n_bytes=2 * self._run.first.voxels.nbytes,
        )

    def add_events(self) -> None:
        events = self._all_events()
        for event in events[self._n_events :]:
            row = zip(self._event_columns, event_row(event, self._event_columns), strict=True)
            self._submit(partial(self._events.append, dict(row)))
        self._n_events = len(events)

    def add_alarm(self, row: dict[str, object]) -> None:
        self._submit(partial(self._alarms.append, row))

    def add_stray(self, volume: Volume) -> None:
        def save() -> None:
            folder = self._run.folder / "strays"
            if (count := len(list(folder.glob("*.nii.gz")))) < _MOST_STRAYS:
                path = folder / f"{count + 1:04d}_index-{volume.index}.nii.gz"
                write_image(path, volume.voxels, volume.affine, volume.series.is_oriented)

        self._submit(save, n_bytes=volume.voxels.nbytes)

    def finish(self, status: str) -> None:
        run = self._run
        self._save_mask()
        stems = map_stems(run.describe()["contrasts"])
        summary = {}
        for name, maps in ({} if run.has_failed else run.pipeline.maps()).items():
            files = {kind: f"maps/{stems[name]}_{kind}.nii.gz" for kind in maps}
            summary[name] = maps.summary() | {"files": files}
            for kind, file in files.items():
                self._submit(lambda f=file, m=maps, k=kind: self._save_image(f, m[k]))  # type: ignore[misc]
        if run.pipeline.study.settings.model.noise == "ar1" and summary:
            self._submit(partial(self._save_image, "ar1.nii.gz", run.pipeline.rho))
        self._submit(
            self._rewrite_events(until_s=self._n_volumes * run.describe()["tr"]),
            partial(sync_folder, run.folder),
            self._describe(status, summary),
            self._lock.release,
            partial(Path(self._lock.lock_file).unlink, missing_ok=True),
        )
        self._close()

    def _save_image(self, name: str, voxels: Any) -> None:
        first = self._run.first
        write_image(self._run.folder / name, voxels, first.affine, first.series.is_oriented)

    def _save_mask(self) -> None:
        pipeline = self._run.pipeline
        if self._has_mask or pipeline.mask is None:
            return
        self._has_mask = True
        images = {"mask.nii.gz": pipeline.mask, REFERENCE_FILE: pipeline.reference}
        regions = pipeline.feedback_regions
        images |= {f"regions/{stem}.nii.gz": regions[n] for n, stem in map_stems(regions).items()}
        self._submit(*(partial(self._save_image, *image) for image in images.items()))

    def _all_events(self) -> list[Event]:
        assert self._run.pipeline.design
        return self._run.pipeline.design.events

    def _rewrite_events(self, until_s: float = float("inf")) -> Callable[[], None]:
        """Blocks that repeat without end are listed as far as the run went."""
        events = list(self._all_events())
        self._n_events = len(events)
        if self._run.pipeline.study.settings.model.blocks:
            events = [e for e in events if e.onset_s < until_s or e.known_from is not None]
        return lambda: self._events.start(event_row(e, self._event_columns) for e in events)

    def _describe(self, status: str, maps: dict[str, Any] | None = None) -> Callable[[], None]:
        content = {
            "format_version": FORMAT_VERSION,
            "status": status,
            "n_volumes": self._n_volumes,
            **self._run.describe(),
            "maps": maps or {},
            "settings": self._settings,
            "versions": _versions(),
        }
        path = self._run.folder / "run.json"
        return lambda: replace_file(path, json.dumps(content, indent=2).encode() + b"\n")


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions
