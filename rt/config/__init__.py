"""Typed, validated settings, and how they are read from TOML."""

from rt.config.feedback import FeedbackSettings, OutletSettings, RegionSettings, ShamSettings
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
    "FeedbackSettings",
    "InferenceSettings",
    "InputSettings",
    "ModelSettings",
    "OutletSettings",
    "PreprocessSettings",
    "RegionSettings",
    "Settings",
    "ShamSettings",
    "StreamSettings",
    "load_settings",
    "settings_from_dict",
]
