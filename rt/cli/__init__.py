"""The `rtfmri` command. Each command imports what it needs only when it runs."""

import contextlib
import ctypes
import io
import sys
from importlib import metadata
from typing import Annotated

import typer

from rt.cli.anatomy import anatomy
from rt.cli.batch import batch
from rt.cli.check import check
from rt.cli.compare import compare
from rt.cli.dashboard import dashboard
from rt.cli.demo import demo
from rt.cli.examples import examples
from rt.cli.export import export
from rt.cli.group import group
from rt.cli.init import init
from rt.cli.inspect import inspect
from rt.cli.keys import keys
from rt.cli.networks import networks
from rt.cli.rehearse import rehearse
from rt.cli.replay import replay
from rt.cli.report import report
from rt.cli.roi import roi
from rt.cli.run import run
from rt.cli.score import score
from rt.cli.shortcuts import leaving_quickly
from rt.cli.simulate import simulate
from rt.cli.thermometer import thermometer
from rt.cli.train import train
from rt.cli.trials import trials
from rt.core.errors import RtfmriError, SettingsError, explain
from rt.core.files import cache_folder

_ERROR_ICON = 0x10

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo,
    init,
    examples,
    rehearse,
    run,
    replay,
    check,
    inspect,
    simulate,
    dashboard,
    report,
    roi,
    train,
    trials,
    networks,
    compare,
    batch,
    export,
    score,
    anatomy,
    group,
    keys,
    thermometer,
):
    app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"rtfmri {metadata.version('rtfmri')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Analyse fMRI while the scanner is running. Research software, not a medical device."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may be in any script
    try:
        app(prog_name="rtfmri")
    except RtfmriError as error:
        print(f"Error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
    except OSError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)


def launch() -> None:
    """As `main`, in a process that does nothing else."""
    with leaving_quickly() if sys.argv[1:2] == ["replay"] else contextlib.nullcontext():
        main()


def open_console() -> None:
    """For a desktop icon: the dashboard's start screen, with no terminal."""
    sys.argv[1:1] = ["dashboard"]
    if sys.stderr is not None:
        return main()
    (log := cache_folder(None) / "console.log").parent.mkdir(parents=True, exist_ok=True)
    sys.stdout = sys.stderr = log.open("w", buffering=1, encoding="utf-8")
    try:
        return main()
    except BaseException as error:
        if sys.platform == "win32" and getattr(error, "code", 1):
            said = log.read_text("utf-8")[-500:] or explain(error)
            ctypes.windll.user32.MessageBoxW(None, f"{said}\nSee {log}.", "rtfmri", _ERROR_ICON)
        raise
