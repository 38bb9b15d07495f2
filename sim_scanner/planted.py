"""Known activation in a real run that had no task."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rt.acquire.sources.items import Arrival, RunEnd
from rt.acquire.sources.stored import stored_items
from rt.core.arrays import Floats
from rt.core.errors import SettingsError
from rt.core.geometry import Grid
from rt.core.volume import Volume
from rt.deliver.record.reader import RecordedRun, is_run_folder
from rt.engine.recorded import recorded_items
from rt.study.config import InputSettings
from rt.study.config.fields import File, OneOrMore, Section
from rt.study.design.events import Event
from rt.study.userfiles.images import read_image
from sim_scanner import truth
from sim_scanner.responses import Hrf, response_to

Millimetres = Annotated[float, Field(gt=0, le=500)]


class Plant(Section):
    """A patch that responds to blocks. `size_mm` is its full width: one number, or x, y and z."""

    condition: str = Field(default="planted", pattern=r"^\w{1,64}$")
    shape: Literal["ellipsoid", "box"] = "ellipsoid"
    centre_mm: tuple[float, float, float] | None = None
    size_mm: Annotated[tuple[Millimetres, ...], OneOrMore] = (20.0,)
    mask: File | None = None
    percent: float = Field(default=2.0, ge=-50, le=100)
    start_s: float = Field(default=20.0, ge=0)
    on_s: float = Field(default=20.0, ge=0.1)
    off_s: float = Field(default=20.0, ge=0.1)
    hrf: Hrf = "spm"

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        if (self.centre_mm is None) == (self.mask is None):
            raise ValueError("give either centre_mm or mask")
        if len(self.size_mm) not in (1, 3):
            raise ValueError("size_mm takes one number, or three")
        return self

    def percent_map(self, grid: Grid) -> Floats:
        if self.mask:
            image = read_image(self.mask)
            inside = grid.resample(image.voxels != 0, image.affine) >= 0.5
        else:
            offsets = 2 * (grid.centres_mm() - np.array(self.centre_mm)) / np.array(self.size_mm)
            inside = np.linalg.norm(offsets, np.inf if self.shape == "box" else 2, axis=-1) <= 1
        if not inside.any():
            centre = ", ".join(f"{mm:.0f}" for mm in grid.centre_mm)
            raise SettingsError(
                f'The patch "{self.condition}" covers no voxel. The scan is centred on {centre} mm.'
            )
        return self.percent * inside

    def events(self, end_s: float) -> list[Event]:
        onsets_s = np.arange(self.start_s, end_s, self.on_s + self.off_s).tolist()
        return [Event(at_s, self.on_s, self.condition) for at_s in onsets_s]


class Planted:
    """The first run in `source`, with patches that keep their place in the image."""

    def __init__(
        self, source: str | Path, plants: Sequence[Plant], tr_s: float | None = None
    ) -> None:
        self._source, self._plants, self._given_tr_s = Path(source), plants, tr_s
        if not self._source.exists():
            raise SettingsError(f"{source} does not exist.")
        timings = {(p.condition, p.start_s, p.on_s, p.off_s) for p in plants}
        if len(timings) != len({plant.condition for plant in plants}):
            raise SettingsError("Patches of one condition must have the same blocks.")
        originals = self._originals()
        if not (first := next(originals, None)):
            raise SettingsError(f"{source} holds no BOLD run.")
        if not (known_s := tr_s or first.tr_s):
            raise SettingsError("The headers give no usable TR. Give it with --tr.")
        self.tr_s, self.grid = known_s, Grid(first.shape, first.affine)
        self._maps = [plant.percent_map(self.grid) for plant in plants]
        self.n_volumes = max((volume.index for volume in originals), default=first.index) + 1

    @cached_property
    def events(self) -> list[Event]:
        each = {p.condition: p.events(self.n_volumes * self.tr_s) for p in self._plants}
        return sorted((e for events in each.values() for e in events), key=lambda e: e.onset_s)

    def volumes(self) -> Iterator[Volume]:
        end_s = self.n_volumes * self.tr_s
        courses = [response_to(p.events(end_s), p.hrf, end_s + self.tr_s) for p in self._plants]
        for volume in self._originals():
            at_s = volume.index * self.tr_s + np.array(volume.slice_times_s or 0.0)
            percent = sum(m * course(at_s) for m, course in zip(self._maps, courses, strict=True))
            yield replace(volume, voxels=volume.voxels * (1 + percent / 100), tr_s=self.tr_s)

    def write_truth(self, folder: Path) -> None:
        maps: dict[str, Floats] = {}
        for plant, percent in zip(self._plants, self._maps, strict=True):
            maps[plant.condition] = maps.get(plant.condition, 0) + percent
        truth.write_truth(folder, self.events, maps, self.grid.affine, None)

    def _originals(self) -> Iterator[Volume]:
        if is_run_folder(self._source):
            items = recorded_items(RecordedRun(self._source), as_combined=True)
        else:
            items = stored_items(self._source, InputSettings(tr=self._given_tr_s, echo=1))
        for item in items:
            if isinstance(item, RunEnd):
                return
            if isinstance(item, Arrival):
                yield item.volume
