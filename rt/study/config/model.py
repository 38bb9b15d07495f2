"""The settings of the design and the model."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rt.study.config.fields import File, Name, OneOrMore, Seconds, Section, VolumeCount

Method = Literal[
    "glm", "cca", "correlation", "percent_change", "subtraction", "ttest", "serial_t", "anova"
]
Hrf = Literal[
    "spm",
    "spm+derivative",
    "spm+derivative+dispersion",
    "glover",
    "glover+derivative",
    "glover+derivative+dispersion",
    "gamma",
    "gamma_variate",
    "gaussian",
    "poisson",
    "boxcar",
    "fourier",
    "fir",
]
Confound = Literal["motion", "motion24", "global", "white", "csf"]


class BlockSettings(Section):
    """Conditions that follow one another in a repeating cycle."""

    order: Annotated[tuple[Name, ...], OneOrMore] = Field(min_length=1)
    duration_s: Annotated[tuple[Seconds, ...], OneOrMore] = Field(min_length=1)
    start_s: float = Field(default=0, ge=0)
    repeats: VolumeCount | None = None

    @model_validator(mode="after")
    def _a_duration_each(self) -> Self:
        if len(self.duration_s) not in (1, len(self.order)):
            raise ValueError(f"give one duration_s, or one for each of {len(self.order)} blocks")
        return self


class ReadingSettings(Section):
    """How to read an events file that does not explain itself. Text names a column."""

    onset: Name | None = None
    duration: Annotated[float, Field(ge=0)] | Name | None = Field(None, union_mode="left_to_right")
    offset: Name | None = None
    condition: Name | None = None
    unit: Literal["s", "ms", "volumes"] | None = None
    trigger: float | Name | None = Field(None, union_mode="left_to_right")
    run: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.duration is not None and self.offset:
            raise ValueError("duration and offset both give the events' length. Keep one")
        return self


class ModelSettings(Section):
    method: Method = "glm"
    events: File | dict[Name, File] | None = None
    blocks: BlockSettings | None = None
    conditions: Annotated[tuple[Name, ...], OneOrMore] = ()
    modulators: Annotated[tuple[Name, ...], OneOrMore] = ()
    rest: Annotated[tuple[Name, ...], OneOrMore] = ("rest", "baseline", "fixation", "fix", "-")
    reading: ReadingSettings = ReadingSettings()

    hrf: Hrf = "spm"
    hrf_delay_s: float = Field(default=6.0, ge=0, le=30)
    hrf_width_s: float = Field(default=3.0, ge=0.1, le=15)
    response_s: float = Field(default=24.0, gt=0, le=300)
    harmonics: int = Field(default=3, ge=1, le=10)
    slice_timing: Literal["model", "off"] = "model"

    drift: Literal["spline", "cosine", "polynomial", "none"] = "spline"
    high_pass_s: float = Field(default=128, ge=10, le=1e6)
    drift_order: int = Field(default=3, ge=1, le=8)
    confounds: Annotated[tuple[Confound, ...], OneOrMore] = ("motion",)
    confound_masks: dict[Name, File] = Field(default_factory=dict)
    regressors: File | None = None
    censor_fd_mm: float | None = Field(default=None, gt=0)
    censor_dvars_percent: float | None = Field(default=None, gt=0)
    censor_jump_mm: float = Field(default=5.0, ge=0)

    noise: Literal["adaptive", "ar1", "ols", "smooth"] = "adaptive"
    ar1_fwhm_mm: float = Field(default=8.0, ge=0, le=50)
    temporal_fwhm_s: float = Field(default=4.0, gt=0, le=20)
    window_volumes: int | None = Field(default=None, ge=5, le=1000)
    forgetting: float = Field(default=1.0, ge=0.8, le=1)

    seed: File | None = None
    waveform: File | None = None
    cycle_s: Seconds | None = None
    cca_temporal: Literal["hrf", "harmonics"] = "hrf"
    cca_filters: Literal["auto", "3d", "2d"] = "auto"
    cca_fwhm_mm: float = Field(default=8.0, ge=1, le=20)
    cca_weights: Literal["regularised", "restricted"] = "regularised"

    @property
    def is_regularised(self) -> bool:
        """Whether the method is CCA with regularised weights."""
        return self.method == "cca" and self.cca_weights == "regularised"

    @property
    def has_fixed_timing(self) -> bool:
        """Whether each condition has one column, which cannot follow an early or late response."""
        is_cyclic = self.method == "anova" or (self.method, self.cca_temporal) == (
            "cca",
            "harmonics",
        )
        return not (is_cyclic or "+" in self.hrf or self.hrf in ("fourier", "fir"))

    @property
    def memory_volumes(self) -> int | None:
        """About how many volumes a tracking model holds; None if it keeps them all."""
        return round(2 / (1 - self.forgetting)) if self.forgetting < 1 else self.window_volumes

    @property
    def is_open_ended(self) -> bool:
        """Whether its blocks repeat for as long as the scan goes on."""
        return self.blocks is not None and self.blocks.repeats is None

    @model_validator(mode="after")
    def _noise_that_it_can_use(self) -> Self:
        """Tracking and restricted CCA keep running sums, from which only AR(1) can be had."""
        is_restricted = self.method == "cca" and not self.is_regularised
        if self.noise == "adaptive" and (self.memory_volumes or is_restricted):
            self.__dict__["noise"] = "ar1"
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.events is not None and self.blocks is not None:
            raise ValueError("events and blocks both give the design. Keep one")
        if self.window_volumes is not None and self.forgetting < 1:
            raise ValueError("window_volumes and forgetting both limit the memory. Keep one")
        is_tracking = self.window_volumes is not None or self.forgetting < 1
        if self.noise == "smooth" and (is_tracking or self.method == "cca"):
            raise ValueError('noise = "smooth" does not go with tracking or CCA. Use "ar1"')
        if self.method == "cca" and self.forgetting < 1:
            raise ValueError("CCA tracks with window_volumes, not with forgetting")
        if (self.seed or self.waveform) and self.method != "correlation":
            raise ValueError('seed and waveform need method = "correlation"')
        if self.seed and self.waveform:
            raise ValueError("seed and waveform both give the reference signal. Keep one")
        if self.method in ("correlation", "percent_change", "subtraction", "ttest") and (
            self.hrf in ("fourier", "fir")
        ):
            raise ValueError(f'method = "{self.method}" needs an hrf with one main response')
        if self.method == "serial_t" and self.hrf != "fir":
            raise ValueError('method = "serial_t" assumes no response shape. Remove hrf')
        return self
