"""From settings to an open outlet."""

from collections.abc import Callable

from rt.alarm import Alarm
from rt.config import OutletSettings
from rt.errors import RtfmriError, describe
from rt.outlets.afni import AfniOutlet
from rt.outlets.base import Outlet
from rt.outlets.lsl import LslOutlet
from rt.outlets.murfi import MurfiOutlet
from rt.outlets.opennft import OpenNftOutlet, PyOpenNftOutlet
from rt.outlets.pyneal import PynealOutlet

_OUTLETS: dict[str, type[Outlet]] = {
    "pyneal": PynealOutlet,
    "murfi": MurfiOutlet,
    "opennft": OpenNftOutlet,
    "pyopennft": PyOpenNftOutlet,
    "afni": AfniOutlet,
    "lsl": LslOutlet,
}


def open_outlet(
    settings: OutletSettings, all_names: list[str], report: Callable[[Alarm], None]
) -> Outlet:
    try:
        return _OUTLETS[settings.protocol](settings, list(settings.signals or all_names), report)
    except OSError as error:
        host, port = settings.endpoint
        cause = describe(error).partition(" (")[0].lower()
        raise RtfmriError(
            f"The {settings.protocol} outlet cannot use {host}:{port}: {cause}. Change its address."
        ) from error
