"""A pipeline's first two states: before any volume, and before the reference."""

from collections.abc import Callable

import numpy as np

from rt.analyse.feedback.schedule import LATE_EVENT_S
from rt.analyse.feedback.stage import FeedbackStage
from rt.analyse.pipeline.places import weights_in_view
from rt.analyse.quality.monitor import usable_row
from rt.analyse.quality.usable import UsableTime
from rt.core.alarm import AlarmLog
from rt.core.arrays import Booleans
from rt.core.geometry import Grid
from rt.core.result import Result, Row, Status
from rt.core.volume import Volume
from rt.study.design.events import Event
from rt.study.design.timing import Timing
from rt.study.study import Study

OnResult = Callable[[Result], object] | None
_AT_THE_START = np.zeros(1)


class Waiting:
    """No volume has come, so nothing is known of the run."""

    def unmeasured(self, index: int, status: Status, on_feedback: OnResult) -> Result:
        """The result for an index that has no usable volume."""
        return Result(index, status)

    def usable_row(self, result: Result) -> Row:
        """Time cannot be counted without a TR."""
        return {}


class Layout:
    """What a run's first volume settles, even a discarded one: geometry, timing and design.

    `n_discarded` counts the leading volumes that are left out, by the settings or as unsteady.
    """

    def __init__(
        self, study: Study, first: Volume, timing: Timing, n_discarded: int, alarms: AlarmLog
    ) -> None:
        self.study = study = study.timed(timing.tr_s)
        settings = study.settings
        self.n_discarded = n_discarded
        self.first = first
        self.alarms = alarms
        self.timing = timing
        tr_s, n_volumes = self.timing.tr_s, settings.input.volumes or first.series.expected_volumes
        self.n_volumes = n_volumes
        if settings.model.drift == "cosine" and n_volumes is None:
            alarms.add(
                "drift_guessed",
                "Cosine drift needs the run's length, so splines are used. Set input.volumes.",
            )
        self.design = study.design(tr_s, n_volumes, n_discarded)
        self.grid = Grid(first.shape, first.affine)
        for mask in filter(None, [study.mask, *study.signal_regions.values()]):
            if not (mask.reference or study.reference):
                weights_in_view(mask, self.grid)
        self._is_cleaned = not settings.rules.is_before(3) and any(
            signal.is_denoised and signal.delivery != "trial" for signal in settings.feedback
        )
        self.feedback = FeedbackStage(study, self.grid, tr_s, n_volumes, alarms)
        n_kept = n_volumes and max(n_volumes - n_discarded, 1)
        self.usable = UsableTime(tr_s, settings.quality.target_minutes(n_kept, tr_s))

    def add_event(self, event: Event, index: int) -> Event:
        """Take an event into the design and the schedule, from volume `index` on."""
        event = self.design.add_event(event, index)
        self.feedback.schedule.add([event])
        late_s = index * self.timing.tr_s - event.onset_s
        if index and late_s > LATE_EVENT_S + self.timing.tr_s:
            self.alarms.add(
                "event_late",
                f'The "{event.condition}" event at {event.onset_s:g} s was reported {late_s:.1f} s '
                "after its onset, so the model lacks the start of its response."
                + " Feedback has taken that for noise, and reads too low."
                * self._is_cleaned,
            )
        return event

    def adopt_events(self, earlier: "Layout") -> None:
        """Take over the events that were reported to the layout which this one replaces."""
        for event in earlier.design.events:
            if event.known_from is not None:
                self.feedback.schedule.add([self.design.add_event(event, event.known_from)])

    def with_feedback(
        self, result: Result, on_feedback: OnResult, unsound: Booleans | None = None
    ) -> Result:
        """Fill in the result's feedback, and hand it over at once.

        `unsound` marks the (analysed voxels,) whose values no signal should rest on.
        """
        result = self.feedback.update(result, unsound)
        if on_feedback:
            on_feedback(result.having(alarms=tuple(self.alarms.pending)))
        return result

    def unmeasured(self, index: int, status: Status, on_feedback: OnResult) -> Result:
        """The result for an index that has no usable volume, with its row of the design."""
        result = self.with_feedback(Result(index, status), on_feedback)
        row = self.design.row(index, _AT_THE_START, None)
        return result.having(design=dict(zip(row.names, row.values[0].tolist(), strict=True)))

    def usable_row(self, result: Result) -> Row:
        """Count the volume towards the usable time, and give those columns of quality.tsv."""
        return usable_row(self.usable, result, self.study.settings.quality)
