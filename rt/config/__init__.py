"""Typed, validated settings, and how they are read from TOML."""

from rt.config.loading import load_settings, settings_from_dict
from rt.config.settings import (
    InferenceSettings,
    InputSettings,
    ModelSettings,
    PreprocessSettings,
    Settings,
    StreamSettings,
)

__all__ = [
    "InferenceSettings",
    "InputSettings",
    "ModelSettings",
    "PreprocessSettings",
    "Settings",
    "StreamSettings",
    "load_settings",
    "settings_from_dict",
]
