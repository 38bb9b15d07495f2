from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import Config, Overrides
from rt.core.errors import RtfmriError, SettingsError

_MOST_FILES_LISTED = 20


def inspect(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The scanner's export folder.")],
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """List the series in a folder, and say which would be analysed."""
    from rt.acquire.sources.files import index_files
    from rt.acquire.sources.stored import list_images
    from rt.cli.console import plain_console
    from rt.offline.survey import survey_series
    from rt.study.config import load_settings

    if not folder.exists():
        raise SettingsError(f"{folder} does not exist.")
    settings, console = load_settings(config, overrides=overrides or ()), plain_console()
    groups, skipped = index_files(list_images(folder, settings.input), settings.input)
    for files in groups:
        survey = survey_series(files, settings)
        console.print(survey.heading, style="bold green" if survey.is_used else "bold")
        for label, text in survey.facts:
            console.print(f"  {label + ':':13}{text}")
    for alarm in skipped[:_MOST_FILES_LISTED]:
        console.print(alarm.message, style="dim" if alarm.level == "info" else "yellow")
    if len(skipped) > _MOST_FILES_LISTED:
        console.print(f"{len(skipped) - _MOST_FILES_LISTED} more files are not usable images.")
    if not groups:
        raise RtfmriError(f"{folder} holds no images.")
