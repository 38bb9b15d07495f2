"""Has regions and decoders made in the background, once each, as soon as their runs are saved."""

import contextlib
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from rt.core.errors import RtfmriError
from rt.deliver.record.reader import RecordedRun
from rt.derive.made import Made, Recipe, is_slow, look_up, make, method_of, path_for, state_of_limit
from rt.derive.worker import in_worker
from rt.study.config import RegionSettings
from rt.study.config.editions import RulesSettings

_SAVING_S = 45.0


class Source(NamedTuple):
    """A run that has ended with this many volumes."""

    folder: Path
    n_volumes: int


def saved(source: Source, hurrying: threading.Event) -> RecordedRun:
    """The run, once the recorder has finished it. Raises TimeoutError if the disk holds that up."""
    deadline_s = time.perf_counter() + _SAVING_S
    while True:
        is_last_try = hurrying.is_set() or time.perf_counter() > deadline_s
        with contextlib.suppress(RtfmriError):
            run = RecordedRun(source.folder)
            if run.status != "running" and run.info["n_volumes"] >= source.n_volumes:
                return run
        if is_last_try:
            raise TimeoutError(f"{source.folder.name} has not been saved")
        hurrying.wait(0.03)


class Maker:
    """Any thread may ask."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(4, "maker")
        self._jobs: dict[object, Future[Made]] = {}
        self._lock = threading.Lock()
        self._closing = threading.Event()

    def start(
        self,
        name: str,
        recipe: Recipe,
        rules: RulesSettings,
        sources: tuple[Source, ...],
        folder: Path,
    ) -> Future[Made]:
        """The job for this recipe. One that the disk made fail is tried again."""
        how = (recipe.model_dump_json(), method_of(recipe, rules))
        key = (name, how, sources, folder, state_of_limit(recipe))
        with self._lock:
            job = self._jobs.get(key)
            if job is None or (job.done() and not _stands(job)):
                job = self._jobs[key] = self._executor.submit(
                    self._make, name, recipe, rules, sources, folder
                )
            return job

    def close(self) -> None:
        """Give up whatever is being made."""
        self._closing.set()
        self._executor.shutdown()

    def _make(
        self,
        name: str,
        recipe: Recipe,
        rules: RulesSettings,
        sources: tuple[Source, ...],
        folder: Path,
    ) -> Made:
        runs = [saved(source, self._closing) for source in sources]
        if made := look_up(path := path_for(name, recipe, rules, runs, folder)):
            return made
        if not is_slow(recipe, runs, folder):
            make(recipe, rules, runs, path)
        else:
            request = {
                "job": "region" if isinstance(recipe, RegionSettings) else "decoder",
                "recipe": recipe.model_dump(mode="json", exclude_unset=True),
                "rules": rules.model_dump(),
                "runs": [str(run.folder) for run in runs],
                "path": str(path),
            }
            in_worker(request, self._closing)
        if made := look_up(path):
            return made
        raise OSError(f"{path.name} cannot be read back")


def _stands(job: Future[Made]) -> bool:
    error = job.exception()
    return not isinstance(error, OSError) if error else job.result().path.exists()
