"""What a run's feedback did: in each block, against the baseline, and with motion."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rt.analyse.feedback.schedule import Schedule
from rt.core.arrays import Floats
from rt.core.geometry import MOTION_COLUMNS
from rt.deliver.display.series import column
from rt.deliver.record.reader import RecordedRun
from rt.study.config import FeedbackSettings

_LEAST_FOR_A_CORRELATION = 10


@dataclass(frozen=True)
class Block:
    """A task block's mean, and how far that is above the baseline before it. Either may be NaN."""

    condition: str
    mean: float
    change: float


@dataclass(frozen=True)
class Regulation:
    """Over one condition's blocks: the mean, its change from baseline, and a t test of that."""

    condition: str
    n_blocks: int
    mean: float
    change: float
    error: float
    p: float


def blocks_of(run: RecordedRun, signal: FeedbackSettings, values: Floats) -> list[Block]:
    """Volumes belong to blocks and baselines exactly as they did for the feedback itself."""
    is_relative = signal.kind in ("percent_change", "t2star", "z") and signal.scale == "none"
    if signal.delivery == "trial":
        sent = [(str(each["trial_type"]), values[int(each["index"] or 0)]) for each in run.trials]
        if not run.settings.sham.is_used:  # a volume may bring several
            sent = list(
                zip((name for name, _ in sent), column(run.trials, signal.name), strict=True)
            )
        return [Block(name, value, value if is_relative else np.nan) for name, value in sent]
    schedule = Schedule(run.events, run.tr_s, run.settings.model.rest)
    phases = [
        schedule.phase(index, signal.delay_s, signal.baseline) for index in range(len(values))
    ]
    blocks, baseline = [], np.nan
    for (condition, is_task, is_baseline), members in itertools.groupby(
        range(len(values)),
        lambda i: (phases[i].condition, phases[i].is_task, phases[i].is_baseline),
    ):
        at = list(members)
        if is_baseline and np.isfinite(values[at]).any():
            baseline = _mean(values[at])
        elif is_task and signal.delivery == "block":
            # The mean is sent at the block's end, and stands through the baseline after it.
            blocks.append(
                Block(str(condition), values[at[-1]], values[at[-1]] if is_relative else np.nan)
            )
        elif is_task:
            blocks.append(Block(str(condition), _mean(values[at]), _mean(values[at]) - baseline))
    return blocks


def regulation(blocks: list[Block]) -> list[Regulation]:
    """For each condition. Blocks count as independent, which neighbouring volumes are not."""
    found = []
    for condition in dict.fromkeys(block.condition for block in blocks):
        own = [
            block for block in blocks if block.condition == condition and np.isfinite(block.mean)
        ]
        changes = np.array([block.change for block in own if np.isfinite(block.change)])
        error = p = np.nan
        if len(changes) > 1 and np.ptp(changes) > 0:
            error, p = stats.sem(changes), stats.ttest_1samp(changes, 0).pvalue
        mean = _mean(np.array([block.mean for block in own]))
        found += [Regulation(condition, len(own), mean, _mean(changes), error, p)] * bool(own)
    return found


def following(run: RecordedRun, values: Floats) -> tuple[float, float, float]:
    """The values' correlation with FD, the closest motion parameter and the global signal.

    Each is taken after removing linear trends, and is NaN if there is too little to go on.
    """
    with_motion = [_correlation(values, column(run.volumes, name)) for name in MOTION_COLUMNS]
    closest = max((r for r in with_motion if np.isfinite(r)), key=abs, default=np.nan)
    with_fd, with_global = (
        _correlation(values, column(run.volumes, name))
        for name in ("framewise_displacement", "global_signal")
    )
    return with_fd, closest, with_global


def _mean(values: Floats) -> float:
    return float(values[np.isfinite(values)].mean()) if np.isfinite(values).any() else np.nan


def _correlation(first: Floats, second: Floats) -> float:
    at = np.flatnonzero(np.isfinite(first + second))
    if len(at) < _LEAST_FOR_A_CORRELATION or not (np.ptp(first[at]) and np.ptp(second[at])):
        return np.nan
    a, b = (each[at] - np.polyval(np.polyfit(at, each[at], 1), at) for each in (first, second))
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))
