"""The settings of anatomy and standard space."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from rt.study.config.fields import File, Section


class AnatomySettings(Section):
    t1: Literal["scanner"] | File | None = Field(default=None, union_mode="left_to_right")
    mni: bool | None = None
    fit: File | None = None
    atlas: File | None = None
    atlas_names: File | None = None
    least_coregistration: float = Field(default=0.25, ge=0, le=1)
    least_normalisation: float | None = Field(default=None, ge=0, le=1)
    cache: File | None = None

    def least_scores(self, has_t1: bool) -> dict[str, float]:
        """An EPI shows less detail than a T1, so even a good fit of it scores lower."""
        least = (
            (0.55 if has_t1 else 0.2)
            if self.least_normalisation is None
            else self.least_normalisation
        )
        return {"coregistration": self.least_coregistration, "normalisation": least}

    def poor_scores(self, scores: Mapping[str, float], has_t1: bool) -> list[str]:
        """The names of a fit's scores that are under their limits, or are not numbers."""
        limits = self.least_scores(has_t1)
        return [name for name, score in scores.items() if not score >= limits[name]]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.atlas_names and not self.atlas:
            raise ValueError("atlas_names needs an atlas")
        if self.atlas and self.mni is False:
            raise ValueError("an atlas needs mni")
        return self
