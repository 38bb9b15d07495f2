"""A run folder, read back."""

import contextlib
import json
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from rt.analyse.anatomy.placed import Anatomy
from rt.core.alarm import Alarm, Level
from rt.core.arrays import Floats, Floats32, Shape
from rt.core.encoding import Encoding
from rt.core.errors import BadFile, RtfmriError, SettingsError, describe
from rt.core.geometry import Grid
from rt.core.limits import check_shape
from rt.core.physio import Samples
from rt.core.result import CARPET_VOXELS, Row, Values
from rt.core.volume import Series, Volume
from rt.deliver.record import FORMAT_VERSION
from rt.deliver.record.defaults import as_analysed
from rt.deliver.record.echoes import TIMES_FILE, read_echo_times, read_echoes
from rt.deliver.record.folders import map_stems
from rt.deliver.record.images import read_volumes
from rt.deliver.record.physio import PHYSIO_FILE, read_physio
from rt.deliver.record.tables import MISSING, read_rows
from rt.study.anatomy.fit import FIT_FILE, read_fit
from rt.study.config import FeedbackSettings, Settings
from rt.study.config.validation import validated
from rt.study.design.events import Event
from rt.study.design.files.reading import read_events
from rt.study.userfiles.text import read_text, suggestion

_DAMAGE: tuple[type[Exception], ...] = (OSError, EOFError, ValueError, LookupError, TypeError)
_DAMAGE += (BadFile, ImageFileError, zlib.error)
_OF_VOLUMES = {"index": int, "usable": int, "status": str, "problems": str}
_OF_TRIALS = {"trial": int, "trial_type": str, "index": int}


def is_run_folder(path: Path) -> bool:
    return (path / "run.json").is_file()


class RecordedRun:
    """A finished, running or killed run. `info` is its run.json."""

    def __init__(self, folder: str | Path, info: dict[str, Any] | None = None) -> None:
        self.folder = Path(folder)
        if not is_run_folder(self.folder):
            raise SettingsError(f"{folder} is not a run folder: it has no run.json.")
        with self._reading("run.json"):
            self.info: dict[str, Any] = info or _description(self.folder / "run.json")
            if self.info["format_version"] > FORMAT_VERSION:
                raise RtfmriError(f"{folder} was written by a newer rtfmri. Upgrade to open it.")
            self.status: str = self.info["status"]
            self.tr_s = float(self.info["tr"])
            self.shape = cast(Shape, tuple(map(int, self.info["shape"])))
            self.affine: Floats = np.array(self.info["affine"], np.float64).reshape(4, 4)
            self.series = Series(**self.info["series"])
            self.encoding = Encoding(**self.info.get("encoding", {}))
            check_shape(self.shape)

    @cached_property
    def settings(self) -> Settings:
        """As recorded, with paths that lead to the copies in the run folder.

        A plugin is replaced by the values that it gave, so that opening a folder runs no code.
        """
        settings = validated(Settings, as_analysed(self.info.get("settings", {})), self.folder)
        log = self.folder / ("feedback_measured.tsv" if settings.sham.is_used else "feedback.tsv")
        kept = {"name", "trigger_above", "trigger_below", "refractory_s", "hold_fd_mm", "delivery"}
        signals = tuple(
            FeedbackSettings(**signal.model_dump(include=kept), kind="recorded", file=log)
            if signal.plugin
            else signal
            for signal in settings.feedback
        )
        anatomy = settings.anatomy
        if self.info["anatomy"] and self.info["anatomy"]["scores"]:
            anatomy = anatomy.model_copy(update={"fit": self.folder.absolute() / FIT_FILE})
        return settings.model_copy(update={"feedback": signals, "anatomy": anatomy})

    @cached_property
    def feedback(self) -> list[Values]:
        """For each volume, the values that were sent."""
        with self._reading("feedback.tsv"):
            names, rows = read_rows(self.folder / "feedback.tsv")
            return [
                {
                    n: None if c == MISSING else float(c)
                    for n, c in zip(names[1:], row[1:], strict=True)
                }
                for row in (rows[index] for index in range(len(self.volumes)))
            ]

    @cached_property
    def feedback_quality(self) -> list[Row]:
        """The rows of feedback_quality.tsv. Earlier releases wrote none."""
        if not (self.folder / "feedback_quality.tsv").exists():
            return []
        return self._rows("feedback_quality.tsv", {"index": int})[: len(self.volumes)]

    @cached_property
    def volumes(self) -> list[Row]:
        """The rows of volumes.tsv."""
        return self._rows("volumes.tsv")

    @cached_property
    def trials(self) -> list[Row]:
        """The rows of trials.tsv, if any signal was delivered by the trial."""
        rows = self._rows("trials.tsv", _OF_TRIALS) if (self.folder / "trials.tsv").exists() else []
        return [row for row in rows if cast(int, row["index"]) < len(self.volumes)]

    @cached_property
    def region_means(self) -> list[Row]:
        """For each volume, the means of the connectivity matrix's regions, if there is one."""
        is_there = (self.folder / "region_means.tsv").exists()
        return (
            self._rows("region_means.tsv", {"index": int})[: len(self.volumes)] if is_there else []
        )

    @cached_property
    def patterns(self) -> dict[str, Floats32]:
        """What each trained decoder responds to, as (x, y, slice), by its signal's name."""
        stems = map_stems(self.info["feedback"])
        images = {name: self.image(f"patterns/{stem}") for name, stem in stems.items()}
        return {name: voxels for name, voxels in images.items() if voxels is not None}

    @cached_property
    def quality(self) -> list[Row]:
        """The rows of quality.tsv."""
        return self._rows("quality.tsv")[: len(self.volumes)]

    @cached_property
    def carpet(self) -> Floats:
        """(volume, voxel) for a sample of the brain; NaN where there is no value."""
        rows = [list(row.values()) for row in self._rows("carpet.tsv")[: len(self.volumes)]]
        return np.array(rows, np.float64).reshape(-1, CARPET_VOXELS)

    @cached_property
    def design(self) -> dict[str, Floats]:
        """Each regressor by name, with a value for each volume; NaN where it has none."""
        if not self.volumes:
            return {}
        with self._reading("design.tsv"):
            names, rows = read_rows(self.folder / "design.tsv")
            values = [[np.nan if c == MISSING else float(c) for c in row] for row in rows]
            return dict(zip(names, np.array(values)[: len(self.volumes)].T, strict=True))

    @cached_property
    def physio(self) -> list[Samples]:
        """For each volume, the samples of pulse and breathing that came with it."""
        if not (self.folder / PHYSIO_FILE).exists():
            return []
        with self._reading(PHYSIO_FILE):
            return read_physio(self.folder / PHYSIO_FILE)[: len(self.volumes)]

    @cached_property
    def events(self) -> list[Event]:
        with self._reading("events.tsv"):
            if not read_rows(self.folder / "events.tsv")[1]:
                return []
        return read_events(self.folder / "events.tsv", self.settings.model.modulators)

    @cached_property
    def alarms(self) -> list[Alarm]:
        with self._reading("alarms.tsv"):
            return [
                Alarm(code, message, cast(Level, level), None if index == MISSING else int(index))
                for _, index, level, code, message in read_rows(self.folder / "alarms.tsv")[1]
            ]

    def map(self, contrast: str, kind: str = "z", space: str = "native") -> nib.Nifti1Image:
        maps = self.info["maps"]
        if contrast not in maps:
            raise KeyError(f'There is no map of "{contrast}". {suggestion(contrast, maps)}')
        files = maps[contrast]["files"]
        if kind not in files:
            raise KeyError(f'There is no "{kind}" map. {suggestion(kind, files)}')
        folder = self.folder / {"native": "maps", "mni": "maps/mni"}[space]
        if not folder.exists():
            raise KeyError("The run has no maps in MNI space. Set anatomy.mni = true.")
        with self._reading(files[kind]):
            return nib.Nifti1Image.from_filename(folder / Path(files[kind]).name)

    @cached_property
    def anatomy(self) -> Anatomy | None:
        """Its fit, even a poor one."""
        if not ((facts := self.info["anatomy"]) and facts["scores"]):
            return None
        movement = np.array(facts["movement"], float) if facts["movement"] else None
        return Anatomy(read_fit(self.folder), Grid(self.shape, self.affine), movement, None)

    def image(self, name: str) -> Floats32 | None:
        """The voxels of an image such as "reference", "mask" or "tsnr", if the run has it."""
        if not (path := self.folder / f"{name}.nii.gz").exists():
            return None
        with self._reading(path.name):
            return np.asarray(nib.Nifti1Image.from_filename(path).dataobj, np.float32).reshape(
                self.shape
            )

    @cached_property
    def regions(self) -> dict[str, Floats32]:
        """The (x, y, slice) weights of each region by name, as it was placed in this run."""
        stems = map_stems(self.info["feedback"])
        files = self.info.get("regions") or {n: f"{stem}.nii.gz" for n, stem in stems.items()}
        images = {
            name: self.image(f"regions/{Path(file).name.removesuffix('.nii.gz')}")
            for name, file in files.items()
        }
        return {name: voxels for name, voxels in images.items() if voxels is not None}

    def images(self, name: str = "bold") -> Iterator[Floats32]:
        """Each volume of bold.nii.gz or preproc.nii.gz in turn."""
        if self.volumes:
            with self._reading(f"{name}.nii.gz"):
                yield from read_volumes(
                    self.folder / f"{name}.nii.gz", self.shape, len(self.volumes)
                )

    @cached_property
    def echo_times_s(self) -> dict[int, float]:
        """The time of each echo that was recorded, by its number. A single-echo run has none."""
        with self._reading(TIMES_FILE):
            return read_echo_times(self.folder)

    def received(self) -> Iterator[Volume]:
        """Each index's volume as it came to the pipeline, with its echoes; blank if it was lost."""
        if not (self.echo_times_s and self.volumes):
            yield from (self.volume(index, each) for index, each in enumerate(self.images()))
            return
        with self._reading("echoes"):
            for index, echoes in enumerate(read_echoes(self.folder, self.shape, len(self.volumes))):
                voxels = echoes[0].voxels if echoes else np.zeros(self.shape, np.float32)
                is_single = [echo.number for echo in echoes] == [1]
                yield replace(self.volume(index, voxels), echoes=() if is_single else echoes)

    def volume(self, index: int, voxels: Floats32) -> Volume:
        """The volume as it came to the pipeline, with the slice times that the run settled on."""
        times_s = tuple(self.info["slice_times"] or ()) or None
        before = self.info.get("tr_before") or {"until": 0}
        tr_s = before["tr"] if index < before["until"] else self.tr_s
        return Volume(voxels, self.affine, index, tr_s, times_s, self.series, self.encoding)

    def _rows(self, name: str, kinds: Mapping[str, type] = _OF_VOLUMES) -> list[Row]:
        with self._reading(name):
            names, rows = read_rows(self.folder / name)
            return [
                {n: _value(kinds.get(n, float), cell) for n, cell in zip(names, row, strict=True)}
                for row in rows
            ]

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise RtfmriError(f"{self.folder / name} is damaged: {describe(error)}.") from error


def _value(kind: type, cell: str) -> int | float | str | None:
    return None if cell == MISSING else cast(float, kind(cell))


def _description(path: Path) -> Any:
    """On Windows, it cannot be read at the instant at which the engine replaces it."""
    try:
        return json.loads(read_text(path))
    except (ValueError, RtfmriError):
        if not path.exists():
            raise
    time.sleep(0.05)
    return json.loads(read_text(path))


class HeldRun(RecordedRun):
    """A run that has just been written. If all its volumes are still `held`, none is unpacked."""

    def __init__(self, folder: Path, info: dict[str, Any], held: Sequence[Floats32 | None]) -> None:
        super().__init__(folder, info)
        self._held = held

    def images(self, name: str = "bold") -> Iterator[Floats32]:
        if name != "bold" or len(self._held) != len(self.volumes):
            return super().images(name)
        return (np.zeros(self.shape, np.float32) if each is None else each for each in self._held)
