"""The settings by which a run is judged: its quality, its inference and its goal."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rt.core.limits import MAX_SIGNALS
from rt.study.config.fields import Name, Section
from rt.study.config.regions import Roi

Positive = Annotated[float, Field(gt=0)]
Rate = Annotated[float, Field(ge=4, le=120)]


class QualitySettings(Section):
    fd_mm: Positive = 0.9
    within_mm: float = Field(default=0.5, ge=0)
    displacement_mm: Positive = 3.0
    dvars_percent: Positive = 10.0
    global_percent: Positive = 3.0
    steady_percent: Positive = 1.5
    least_tsnr: float = Field(default=15.0, ge=0)
    least_snr: float = Field(default=8.0, ge=0)
    ghost_percent: Positive = 6.0
    spike_ratio: float = Field(default=3.0, gt=1)
    task_motion_r: float = Field(default=0.6, gt=0, le=1)
    task_motion_mm: Positive = 0.2
    feedback_follows_r: float = Field(default=0.75, gt=0, le=1)
    feedback_sd_percent: float = Field(default=1.5, ge=0)
    feedback_hold_s: float = Field(default=6.0, ge=0)
    breathing_per_minute: tuple[Rate, Rate] = (12, 25)
    usable_fd_mm: Positive = 0.3
    usable_minutes: Positive | None = None

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        if self.breathing_per_minute[0] >= self.breathing_per_minute[1]:
            raise ValueError("breathing_per_minute is the slowest rate and then the fastest")
        return self

    def target_minutes(self, n_volumes: int | None, tr_s: float) -> float:
        return self.usable_minutes or (0.8 * n_volumes * tr_s / 60 if n_volumes else 5.0)


class InferenceSettings(Section):
    method: Literal[
        "calibrated", "fdr", "uncorrected", "bonferroni", "fwe", "cluster", "sequential"
    ] = "calibrated"
    calibrated_by: Literal["height", "extent"] = "height"
    alpha: float = Field(default=0.05, gt=0, lt=1)
    two_sided: bool = True
    cluster_p: float = Field(default=0.001, ge=1e-12, le=0.01)
    least_voxels: int = Field(default=1, ge=1)
    region: Roi | None = None
    regions: dict[Name, Roi] = Field(default_factory=dict, max_length=MAX_SIGNALS)
    sequential_error: Literal["fwe", "fdr"] = "fwe"
    sequential_noise: Literal["calibrated", "modelled"] = "calibrated"
    effect_size: float = Field(default=2.0, ge=1e-3, le=1e3)

    @property
    def is_by_extent(self) -> bool:
        """Whether clusters pass by their size."""
        is_chosen = self.method == "calibrated" and self.calibrated_by == "extent"
        return is_chosen or self.method == "cluster"

    @property
    def holds_on_real_noise(self) -> bool:
        """Whether the threshold comes from the run's own noise, and not from a model alone."""
        is_tempered = self.method == "sequential" and self.sequential_noise == "calibrated"
        return is_tempered or self.method == "calibrated"


class GoalSettings(Section):
    contrast: Name | None = None
    region: Roi | None = None
    voxels: int | None = Field(default=None, ge=1)
    direction: Literal["positive", "negative", "either"] = "positive"
