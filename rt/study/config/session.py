"""The settings of a session: its list of runs, and what holds for all of them."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from rt.core.files import unreserved
from rt.core.limits import MAX_CODE_CHARACTERS, MAX_SIGNALS
from rt.study.config.fields import Name, OneOrMore, Section
from rt.study.config.regions import RegionSettings, Roi

# What the engine itself puts in an output folder.
_TAKEN = re.compile(r"(?i)run-\d+|incoming|made|combined|session\.(html|json)|engine\.log")


def check_code(text: str) -> str:
    """A participant's code or a run's name, which must do as a folder's name on any system."""
    code = text.strip()
    if len(code) > MAX_CODE_CHARACTERS or not re.fullmatch(r"[^\W_]([\w .+-]*[\w+-])?", code):
        raise ValueError(
            f"{code[:50]!r} must be 1 to {MAX_CODE_CHARACTERS} letters, digits, spaces or . _ + -, "
            "and begin with a letter or a digit"
        )
    if _TAKEN.fullmatch(code) or unreserved(code) != code:
        raise ValueError(f'"{code}" cannot be used as the name of a folder. Choose another')
    return code


def _in_mni(region: RegionSettings) -> RegionSettings:
    if region.from_run or (region.space == "native" and "space" in region.model_fields_set):
        raise ValueError("a region for laterality is in MNI space, where it can be mirrored")
    if region.tissue:
        raise ValueError("a region for laterality is a mask, labels of an atlas or a sphere")
    return region.model_copy(update={"space": "mni"})


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


Table = dict[str, Any] | None
Tables = Annotated[list[dict[str, Any]], OneOrMore] | None


class SessionSettings(Section):
    study: Name | None = None
    display: Annotated[str, Field(max_length=1000)] | None = None
    usable_minutes: float | None = Field(default=None, gt=0)
    visit_gap_h: float = Field(default=8.0, gt=0, le=24 * 365)
    laterality: dict[Name, Annotated[Roi, AfterValidator(_in_mni)]] = Field(
        default_factory=dict, max_length=MAX_SIGNALS
    )


class RunSettings(Section):
    """An entry of the study's list. Each section holds the keys that it overrules."""

    name: Annotated[str, BeforeValidator(_as_text), AfterValidator(check_code)]
    repeats: int = Field(default=1, ge=1, le=100)
    first_visit_only: bool = False

    input: Table = None
    preprocess: Table = None
    physio: Table = None
    model: Table = None
    contrasts: Table = None
    inference: Table = None
    goal: Table = None
    anatomy: Table = None
    quality: Table = None
    feedback: Tables = None
    trials: Table = None
    connectivity: Table = None
    sham: Table = None
    outlet: Tables = None
    stream: Table = None
    output: Table = None
    session: Table = None
    rules: Table = None

    @property
    def changes(self) -> dict[str, Any]:
        """The sections that it has, by name."""
        return {name: value for name, value in self if isinstance(value, dict | list)}
