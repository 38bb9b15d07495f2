"""The chosen voxel's time course, and head motion, on one time axis."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from dashboard import theme
from dashboard.data import RunData
from rt.arrays import Floats

_LEAST_RANGE = 0.25  # mm or degrees; a still head should look still
_SHORTEST_EVENT_S = 0.5
_MOST_NAMED_CONDITIONS = 6


class Plots(pg.GraphicsLayoutWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setBackground(theme.BACKGROUND)
        self.ci.setContentsMargins(4, 0, 10, 0)
        self.ci.setSpacing(0)
        self._voxel_plot = self._add_plot("signal", stretch=5)
        self.key = self.addLabel("", row=self.ci.currentRow, col=0, justify="center", size="9pt")
        self.nextRow()
        self._blocks = pg.BarGraphItem(x0=[], width=[], y0=0, height=1, pen=None)
        self._voxel_plot.addItem(self._blocks, ignoreBounds=True)
        self.signal = self._voxel_plot.plot(pen=pg.mkPen(theme.TEXT), connect="finite")
        self.fit = self._voxel_plot.plot(pen=pg.mkPen(theme.ORANGE, width=2), connect="finite")
        self._motion_plots = [self._add_plot(unit, stretch=3) for unit in ("mm", "degrees")]
        self._motion_plots[-1].setLabel("bottom", "time (s)", color=theme.MUTED)
        self.motion = {}
        for plot, kind, title in zip(
            self._motion_plots, ("trans", "rot"), ("Translation", "Rotation"), strict=True
        ):
            axes = dict(zip("xyz", theme.AXIS_COLOURS, strict=True))
            plot.setTitle(f"{title} &nbsp; {_key(axes)}", color=theme.TEXT, size="10pt")
            for axis, colour in axes.items():
                self.motion[f"{kind}_{axis}"] = plot.plot(pen=pg.mkPen(colour), connect="finite")
        self.show_run(RunData(), "")

    def show_run(self, data: RunData, voxel_title: str) -> None:
        tr_s = data.description.get("tr", 1.0)
        n_shown = max(len(data.rows), data.description.get("expected_volumes") or 30)
        for plot in (self._voxel_plot, *self._motion_plots):
            plot.setXRange(0, n_shown * tr_s, padding=0.01)
        times_s = np.arange(len(data.rows)) * tr_s
        largest = {"trans": _LEAST_RANGE, "rot": _LEAST_RANGE}
        for name, curve in self.motion.items():
            kind, values = name[:-2], _values([row[name] for row in data.rows])
            values = np.degrees(values) if kind == "rot" else values
            curve.setData(times_s, values)
            largest[kind] = np.nanmax(np.abs(values), initial=largest[kind])
        for plot, reach in zip(self._motion_plots, largest.values(), strict=True):
            plot.setYRange(-reach, reach, padding=0.08)
        self._voxel_plot.setTitle(
            theme.as_text(voxel_title or "Time course"), color=theme.TEXT, size="10pt"
        )
        self._show_timecourse(data.timecourse or {"signal": [], "fit": [], "events": []}, tr_s)

    def _show_timecourse(self, course: dict[str, Any], tr_s: float) -> None:
        signal, fit = _values(course["signal"]), _values(course["fit"])
        self.signal.setData(np.arange(len(signal)) * tr_s, signal)
        self.fit.setData(np.arange(len(fit)) * tr_s, fit)
        known = signal[np.isfinite(signal)]
        low, high = (known.min(), known.max()) if len(known) else (0, 1)
        margin = 0.08 * (high - low) or 1
        self._voxel_plot.setYRange(low - margin, high + margin, padding=0)

        events = course["events"]
        names = dict.fromkeys(event["trial_type"] for event in events)
        palette = theme.CONDITION_COLOURS
        colours = {name: palette[n % len(palette)] for n, name in enumerate(names)}
        brushes = {name: pg.mkBrush(f"{colour}40") for name, colour in colours.items()}
        self._blocks.setVisible(bool(events))
        if events:
            self._blocks.setOpts(
                x0=[event["onset"] for event in events],
                width=[max(event["duration"], _SHORTEST_EVENT_S) for event in events],
                y0=low - margin,
                height=high - low + 2 * margin,
                brushes=[brushes[event["trial_type"]] for event in events],
            )
        source = "raw signal" if course.get("source") == "raw" else "signal"
        room = 54 // max(min(len(colours), _MOST_NAMED_CONDITIONS), 1)
        named = {name[:room]: colours[name] for name in list(colours)[:_MOST_NAMED_CONDITIONS]}
        lines = _key({source: theme.TEXT, "fit": theme.ORANGE})
        self.key.setText(f"{lines}{'<br>' if len(named) > 3 else ' &nbsp; '}{_key(named, '■')}")

    def _add_plot(self, unit: str, stretch: int) -> pg.PlotItem:
        plot = self.addPlot(enableMenu=False)
        self.ci.layout.setRowStretchFactor(self.ci.currentRow, stretch)
        self.nextRow()
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        plot.showGrid(y=True, alpha=0.15)
        plot.setLabel("left", unit, color=theme.MUTED)
        plot.getAxis("left").setWidth(58)
        for side in ("left", "bottom"):
            plot.getAxis(side).enableAutoSIPrefix(False)
            plot.getAxis(side).setTextPen(theme.MUTED)
        return plot


def _values(cells: list[float | None]) -> Floats:
    return np.array(cells, dtype=np.float64)


def _key(colours: dict[str, str], mark: str = "━") -> str:
    entries = (
        f'<span style="color: {c}">{mark} {theme.as_text(n)}</span>' for n, c in colours.items()
    )
    return " &nbsp; ".join(entries)
