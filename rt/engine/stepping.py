"""Takes the run in hand through its volumes, its maps and its anatomy."""

import time
from collections.abc import Callable
from dataclasses import replace

from rt.acquire.sources.items import Arrival
from rt.core.alarm import Alarm
from rt.core.result import Result
from rt.core.volume import Volume
from rt.deliver.record.reader import RecordedRun
from rt.deliver.sinks import Run
from rt.engine.anatomy import AnatomyService
from rt.engine.dispatch import Dispatcher
from rt.engine.maps import MapScheduler
from rt.engine.recorded import recorded_items

POLL_S = 0.05


class Stepper:
    """A replay waits for each run's anatomy at its start, for as long as it `may_wait`."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        maps: MapScheduler,
        anatomy: AnatomyService,
        may_wait: Callable[[], bool],
    ) -> None:
        self._tell = dispatcher
        self._maps = maps
        self._anatomy = anatomy
        self._may_wait = may_wait
        self._told_anatomy: object = None
        self._has_rested = False  # since the last volume; if not, more are waiting

    @property
    def awaits_anatomy(self) -> bool:
        """Whether the run's fit is still being worked out."""
        return self._anatomy.is_working

    def take(self, run: Run, arrival: Arrival) -> None:
        """Analyse a volume that has just come, and tell the sinks."""
        if self._may_wait():
            self._anatomy.begin(run, arrival.volume)
            while self._anatomy.is_working and self._may_wait():
                self._tell.tend()
                time.sleep(POLL_S)
                arrival = replace(arrival, seen_at_s=time.perf_counter())
            self._take_anatomy(run)
        has_rested = self._has_rested
        self._take(run, arrival)
        self._anatomy.begin(run, arrival.volume)
        self._take_anatomy(run)
        if (has_rested or self._maps.are_overdue) and arrival.volume.index:
            self._maps.refresh()
        self._tell.tend()

    def catch_up(self, run: Run, recorded: RecordedRun) -> None:
        """Rebuild a run's state by replaying what it had saved."""
        rows, self._tell.logged = recorded.volumes, recorded.feedback
        for item in recorded_items(recorded):
            if isinstance(item, Arrival):
                latency_ms = rows[item.volume.index]["latency_ms"]
                self._take(run, item, latency_ms if isinstance(latency_ms, float) else None)
        self.pass_lost(run, len(rows))
        run.pipeline.admit_events()

    def pass_lost(self, run: Run, until: int) -> None:
        """Mark as missing every index below `until` that has not come."""
        if (first := run.pipeline.next_index) >= until:
            return
        which = (
            f"Volume {first} is" if until == first + 1 else f"Volumes {first} to {until - 1} are"
        )
        if not run.is_catching_up:
            message = f"{which} missing. Later volumes keep their place in time."
            self._tell.alarm(Alarm("volume_missing", message, "error", first))
        for _ in range(first, until):
            with self._tell.lock:
                self._tell.expect(None)
                run.mark = None
                self._tell.volume(None, run.pipeline.skip())

    def tend(self, run: Run) -> None:
        """Between volumes, collect what other threads have finished."""
        self._has_rested = True
        self._maps.refresh()
        self._take_anatomy(run)
        if self._maps.is_resting and not run.has_failed:
            with self._tell.lock:
                run.pipeline.look_ahead()

    def finish(self, run: Run) -> None:
        """Make the last maps, and say which contrasts have none."""
        self._take_anatomy(run, is_final=True)
        self._maps.refresh(is_final=True)
        with self._tell.lock:
            contrasts = run.describe()["contrasts"]
            estimated = run.pipeline.maps() if run.has_maps else contrasts
            if absent := [name for name in contrasts if name not in estimated]:
                message = f"No map of {', '.join(absent[:10])}: the volumes do not tell it apart"
                self._tell.alarm(Alarm("not_estimable", f"{message} from the rest of the design."))

    def close(self) -> None:
        """End the threads."""
        self._maps.close()
        self._anatomy.close()

    def _take(self, run: Run, arrival: Arrival, recorded_latency_ms: float | None = None) -> None:
        volume = arrival.volume
        self.pass_lost(run, volume.index)
        with self._tell.lock:
            self._tell.expect(arrival.seen_at_s, recorded_latency_ms)
            run.mark = arrival.mark
            result = self._step(run, volume)
            self._tell.volume(volume, result)
        self._has_rested = False
        if result.status == "ok":
            self._maps.note_volume()
        self._tell.advice()
        if result.status == "missing":
            self._tell.stray(volume)

    def _step(self, run: Run, volume: Volume) -> Result:
        if not run.has_failed:
            try:
                return run.pipeline.step(volume, self._tell.feedback, self._fitted)
            except Exception as error:  # noqa: BLE001 - the scan cannot be repeated
                self._tell.fail(error)
        return run.pipeline.skip(is_lost=False)

    def _fitted(self, result: Result) -> None:
        self._tell.fitted(result)
        self._tell.make_way()  # first, as the maps would take the core that the message needs
        run = self._tell.run
        if self._has_rested and result.status == "ok" and run and not run.pipeline.is_opening:
            self._maps.start_early()

    def _take_anatomy(self, run: Run, is_final: bool = False) -> None:
        with self._tell.lock:
            try:
                alarms = self._anatomy.deliver(run, is_final)
                alarms += run.pipeline.admit_anatomy(is_final)
            except Exception as error:  # noqa: BLE001 - as in _step
                self._tell.fail(error, is_only_maps=True)
                return
            for alarm in alarms:
                self._tell.alarm(alarm)
            described = run.pipeline.anatomy.describe()
            if described and (news := (run.id, described)) != self._told_anatomy:
                self._told_anatomy, self._maps.are_stale = news, True
                self._tell.anatomy()
