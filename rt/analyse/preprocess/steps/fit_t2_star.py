"""Fits T2* to each volume's echoes, for the feedback signals that are of T2*."""

import numpy as np

from rt.analyse.preprocess.frame import Context, Frame
from rt.analyse.preprocess.smoothing import MaskedSmoother
from rt.core.alarm import AlarmLog
from rt.core.echoes import decay_per_s
from rt.study.config import PreprocessSettings


class FitT2Star:
    """Gives the frame `t2_star_ms`, if the study asks for it and the volume has every echo.

    The echoes are realigned and smoothed first, since the fit would magnify their noise.
    """

    def __init__(self, context: Context) -> None:
        self._times_s = _echo_times_s(context) if context.fits_t2_star else {}
        self._order, fwhm_mm = context.order, context.options.smooth_fwhm
        self._smooth = None
        if self._times_s and fwhm_mm:
            self._smooth = MaskedSmoother(context.order, context.grid.voxel_mm, fwhm_mm)

    @staticmethod
    def is_wanted(options: PreprocessSettings) -> bool:
        return True

    def apply(self, frame: Frame) -> bool:
        if self._times_s and frame.echoes and len(frame.echoes) == len(self._times_s):
            signals = [self._order.gather(frame.moved(frame.echoes[k])) for k in self._times_s]
            signals = list(map(self._smooth, signals)) if self._smooth else signals
            rate_per_s = decay_per_s(np.array(signals), np.array(list(self._times_s.values())))
            frame.t2_star_ms = (1000 / rate_per_s).astype(np.float32)
        return True


def tell_if_unfitted(context: Context, frame: Frame, alarms: AlarmLog) -> None:
    """Say why a frame has no T2*, if the study needs it."""
    if not context.fits_t2_star or frame.t2_star_ms is not None:
        return
    if _echo_times_s(context):
        message = f"Volume {alarms.index} lacks an echo, and such volumes give no T2* feedback."
        alarms.once("echo_missing", message, about="t2star")
    else:
        message = "There will be no T2* feedback: the run has one echo, or its echo times are not"
        advice = 'Scan with a multi-echo sequence, or use kind = "percent_change".'
        alarms.once("no_t2star", f"{message} known. {advice}", "error")


def _echo_times_s(context: Context) -> dict[int, float]:
    """By the echo's number. It is empty unless there are enough for a fit."""
    times_s = context.echoes.times_s if context.echoes else {}
    return times_s if len(times_s) > 1 else {}
