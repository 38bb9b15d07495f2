"""The public names and their arguments. Run as a module, it prints tests/public_api.json."""

import dataclasses
import importlib
import inspect
import json

import typer

from rt.cli import app

MODULES = ("rt", "rt.client", "rt.testing", "sim_scanner")


def describe():
    """By name: the arguments in order, with "=" after those that may be left out."""
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            names |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for p in command.params for flag in p.opts + p.secondary_opts]
        names |= {f"rtfmri {name} {flag}": "" for flag in flags if flag.startswith("-")}
    return names


def _describe(name, thing):
    if inspect.isfunction(thing):
        return {name: _arguments(thing)}
    if not inspect.isclass(thing):
        return {name: ""}
    constructor = vars(thing).get("__init__")
    names = {name: _arguments(constructor) if constructor else ""}
    members = dict.fromkeys(getattr(thing, "model_fields", ())) | vars(thing)
    if dataclasses.is_dataclass(thing):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
    for key, member in members.items():
        if not key.startswith(("_", "model_")):
            names |= _describe(f"{name}.{key}", member)
    return names


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return " ".join(p.name + "=" * (p.default is not p.empty) for p in parameters)


if __name__ == "__main__":
    print(json.dumps(describe(), indent=0, sort_keys=True))
