"""Shows a run folder."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from dashboard.data import RunData, Voxel, ZMap
from rt.record.reader import RecordedRun
from rt.record.timecourses import RecordedTimecourses


class RecordedFeed:
    def __init__(self, folder: Path) -> None:
        run = RecordedRun(folder)
        self.label = run.folder.resolve().name
        self._timecourses = RecordedTimecourses(run)
        self._voxel: Voxel | None = None
        self._reader = ThreadPoolExecutor(1, "timecourse")
        reference = next((i for i, row in enumerate(run.volumes) if row["status"] == "ok"), 0)
        self.data = RunData(
            state="interrupted" if run.status == "running" else run.status,
            name=self.label,
            description=run.info,
            background=next(itertools.islice(run.images(), reference, None), None),
            rows=run.volumes,
            alarms=[asdict(alarm) for alarm in run.alarms],
            maps={
                name: ZMap.of(np.asarray(run.map(name).dataobj, np.float32), summary)
                for name, summary in run.info["maps"].items()
            },
        )

    @property
    def voxel(self) -> Voxel | None:
        return self._voxel

    @voxel.setter
    def voxel(self, voxel: Voxel | None) -> None:
        if voxel and voxel != self._voxel:
            self._voxel = voxel
            self._reader.submit(self._read, voxel)

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)

    def _read(self, voxel: Voxel) -> None:
        if voxel == self._voxel:
            self.data = replace(self.data, timecourse=self._timecourses.at(voxel))
