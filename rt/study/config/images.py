"""The settings of how images are received and preprocessed."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from rt.core.echoes import LONGEST_ECHO_TIME_S
from rt.core.limits import (
    MAX_AXIS_VOXELS,
    MAX_TR_S,
    MAX_VOLUMES,
    MIN_TR_S,
)
from rt.study.config.fields import File, OneOrMore, Seconds, Section, VolumeCount, to_absolute
from rt.study.config.network import RECEIVERS, Address, AllowList, check_guarded
from rt.study.config.signal import FieldmapSettings, PhaseEncoding, Readout


class InputSettings(Section):
    tr: float | None = Field(default=None, ge=MIN_TR_S, le=MAX_TR_S)
    slice_times: tuple[Annotated[float, Field(ge=0, lt=MAX_TR_S)], ...] | None = None
    volumes: VolumeCount | None = None
    discard: int = Field(default=0, ge=0, le=MAX_VOLUMES)
    find_start: bool = True
    idle_timeout_s: Seconds = 15
    stall_s: Seconds | None = None
    late_wait_s: Seconds | None = None
    watch: Literal["auto", "poll"] = "auto"
    first_number: int | None = Field(default=None, ge=0)
    phase_encoding: PhaseEncoding | None = None
    readout_s: Readout | None = None

    series: Annotated[tuple[int | str, ...], OneOrMore] = ()
    moco: bool = False
    echo: Annotated[int, Field(ge=1)] | Literal["combine"] = "combine"
    echo_weights: Literal["steady", "first_volume"] = "steady"
    echo_times_s: tuple[Annotated[float, Field(gt=0, le=LONGEST_ECHO_TIME_S)], ...] | None = None
    geometry: File | None = None
    mosaic_slices: int | None = Field(default=None, ge=1, le=MAX_AXIS_VOXELS)
    mosaic_reversed: bool | None = None

    dicom: Address | None = None
    vsend: Address | None = None
    fieldtrip: Address | None = None
    mrd: Address | None = None
    mrd_echo: bool = False
    allow: AllowList = ()

    @property
    def receivers(self) -> dict[str, str]:
        """The address to receive images on, for each protocol that has one."""
        return {name: address for name in RECEIVERS if (address := getattr(self, name))}

    @property
    def gathers_echoes(self) -> bool:
        """Whether the pipeline gets every echo of a volume, to combine them itself."""
        return self.echo == "combine" and self.echo_weights == "steady"

    def echo_time_s(self, echo: int | None) -> float | None:
        """What `echo_times_s` gives for an echo, whose number counts from 1."""
        return dict(enumerate(self.echo_times_s or (), start=1)).get(echo or 0)

    @model_validator(mode="after")
    def _echo_times_rise(self) -> Self:
        if (times_s := self.echo_times_s) and list(times_s) != sorted(set(times_s)):
            raise ValueError("echo_times_s must rise from the first echo to the last")
        return self

    @model_validator(mode="after")
    def _not_open_by_accident(self) -> Self:
        for address in self.receivers.values():
            check_guarded(address, self.allow)
        return self

    @model_validator(mode="after")
    def _something_is_left(self) -> Self:
        if self.volumes is not None and self.discard >= self.volumes:
            raise ValueError(f"discard = {self.discard} leaves none of {self.volumes} volumes")
        return self


def _as_fieldmap(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):  # here, so that a mistake in it is the only one that is named
        return FieldmapSettings.model_validate(value, context=info.context)
    is_kept = isinstance(value, FieldmapSettings) or value == "scanner"
    return value if is_kept else to_absolute(value, info)


class PreprocessSettings(Section):
    motion: bool = True
    within_volume: bool = False
    fieldmap: (
        Annotated[Literal["scanner"] | Path | FieldmapSettings, BeforeValidator(_as_fieldmap)]
        | None
    ) = None
    smooth_fwhm: float = Field(default=5.0, ge=0, le=50)
    mask: Literal["auto", "none"] | File = Field(default="auto", union_mode="left_to_right")
    scale_global: bool = False
    reference: File | None = None
    least_match: float = Field(default=0.57, ge=-1, le=1)

    @model_validator(mode="after")
    def _slices_have_motion(self) -> Self:
        if self.within_volume and not self.motion:
            raise ValueError("within_volume needs motion = true")
        return self
