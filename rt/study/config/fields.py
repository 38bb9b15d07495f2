"""Building blocks of the settings."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from rt.core.limits import MAX_NAME_CHARACTERS, MAX_VOLUMES
from rt.study.userfiles.text import suggestion


class Section(BaseModel):
    """A table of the settings file. Keys and fixed choices may be typed in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in map(str, given):
            if key.casefold() not in cls.model_fields:
                raise UnknownKeyError(key, suggestion(key, cls.model_fields))
        table = folded(given)
        for name, value in table.items():
            kind = cls.model_fields[name].annotation
            if isinstance(value, bool) and not _admits(kind, bool):
                raise ValueError(f"{name} cannot be true or false")
            table[name] = _spelled_as(value, _choices(kind))
        return table


def folded(given: dict[Any, Any]) -> dict[str, Any]:
    """The table with its keys in lower case. Raises ValueError if that would lose one."""
    table: dict[str, Any] = {}
    for key, value in given.items():
        if (name := str(key).casefold()) in table:
            raise ValueError(f'"{name}" is given twice')
        table[name] = value
    return table


class UnknownKeyError(ValueError):
    def __init__(self, key: str, hint: str) -> None:
        super().__init__(f'unknown key "{key}". {hint}')
        self.key = key
        self.hint = hint


def _admits(kind: Any, wanted: type) -> bool:
    return kind is wanted or any(_admits(part, wanted) for part in get_args(kind))


def _choices(kind: Any) -> set[Any]:
    if get_origin(kind) is Literal:
        return set(get_args(kind))
    return {choice for part in get_args(kind) for choice in _choices(part)}


def _spelled_as(value: Any, choices: set[Any]) -> Any:
    if isinstance(value, list):
        return [_spelled_as(item, choices) for item in value]
    if isinstance(value, str) and value.strip().casefold() in choices:
        return value.strip().casefold()
    return value


class Typed(str):
    """Text from the command line. As a path it is relative to the current folder, not the file."""


def retyped(text: str, like: object) -> str:
    return Typed(text) if isinstance(like, Typed) else text


def to_absolute(path: Any, info: ValidationInfo) -> Path:
    if not isinstance(path, str | Path) or not str(path).strip() or "\0" in str(path):
        raise ValueError(f"{path!r:.40} is not the name of a file")
    folder = Path() if isinstance(path, Typed) else (info.context or {}).get("folder", Path())
    return Path(folder, os.path.expanduser(path)).absolute()  # noqa: PTH111 - it never raises


def check_name(name: str) -> str:
    """Names of conditions, contrasts and regressors end up in table cells and file names."""
    if not 0 < len(name.strip()) <= MAX_NAME_CHARACTERS or not name.isprintable():
        raise ValueError(
            f"{name[:40]!r} is not a name of 1 to {MAX_NAME_CHARACTERS} printable characters"
        )
    return name.strip()


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float | dict) else value


File = Annotated[Path, BeforeValidator(to_absolute)]
Name = Annotated[str, AfterValidator(check_name)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]
VolumeCount = Annotated[int, Field(ge=1, le=MAX_VOLUMES)]
OneOrMore = BeforeValidator(_listed)
