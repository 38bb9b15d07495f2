"""A simulated scan, described in a TOML file."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from rt.core.limits import MAX_TR_S, MIN_TR_S
from rt.study.config.fields import File, OneOrMore, Section, VolumeCount
from rt.study.config.loading import read_toml
from rt.study.config.validation import validated
from sim_scanner.nods import Axis, Nod
from sim_scanner.participant import Participant
from sim_scanner.phantom import Phantom, SliceOrder
from sim_scanner.physics import Physics
from sim_scanner.planted import Plant, Planted
from sim_scanner.responses import Hrf

Side = Annotated[int, Field(ge=8, le=256)]
Shift = Annotated[float, Field(ge=-50, le=50)]


class PhantomSettings(Section):
    """Phantom's arguments. One that is left out keeps its default there."""

    n_volumes: VolumeCount | None = None
    shape: tuple[Side, Side, Side] | None = None
    voxel_mm: float | None = Field(default=None, ge=0.5, le=12)
    tr_s: float | None = Field(default=None, ge=MIN_TR_S, le=MAX_TR_S)
    activation_percent: float | None = Field(default=None, ge=-50, le=100)
    hrf: Hrf | None = None
    motion_mm: float | None = Field(default=None, ge=0, le=50)
    motion_degrees: float | None = Field(default=None, ge=0, le=45)
    drift_percent: float | None = Field(default=None, ge=-30, le=30)
    tsnr: float | None = Field(default=None, ge=1)
    autocorrelation: float | None = Field(default=None, gt=-1, lt=1)
    seed: int | None = Field(default=None, ge=0)
    head: int | None = Field(default=None, ge=0)
    position: tuple[float, float, float, float, float, float] | None = None
    slice_order: SliceOrder | None = None
    multiband: int | None = Field(default=None, ge=1, le=16)


class NodSettings(Section):
    """Nod's arguments."""

    onset_s: float = Field(ge=0)
    degrees: float = Field(default=3.0, ge=-20, le=20)
    duration_s: float = Field(default=1.0, gt=0)
    returns: bool = True
    axis: Axis = "x"
    shift_mm: tuple[Shift, Shift, Shift] = (0.0, 0.0, 0.0)


class Scenario(Section):
    format: str | None = None
    faults: Annotated[tuple[str, ...], OneOrMore] = ()
    phantom: PhantomSettings | None = None
    physics: Physics | None = None
    participant: Participant | None = None
    nod: Annotated[tuple[NodSettings, ...], OneOrMore] = Field(default=(), max_length=1000)
    source: File | None = None
    plant: Annotated[tuple[Plant, ...], OneOrMore] = Field(default=(), max_length=64)

    @model_validator(mode="after")
    def _phantom_or_real_run(self) -> Self:
        if self.source and (self.phantom or self.physics or self.participant or self.nod):
            raise ValueError(
                "[phantom], [physics], [participant] and [[nod]] do not go with a source"
            )
        if self.plant and not self.source:
            raise ValueError("[[plant]] needs a source, the run to plant in")
        return self

    def material(self, **changes: Any) -> Phantom | Planted | Path:
        """`changes` are Phantom's arguments, of which a source takes only `tr_s`."""
        if self.source:
            tr_s = changes.get("tr_s")
            return Planted(self.source, self.plant, tr_s) if self.plant else self.source
        given = self.phantom.model_dump(exclude_none=True) if self.phantom else {}
        given["nods"] = tuple(Nod(**each.model_dump()) for each in self.nod)
        return Phantom(**given | changes, physics=self.physics, participant=self.participant)


def read_scenario(path: Path) -> Scenario:
    return validated(Scenario, read_toml(path), path.parent)
