"""Turns what the operator has chosen in a run into a request for the next run's region."""

import functools
from typing import Any

import numpy as np
from PySide6.QtCore import Signal
from PySide6.QtGui import QIntValidator
from PySide6.QtWidgets import QDialog, QFormLayout, QLineEdit, QWidget
from scipy import ndimage

from dashboard import theme
from dashboard.console import Console
from dashboard.feeds.data import SessionData
from dashboard.panels.brain_view import Scene
from rt.analyse.inference.clusters import TOUCHING

NEW_SIGNAL = "region"  # in a study that has no feedback
_ROUNDING_Z = 1e-4  # saved maps have single precision
_SHAPES = {
    "best": "The best voxels of a contrast",
    "cluster": "The cluster under the cursor",
    "sphere": "A sphere around the cursor",
    "label": "A label of the study's atlas",
}


def under_the_cursor(console: Console) -> dict[str, Any] | None:
    """The request's fields for the sphere that is drawn or else the cluster, if there is either."""
    if console.probe and console.probe.radius_mm:
        return sphere_at_cursor(console, console.probe.radius_mm)
    return cluster_at_cursor(console)


def sphere_at_cursor(console: Console, radius_mm: float) -> dict[str, Any] | None:
    """None unless the cursor is on a voxel."""
    point_mm = _cursor_mm(console)
    return {"centre_mm": point_mm, "radius_mm": radius_mm} if point_mm else None


def cluster_at_cursor(console: Console) -> dict[str, Any] | None:
    """The cluster as it is on view, by the study's threshold or the slider's, at the run's end."""
    scene, view, point_mm = console.view.scene, console.feed.data.view, _cursor_mm(console)
    is_rewound = console.scrubber.value() < console.feed.n_recorded
    if not (scene and scene.overlay and view and point_mm) or is_rewound:
        return None
    z, shown = scene.overlay.z, scene.overlay.shown
    if not shown[scene.voxel]:
        return None
    least_z = max(float(np.abs(z[shown]).min()) - _ROUNDING_Z, 0.0)
    side = {"negative": True} if z[scene.voxel] < 0 else {}
    return {"contrast": view.contrast, "cluster_mm": point_mm, "min_z": least_z} | side


@functools.lru_cache(maxsize=1)
def size_at_cursor(scene: Scene) -> int:
    """How many voxels the sphere has that is drawn, or else the cluster."""
    if scene.region is not None or scene.overlay is None:
        return int(np.count_nonzero(scene.region)) if scene.region is not None else 0
    z, shown = scene.overlay.z, scene.overlay.shown
    labels = ndimage.label(shown & (z * z[scene.voxel] > 0), TOUCHING)[0]
    return int(np.count_nonzero(labels == labels[scene.voxel]))


def _cursor_mm(console: Console) -> list[float] | None:
    if not (console.brain and console.probe and console.probe.voxel):
        return None
    point_mm: list[float] = console.brain.grid.to_world(np.array(console.probe.voxel)).tolist()
    return point_mm


def signals_of(session: SessionData) -> list[str]:
    """The signals that can be given a region, the next run's first."""
    soon = session.facts["next"].get("signals", ())
    return sorted(session.facts["signals"], key=lambda name: name not in soon) or [NEW_SIGNAL]


class RegionDialog(QDialog):
    """It leaves the console free, so that the cursor can be moved meanwhile."""

    chosen = Signal(dict)

    def __init__(self, console: Console, session: SessionData, parent: QWidget) -> None:
        super().__init__(parent)
        self._console = console
        self.setWindowTitle("A region for the next run")
        self.signal, self.shape, self.label = (theme.picker("", 28) for _ in range(3))
        theme.fill(self.signal, {name: name for name in signals_of(session)})
        labels = session.drawn["labels"]
        theme.fill(
            self.shape, {k: v for k, v in _SHAPES.items() if k != "label" or labels is not None}
        )
        self.label.setEditable(True)
        self.label.addItems([f"{number} {name}" for number, name in labels or ()])
        on_view = console.toolbar.contrast.currentData() if console.toolbar.pattern is None else ""
        self.contrast = QLineEdit(on_view or "")
        self.contrast.setToolTip("One of the run's, or any other, as in faces - houses")
        self.voxels, self.radius = QLineEdit("60"), QLineEdit("8")
        self.voxels.setValidator(QIntValidator(1, 1_000_000, self))
        self.problem = theme.paragraph(colour=theme.LEVEL_COLOURS["error"])
        self.use, cancel = theme.button("Use in the next run"), theme.button("Cancel")
        self.use.setObjectName("go")
        self.use.setDefault(True)
        self._form = form = QFormLayout(self)
        for text, widget in (
            ("Feedback signal", self.signal),
            ("Region", self.shape),
            ("Contrast", self.contrast),
            ("Voxels", self.voxels),
            ("Radius, mm", self.radius),
            ("Label", self.label),
        ):
            form.addRow(text, widget)
        form.addRow(self.problem)
        form.addRow(theme.row(None, cancel, self.use))
        self.shape.currentIndexChanged.connect(self._show_rows)
        self.use.clicked.connect(self._on_use)
        cancel.clicked.connect(self.reject)
        self._show_rows()

    def _show_rows(self) -> None:
        rows = {
            self.contrast: "best",
            self.voxels: "best",
            self.radius: "sphere",
            self.label: "label",
        }
        for widget, shape in rows.items():
            self._form.setRowVisible(widget, shape == self.shape.currentData())
        self.problem.clear()

    def _on_use(self) -> None:
        try:
            fields = self._fields()
        except (ValueError, IndexError):
            self.problem.setText("That is not a number.")
            return
        if fields is None:
            self.problem.setText("Click on the map first: for a cluster, on a coloured voxel.")
            return
        self.chosen.emit(fields | {"signal": self.signal.currentData()})
        self.accept()

    def _fields(self) -> dict[str, Any] | None:
        shape = self.shape.currentData()
        if shape == "best":
            return {
                "contrast": self.contrast.text().strip() or None,
                "voxels": int(self.voxels.text()),
            }
        if shape == "label":
            return {"label": int(self.label.currentText().split()[0])}
        if shape == "sphere":
            return sphere_at_cursor(self._console, float(self.radius.text().replace(",", ".")))
        return cluster_at_cursor(self._console)
