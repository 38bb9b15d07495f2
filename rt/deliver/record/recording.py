"""One run's folder, written as the run goes on."""

import contextlib
import errno
import json
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rt.analyse.inference.table import PEAK_COLUMNS
from rt.core.alarm import Alarm
from rt.core.arrays import Floats32
from rt.core.errors import describe
from rt.core.files import is_held, replace_file, sync_folder, write_json
from rt.core.limits import MEBIBYTE
from rt.core.result import VOLUME_COLUMNS, Result, Row
from rt.core.volume import Volume
from rt.deliver.record import FORMAT_VERSION
from rt.deliver.record.anatomy import save_anatomy, save_in_mni
from rt.deliver.record.echoes import EchoRecording
from rt.deliver.record.folders import map_stems, run_lock
from rt.deliver.record.images import GrowingImage, write_image
from rt.deliver.record.inputs import event_columns, event_row, portable_settings
from rt.deliver.record.logs import Logs
from rt.deliver.record.reader import HeldRun, RecordedRun
from rt.deliver.record.tables import GrowingTable, table_lines
from rt.deliver.record.writer import BackgroundWriter
from rt.deliver.sinks import Run
from rt.study.design.events import Event
from rt.study.userfiles.images import REFERENCE_FILE

if TYPE_CHECKING:
    from rt.analyse.models.maps import Maps

WriteReport = Callable[[RecordedRun], object]
ALARM_COLUMNS = ("time", "index", "level", "code", "message")
_PACKAGES = ("rtfmri", "numpy", "scipy", "numba", "nibabel", "pydicom")
_NOTED_EVERY, _HELD_BYTES = 32, 256 * MEBIBYTE  # volumes and bytes, in a replay
_MOST_STRAYS = 1000
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


class Recording:
    """A volume counts as saved once its row is in volumes.tsv, so that row is written last."""

    def __init__(
        self,
        run: Run,
        writer: BackgroundWriter,
        on_alarm: Callable[[Alarm], None],
        write_report: WriteReport,
        is_live: bool,
    ) -> None:
        self._write_report = write_report
        self._on_alarm = on_alarm
        self._is_live = is_live
        self._held: list[Floats32 | None] = []
        self._unsaved: dict[GrowingTable, list[Mapping[str, object]]] = {}
        self._run = run
        self._submit = writer.submit
        folder, study, first = run.folder, run.layout.study, run.first
        self._settings, self._inputs = portable_settings(study, folder)
        self._lock = run_lock(folder)
        self._volumes = GrowingTable(folder / "volumes.tsv", VOLUME_COLUMNS)
        self._design = GrowingTable(folder / "design.tsv", ())
        self._logs = Logs(run, is_live)
        self._alarms = GrowingTable(folder / "alarms.tsv", ALARM_COLUMNS)
        self._event_columns = event_columns(study)
        self._events = GrowingTable(folder / "events.tsv", self._event_columns)
        layout = (first.shape, first.affine, run.describe()["tr"], first.series.is_oriented)
        self._bold = GrowingImage(folder / "bold.nii.gz", *layout)
        self._echoes = EchoRecording(folder, lambda path: GrowingImage(path, *layout))
        self._preproc = None
        if study.settings.output.save_preprocessed:
            self._preproc = GrowingImage(folder / "preproc.nii.gz", *layout)
        self._n_volumes = self._n_events = 0
        self._regions: dict[str, str] = {}  # their files, by name
        self._has_mask = self._has_design = self._has_anatomy = False

    def start(self) -> None:
        """Make the folder and its empty tables."""
        self._submit(
            partial(self._run.folder.mkdir, parents=True, exist_ok=True),
            self._acquire,
            self._inputs.save,
            self._volumes.start,
            *self._logs.start(),
            self._alarms.start,
            self._rewrite_events(),
            self._describe("running"),
        )

    def go_on(self) -> None:
        """Cut every file back to the volumes that were saved whole, and continue from there."""
        self._n_volumes = self._run.pipeline.next_index
        self._has_design = self._n_volumes > 0
        self._settings, self._inputs = portable_settings(self._run.layout.study, self._run.folder)
        for image in filter(None, (self._bold, self._preproc)):
            image.set_tr(self._run.layout.timing.tr_s)
        self.add_anatomy()
        growing = (self._bold, self._preproc, self._volumes)
        self._submit(
            self._acquire,
            *(partial(file.keep, self._n_volumes) for file in growing if file),
            *self._echoes.keep(self._n_volumes),
            *self._echoes.set_tr(self._run.layout.timing.tr_s),
            *[partial(self._design.keep, self._n_volumes)] * self._has_design,
            *self._logs.keep(self._n_volumes),
            self._alarms.keep,
        )
        self.reopen()

    def reopen(self) -> None:
        """Mark the folder as running again. Its maps and report are replaced at the end."""
        self._submit(self._acquire, self._rewrite_events(), self._describe("running"))

    def release(self) -> None:
        """Let go of the folder, once all is written."""
        self._submit(self._let_go)

    def _let_go(self) -> None:
        self._lock.release()
        with contextlib.suppress(PermissionError):  # on Windows, while another engine tries it
            Path(self._lock.lock_file).unlink(missing_ok=True)

    def _acquire(self) -> None:
        if not self._lock.is_locked:
            self._lock.acquire()

    def add_volume(self, volume: Volume | None, result: Result, row: Row) -> None:
        self._n_volumes = result.index + 1
        self.add_anatomy()
        volume = volume if result.status != "missing" else None
        voxels = volume.voxels if volume and result.combined is None else result.combined
        self._save_echoes(volume, result)
        if not self._is_live and self._n_volumes * self._run.first.voxels.nbytes <= _HELD_BYTES:
            self._held.append(voxels)
        self.add_events()
        self._save_mask()
        if not self._has_design:
            self._has_design = True
            self._design = GrowingTable(self._design.path, list(result.design))
            self._submit(self._design.start)
        rows = [(self._design, dict(result.design)), *self._logs.rows(result)]
        for table, each in [*rows, (self._volumes, dict(row))]:
            self._unsaved.setdefault(table, []).append(each)
        preproc = self._preproc
        self._submit(
            partial(self._bold.append, voxels),
            *([lambda: preproc.append(result.preprocessed)] if preproc else []),
            n_bytes=2 * self._run.first.voxels.nbytes,
        )
        if self._is_live or not result.index % _NOTED_EVERY:
            self._save_rows()
            self._submit(partial(self._note_progress, self._content("running", {})))

    def _save_echoes(self, volume: Volume | None, result: Result) -> None:
        """Earlier volumes get their new combination only once their echoes are safe."""
        if jobs := self._echoes.add(volume, result.index, self._bold):
            self._submit(*jobs, n_bytes=len(jobs) * self._run.first.voxels.nbytes)
        if revised := {r.index: r.combined for r in result.revised if r.combined is not None}:
            self._held = [revised.get(index, each) for index, each in enumerate(self._held)]
            self._submit(partial(self._bold.amend, revised))

    def _save_rows(self) -> None:
        """A replay saves many at once, since each write takes the interpreter from the analysis."""
        unsaved, self._unsaved = self._unsaved, {}
        tables = sorted(unsaved, key=lambda table: table is self._volumes)
        self._submit(*(partial(table.append, *unsaved[table]) for table in tables))

    def revise(self, results: Sequence[Result], rows: Sequence[Row]) -> None:
        """Replace all but the volumes and the feedback of the indices so far."""
        run, preproc, tr_s = self._run, self._preproc, self._run.layout.timing.tr_s
        self._save_rows()
        self._has_mask = False
        self._save_mask()
        self._settings, self._inputs = portable_settings(run.layout.study, run.folder)
        self._submit(
            self._inputs.save,
            self._rewrite_events(),
            *(partial(image.set_tr, tr_s) for image in (self._bold, preproc) if image),
            *self._echoes.set_tr(tr_s),
            *(
                [lambda: preproc.replace([each.preprocessed for each in results])]
                if preproc
                else []
            ),
            partial(
                self._design.replace, [dict(each.design) for each in results], is_reshaped=True
            ),
            *self._logs.revise(results),
            partial(self._volumes.replace, rows),
        )

    def add_events(self) -> None:
        events = self._all_events()
        for event in events[self._n_events :]:
            row = zip(self._event_columns, event_row(event, self._event_columns), strict=True)
            self._submit(partial(self._events.append, dict(row)))
        self._n_events = len(events)

    def add_anatomy(self) -> None:
        """Once, and ahead of any run.json that tells of it."""
        if not self._has_anatomy and (anatomy := self._run.pipeline.anatomy.placed):
            self._has_anatomy = True
            self._submit(partial(save_anatomy, self._run.folder, anatomy))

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
        """Write the maps and the report, and lastly the status."""
        run, pipeline = self._run, self._run.pipeline
        self._save_rows()
        self._save_mask()
        self._save_regions()  # again, since those in MNI space are placed in mid-run
        stems = map_stems(signal.name for signal in pipeline.study.settings.feedback)
        for name, voxels in pipeline.patterns.items():
            self._submit(partial(self._save_image, f"patterns/{stems[name]}.nii.gz", voxels))
        self.add_anatomy()
        summary = self._save_maps(pipeline.maps() if run.has_maps else {})
        if pipeline.study.settings.model.noise in ("adaptive", "ar1") and summary:
            self._submit(partial(self._save_image, "ar1.nii.gz", pipeline.rho))
        if (tsnr := pipeline.tsnr) is not None:
            self._submit(partial(self._save_image, "tsnr.nii.gz", tsnr))
        if pipeline.late_design_values:
            self._submit(partial(self._design.amend, pipeline.late_design_values))
        content = self._content(status, summary)
        self._submit(
            self._rewrite_events(until_s=self._n_volumes * run.describe()["tr"]),
            *[partial(self._save_report, content)] * pipeline.study.settings.output.report,
            partial(sync_folder, run.folder),
            partial(self._save_description, content),
        )
        self.release()

    def _save_maps(self, all_maps: "dict[str, Maps]") -> dict[str, Any]:
        stems = map_stems(self._run.describe()["contrasts"])
        summary = {}
        for name, maps in all_maps.items():
            files = {kind: f"maps/{stems[name]}_{kind}.nii.gz" for kind in maps}
            summary[name] = maps.summary() | {"files": files} | maps.table
            for kind, file in files.items():
                self._submit(lambda f=file, m=maps, k=kind: self._save_image(f, m[k]))  # type: ignore[misc]
                if anatomy := self._run.pipeline.anatomy.in_mni:
                    path = self._run.folder / "maps" / "mni" / Path(file).name
                    self._submit(partial(save_in_mni, path, anatomy, maps, kind))
        self._submit(
            partial(replace_file, self._run.folder / "clusters.tsv", cluster_table(all_maps))
        )
        return summary

    def _save_report(self, content: dict[str, Any]) -> None:
        try:
            held, self._held = self._held, []
            self._write_report(HeldRun(self._run.folder, json.loads(json.dumps(content)), held))
        except Exception as error:
            if getattr(error, "errno", None) in _NO_ROOM:
                raise  # to be tried again
            message = f"The report of {self._run.name} was not written: {describe(error)}."
            self._on_alarm(Alarm("report_failed", f"{message} Try rtfmri report."))

    def _save_image(self, name: str, voxels: Any) -> None:
        first = self._run.first
        write_image(self._run.folder / name, voxels, first.affine, first.series.is_oriented)

    def _save_mask(self) -> None:
        pipeline = self._run.pipeline
        if self._has_mask or pipeline.mask is None:
            return
        self._has_mask = True
        images = {"mask.nii.gz": pipeline.mask, REFERENCE_FILE: pipeline.reference}
        if distortion := pipeline.distortion:
            images |= {"distorted.nii.gz": pipeline.distorted, "field.nii.gz": distortion.field_hz}
        self._submit(*(partial(self._save_image, *image) for image in images.items()))
        self._save_regions()

    def _save_regions(self) -> None:
        regions = self._run.pipeline.regions
        self._regions = {
            n: f"regions/{stem}.nii.gz" for n, stem in map_stems(regions, is_whole=True).items()
        }
        self._submit(*(partial(self._save_image, f, regions[n]) for n, f in self._regions.items()))

    def _all_events(self) -> list[Event]:
        return self._run.layout.design.events

    def _rewrite_events(self, until_s: float = float("inf")) -> Callable[[], None]:
        """Blocks that repeat without end are listed as far as the run went."""
        events = list(self._all_events())
        self._n_events = len(events)
        if self._run.pipeline.study.settings.model.blocks:
            events = [e for e in events if e.onset_s < until_s or e.known_from is not None]
        return lambda: self._events.start(event_row(e, self._event_columns) for e in events)

    def _describe(self, status: str) -> Callable[[], None]:
        return partial(self._save_description, self._content(status, {}))

    def _note_progress(self, content: dict[str, Any]) -> None:
        """The volumes do not wait for a program that has locked run.json."""
        try:
            self._save_description(content)
        except OSError as error:
            if not (is_held(error) or isinstance(error, PermissionError)):
                raise

    def _save_description(self, content: dict[str, Any]) -> None:
        write_json(self._run.folder / "run.json", content)

    def _content(self, status: str, maps: dict[str, Any]) -> dict[str, Any]:
        advice = self._run.pipeline.advice
        return {
            "format_version": FORMAT_VERSION,
            "status": status,
            "ending": self._run.ending,
            "withheld": self._run.is_withheld,
            "n_volumes": self._n_volumes,
            "is_whole": self._run.is_whole,
            "usable_minutes": self._run.layout.usable.minutes,
            **self._run.describe(),
            "maps": maps,
            "regions": self._regions,
            "advice": asdict(advice) if advice else None,
            "settings": self._settings,
            "versions": package_versions(),
        }


def cluster_table(all_maps: "Mapping[str, Maps]") -> bytes:
    """clusters.tsv, with a row for each peak of each contrast."""
    peaks = ((name, peak) for name, maps in all_maps.items() for peak in maps.table["peaks"])
    rows = ([name, *map(peak.get, PEAK_COLUMNS)] for name, peak in peaks)
    return table_lines([["contrast", *PEAK_COLUMNS], *rows])


@cache
def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions
