"""Real-time fMRI analysis. The names below, and `rt.client`, are the public API.

They are imported on first use, so that `rt.client` and `rtfmri --help` load nothing heavy.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rt.analyse.models.maps import Maps
    from rt.analyse.pipeline import Pipeline
    from rt.api import open_run, replay, run
    from rt.core.alarm import Alarm
    from rt.core.echoes import Echo
    from rt.core.errors import RtfmriError, SettingsError
    from rt.core.result import Result
    from rt.core.volume import Volume
    from rt.deliver.record.reader import RecordedRun
    from rt.study.config import Settings, load_settings
    from rt.study.design.events import Event

__all__ = [
    "Alarm",
    "Echo",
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
    "core.alarm": ["Alarm"],
    "api": ["open_run", "replay", "run"],
    "study.config": ["Settings", "load_settings"],
    "study.design.events": ["Event"],
    "core.errors": ["RtfmriError", "SettingsError"],
    "analyse.models.maps": ["Maps"],
    "analyse.pipeline": ["Pipeline"],
    "deliver.record.reader": ["RecordedRun"],
    "core.echoes": ["Echo"],
    "core.result": ["Result"],
    "core.volume": ["Volume"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"rt.{module}"), name)
    raise AttributeError(f"module 'rt' has no attribute {name!r}")
