"""The plots, in tabs. Only the tab on view is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from dashboard import theme
from dashboard.feeds.data import RunData
from dashboard.panels.feedback_plot import FeedbackPlot
from dashboard.panels.matrix import MatrixView
from dashboard.panels.plot import Plot, event_colours, key_text
from rt.core.arrays import Floats
from rt.core.physio import RATE_HZ
from rt.deliver.display import series
from rt.deliver.display.colours import ORANGE, carpet_picture, design_picture
from rt.deliver.display.connectivity import matrix_of

_COURSE = series.Chart("", "signal", {})
_MOST_KEYED_CONDITIONS, _MOST_NAMED_REGRESSORS = 12, 32


class PlotTabs(QTabWidget):
    def __init__(self, n_recorded: int) -> None:
        super().__init__()
        self._n_recorded = n_recorded
        self.course, self.feedback = Plot("Time course", "signal"), FeedbackPlot()
        self.trials, self.design = Plot("Trial average", "% change"), Plot("Design: dark is least")
        self.carpet = Plot("Carpet: dark tissue above, bright below", "voxel")
        self.design.axes.getAxis("left").setWidth(112)
        self.signal = theme.picker("Which feedback signal is plotted", 10)
        self.setCornerWidget(self.signal)
        self.charts: list[tuple[series.Chart, Plot]] = []
        self.conditions = [_key_label(), _key_label()]
        live = [self.conditions[0], self.course, self.feedback]
        self._add(
            "Live", [*live, *self._charts(series.TRANSLATION, series.ROTATION, series.DISPLACEMENT)]
        )
        quality = self._charts(series.DVARS, series.GLOBAL, series.SNR, series.ARTEFACTS)
        self._add("Quality", [self.carpet, *quality])
        self._add("Trials", [self.conditions[1], self.trials])
        self._add("Design", [self.design])
        self.matrix = MatrixView()
        self.setTabVisible(self.addTab(self.matrix, "Connectivity"), False)
        self.traces = {"cardiac": Plot("Pulse"), "respiratory": Plot("Breathing")}
        self._add("Body", [*self.traces.values(), *self._charts(series.RATES)])
        self.traces["respiratory"].set_time_label("the last half minute (s)")
        self.setTabVisible(self.count() - 1, False)
        self._errors: list[pg.ErrorBarItem] = []
        self._drawn: tuple[object, ...] = ()
        self.tabBar().setFocusPolicy(Qt.FocusPolicy.TabFocus)

    def show_run(self, data: RunData, probe_title: str) -> None:
        signals = {} if data.description.get("blind") else data.description.get("feedback", {})
        theme.fill(self.signal, {name: name for name in signals})
        self.signal.setVisible(len(signals) > 1)
        self.setTabVisible(self.count() - 1, bool(data.description.get("has_physio")))
        is_linked = bool((data.description.get("connectivity") or {}).get("regions"))
        self.setTabVisible(self.indexOf(self.matrix), is_linked and not data.description["blind"])
        wanted = (
            data.history,
            id(data.traces),
            data.timecourse,
            probe_title,
            self.currentIndex(),
            self.signal.currentData(),
            self.size(),
        )
        if wanted == self._drawn:
            return
        self._drawn, page = wanted, self.currentWidget()
        tr_s, rows = data.description.get("tr", 2.0), data.history.rows
        times_s, course = (np.arange(len(rows)) + 0.5) * tr_s, data.timecourse or {}
        n_planned = self._n_recorded or data.description.get("expected_volumes") or 0
        for plot in page.findChildren(Plot):
            plot.axes.setXRange(
                0, max(len(rows), n_planned, 30 * (not n_planned)) * tr_s, padding=0
            )
        for chart, plot in self.charts:
            if page.isAncestorOf(plot):
                limit = data.description.get("limits", {}).get(chart.limit)
                _draw(plot, chart, chart.values(rows), times_s, limit)
        colours = dict(
            list(event_colours(course.get("events", [])).items())[:_MOST_KEYED_CONDITIONS]
        )
        for label in self.conditions:
            label.setText(key_text(colours, "■"))
            label.setVisible(bool(colours))
        if page.isAncestorOf(self.course):
            self._show_course(course, tr_s, probe_title)
            self.feedback.setVisible(bool(signals))
            if signals:
                name, events = self.signal.currentData(), course.get("events", [])
                self.feedback.show_signal(name, signals[name], data.history, tr_s, events)
        elif page.isAncestorOf(self.carpet):
            self.carpet.show_picture(carpet_picture(data.history.carpet), len(rows) * tr_s)
        elif page is self.matrix:
            if matrix := matrix_of(data.description, data.history.region_means, rows):
                self.matrix.show_matrix(matrix)
        elif page.isAncestorOf(self.trials):
            self._show_trials(course, probe_title)
        elif page.isAncestorOf(self.traces["cardiac"]):
            self._show_traces(data.traces, len(rows) * tr_s)
        elif rows:
            names = data.history.design_names
            named = names if len(names) <= _MOST_NAMED_REGRESSORS else names[:1]
            self.design.show_picture(design_picture(data.history.design), len(rows) * tr_s, named)

    def _charts(self, *charts: series.Chart) -> list[Plot]:
        self.charts += [(chart, Plot(chart.title, chart.unit)) for chart in charts]
        return [plot for _, plot in self.charts[-len(charts) :]]

    def _add(self, name: str, widgets: list[Any]) -> None:
        page = QWidget()
        layout = QVBoxLayout(page)
        layout.setContentsMargins(0, 4, 0, 0)
        layout.setSpacing(2)
        for widget in widgets:
            is_last, is_main = widget is widgets[-1], widget in (self.course, self.carpet)
            if isinstance(widget, Plot):
                widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
                widget.set_time_label("time (s)" if is_last else None)
            layout.addWidget(
                widget, (14 if is_main else 12 if is_last else 9) * isinstance(widget, Plot)
            )
        self.addTab(page, name)

    def _show_course(self, course: dict[str, Any], tr_s: float, title: str) -> None:
        values = {name: np.array(course.get(name, []), np.float64) for name in ("signal", "fit")}
        times_s = (np.arange(len(values["signal"])) + 0.5) * tr_s
        self.course.title.setText(title or "Time course")
        _draw(self.course, _COURSE, values, times_s, None, (theme.TEXT, ORANGE))
        self.course.show_blocks(course.get("events", []))

    def _show_traces(self, traces: Mapping[str, Floats], until_s: float) -> None:
        for sensor, plot in self.traces.items():
            values = np.asarray(traces.get(sensor, ()), np.float64)
            times_s = until_s - np.arange(len(values), 0, -1) / RATE_HZ
            _draw(plot, _COURSE, {sensor: values[::2]}, times_s[::2], None)
            plot.axes.setXRange(until_s - series.TRACE_S, until_s, padding=0)
            plot.axes.getAxis("left").setTicks([[]])
            plot.key.setText("" if np.isfinite(values).any() else "nothing has come")

    def _show_trials(self, course: dict[str, Any], title: str) -> None:
        plot, colours = self.trials, event_colours(course.get("events", []))
        while self._errors:
            plot.axes.removeItem(self._errors.pop())
        curves, reach = {}, [np.zeros(1)]
        for name, trial in list(course.get("trials", {}).items())[:_MOST_KEYED_CONDITIONS]:
            times_s, mean, error = (
                np.array(trial[key], float) for key in ("time", "mean", "error")
            )
            curves[name], has_error = (times_s, mean, colours[name]), np.isfinite(error)
            reach += [mean, mean - error, mean + error]
            bars = {"x": times_s[has_error], "y": mean[has_error], "height": 2 * error[has_error]}
            self._errors.append(pg.ErrorBarItem(**bars, pen=pg.mkPen(f"{colours[name]}90")))
            plot.axes.addItem(self._errors[-1])
        plot.show_curves(curves, _COURSE.span({"": np.concatenate(reach)}, None), limit=0)
        plot.key.setText("mean ± SE" if curves else "")
        plot.title.setText(
            f"Trials at {title}" if curves else "Trial average: there has been no trial"
        )
        plot.set_time_label("time from onset (s)")
        times_s = np.concatenate([[-4, 20], *(curve[0] for curve in curves.values())])
        plot.axes.setXRange(times_s.min(), times_s.max(), padding=0.02)


def _draw(
    plot: Plot,
    chart: series.Chart,
    values: Mapping[str, Floats],
    times_s: Floats,
    limit: float | None,
    colours: tuple[str, ...] = theme.LINE_COLOURS,
) -> None:
    lines = zip(values.items(), colours, strict=False)
    plot.show_curves(
        {name: (times_s, v, c) for (name, v), c in lines}, chart.span(values, limit), limit
    )


def _key_label() -> QLabel:
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.RichText)
    label.setWordWrap(True)
    label.setAlignment(Qt.AlignmentFlag.AlignCenter)
    label.setStyleSheet("font-size: 12px;")
    return label
