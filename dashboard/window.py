"""The window: it looks at its feed ten times a second and redraws what has changed."""

import numpy as np
from PySide6.QtCore import QTimer
from PySide6.QtGui import QColor
from PySide6.QtWidgets import (
    QComboBox,
    QGridLayout,
    QHBoxLayout,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QSizePolicy,
    QWidget,
)

from dashboard import theme
from dashboard.data import Feed, RunData, Voxel, ZMap
from dashboard.header import Header
from dashboard.plots import Plots
from dashboard.slice_view import SliceView

_REFRESH_MS = 100


class Window(QWidget):
    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._feed = feed
        self._shown: tuple[object, ...] = ()
        self._listed_alarms: object = None
        self._run_id: object = None
        self.voxel: Voxel | None = None
        self.setWindowTitle("rtfmri")
        self.setStyleSheet(theme.STYLE)

        self.header, self.slices, self.plots = Header(), SliceView(), Plots()
        self.contrast = QComboBox()
        self.contrast.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.contrast.setMaximumWidth(220)
        self.caption = theme.plain_label(f"color: {theme.MUTED};")
        self.caption.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.follow_peak = QPushButton("Follow the peak")
        self.follow_peak.setCheckable(True)
        self.follow_peak.setChecked(True)
        self.alarms = QListWidget()
        self.alarms.setWordWrap(True)
        self.alarms.setFixedHeight(96)
        self._lay_out()

        self.slices.clicked.connect(self._choose)
        self._timer = QTimer(self, interval=_REFRESH_MS)
        self._timer.timeout.connect(self.refresh)
        self._timer.start()

    @property
    def is_up_to_date(self) -> bool:
        """Whether a run is drawn, with the time course of the chosen voxel."""
        data = self._feed.data
        course = data.timecourse
        has_course = self.voxel is None or (course and tuple(course["voxel"]) == self.voxel)
        return data.state != "connecting" and self._shown[:1] == (data,) and bool(has_course)

    def refresh(self) -> None:
        data = self._feed.data
        self._list_contrasts(data)
        wanted = (
            data,
            self.contrast.currentText(),
            self.voxel,
            self.follow_peak.isChecked(),
            self.size(),
        )
        if wanted == self._shown:
            return
        self._shown = wanted
        if data.description.get("id") != self._run_id:
            self._run_id, self.voxel = data.description.get("id"), None
            self.follow_peak.setChecked(True)
        z_map = data.maps.get(self.contrast.currentText())
        if self.follow_peak.isChecked() and data.background is not None:
            self.voxel = _peak(z_map) if z_map else _centre(data.background.shape)
        self._feed.voxel = self.voxel
        self.header.show_run(data, self._feed.label)
        self.caption.setText(_caption(data, z_map))
        self.slices.show_map(data.background, data.description, z_map, self.voxel)
        self.plots.show_run(data, _voxel_title(data, z_map))
        self._list_alarms(data)

    def _lay_out(self) -> None:
        label = theme.plain_label()
        label.setText("Contrast")
        controls = QHBoxLayout()
        for widget in (label, self.contrast, self.caption, self.follow_peak):
            controls.addWidget(widget, stretch=int(widget is self.caption))
        grid = QGridLayout(self)
        grid.addWidget(self.header, 0, 0, 1, 2)
        grid.addLayout(controls, 1, 0)
        grid.addWidget(self.slices, 2, 0, 2, 1)
        grid.addWidget(self.plots, 1, 1, 2, 1)
        grid.addWidget(self.alarms, 3, 1)
        grid.setColumnStretch(0, 3)
        grid.setColumnStretch(1, 2)
        grid.setRowStretch(2, 1)

    def _choose(self, voxel: Voxel) -> None:
        self.follow_peak.setChecked(False)
        self.voxel = (voxel[0], voxel[1], voxel[2])
        self.refresh()

    def _list_contrasts(self, data: RunData) -> None:
        names = list(dict.fromkeys([*data.description.get("contrasts", ()), *data.maps]))
        if names != [self.contrast.itemText(n) for n in range(self.contrast.count())]:
            chosen = self.contrast.currentText()
            self.contrast.clear()
            self.contrast.addItems(names)
            self.contrast.setCurrentIndex(names.index(chosen) if chosen in names else 0)

    def _list_alarms(self, data: RunData) -> None:
        if data.alarms == self._listed_alarms:
            return
        self._listed_alarms = data.alarms
        self.alarms.clear()
        for alarm in reversed(data.alarms or [{"level": "info", "message": "No alarms."}]):
            item = QListWidgetItem(alarm["message"], self.alarms)
            item.setForeground(QColor(theme.LEVEL_COLOURS[alarm["level"]]))


def _peak(z_map: ZMap) -> Voxel:
    i, j, k = map(int, np.unravel_index(np.argmax(z_map.z), z_map.z.shape))
    return i, j, k


def _centre(shape: tuple[int, ...]) -> Voxel:
    return shape[0] // 2, shape[1] // 2, shape[2] // 2


def _caption(data: RunData, z_map: ZMap | None) -> str:
    if not data.description:
        return ""
    if not data.description["contrasts"] and not data.maps:
        return "No events were given, so there is no map."
    if z_map is None:
        return (
            "Not estimable yet." if data.state == "running" else "There is no map of this contrast."
        )
    outcome = ": no voxel passes" if z_map.threshold_z is None else ""
    extent = f"{z_map.index + 1} volumes  ·  df {z_map.df:.0f}"
    return f"{data.description['threshold']}{outcome}  ·  {extent}"


def _voxel_title(data: RunData, z_map: ZMap | None) -> str:
    """Of the voxel whose time course is drawn, which lags a click by a moment."""
    if not data.timecourse:
        return ""
    voxel = tuple(data.timecourse["voxel"])
    x, y, z, _ = (round(value) for value in np.array(data.description["affine"]) @ [*voxel, 1])
    title = f"({x}, {y}, {z}) mm, slice {voxel[2]}"
    if all(value is None for value in data.timecourse["signal"]):
        return f"{title}: not analysed"
    return f"{title}, z = {z_map.z[voxel]:.1f}" if z_map else title
