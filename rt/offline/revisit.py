"""A recorded run as it stood at any volume. Its folder has only the last maps: it is replayed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rt.analyse.models.maps import Maps
from rt.analyse.pipeline import Pipeline
from rt.analyse.pipeline.mapper import Aims, Mapper
from rt.core.arrays import Floats32
from rt.core.observation import Observation
from rt.deliver.record.journal import Journal
from rt.deliver.record.reader import RecordedRun
from rt.deliver.record.study import study_of
from rt.derive.selection import replayed

_NO_VALUES = np.zeros(0, np.float32)


class Review:
    """Call `advance` until it is false. Use it from one thread."""

    def __init__(self, run: RecordedRun) -> None:
        self._run = run
        study = study_of(run, run.settings.model_copy(update={"goal": None}))
        self.pipeline = Pipeline(replace(study, fit_from_volume=0))
        self.journal = Journal(self.pipeline, None)
        self._results = replayed(run, self.pipeline)
        self._observations: list[Observation] = []
        self._mapper: Mapper | None = None
        self._n_mapped = 0
        self._raw: Iterator[tuple[int, Floats32]] = iter(())
        self._raw_at: tuple[int, Floats32] | None = None

    def close(self) -> None:
        self.journal.voxels.close()

    def advance(self) -> bool:
        """Replay one more volume, if there is one."""
        run, pipeline = self._run, self.pipeline
        if (index := pipeline.next_index) >= len(run.volumes):
            return False
        if pipeline.layout is None:  # so that even a lost first volume has its row of the design
            pipeline.begin(run.volume(0, next(run.images())))
        result, row = next(self._results), run.volumes[index]
        if result.revised:
            self.journal.revise(result.revised, run.volumes[:index])
            self._observations, self._mapper = [], None
        self.journal.add(result, row, may_wait=True)
        seen = (each.observation for each in (*result.revised, result))
        self._observations += [replace(each, values=_NO_VALUES) for each in seen if each]
        return True

    def maps_at(self, index: int) -> dict[str, Maps]:
        """Going back starts the model again, from the preprocessed volumes."""
        wanted = [each for each in self._observations if each.index <= index]
        if not (wanted and self.pipeline.mapper):
            return {}
        if self._mapper is None or len(wanted) < self._n_mapped:
            settings, scope = self.pipeline.study.settings, self.pipeline.mapper.scope
            self._mapper, self._n_mapped = Mapper(settings, Aims(scope, None), self._run.tr_s), 0
        for each in wanted[self._n_mapped :]:
            self._mapper.take(replace(each, values=self.journal.voxels.volume(each.index).copy()))
        self._n_mapped = len(wanted)
        return self._mapper.maps()

    def volume_at(self, index: int) -> Floats32:
        """As it was received."""
        if self._raw_at is None or self._raw_at[0] > index:
            self._raw = enumerate(self._run.images())
            self._raw_at = next(self._raw)
        while self._raw_at[0] < index:
            self._raw_at = next(self._raw)
        return self._raw_at[1]
