"""What kind of value a setting takes, read off its declaration, and how people type one."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import tomlkit
from pydantic import BaseModel

from rt.study.config.session import RunSettings
from rt.study.config.settings import Settings


@dataclass(frozen=True)
class Schema:
    """`choices` are its fixed words or numbers, and `kinds` the types that it takes besides."""

    default: Any
    choices: tuple[str | int, ...]
    kinds: frozenset[type]

    @property
    def is_a_choice(self) -> bool:
        """Whether every value that it takes can be listed."""
        return self.kinds <= {bool}

    def parsed(self, text: str) -> Any:
        """The TOML value for what was typed. What fits no kind stays text, for the checks."""
        if not (text := text.strip()):
            return None
        if text[0] in "[{":
            try:
                return tomllib.loads(f"value = {text}")["value"]
            except (ValueError, RecursionError):
                return text
        if tuple in self.kinds and text.casefold() not in self.choices:
            # With semicolons or spaces between numbers, commas can be decimal ones.
            is_spaced = str not in self.kinds and "," not in text
            marks = ";" if ";" in text else r"\s" if is_spaced else ","
            items = [self._single(item.strip()) for item in re.split(marks, text) if item.strip()]
            return items if len(items) > 1 else next(iter(items), None)
        return self._single(text)

    def _single(self, text: str) -> Any:
        if Path in self.kinds:
            return text.strip('"')
        if self.kinds & {int, float} and re.fullmatch(r"[-+]?\d{1,15}", text):
            return int(text)
        is_a_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text)
        return float(text.replace(",", ".")) if float in self.kinds and is_a_number else text


def as_typed(value: Any) -> str:
    """A TOML value as it stands in a form."""
    if isinstance(value, list | tuple) and not any(
        isinstance(v, dict | list) or "," in str(v) for v in value
    ):
        return ", ".join(map(as_typed, value))
    if isinstance(value, dict):
        (table := tomlkit.inline_table()).update(value)
        return table.as_string()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return tomlkit.item(list(value)).as_string()
    return "" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def schema_at(place: Sequence[str | int]) -> Schema:
    """Of the setting there, as in ("run", 0, "feedback", 1, "roi", "voxels")."""
    keys = [key for key in place if isinstance(key, str)]
    model: type[BaseModel] = Settings
    if keys[0] == "run":
        model, keys = (RunSettings if len(keys) == 2 else Settings), keys[1:]
    for key in keys[:-1]:
        kinds = _leaves(model.model_fields[key].annotation)
        model = next(k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel))
    field = model.model_fields[keys[-1]]
    leaves = list(_leaves(field.annotation))
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    choices = tuple(leaf for leaf in leaves if type(leaf) in (str, int))
    kinds_taken = frozenset(leaves) & {bool, int, float, str, Path, tuple}
    return Schema(default, choices, kinds_taken)


def _leaves(annotation: Any) -> Iterator[Any]:
    origin = get_origin(annotation)
    if origin is Literal:
        yield from get_args(annotation)
    elif origin is None:
        yield from [annotation] * isinstance(annotation, type)
    elif origin is dict:
        yield from _leaves(get_args(annotation)[1])
    else:
        yield from [tuple] * (origin is tuple)
        for part in get_args(annotation):
            yield from _leaves(part)
