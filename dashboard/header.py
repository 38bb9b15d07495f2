"""The strip across the top: is data arriving, how far along, how fast, how still."""

from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QProgressBar, QSizePolicy, QWidget

from dashboard import theme
from dashboard.data import RunData

_STATES = {
    "connecting": ("CONNECTING", "#4a5563"),
    "waiting": ("WAITING", "#2f6690"),
    "running": ("RUNNING", theme.GREEN),
    "stalled": ("STALLED", theme.RED),
    "complete": ("FINISHED", "#4a5563"),
    "interrupted": ("INTERRUPTED", "#8a5a00"),
    "disconnected": ("DISCONNECTED", theme.RED),
}


class Header(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.state = theme.plain_label()
        self.state.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.state.setMinimumWidth(210)
        self.title = theme.plain_label("font-size: 15px;")
        self.title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.progress = QProgressBar()
        self.progress.setFixedWidth(230)
        self.figures = theme.plain_label("font-size: 15px;")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 6, 0)
        layout.setSpacing(14)
        for widget in (self.state, self.title, self.progress, self.figures):
            layout.addWidget(widget, stretch=int(widget is self.title))

    def show_run(self, data: RunData, source: str) -> None:
        text, colour = _STATES[_state(data)]
        self.state.setText(text)
        self.state.setStyleSheet(
            f"background: {colour}; border-radius: 5px; padding: 8px; "
            "font-size: 20px; font-weight: bold;"
        )
        self.title.setText(_title(data, source))
        n_done, n_expected = len(data.rows), data.description.get("expected_volumes")
        self.progress.setVisible(bool(data.description))
        self.progress.setRange(0, max(n_expected or 1, n_done))
        self.progress.setValue(n_done if n_expected else 0)
        self.progress.setFormat(
            f"{n_done} of {n_expected} volumes" if n_expected else f"{n_done} volumes"
        )
        last: dict[str, Any] = next(
            (row for row in reversed(data.rows) if row["latency_ms"] is not None), {}
        )
        figures = [f"latency {last['latency_ms']:.0f} ms"] if last else []
        if last.get("framewise_displacement") is not None:
            figures.append(f"FD {last['framewise_displacement']:.2f} mm")
        self.figures.setText("    ".join(figures))


def _state(data: RunData) -> str:
    stalls = (alarm for alarm in data.alarms if alarm["code"] == "stall")
    is_stalled = any(alarm["index"] == len(data.rows) for alarm in stalls)
    return "stalled" if data.state == "running" and is_stalled else data.state


def _title(data: RunData, source: str) -> str:
    if data.state == "connecting":
        return f"Looking for an engine at {source}"
    if not data.description:
        return "The engine is ready for the first volume." if data.state == "waiting" else source
    series = data.description["series"]
    number = "" if series["number"] is None else f"series {series['number']}"
    parts = (data.name, number, series["description"], f"TR {data.description['tr']:g} s")
    return "  ·  ".join(part for part in parts if part)
