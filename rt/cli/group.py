from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import parse_region
from rt.core.errors import SettingsError


def group(
    subjects: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="For each subject, a run or a folder of their runs."),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="A new folder.")] = Path(
        "group"
    ),
    contrast: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if the runs have several.")
    ] = None,
    versus: Annotated[
        list[Path] | None,
        typer.Option(metavar="RUN", help="A subject of the second group. Repeat it."),
    ] = None,
    paired: Annotated[
        bool, typer.Option("--paired", help="--versus gives the same subjects, in order.")
    ] = False,
    fixed: Annotated[bool, typer.Option("--fixed", help="All the runs are one subject's.")] = False,
    native: Annotated[
        bool, typer.Option("--native", help="The scans are in one space already.")
    ] = False,
    method: Annotated[
        str,
        typer.Option(
            metavar="M",
            help="fwe, cluster, fdr, bonferroni or uncorrected. calibrated is taken as fdr.",
        ),
    ] = "fdr",
    alpha: Annotated[float, typer.Option(metavar="A")] = 0.05,
    regions: Annotated[
        list[str] | None,
        typer.Option(
            "--region",
            metavar="NAME=REGION",
            help="For the table of means: a mask, atlas.nii:17,53 or x,y,z,radius, "
            "in the group's space. Repeat it.",
        ),
    ] = None,
    atlas: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Labels the peaks, and adds its regions.")
    ] = None,
    atlas_names: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="The names of its labels.")
    ] = None,
) -> None:
    """Combine one subject's runs, or test a contrast over subjects."""
    from rt.study.anatomy.atlas import read_atlas
    from rt.study.config import settings_from_dict
    from rt.study.regions import Region

    inference = settings_from_dict(
        {"inference": {"method": method, "alpha": alpha}}, Path()
    ).inference
    if inference.method == "sequential":
        raise SettingsError("A group is looked at once, so choose another --method.")
    named: dict[str, Region] = {}
    for text in regions or ():
        name, _, region = text.partition("=")
        if name in ("", "brain", *named) or not (parsed := parse_region(region or name)):
            raise SettingsError(f'--region "{text}" needs a name of its own, as in v1=0,-88,2,10.')
        named[name] = parsed
    labels = read_atlas(atlas, atlas_names) if atlas else None

    from rt.cli.console import plain_console, progress_bar
    from rt.deliver.display import wording
    from rt.offline.group.analysis import Request, analyse_group

    request = Request(
        subjects, versus or [], paired, fixed, native, contrast, inference, named, labels
    )
    parents = [each.resolve().parent for each in subjects if (each / "run.json").exists()]
    if not fixed and len(set(parents)) < len(parents):
        print("Runs of one folder count as different subjects. If they are not, give the folder.")
    with progress_bar(plain_console()) as progress:
        task = progress.add_task("reading", total=None, note="")
        summary = analyse_group(request, out, lambda n: progress.update(task, total=n, advance=1))
    print(f"{summary['contrast']}, {summary['test']}, {wording.threshold_line(summary)}")
    print(f"{wording.set_level_line(summary)}\nThe report is {out / 'report.html'}")
