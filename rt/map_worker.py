"""Makes maps off the engine's loop, one set at a time."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from rt.models.maps import Maps
from rt.pipeline import Pipeline


def finished_maps(pipeline: Pipeline) -> dict[str, Maps]:
    """With their inference worked out, so that no sink has to."""
    maps = pipeline.maps()
    for each in maps.values():
        each.summary()
        _ = each.table
    return maps


class MapWorker:
    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done
        self._executor = ThreadPoolExecutor(1, "maps")
        self._job: Future[dict[str, Maps]] | None = None

    @property
    def is_busy(self) -> bool:
        """Until the maps have been collected."""
        return self._job is not None

    def start(self, pipeline: Pipeline) -> None:
        self._job = self._executor.submit(finished_maps, pipeline)
        self._job.add_done_callback(lambda _: self._on_done())

    def collect(self, may_wait: bool = False) -> dict[str, Maps] | None:
        """None if there are none yet. Raises whatever making them raised."""
        if self._job is None or not (may_wait or self._job.done()):
            return None
        job, self._job = self._job, None
        return job.result()

    def close(self) -> None:
        self._executor.shutdown()
