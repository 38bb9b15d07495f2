"""The settings of each entry in a study's list of runs."""

import contextlib
import copy
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rt.core.errors import SettingsError
from rt.study.config.feedback import OutletSettings, TrainingSettings
from rt.study.config.merging import merge
from rt.study.config.network import RECEIVERS
from rt.study.config.regions import RegionSettings
from rt.study.config.session import RunSettings
from rt.study.config.settings import METHOD_DEFAULTS, Settings
from rt.study.config.validation import validated
from rt.study.userfiles.text import suggestion

UNLISTED = ""  # in place of an entry's name
OF_THE_ENGINE = ("watch", *RECEIVERS, "mrd_echo", "allow")  # keys of [input] that open something
_OF_THE_SCAN = ("preprocess", "physio", "quality", "stream", "output", "rules")


def settings_by_entry(settings: Settings) -> dict[str, Settings]:
    """Each entry's settings in order, and last those of a run that is UNLISTED.

    Without a list, that is the whole study. With one, it gets motion and quality only.
    """
    if not settings.run:
        return {UNLISTED: settings}
    listed = {entry.name: _resolved(settings, entry, Path()) for entry in settings.run}
    given = settings.model_dump(include={"input", *_OF_THE_SCAN}, exclude_unset=True)
    given.get("input", {}).pop("volumes", None)
    return listed | {UNLISTED: validated(Settings, given, Path())}


def sources_of(recipe: RegionSettings | TrainingSettings) -> tuple[str, ...]:
    """The names of the runs that a region or a decoder is made from."""
    return recipe.from_run if isinstance(recipe.from_run, tuple) else (recipe.from_run or "",)


def entry_named(name: str, entries: Sequence[RunSettings]) -> RunSettings | None:
    """The entry of that name, in any letter case."""
    return next((e for e in entries if e.name.casefold() == name.strip().casefold()), None)


def required_entry(name: str, entries: Sequence[RunSettings]) -> RunSettings:
    """The same, but it raises SettingsError if there is none."""
    if (entry := entry_named(name, entries)) is None:
        hint = suggestion(name, [each.name for each in entries])
        raise SettingsError(f'The study has no [[run]] named "{name[:100]}". {hint}')
    return entry


def all_outlets(settings: Settings) -> dict[OutletSettings, list[str]]:
    """Every outlet of the study, with the entries that go without it."""
    lists = {entry.name: _outlets_of(settings, entry) for entry in settings.run}
    outlets = dict.fromkeys([*settings.outlet, *(o for each in lists.values() for o in each)])
    return {o: [name for name, own in lists.items() if o not in own] for o in outlets}


def all_columns(settings: Settings) -> list[str]:
    """The names of the feedback values that any run sends."""
    each = settings_by_entry(settings).values()
    return list(dict.fromkeys(name for one in each for name in one.feedback_columns))


def lack_of_edition(settings: Settings) -> str:
    """The start of a sentence if the study, or a run in its list, names no edition; else ""."""
    if settings.rules.is_named:
        return ""
    lacking = [entry.name for entry in settings.run if "edition" not in (entry.rules or {})]
    if settings.run and not lacking:
        return ""
    subject = f'Run "{lacking[0]}"' if len(lacking) < len(settings.run) else "The study"
    return f"{subject} names no edition, and so takes the newest ({settings.rules.edition})"


def edition_advice(settings: Settings) -> str:
    """What to write in a study that names no edition; "" for one that does."""
    if not (lack := lack_of_edition(settings)):
        return ""
    return (
        f"{lack}. An upgrade may then change its feedback and maps. If the study was under way "
        "before edition 3, write rules.edition = 2 on its first line; if it is new, "
        f"rules.edition = {settings.rules.edition}."
    )


@contextlib.contextmanager
def in_run(name: str) -> Iterator[None]:
    """Have a SettingsError say which entry it is about."""
    try:
        yield
    except SettingsError as error:
        raise SettingsError(f'In run "{name}": {error}' if name else str(error)) from None


def with_checked_runs(settings: Settings, folder: Path, unmade: Container[object] = ()) -> Settings:
    """Validate each entry, and make its paths, which are relative to `folder`, absolute.

    A recorded run has no list, yet may name regions and decoders that were left `unmade`.
    """
    entries, names = [], [entry.name.casefold() for entry in settings.run]
    for entry in settings.run:
        with in_run(entry.name):
            if names.count(entry.name.casefold()) > 1:
                raise SettingsError("Two runs have this name. Rename one, or use repeats.")
            resolved = _resolved(settings, entry, folder)
            _check_sources(resolved.recipes, entry, settings.run)
            _check_ports(resolved, settings)
            known = resolved.model_dump(exclude_unset=True)
            known["outlet"] = [
                o.model_dump(exclude_unset=True) for o in _outlets_of(settings, entry)
            ]
            changes = {n: _known(v, known.get(n, v)) for n, v in entry.changes.items()}
            entries.append(entry.model_copy(update=changes))
    if not entries:
        _check_sources([each for each in settings.recipes if each not in unmade], None, ())
        return settings
    settings = settings.model_copy(update={"run": tuple(entries)})
    outlets = tuple(all_outlets(settings))
    try:
        settings.model_copy(update={"outlet": outlets}).check_signals(all_columns(settings))
    except ValueError as error:
        raise SettingsError(f"Settings: {error}{'' if str(error).endswith('?') else '.'}") from None
    return settings


def _resolved(settings: Settings, entry: RunSettings, folder: Path) -> Settings:
    given = settings.model_dump(exclude={"run", "outlet"}, exclude_unset=True)
    changes = copy.deepcopy(entry.changes)
    changes.pop("outlet", None)
    model = {str(key).casefold() for key in changes.get("model", ())}
    if "method" in model:  # what came with the study's method does not hold for another
        for section, defaults in METHOD_DEFAULTS.get(settings.model.method, {}).items():
            for key, default in defaults.items():
                if given[section].get(key) == (tuple(default) if default == [] else default):
                    del given[section][key]
    if model & {"events", "blocks"}:  # but some keys of [blocks] may be laid over the study's
        given.get("model", {}).pop("events", None)
    if "events" in model:
        given.get("model", {}).pop("blocks", None)
    if "contrasts" in changes:
        given.pop("contrasts", None)
    merge(given, changes)
    if not given.get("feedback"):
        given.pop("sham", None)
    resolved = validated(Settings, given, folder)
    columns = set(resolved.feedback_columns)
    outlets = (o for o in _outlets_of(settings, entry) if columns and set(o.signals) <= columns)
    return resolved.model_copy(update={"outlet": tuple(outlets)})


def _outlets_of(settings: Settings, entry: RunSettings) -> tuple[OutletSettings, ...]:
    if entry.outlet is None:
        return settings.outlet
    return tuple(validated(OutletSettings, each, Path()) for each in entry.outlet)


def _known(typed: Any, known: Any) -> Any:
    """The validated values of the keys that were typed."""
    if not (isinstance(typed, Mapping) and isinstance(known, Mapping)):
        return list(known) if isinstance(typed, list) and isinstance(known, tuple) else known
    keys = {str(key).strip().casefold(): key for key in typed}
    return {
        key: _known(typed[keys[key.casefold()]], value) if key == "blocks" else value
        for key, value in known.items()
        if key.casefold() in keys
    }


def _check_ports(resolved: Settings, settings: Settings) -> None:
    keys = [k for k in OF_THE_ENGINE if getattr(resolved.input, k) != getattr(settings.input, k)]
    if keys or resolved.stream != settings.stream:
        key = f"input.{keys[0]}" if keys else "[stream]"
        raise SettingsError(f"{key} is opened once, for all runs. Set it above the list.")


def _check_sources(
    recipes: Sequence[RegionSettings | TrainingSettings],
    entry: RunSettings | None,
    entries: tuple[RunSettings, ...],
) -> None:
    for name in (name for recipe in recipes for name in sources_of(recipe)):
        source = entry_named(name, entries)
        if source is None and not re.fullmatch(r"run-\d+", name):
            hint = suggestion(name, [each.name for each in entries])
            raise SettingsError(f'from_run = "{name}" names no [[run]] of the study. {hint}')
        if source and entry and entries.index(source) >= entries.index(entry):
            raise SettingsError(
                f'from_run = "{name}" does not come before this run. If the signal is for later '
                "runs, write it under those as [[run.feedback]]."
            )
