"""How good a run's feedback was: its noise, its blocks' scores, and its match to an offline fit."""

from dataclasses import dataclass

import numpy as np

from rt.analyse.feedback.measures import correlation
from rt.analyse.feedback.schedule import Schedule
from rt.core.arrays import Floats
from rt.core.geometry import MM_PER_UNIT, MOTION_COLUMNS
from rt.deliver.display import wording
from rt.deliver.display.series import column
from rt.deliver.record.reader import RecordedRun
from rt.study.config import FeedbackSettings, ModelSettings
from rt.study.design.responses import make_response
from rt.study.feedback.logged import read_logged

_FEWEST_VOLUMES, _FEWEST_BLOCKS, _MOST_SCORES = 20, 3, 40
_DRIFT_S = 150.0  # each so many seconds of the run add a degree to its polynomial
_RIDGE = 0.2  # noise of 0.2% over a prior SD of 1% for each block, and for each mm of motion


@dataclass(frozen=True)
class Agreement:
    """Correlations of the participant's own values with the offline fit; None if too few.

    `by_block` is also None if the blocks differ by no more than their noise.
    """

    by_volume: float | None
    by_block: float | None


def values_of(run: RecordedRun, name: str, is_own: bool) -> Floats:
    """The (volume,) values that were sent or, if `is_own`, those that a sham arm replaced."""
    if not (is_own and run.settings.sham.is_used):
        return column(run.feedback, name)
    measured = read_logged(run.folder / "feedback_measured.tsv", [name]).columns[name]
    return measured[: len(run.volumes)]


def quality_row(run: RecordedRun, signal: FeedbackSettings) -> list[str]:
    """How many values it had, its usual SD and contrast-to-noise ratio, and its two agreements."""
    sd, ratios = (_measures(run, signal, name) for name in ("sd", "cnr"))
    found = agreement(run, signal)
    figures = (float(np.median(sd)) if len(sd) else None, ratios[-1] if len(ratios) else None)
    count = f"{len(_known(column(run.feedback, signal.name)))} of {len(run.volumes)}"
    return [count, *map(_number, (*figures, found.by_volume, found.by_block))]


def quality_rows(run: RecordedRun) -> list[list[str]]:
    """For each signal its name, `quality_row` and blocks' scores, unless the run is blind."""
    rows = []
    for signal in run.settings.feedback if run.feedback_quality and not run.info["blind"] else ():
        scores = _measures(run, signal, "score")
        words = [*map(_number, scores[:_MOST_SCORES]), *["…"] * (len(scores) > _MOST_SCORES)]
        rows.append([signal.name, *quality_row(run, signal), " ".join(words)])
    return rows


def agreement(run: RecordedRun, signal: FeedbackSettings) -> Agreement:
    """Compare a region's signal with its mean as an analysis of the whole run would clean it."""
    uncleaned = column(run.feedback_quality, f"{signal.name}_uncleaned")
    if np.isfinite(uncleaned).sum() < _FEWEST_VOLUMES:
        return Agreement(None, None)
    schedule = Schedule(run.events, run.tr_s, run.settings.model.rest)
    offline = _offline(run, schedule, signal, uncleaned)
    own = values_of(run, signal.name, is_own=True)
    pairs, start = [], 0
    for index in range(len(own)):
        phase = schedule.phase(index, signal.delay_s, signal.baseline)
        if phase.is_task and phase.ends_block:
            sent = own[index if signal.delivery == "block" else start : index + 1]
            if len(sent := _known(sent)) and len(fitted := _known(offline[start : index + 1])):
                pairs.append((sent.mean(), fitted.mean()))
        start = start if phase.is_task and not phase.ends_block else index + 1
    both = np.isfinite(own + offline)
    is_by_volume = signal.delivery == "continuous" and both.sum() >= _FEWEST_VOLUMES
    noise = np.std(np.diff(_known(offline))) / np.sqrt(2)
    do_differ = len(pairs) >= _FEWEST_BLOCKS and np.std([fitted for _, fitted in pairs]) > noise
    return Agreement(
        correlation(own[both], offline[both]) if is_by_volume else None,
        correlation(*np.array(pairs).T) if do_differ else None,
    )


def _offline(
    run: RecordedRun, schedule: Schedule, signal: FeedbackSettings, uncleaned: Floats
) -> Floats:
    """The (volume,) series less the drift and motion of one fit, with a height for each block."""
    at = np.flatnonzero(np.isfinite(uncleaned))
    times_s = (at + 0.5) * run.tr_s
    span_s = times_s[-1] - times_s[0]
    drift = np.polynomial.legendre.legvander(
        2 * (times_s - times_s[0]) / span_s - 1, 1 + int(span_s / _DRIFT_S)
    )
    motion = np.column_stack([column(run.volumes, name)[at] for name in MOTION_COLUMNS])
    design = np.hstack(
        [drift, np.nan_to_num(motion) * MM_PER_UNIT, blocks := _blocks(schedule, signal, times_s)]
    )
    ridge = np.diag(np.where(np.arange(design.shape[1]) < drift.shape[1], 0, _RIDGE**2))
    effects = np.linalg.lstsq(design.T @ design + ridge, design.T @ uncleaned[at])[0]
    n_removed, offline = design.shape[1] - blocks.shape[1], uncleaned.copy()
    offline[at] -= design[:, :n_removed] @ effects[:n_removed]
    return offline


def _blocks(schedule: Schedule, signal: FeedbackSettings, times_s: Floats) -> Floats:
    """(time, column): each condition's response, and each event's too unless they are many."""
    events = [
        event
        for event in schedule.events
        if event.onset_s < times_s[-1] and schedule.is_block(event.condition, signal.baseline)
    ]
    response, columns = make_response(ModelSettings(), schedule.tr_s), [np.zeros((len(times_s), 0))]
    for condition in dict.fromkeys(event.condition for event in events):
        own = np.array([(e.onset_s, e.duration_s) for e in events if e.condition == condition])
        each = response(times_s[:, None] - own[:, 0], own[:, 1])[0]
        columns += [2 * each.sum(axis=1, keepdims=True)] + [each] * (3 * len(events) < len(times_s))
    return np.hstack(columns)


def _measures(run: RecordedRun, signal: FeedbackSettings, name: str) -> Floats:
    return _known(column(run.feedback_quality, f"{signal.name}_{name}"))


def _known(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _number(value: float | None) -> str:
    return wording.NOTHING if value is None else f"{value:.2f}"
