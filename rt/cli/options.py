"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rt.core.errors import SettingsError

if TYPE_CHECKING:
    from rt.deliver.record.reader import RecordedRun
    from rt.study.config import RegionSettings, TrialSettings
    from rt.study.regions import Region

Config = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="The study's settings, in TOML.")
]
StudyFile = Annotated[Path | None, typer.Argument(metavar="[STUDY]", help="The same as --config.")]
Events = Annotated[
    Path | None,
    typer.Option(
        "--events",
        metavar="FILE",
        help="An events table, or a design file of FSL, AFNI, SPM, BrainVoyager or OpenNFT.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting. May be repeated."),
]
Out = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Each run gets a folder here: run-01, ...")
]
Participant = Annotated[
    str | None,
    typer.Option(
        "--participant", metavar="CODE", help="The lab's own label. The runs go to OUT/CODE."
    ),
]
Headless = Annotated[bool, typer.Option("--headless", help="Do not open the dashboard.")]
Speed = Annotated[
    float, typer.Option("--speed", metavar="X", help="How many times faster than the scanner.")
]
Keys = Annotated[
    Path | None, typer.Option("--keys", metavar="FILE", help="This machine's, from rtfmri keys.")
]
Screenshot = Annotated[
    Path | None, typer.Option(metavar="PNG", help="Save a picture of the window, and exit.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]
Within = Annotated[
    str | None,
    typer.Option(
        "--within",
        metavar="REGION",
        help="Look only in a mask, in labels of an atlas (atlas.nii:17,53) or in a sphere "
        "(x,y,z,radius in mm). Put mni: in front for MNI space.",
    ),
]
Wait = Annotated[
    float | None,
    typer.Option(min=0, max=30, metavar="S", help="In place of the run's trials.wait_s."),
]


def check_speed(speed: float) -> None:
    """Refuse a speed that the simulator would, before an engine is started for it."""
    if not speed > 0:
        raise SettingsError(f"The speed must be above 0, not {speed:g}.")


def trial_settings(run: "RecordedRun", wait_s: float | None) -> "TrialSettings":
    """The run's own, with the wait that was typed."""
    return run.settings.trials.model_copy(update={} if wait_s is None else {"wait_s": wait_s})


def parse_region(given: str | None) -> "Region | None":
    from rt.study.regions import read_region

    settings = region_settings(given)
    return read_region(settings) if settings else None


def region_settings(given: str | None) -> "RegionSettings | None":
    from rt.study.config import RegionSettings
    from rt.study.config.regions import region_in_words
    from rt.study.spaces import space_of

    if given is None:
        return None
    roi = region_in_words(given)
    is_in_mni = "space" in roi or ("file" in roi and space_of(Path(roi["file"])) == "MNI")
    try:
        return RegionSettings.model_validate(roi | {"space": "mni" if is_in_mni else "native"})
    except ValueError:
        raise SettingsError(f'The region "{given}" is no file, and no x,y,z,radius.') from None


def open_run_folder(path: Path) -> "RecordedRun":
    from rt.deliver.record.folders import last_run_in
    from rt.deliver.record.reader import RecordedRun

    folder = last_run_in(path)
    if folder != path:
        print(f"Using the last run, {folder}.")
    return RecordedRun(folder)


def check_new_file(path: Path, suffixes: tuple[str, ...], may_replace: bool) -> None:
    if not path.name.lower().endswith(suffixes):
        raise SettingsError(f"--out must name a file that ends in {suffixes[0]}.")
    if path.exists() and not may_replace:
        raise SettingsError(f"{path} exists. Add --force to replace it.")
    path.parent.mkdir(parents=True, exist_ok=True)
