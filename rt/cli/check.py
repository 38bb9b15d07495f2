from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rt.cli.options import Config, Events, Overrides, StudyFile
from rt.core.errors import SettingsError

if TYPE_CHECKING:
    from rt.study.config import Settings


def check(
    study_file: StudyFile = None,
    config: Config = None,
    events: Events = None,
    overrides: Overrides = None,
    watch: Annotated[
        Path | None,
        typer.Option(
            "--watch", metavar="DIR", help="Also try the study on this folder's newest run."
        ),
    ] = None,
) -> None:
    """Validate a study before the scan, and show its design."""
    from rt.study.config import load_settings

    settings = load_settings(config or study_file, events=events, overrides=overrides or ())
    show_checks(settings, watch)


def show_checks(settings: "Settings", watch: Path | None) -> None:
    """Print the review of each of the study's runs. Raises SettingsError for what is wrong."""
    from rt.cli.check_view import show_review
    from rt.offline.design_review import errors_of, review_design
    from rt.offline.preview import preview_run
    from rt.study.config.runs import edition_advice
    from rt.study.entries import listed, load_entries

    errors = []
    for name, study in listed(load_entries(settings)).items():
        # The newest series is of one entry at most, and has none of what the session makes.
        is_tried = not settings.run or name == settings.run[0].name
        preview = preview_run(study, watch if is_tried else None)
        review = review_design(preview.study, preview.alarms, preview.tr_s, preview.n_volumes)
        if name:
            print("\n" * (not is_tried) + f'Run "{name}":')
        show_review(review, preview.alarms)
        errors += [f'In run "{name}": ' * bool(name) + e for e in errors_of(review, preview.alarms)]
    if advice := edition_advice(settings):
        print(f"\n{advice}")
    if errors:
        raise SettingsError(" ".join(errors))
