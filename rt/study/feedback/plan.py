"""A feedback signal's settings with the files that they name, read and checked before the scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from rt.core.errors import SettingsError
from rt.study.config import FeedbackSettings, Settings
from rt.study.design.events import REST_NAMES
from rt.study.feedback.decoder import (
    Decoder,
    OwnWeights,
    Preparation,
    is_weights_image,
    read_decoder,
    read_weights,
)
from rt.study.feedback.logged import Logged, read_logged
from rt.study.feedback.plugin import Plugin
from rt.study.regions import Region, read_region
from rt.study.userfiles.images import Image, read_image
from rt.study.userfiles.text import suggestion

Loaded = TypeVar("Loaded")


@dataclass(frozen=True, eq=False)
class Plan:
    """`regions` are `roi` and `minus`, or `rois`."""

    settings: FeedbackSettings
    regions: list[Region]
    pattern: Image | None = None
    decoder: Decoder | OwnWeights | None = None
    plugin: Plugin | None = None
    logged: Logged | None = None

    @property
    def preparation(self) -> Preparation:
        """How its decoder's features are made, if it has a trained one."""
        return (isinstance(self.decoder, Decoder) and self.decoder.preparation) or Preparation()


def given(file: Loaded | None) -> Loaded:
    """The part of a plan that its kind needs, which the settings have made sure of."""
    if file is None:
        raise SettingsError("A feedback signal lacks the file that its kind needs.")
    return file


def load_plan(
    signal: FeedbackSettings, settings: Settings, conditions: Sequence[str], runs_code: bool = True
) -> Plan:
    """Read a signal's files. Its plugin is started only if it `runs_code`."""
    known = {name.casefold() for name in conditions} | REST_NAMES
    for name in signal.baseline:
        if name.casefold() not in known:
            hint = suggestion(name, [*conditions, "rest"])
            raise SettingsError(f'The baseline "{name}" of "{signal.name}" is no condition. {hint}')
    if signal.minus and signal.minus == signal.roi and not settings.rules.is_before(3):
        raise SettingsError(
            f'"{signal.name}" is a region minus the same region, so it would always be 0. '
            "Give minus another region, or leave it out."
        )
    plan = Plan(
        signal, [read_region(region, not settings.rules.is_first) for region in signal.regions]
    )
    if signal.pattern:
        pattern = read_image(signal.pattern)
        if len(set(pattern.voxels[pattern.voxels != 0][:100_000].tolist())) < 2:
            raise SettingsError(f"{pattern.name} is no pattern: its values are all alike.")
        return replace(plan, pattern=pattern)
    if isinstance(signal.decoder, Path) and is_weights_image(signal.decoder):
        if signal.target:
            raise SettingsError(f'"{signal.name}" takes no target: its image is of one class.')
        return replace(plan, decoder=read_weights(signal.decoder, signal.intercept))
    if signal.intercept:
        raise SettingsError(f'"{signal.name}" takes no intercept: a trained decoder has its own.')
    if isinstance(signal.decoder, Path):
        return replace(plan, decoder=_suitable(read_decoder(signal.decoder), signal, settings))
    if signal.file:
        return replace(plan, logged=read_logged(signal.file, signal.columns))
    return replace(plan, plugin=Plugin(signal)) if signal.plugin and runs_code else plan


def _suitable(decoder: Decoder, signal: FeedbackSettings, settings: Settings) -> Decoder:
    if signal.target and signal.target not in decoder.classes:
        hint = suggestion(signal.target, decoder.classes)
        raise SettingsError(f'{decoder.name} has no class "{signal.target}". {hint}')
    if decoder.smooth_fwhm != settings.preprocess.smooth_fwhm:
        raise SettingsError(
            f"{decoder.name} was trained with preprocess.smooth_fwhm = {decoder.smooth_fwhm:g}. "
            "Use the same here."
        )
    span_s, is_by_trial = (decoder.preparation or Preparation()).span_s, signal.delivery == "trial"
    if span_s and not is_by_trial:
        raise SettingsError(f'{decoder.name} was trained on trials. Set delivery = "trial".')
    if is_by_trial and not span_s:
        raise SettingsError(f"{decoder.name} was trained on volumes. Train it with --trials.")
    if span_s and span_s != settings.trials.span_s:
        raise SettingsError(
            f"{decoder.name} was trained with trials.baseline_s = {span_s[0]:g} and "
            f"trials.wait_s = {span_s[1]:g}. Use the same here."
        )
    return decoder
