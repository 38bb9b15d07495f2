"""Colours. Warm against cool, and blue, orange and white, stay distinct for colour-blind eyes."""

import html

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel

from rt.arrays import Array, Floats32

BACKGROUND, PANEL, TEXT, MUTED = "#101418", "#1b2129", "#e8ecf1", "#9aa5b1"
BLUE, ORANGE, GREEN, RED = "#56b4e9", "#e69f00", "#1d7f5f", "#b3392f"
AXIS_COLOURS = (BLUE, ORANGE, TEXT)
CONDITION_COLOURS = ("#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#d55e00", "#8c7ae6", "#999999")
LEVEL_COLOURS = {"info": MUTED, "warning": ORANGE, "error": "#ff7b72"}
_WARM = np.array([(200, 30, 0), (255, 140, 0), (255, 255, 130)])
_COOL = np.array([(20, 70, 230), (0, 160, 255), (170, 245, 255)])

STYLE = f"""
QWidget {{ background: {BACKGROUND}; color: {TEXT}; font-size: 13px; }}
QComboBox, QPushButton, QListWidget, QProgressBar {{
    background: {PANEL}; border: 1px solid #333d49; border-radius: 4px; padding: 3px 8px; }}
QPushButton:checked {{ border-color: {BLUE}; color: {BLUE}; }}
QProgressBar {{ text-align: center; padding: 0; min-height: 26px; }}
QProgressBar::chunk {{ background: #2f6690; border-radius: 3px; }}
"""


def overlay_colours(z: Floats32, lowest: float, highest: float) -> Array:
    """(..., 3) bytes: warm for positive z and cool for negative, brighter with its size."""
    height = np.clip((np.abs(z) - lowest) / (highest - lowest), 0, 1)
    warm, cool = (
        np.stack([np.interp(height, (0, 0.5, 1), channel) for channel in stops.T], axis=-1)
        for stops in (_WARM, _COOL)
    )
    return np.where(z[..., None] >= 0, warm, cool).astype(np.uint8)


def plain_label(style: str = "") -> QLabel:
    """Qt would otherwise read a name that looks like HTML as HTML."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setStyleSheet(style)
    return label


def as_text(name: str) -> str:
    """For pyqtgraph's labels, which are always HTML."""
    return html.escape(name)
