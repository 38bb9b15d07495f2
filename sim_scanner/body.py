"""The pulse and the breath of the person in the scanner, as sensors and the brain show them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal, stats

from rt.core.arrays import Floats
from rt.core.errors import SettingsError
from rt.study.config import PhysioSettings
from rt.study.design.events import Event
from rt.study.physio.reading import read_recordings
from sim_scanner.physics import FLUID_PULSE_FACTOR, Physics, rhythm_phase

_HOLD_SHAPE, _HOLD_SCALE_S = 4, 2.5  # carbon dioxide builds up, and widens the vessels, over 10 s
_TISSUE_SHARES = np.array([1.0, 0.4, 0.6])  # of a held breath's effect in grey, white and fluid


class Body:
    """With `physics.breath_hold_percent`, it holds its breath during each of the `holds`."""

    def __init__(self, physics: Physics, holds: Sequence[Event]) -> None:
        self._physics = physics
        self._holds = holds if physics.breath_hold_percent else ()
        self._real = _standardised(physics.recording) if physics.recording else {}

    def sensors(self, at_s: Floats) -> dict[str, Floats]:
        """What a pulse oximeter and a belt would give at these times."""
        pulse, breath = self._waves(at_s)
        if "cardiac" not in self._real:
            pulse = np.exp(2 * (pulse - 1)) * 2  # a beat is sharper than its effect on the brain
        return {
            "cardiac": np.round(2000 + 600 * pulse),
            "respiratory": np.round(2000 + 500 * breath),
        }

    def percent(self, at_s: Floats) -> Floats:
        """The change of signal as (time, tissue)."""
        physics, (pulse, breath) = self._physics, self._waves(at_s)
        rise = partial(stats.gamma.cdf, a=_HOLD_SHAPE, scale=_HOLD_SCALE_S)
        held = sum(
            (rise(at_s - e.onset_s) - rise(at_s - e.onset_s - e.duration_s) for e in self._holds),
            0 * at_s,
        )
        percent = np.outer(physics.cardiac_percent * pulse, [1, 1, FLUID_PULSE_FACTOR])
        percent += physics.breathing_percent * breath[:, None]
        return percent + np.outer(physics.breath_hold_percent * held, _TISSUE_SHARES)

    def _waves(self, at_s: Floats) -> tuple[Floats, Floats]:
        rates_hz = {"cardiac": self._physics.cardiac_hz, "respiratory": self._physics.breathing_hz}
        pulse, breath = (
            np.interp(at_s, *self._real[name])
            if name in self._real
            else np.sin(rhythm_phase(at_s, hz))
            for name, hz in rates_hz.items()
        )
        for hold in self._holds:
            breath = breath * np.clip(
                np.abs(at_s - hold.onset_s - hold.duration_s / 2) - hold.duration_s / 2 + 1, 0, 1
            )
        return pulse, breath


def _standardised(path: Path) -> dict[str, tuple[Floats, Floats]]:
    """Each sensor's times from 30 s before the run, and its wave with the variance of a sine."""
    recordings, alarms = read_recordings(PhysioSettings(file=(path,), start_s=-30))
    if alarms:
        raise SettingsError(alarms[0].message.removesuffix(" The run goes on without it."))
    waves = {}
    for name, trace in (
        each for recording in recordings[::-1] for each in recording.traces.items()
    ):
        if band_hz := {"cardiac": (0.5, 8), "respiratory": (0.05, 1.5)}.get(name):
            times_s = np.arange(trace.times_s[0], trace.times_s[-1], 0.01)
            known = np.isfinite(trace.values)
            sections = signal.butter(2, band_hz, "bandpass", fs=100, output="sos")
            wave = signal.sosfiltfilt(
                sections, np.interp(times_s, trace.times_s[known], trace.values[known])
            )
            waves[name] = times_s, wave / (np.sqrt(2) * wave.std() or 1)
    return waves
