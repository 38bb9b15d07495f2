"""The feedback's part of a session's page: each signal over the runs of every visit so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rt.deliver.display import series, wording
from rt.deliver.display.colours import condition_colours
from rt.deliver.record.reader import RecordedRun
from rt.deliver.report import charts, feedback
from rt.derive.session import regulation
from rt.study.config import FeedbackSettings

_CLOSE_R = 0.5


@dataclass
class SignalPart:
    """What the template shows of one signal. `follows` has each correlation, and if it is close."""

    name: str
    unit: str
    conditions: dict[str, str]  # their colours
    blocks: dict[str, list[tuple[str, float]]] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)
    follows: list[tuple[str, list[tuple[str, bool]]]] = field(default_factory=list)
    quality: list[list[str]] = field(default_factory=list)
    courses: list[charts.Figure | None] = field(default_factory=list)

    @property
    def chart(self) -> charts.Figure | None:
        """Every block's mean, run after run."""
        title = "The mean of each block, as sent"
        return charts.block_chart(title, self.unit, self.blocks, self.conditions)

    def add(
        self, label: str, run: RecordedRun, signal: FeedbackSettings, chart: series.Chart
    ) -> None:
        """Take in one run, which goes by `label`."""
        is_sham = any(alarm.code == "sham" for alarm in run.alarms)
        sent, own = (feedback.values_of(run, signal.name, each) for each in (False, True))
        blocks = regulation.blocks_of(run, signal, sent)
        self.blocks[label] = [(block.condition, block.mean) for block in blocks]
        self.rows += _regulation_rows(label + " (sham, as sent)" * is_sham, blocks)
        if is_sham:
            self.rows += _regulation_rows(f"{label} (own)", regulation.blocks_of(run, signal, own))
        if run.feedback_quality:
            self.quality.append([label, *feedback.quality_row(run, signal)])
        if np.isfinite(sent).any():
            closeness = regulation.following(run, sent)
            self.follows.append((label, [(_number(r), abs(r) > _CLOSE_R) for r in closeness]))
            axis = charts.TimeAxis(len(run.volumes), run.tr_s, run.events, self.conditions)
            self.courses.append(axis.chart(replace(chart, title=label), run.feedback, None, True))


def signal_parts(runs: Sequence[RecordedRun]) -> list[SignalPart]:
    """A part for each signal that any of the runs has."""
    parts: dict[str, SignalPart] = {}
    runs = [run for run in runs if run.settings.feedback]
    colours = condition_colours(event.condition for run in runs for event in run.events)
    has_visits = len({run.info["session"]["visit"] for run in runs}) > 1
    for run in runs:
        label = f"visit {run.info['session']['visit']}, " * has_visits + run.folder.name
        for signal in run.settings.feedback:
            chart = series.feedback_chart(signal.name, run.info["feedback"][signal.name])
            part = parts.setdefault(signal.name, SignalPart(signal.name, chart.unit, colours))
            part.add(label, run, signal, chart)
    return list(parts.values())


def _regulation_rows(label: str, blocks: list[regulation.Block]) -> list[list[str]]:
    return [
        [
            *(label, each.condition, str(each.n_blocks)),
            *map(_number, (each.mean, each.change, each.error)),
            wording.p_value(each.p if np.isfinite(each.p) else None),
            " ".join(_number(block.mean) for block in blocks if block.condition == each.condition),
        ]
        for each in regulation.regulation(blocks)
    ]


def _number(value: float) -> str:
    return f"{value:.2f}" if np.isfinite(value) else wording.NOTHING
