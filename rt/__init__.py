"""Real-time fMRI analysis. The names below, and `rt.client`, are the public API.

They are imported on first use, so that `rt.client` and `rtfmri --help` load nothing heavy.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rt.alarm import Alarm
    from rt.api import open_run, replay, run
    from rt.config import Settings, load_settings
    from rt.design.events import Event
    from rt.errors import RtfmriError, SettingsError
    from rt.models.maps import Maps
    from rt.pipeline import Pipeline
    from rt.record.reader import RecordedRun
    from rt.result import Result
    from rt.volume import Volume

__all__ = [
    "Alarm",
    "Event",
    "Maps",
    "Pipeline",
    "RecordedRun",
    "Result",
    "RtfmriError",
    "Settings",
    "SettingsError",
    "Volume",
    "load_settings",
    "open_run",
    "replay",
    "run",
]

_MODULES = {
    "alarm": ["Alarm"],
    "api": ["open_run", "replay", "run"],
    "config": ["Settings", "load_settings"],
    "design.events": ["Event"],
    "errors": ["RtfmriError", "SettingsError"],
    "models.maps": ["Maps"],
    "pipeline": ["Pipeline"],
    "record.reader": ["RecordedRun"],
    "result": ["Result"],
    "volume": ["Volume"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"rt.{module}"), name)
    raise AttributeError(f"module 'rt' has no attribute {name!r}")
