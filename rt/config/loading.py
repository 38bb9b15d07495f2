"""From a TOML file and `section.key=value` overrides to Settings, with one-line errors."""

import json
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rt.config.fields import UnknownKeyError
from rt.config.settings import Settings
from rt.errors import SettingsError
from rt.text import read_text


def load_settings(
    config: str | Path | None = None,
    *,
    events: str | Path | None = None,
    overrides: Iterable[str] = (),
    base: Settings | None = None,
) -> Settings:
    """Settings from `base`, then the `config` file, then `overrides`, then the `events` file.

    An override reads `section.key=value`. Paths in the file are relative to the file; the others
    are relative to the current folder.
    """
    given: dict[str, Any] = base.model_dump(exclude_unset=True) if base else {}
    folder = Path()
    if config is not None:
        _merge(given, _read_toml(Path(config)))
        folder = Path(config).parent
    from_file = _copy(given)
    for override in overrides:
        _merge(given, _parse_override(override))
    if events is not None:
        _merge(given, {"model": {"events": str(events), "blocks": None}})
    # Only validation knows which values are paths, so it runs once for each folder, and whatever
    # the file alone gave is taken from the first.
    beside_file = settings_from_dict(given, folder)
    if config is None or given == from_file:
        return beside_file
    resolved = settings_from_dict(given, Path()).model_dump(exclude_unset=True)
    _take_unchanged(resolved, beside_file.model_dump(exclude_unset=True), given, from_file)
    return settings_from_dict(resolved, folder)


def settings_from_dict(given: Mapping[str, Any], folder: Path) -> Settings:
    """Validate nested dictionaries, in which paths are relative to `folder`."""
    try:
        return Settings.model_validate(dict(given), context={"folder": folder})
    except ValidationError as error:
        raise SettingsError(_explain(error)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SettingsError(f"{path.name} is nested too deeply.") from None
    except ValueError as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " Replace curly quotation marks with straight ones."
        elif "\\" in text:
            hint = " Write a Windows path in single quotes, or with forward slashes."
        raise SettingsError(f"{path.name} is not valid TOML: {error}.{hint}") from None


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or "." not in key:
        raise SettingsError(f'--set "{override}" must read section.key=value, as in input.tr=2.')
    value: Any
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
        if text.startswith("[") and text.endswith("]"):  # the shell has eaten the quotes
            value = [word.strip() for word in text[1:-1].split(",")]
    for name in reversed(key.split(".")):
        value = {name: value}
    return dict(value)


def _same_key(table: Mapping[str, Any], key: str) -> str:
    return next((known for known in table if known.casefold() == key.casefold()), key)


def _merge(into: dict[str, Any], update: Mapping[str, Any]) -> None:
    earlier = dict(into)
    for key, value in update.items():
        known = _same_key(earlier, key)
        if isinstance(value, dict) and isinstance(into.get(known), dict):
            _merge(into[known], value)
        else:
            into[known] = value


def _copy(table: dict[str, Any]) -> dict[str, Any]:
    return {key: _copy(value) if isinstance(value, dict) else value for key, value in table.items()}


def _take_unchanged(
    into: dict[str, Any], source: dict[str, Any], given: dict[str, Any], from_file: dict[str, Any]
) -> None:
    for key, before in from_file.items():
        name = _same_key(into, key.strip())
        if given[key] == before:
            into[name] = source[name]
        elif isinstance(before, dict) and isinstance(given[key], dict):
            _take_unchanged(into[name], source[name], given[key], before)


def _explain(error: ValidationError) -> str:
    problem = error.errors()[0]
    # pydantic also lists which member of a union it tried; that is no part of the key.
    place = [
        str(part)
        for part in problem["loc"]
        if isinstance(part, str) and not any(mark in part for mark in "[(")
    ]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKeyError):
        return f'Unknown setting "{".".join([*place, cause.key])}". {cause.hint}'
    subject = f"Setting {'.'.join(place)}" if place else "Settings"
    if cause is not None:
        return f"{subject}: {cause}."
    if problem["type"] == "missing":
        return f"{subject} is missing."
    if problem["type"] in ("model_type", "dict_type"):
        return f"{subject} must be a table of keys and values."
    shown = json.dumps(problem["input"], default=str, ensure_ascii=False)[:80]
    return f"{subject} = {shown} {problem['msg'].replace('Input should', 'should', 1)}."
