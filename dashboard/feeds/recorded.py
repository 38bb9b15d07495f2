"""Shows a run folder. What it saved shows at once; time courses and earlier maps need a replay."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from dashboard.feeds.base import Feed, distorted_underlay, tsnr_underlay
from dashboard.feeds.data import History, MapView, RunData, Wish
from rt.core.arrays import Array
from rt.core.errors import SettingsError
from rt.deliver.display.colours import as_grey
from rt.deliver.display.series import TRACE_S
from rt.deliver.display.underlays import Underlay, anatomical_underlay
from rt.deliver.record.physio import latest_traces
from rt.deliver.record.reader import RecordedRun
from rt.offline.revisit import Review
from rt.study.regions import core_of


class RecordedFeed(Feed):
    def __init__(self, folder: Path) -> None:
        self._run = run = RecordedRun(folder)
        self.folder = folder
        self.n_recorded = len(run.volumes)
        self._whole = History(
            [row | quality for row, quality in zip(run.volumes, run.quality, strict=False)],
            [] if run.info["blind"] else run.feedback,
            list(run.design),
            np.column_stack(list(run.design.values()) or [np.zeros(0)]),
            run.carpet,
            run.region_means,
            [] if run.info["blind"] else run.feedback_quality,
        )
        self._alarms = [asdict(alarm) for alarm in run.alarms]
        self._review = Review(run)
        mask, reference = run.image("mask"), run.image("reference")
        data = RunData(
            state="interrupted" if run.status == "running" else run.status,
            name=run.folder.resolve().name,
            description=run.info,
            reference=next(run.images(), None) if reference is None else reference,
            mask=None if mask is None else mask > 0,
            regions={name: core_of(weights) for name, weights in run.regions.items()},
            patterns=run.patterns,
        )
        super().__init__(data.name, data)
        self._thread.start()

    def _release(self) -> None:
        self._review.close()

    def _work(self) -> None:
        wish, n_read = self.wish, self._review.pipeline.next_index
        n = min(wish.n_volumes or self.n_recorded, self.n_recorded)
        is_read, is_saved = n <= n_read, n == self.n_recorded and bool(self._run.info["maps"])
        self._update("history", n, lambda: self._whole.first(n))
        self._update(
            "alarms",
            n,
            lambda: [a for a in self._alarms if (a["index"] or 0) < n or n == self.n_recorded],
        )
        self._update("advice", n, lambda: self._advice(n))
        of_map = (wish.contrast, wish.kind, n, is_saved or is_read)
        self._update(
            "view", of_map, lambda: self._saved(wish) if is_saved else self._rewound(wish, n)
        )
        self._update(
            "underlay",
            (wish.underlay, wish.underlay == "latest" and n),
            lambda: self._underlay(wish, n),
        )
        self._update("timecourse", (wish.probe, n, is_read), lambda: self._timecourse(wish, n))
        if log := self._run.physio:
            self._update("traces", n, lambda: latest_traces(log[:n], n * self._run.tr_s, TRACE_S))
        if is_read:
            self._grant(wish)
        elif n_read % 20 == 0:
            self.data = replace(self.data, note=f"Reading the run: {n_read / n:.0%}", granted=None)
        if not self._review.advance():
            self._stopping.wait(0.02)

    def _advice(self, n: int) -> dict[str, Any] | None:
        advice: dict[str, Any] | None = self._run.info["advice"]
        return advice if advice and advice["index"] < n else None

    def _saved(self, wish: Wish) -> MapView | None:
        if (summary := self._run.info["maps"].get(wish.contrast)) is None:
            return None
        kind = wish.kind if wish.kind in summary["kinds"] else "z"
        images: list[Array] = [
            self._run.map(wish.contrast, each).get_fdata(dtype=np.float32)
            for each in ("z", kind, "thresholded")
        ]
        return MapView(wish.contrast, kind, images[0], images[1], images[2] != 0, summary)

    def _rewound(self, wish: Wish, n: int) -> MapView | None:
        if n > self._review.pipeline.next_index:
            return None
        if (maps := self._review.maps_at(n - 1).get(wish.contrast)) is None:
            return None
        kind = wish.kind if wish.kind in list(maps) else "z"
        survives = maps.order.scatter(maps.decision.survives)
        return MapView(
            wish.contrast, kind, maps["z"], maps[kind], survives, maps.summary() | maps.table
        )

    def _underlay(self, wish: Wish, n: int) -> Underlay | None:
        if (reference := self.data.reference) is None:
            return None
        if wish.underlay == "latest":
            grey = as_grey(self._review.volume_at(n - 1), like=reference)
            return Underlay(grey, f"volume {n - 1}, as received")
        if wish.underlay == "distorted" and (image := self._run.image("distorted")) is not None:
            return distorted_underlay(image, reference)
        tsnr = tsnr_underlay(self._run.image("tsnr")) if wish.underlay == "tsnr" else None
        anatomy, grey = self._run.anatomy, as_grey(reference)
        anatomical = anatomy and anatomical_underlay(wish.underlay, grey, anatomy.picture)
        return tsnr or anatomical or Underlay(grey, "")

    def _timecourse(self, wish: Wish, n: int) -> dict[str, Any] | None:
        if wish.probe is None or not 0 < n <= self._review.pipeline.next_index:
            return None
        try:
            return self._review.journal.timecourse(wish.probe, n)
        except SettingsError:  # a signal with no region
            return None
