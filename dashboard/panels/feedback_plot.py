"""A feedback signal with its uncertainty, each block's score and its contrast-to-noise ratio."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg

from dashboard import theme
from dashboard.feeds.data import History
from dashboard.panels.plot import Plot
from rt.core.arrays import Floats
from rt.deliver.display import series

_LABEL_PIXELS = 36


class FeedbackPlot(Plot):
    """`scores` are the labels over the blocks. Where they would overlap, the latest stand."""

    def __init__(self) -> None:
        super().__init__()
        self.scores: list[pg.TextItem] = []
        self._band = pg.BarGraphItem(x=[], width=1, y0=[], height=[], pen=None)
        self._band.setOpts(brush=pg.mkBrush(f"{theme.CURSOR}40"))
        self.axes.addItem(self._band)

    def show_signal(
        self,
        name: str,
        facts: Mapping[str, Any],
        history: History,
        tr_s: float,
        events: Sequence[dict[str, Any]],
    ) -> None:
        """Draw one signal. `facts` are what the run's description says of it."""
        chart = series.feedback_chart(name, facts)
        values = series.column(history.feedback, name)
        times_s = (np.arange(len(values)) + 0.5) * tr_s
        rows = history.feedback_quality[: len(values)]
        sd, scores, ratios = (series.column(rows, f"{name}_{k}") for k in ("sd", "score", "cnr"))
        low, high = chart.span({name: values}, None)
        headroom = 0.3 * (high - low) * bool(np.isfinite(scores).any())
        self.title.setText(chart.title)
        self.set_unit(chart.unit)
        self.show_curves({name: (times_s, values, theme.CURSOR)}, (low, high + headroom))
        self.show_blocks(events)
        at = np.flatnonzero(np.isfinite(values[: len(sd)] + sd))
        self._band.setVisible(bool(len(at)))
        if len(at):
            self._band.setOpts(x=times_s[at], width=tr_s, y0=values[at] - sd[at], height=2 * sd[at])
        self._show_scores(times_s, scores)
        words = ["± SD"] * bool(len(at)) + ["each block's mean"] * bool(self.scores)
        if len(ratios) and np.isfinite(ratios[-1]):
            words.append(f"contrast to noise {ratios[-1]:.1f}")
        self.key.setText(" · ".join(words))

    def _show_scores(self, times_s: Floats, scores: Floats) -> None:
        (start_s, end_s), (_, top) = self.axes.viewRange()
        gap_s = _LABEL_PIXELS * (end_s - start_s) / max(self.axes.getViewBox().width(), 200)
        shown: list[int] = []
        for at in np.flatnonzero(np.isfinite(scores))[::-1]:
            if not shown or times_s[shown[-1]] - times_s[at] >= gap_s:
                shown.append(at)
        while len(self.scores) > len(shown):
            self.axes.removeItem(self.scores.pop())
        while len(self.scores) < len(shown):
            self.scores.append(pg.TextItem(color=theme.TEXT, anchor=(1, 0.15)))
            self.axes.addItem(self.scores[-1])
        for label, at in zip(self.scores, reversed(shown), strict=True):
            label.setText(f"{scores[at]:.{2 if abs(scores[at]) < 10 else 0}f}")
            label.setPos(times_s[at], top)
