"""Typed, validated settings, and how they are read from TOML."""

from rt.config.anatomy import AnatomySettings
from rt.config.feedback import FeedbackSettings, OutletSettings, RegionSettings, ShamSettings
from rt.config.judging import GoalSettings, InferenceSettings, QualitySettings
from rt.config.loading import load_settings, settings_from_dict
from rt.config.settings import (
    InputSettings,
    ModelSettings,
    PreprocessSettings,
    Settings,
    StreamSettings,
)

__all__ = [
    "AnatomySettings",
    "FeedbackSettings",
    "GoalSettings",
    "InferenceSettings",
    "InputSettings",
    "ModelSettings",
    "OutletSettings",
    "PreprocessSettings",
    "QualitySettings",
    "RegionSettings",
    "Settings",
    "ShamSettings",
    "StreamSettings",
    "load_settings",
    "settings_from_dict",
]
