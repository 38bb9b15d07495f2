"""A recorded voxel's time course, in the form that the control socket gives a live one."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rt.arrays import Floats32
from rt.design.matrix import Design
from rt.models.timecourse import fit_timecourse
from rt.record.reader import RecordedRun
from rt.study import load_study

_CACHED_BYTES = 2**30


class RecordedTimecourses:
    """From preproc.nii.gz if the run saved it, else from the volumes as they were received."""

    def __init__(self, run: RecordedRun) -> None:
        self._run = run
        self._is_preprocessed = (run.folder / "preproc.nii.gz").exists()
        self._cache: list[Floats32] | None = None
        study = replace(load_study(run.settings), late_events=[])
        self._design = Design(study, run.tr_s, run.info["expected_volumes"])
        for event in run.events:
            if event.known_from is not None:
                self._design.add_event(event, event.known_from)

    def at(self, voxel: tuple[int, int, int]) -> dict[str, Any]:
        run = self._run
        statuses = np.array([row["status"] for row in run.volumes])
        signal = np.array([voxels[voxel] for voxels in self._images()], np.float64)
        signal[~np.isin(statuses, ("ok", "censored"))] = np.nan
        times_s = run.info["slice_times"] if run.settings.model.slice_timing == "model" else None
        source = "preprocessed" if self._is_preprocessed else "raw"
        return {"voxel": voxel, "source": source} | fit_timecourse(
            signal,
            statuses == "ok",
            run.design,
            self._design,
            times_s[voxel[2]] if times_s else 0.0,
        )

    def _images(self) -> Iterable[Floats32]:
        if self._cache is not None:
            return self._cache
        images = self._run.images("preproc" if self._is_preprocessed else "bold")
        if 4 * math.prod(self._run.shape) * len(self._run.volumes) > _CACHED_BYTES:
            return images
        self._cache = list(images)
        return self._cache
