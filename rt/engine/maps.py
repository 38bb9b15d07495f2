"""Decides when a run's maps are made. Live, that is off the engine's loop, one set at a time."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from rt.analyse.models.maps import Maps
from rt.analyse.pipeline import Pipeline
from rt.analyse.pipeline.mapper import Mapper
from rt.core.compute.cores import keep_off_this_core, use_any_core
from rt.engine.dispatch import Dispatcher

_UNDER_LOAD_S = 0.5  # while volumes are waiting, maps are refreshed no more often


class MapScheduler:
    """`wake` is called from another thread when a set is ready to be collected.

    `lull` is set while none is being made or has only just been sent.
    """

    def __init__(
        self, dispatcher: Dispatcher, is_live: bool, wake: Callable[[], None], lull: threading.Event
    ) -> None:
        self._lull = lull
        self._has_started_early = False
        self.are_stale = False
        self._dispatcher = dispatcher
        self._is_live = is_live
        self._wake = wake
        self._executor = ThreadPoolExecutor(1, "maps")
        self._thread = self._executor.submit(threading.current_thread).result()
        self._job: Future[dict[str, Maps]] | None = None
        self._made_at_s = 0.0
        self._mapper: Mapper | None = None  # of the last maps

    @property
    def are_overdue(self) -> bool:
        return time.perf_counter() - self._made_at_s > _UNDER_LOAD_S

    @property
    def is_resting(self) -> bool:
        """Whether other work would hold up no set of maps."""
        return self._lull.is_set()

    def start_early(self) -> None:
        """The model has just taken a volume, whose maps can be made while its quality is judged."""
        run = self._dispatcher.run if self._is_live else None
        mapper = run.pipeline.mapper if run and run.has_maps else None
        if run and mapper and mapper is self._mapper and not self._job:
            self._start(run.pipeline, mapper)
            self._has_started_early = True

    def note_volume(self) -> None:
        """A volume has entered the model."""
        self.are_stale |= not self._has_started_early
        self._has_started_early = False

    def refresh(self, is_final: bool = False) -> None:
        """Live, they are started here and collected on a later call, so that no volume waits."""
        run = self._dispatcher.run
        if run is None or not (self._dispatcher.wants_maps or is_final):
            return
        pipeline = run.pipeline
        try:
            maps = self._collect(may_wait=is_final)
            maps = maps if self._mapper is pipeline.mapper else None  # the run has started anew
            if self.are_stale and run.has_maps and self._job is None:
                self.are_stale, self._mapper = False, pipeline.mapper
                if self._is_live and pipeline.mapper and not is_final:
                    self._start(pipeline, pipeline.mapper)
                else:
                    maps, self._made_at_s = finished_maps(pipeline), time.perf_counter()
        except Exception as error:  # noqa: BLE001 - the scan cannot be repeated
            self._dispatcher.fail(error, is_only_maps=True)
            if pipeline.mapper:
                pipeline.mapper.give_up()
            maps = {}
        if maps is not None:
            self._dispatcher.maps(maps)
        if self._job is None and (maps is None or is_final):
            self._lull.set()

    def close(self) -> None:
        self._executor.shutdown()

    def _start(self, pipeline: Pipeline, mapper: Mapper) -> None:
        mapper.is_deferred = True
        self.are_stale, self._made_at_s = False, time.perf_counter()
        self._lull.clear()
        keep_off_this_core(self._thread)
        self._job = self._executor.submit(_on_any_core, pipeline)
        self._job.add_done_callback(lambda _: self._wake())

    def _collect(self, may_wait: bool) -> dict[str, Maps] | None:
        """None if there are none yet. Raises whatever making them raised."""
        if self._job is None or not (may_wait or self._job.done()):
            return None
        job, self._job = self._job, None
        return job.result()


def _on_any_core(pipeline: Pipeline) -> dict[str, Maps]:
    use_any_core()
    return finished_maps(pipeline)


def finished_maps(pipeline: Pipeline) -> dict[str, Maps]:
    """With their inference worked out, so that no sink has to."""
    maps = pipeline.maps()
    for each in maps.values():
        each.summary()
        _ = each.table
    return maps
