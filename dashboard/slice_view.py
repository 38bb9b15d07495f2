"""The slices, with the thresholded map on them."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, QRectF, Signal
from PySide6.QtGui import QFont

from dashboard import theme
from dashboard.data import Voxel, ZMap
from dashboard.mosaic import Mosaic, white_level
from rt.arrays import Floats, Floats32

_BAR_STEPS = 64


class SliceView(pg.GraphicsLayoutWidget):
    clicked = Signal(tuple)

    def __init__(self) -> None:
        super().__init__()
        self.setBackground("black")
        self.ci.setContentsMargins(4, 4, 4, 4)
        self.side_labels = [
            pg.LabelItem("", size="20pt", bold=True, color=theme.TEXT) for _ in "LR"
        ]
        self._view = pg.ViewBox(lockAspect=True, invertY=True, enableMenu=False, enableMouse=False)
        for column, item in enumerate((self.side_labels[0], self._view, self.side_labels[1])):
            self.addItem(item, row=0, col=column)
        self._bar = _ColourBar(self.addLayout(row=1, col=1))
        self.image = pg.ImageItem(axisOrder="row-major")
        self._cursor = pg.ScatterPlotItem(
            symbol="o", size=15, pen=pg.mkPen("#3dff9e", width=2), brush=None
        )
        self._view.addItem(self.image)
        self._view.addItem(self._cursor)
        self.mosaic: Mosaic | None = None
        self._labels: list[pg.TextItem] = []
        self._background: Floats32 | None = None
        self._drawn: tuple[object, ...] = ()
        self.scene().sigMouseClicked.connect(self._on_click)

    def show_map(
        self,
        background: Floats32 | None,
        description: dict[str, Any],
        z_map: ZMap | None,
        voxel: Voxel | None,
    ) -> None:
        if background is None:
            self._clear()
            return
        aspect = max(self._view.width(), 1) / max(self._view.height(), 1)
        mosaic = self.mosaic
        if (
            not mosaic
            or background is not self._background
            or mosaic.columns_for(aspect) != mosaic.n_columns
        ):
            mosaic = self._lay_out(background, np.array(description["affine"]), aspect)
            sides = mosaic.sides if description["series"]["is_oriented"] else "??"
            for label, side in zip(self.side_labels, sides, strict=False):
                label.setText(side)
        if self._drawn != (mosaic, z_map, voxel):
            self._drawn = (mosaic, z_map, voxel)
            self._draw(mosaic, z_map, voxel)

    def scene_position(self, row: float, column: float) -> QPointF:
        position: QPointF = self.image.mapToScene(QPointF(column, row))
        return position

    def _clear(self) -> None:
        for label in self._labels:
            self._view.removeItem(label)
        self._labels, self.mosaic = [], None
        self.image.clear()
        self._cursor.clear()
        self._bar.show_range(None)

    def _lay_out(self, background: Floats32, affine: Floats, aspect: float) -> Mosaic:
        self._clear()
        self._background, self.mosaic = background, Mosaic(background, affine, aspect)
        mosaic = self.mosaic
        grey = np.clip(np.nan_to_num(mosaic.picture(background)) / white_level(background), 0, 1)
        self._grey = np.repeat((grey * 215).astype(np.uint8)[..., None], 3, axis=2)
        width_mm, height_mm = mosaic.pixel_mm
        extent = QRectF(0, 0, mosaic.shape[1] * width_mm, mosaic.shape[0] * height_mm)
        self.image.setImage(self._grey, levels=(0, 255))
        self.image.setRect(extent)
        self._view.setRange(extent, padding=0.005)
        font = QFont()
        font.setPixelSize(10)
        for n, (row, column, index) in enumerate(mosaic.slice_labels()):
            label = pg.TextItem(f"{'' if n else 'slice '}{index}", theme.MUTED, anchor=(0.1, 0.2))
            label.setFont(font)
            label.setPos(column * width_mm, row * height_mm)
            self._view.addItem(label, ignoreBounds=True)
            self._labels.append(label)
        return mosaic

    def _draw(self, mosaic: Mosaic, z_map: ZMap | None, voxel: Voxel | None) -> None:
        picture, scale = self._grey.copy(), None
        if z_map and z_map.threshold_z is not None:
            z, lowest = mosaic.picture(z_map.z), z_map.threshold_z
            heights = np.abs(z) if z_map.is_two_sided else z
            # In steps, so that the colours do not flicker as the peak grows.
            highest = max(2 * math.ceil(heights.max() / 2), 2 * math.ceil(lowest / 2) + 2)
            survives = (heights >= np.float32(lowest)) & (z != 0)
            picture[survives] = theme.overlay_colours(z[survives], lowest, highest)
            scale = (lowest, highest, z_map.is_two_sided)
        self._bar.show_range(scale)
        self.image.setImage(picture, levels=(0, 255))
        place = mosaic.place_of(voxel) if voxel else None
        self._cursor.setData(pos=[np.multiply(place[::-1], mosaic.pixel_mm)] if place else [])

    def _on_click(self, event: Any) -> None:
        point = self.image.mapFromScene(event.scenePos())
        if self.mosaic and (voxel := self.mosaic.voxel_at(point.y(), point.x())):
            self.clicked.emit(voxel)


class _ColourBar:
    """Negative and positive scales side by side, each with its two ends written out."""

    def __init__(self, layout: pg.GraphicsLayout) -> None:
        layout.setFixedHeight(26)
        layout.setContentsMargins(0, 2, 0, 2)
        self._ends: list[pg.LabelItem] = []
        self._images = []
        for sign in (-1, 1):
            self._ends.append(layout.addLabel("", color=theme.TEXT, justify="right"))
            view = layout.addViewBox(enableMenu=False, enableMouse=False, defaultPadding=0)
            view.setFixedWidth(130)
            self._ends.append(layout.addLabel("", color=theme.TEXT, justify="left"))
            heights = sign * np.linspace(1, 2, _BAR_STEPS, dtype=np.float32)[::sign]
            colours = theme.overlay_colours(heights[None], 1, 2)
            self._images.append(pg.ImageItem(colours, axisOrder="row-major", levels=(0, 255)))
            view.addItem(self._images[-1])

    def show_range(self, scale: tuple[float, float, bool] | None) -> None:
        lowest, highest, is_two_sided = scale or (0, 0, False)
        texts = [f"z -{highest:g}", f"-{lowest:.2f}", f"z {lowest:.2f}", f"{highest:g}"]
        is_shown = [is_two_sided, scale is not None]
        for n, (end, text) in enumerate(zip(self._ends, texts, strict=True)):
            end.setText(text if is_shown[n // 2] else "")
        for image, visible in zip(self._images, is_shown, strict=True):
            image.setVisible(visible)
