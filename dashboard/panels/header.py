"""What must be seen from across the room: data, stillness, activation, and whether to stop."""

from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QProgressBar, QVBoxLayout, QWidget

from dashboard import theme
from dashboard.feeds.data import RunData
from rt.core.alarm import Alarm, standing
from rt.deliver.display import wording

_STATES = {
    "connecting": ("CONNECTING", theme.IDLE),
    "waiting": ("WAITING", theme.CALM),
    "running": ("RUNNING", theme.GOOD),
    "stalled": ("STALLED", theme.BAD),
    "ending": ("SCAN ENDED?", theme.IDLE),
    "complete": ("FINISHED", theme.IDLE),
    "interrupted": ("INTERRUPTED", theme.CAUTION),
    "disconnected": ("DISCONNECTED", theme.BAD),
}
# In order of urgency.
_OF_MOTION = {
    "motion_jump": "Moved",
    "moved_within": "Nodded",
    "task_motion": "With task",
    "head_displaced": "Displaced",
}
_OF_IMAGE = {
    "spike": "Spike",
    "ghost": "Ghost",
    "signal_jump": "Signal jump",
    "high_dvars": "High DVARS",
    "not_steady": "Unsteady",
    "low_snr": "Low SNR",
    "low_tsnr": "Low tSNR",
}
_LIT_FOR_S = 10.0


class Tile(QFrame):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.value = theme.plain_label(style="font-size: 23px; font-weight: bold;", may_shrink=True)
        self.detail = theme.plain_label(style="font-size: 12px;", may_shrink=True)
        self.colour = ""
        layout = QVBoxLayout(self)
        layout.setContentsMargins(10, 4, 4, 5)
        layout.setSpacing(0)
        title = theme.plain_label(name, "font-size: 11px; color: #c2cad3;", may_shrink=True)
        for label in (title, self.value, self.detail):
            layout.addWidget(label)

    def set(
        self, value: str = wording.NOTHING, detail: str = "", colour: str = theme.PANEL
    ) -> None:
        self.value.setText(value)
        self.detail.setText(detail)
        if colour != self.colour:
            self.colour = colour
            self.setStyleSheet(f"background: {colour}; border-radius: 6px;")


class Header(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.state = theme.plain_label()
        self.state.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.state.setMinimumWidth(290)
        names = ("DATA", "HEAD", "IMAGE", "ACTIVATION", "USABLE")
        self.data, self.head, self.image, self.activation, self.usable = tiles = [*map(Tile, names)]
        self.title = theme.plain_label(style="font-size: 14px;", may_shrink=True)
        self.progress = QProgressBar()
        self.progress.setFixedSize(290, 26)
        self.advice = theme.plain_label(may_shrink=True)
        self.advice.setWordWrap(True)
        top, self.second_row = QHBoxLayout(), QHBoxLayout()
        self.rows = layout = QVBoxLayout(self)
        top.addWidget(self.state)
        for tile in tiles:
            top.addWidget(tile, stretch=1)
        self.second_row.addWidget(self.progress)
        self.second_row.addWidget(self.title, stretch=1)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(top)
        layout.addLayout(self.second_row)
        layout.addWidget(self.advice)

    def show_run(self, data: RunData, source: str, n_recorded: int) -> None:
        text, colour = _STATES[_state(data)]
        self.state.setText(text)
        font = "font-size: 30px; font-weight: bold;"
        theme.restyle(self.state, f"background: {colour}; border-radius: 6px; {font}")
        self.title.setText(_title(data, source))
        n_done = len(data.history.rows)
        n_expected = n_recorded or data.description.get("expected_volumes")
        self.progress.setRange(0, max(n_expected or 1, n_done))
        self.progress.setValue(n_done if n_expected else 0)
        self.progress.setFormat(f"{n_done}{f' of {n_expected}' if n_expected else ''} volumes")
        self._show_advice(data.advice)
        self._show_activation(data)
        measured = next((r for r in reversed(data.history.rows) if r["dvars"] is not None), None)
        self._show_data(data)
        if measured is None:
            for tile in (self.head, self.image, self.usable):
                tile.set()
            return
        recent = data.history.rows[-max(round(_LIT_FOR_S / data.description["tr"]), 2) :]
        problems = {code for row in recent for code in (row["problems"] or "").split(",")}
        self._show_head(measured, problems, data.description["limits"])
        self._show_image(measured, problems)
        self._show_usable(data.history.rows[-1], data.description)

    def _show_advice(self, advice: dict[str, Any] | None) -> None:
        self.advice.setVisible(advice is not None)
        if advice:
            self.advice.setText(advice["message"])
            colour, weight = (theme.GOOD, "bold") if advice["is_met"] else (theme.PANEL, "normal")
            shape = "border-radius: 6px; padding: 4px 10px; font-size: 18px;"
            theme.restyle(self.advice, f"background: {colour}; font-weight: {weight}; {shape}")

    def _show_data(self, data: RunData) -> None:
        rows = data.history.rows
        latency_ms = next(
            (r["latency_ms"] for r in reversed(rows) if r["latency_ms"] is not None), None
        )
        n_lost = sum(row["status"] == "missing" for row in rows)
        alarms = standing(Alarm(a["code"], a["message"], a["level"]) for a in data.alarms)
        n_errors = sum(alarm.level == "error" for alarm in alarms)
        detail = "" if latency_ms is None else f"latency {latency_ms:.0f} ms"
        if n_lost or n_errors:
            value = f"{n_lost} missing" if n_lost else f"{n_errors} error{'s' * (n_errors > 1)}"
            self.data.set(value, detail, theme.BAD)
        else:
            self.data.set(
                wording.clock(len(rows) * data.description["tr"]) if rows else wording.NOTHING,
                detail,
            )

    def _show_head(self, row: dict[str, Any], problems: set[str], limits: dict[str, Any]) -> None:
        if row["framewise_displacement"] is None:
            self.head.set(detail="motion is not estimated")
            return
        detail = f"FD {row['framewise_displacement']:.2f}, {row['displacement']:.1f} mm from start"
        if found := [word for code, word in _OF_MOTION.items() if code in problems]:
            self.head.set(found[0], detail, theme.BAD if found[0] != "Displaced" else theme.CAUTION)
        elif row["fd_filtered"] > limits["usable_fd_mm"]:
            self.head.set("Restless", detail, theme.CAUTION)
        else:
            self.head.set("Still", detail)

    def _show_image(self, row: dict[str, Any], problems: set[str]) -> None:
        patterns = {"tsnr": "tSNR {:.0f}", "ghost_percent": "ghost {:.1f}%"}
        detail = ", ".join(
            p.format(abs(row[key])) for key, p in patterns.items() if row[key] is not None
        )
        found = [word for code, word in _OF_IMAGE.items() if code in problems]
        self.image.set(found[0] if found else "Clean", detail, theme.BAD if found else theme.PANEL)

    def _show_activation(self, data: RunData) -> None:
        if data.view is None:
            self.activation.set()
            return
        summary, name = data.view.summary, data.view.contrast
        if summary["peaks"]:
            detail = f"peak z {summary['peaks'][0]['z']:.1f}, {name}"
            self.activation.set(wording.voxels(summary["n_voxels"]), detail)
        elif summary.get("is_too_early"):
            self.activation.set("Too early" if data.state == "running" else "Too short", name)
        else:
            self.activation.set("None yet" if data.state == "running" else "None", name)

    def _show_usable(self, row: dict[str, Any], description: dict[str, Any]) -> None:
        facts, own_s = description.get("session") or {}, 60 * row["usable_minutes"]
        before_s, wanted = (
            60 * facts.get("usable_minutes_before", 0),
            facts.get("usable_minutes_target"),
        )
        if wanted or (before_s and (facts["participant"] or facts["entry"])):
            total = f"session {wording.clock(before_s + own_s)}"
            is_met = bool(wanted) and before_s + own_s >= 60 * (wanted or 0)
            detail = f"{total} of {wording.clock(60 * wanted)}" if wanted else total
            self.usable.set(wording.clock(own_s), detail, theme.GOOD if is_met else theme.PANEL)
            return
        needed = row["minutes_needed"]
        target = wording.clock(60 * description["limits"]["usable_minutes"])
        outlook = (
            f"{wording.clock(60 * needed)} more for {target}" if needed else f"target {target}"
        )
        self.usable.set(wording.clock(own_s), outlook + " reached" * (needed == 0))


def _state(data: RunData) -> str:
    for alarm in data.alarms if data.state == "running" else ():
        if alarm["code"] == "stall" and alarm["index"] == len(data.history.rows):
            return "ending" if alarm["level"] == "info" else "stalled"
    return data.state


def _title(data: RunData, source: str) -> str:
    if data.note and not data.description:
        return data.note
    if data.state == "connecting":
        return f"Looking for an engine at {source}"
    if not data.description and data.alarms and data.alarms[-1]["level"] != "info":
        return f"Before you scan: {data.alarms[-1]['message']}"
    if not data.description:
        return "The engine is ready for the first volume." if data.state == "waiting" else source
    return "  ·  ".join(filter(None, [wording.run_title(data.name, data.description), data.note]))
