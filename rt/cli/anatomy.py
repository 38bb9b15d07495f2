from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import Config, Overrides
from rt.core.errors import RtfmriError, SettingsError


def anatomy(
    t1: Annotated[
        Path | None, typer.Argument(help="An image or a DICOM folder; by default anatomy.t1.")
    ] = None,
    epi: Annotated[
        Path | None,
        typer.Option(
            "--epi", metavar="SOURCE", help="A run folder, image or folder of EPI to fit."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="DIR", help="For the edge pictures and, with --epi, the fit."
        ),
    ] = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Normalise a T1 ahead of the scan and cache the result, or fit it to an EPI as well."""
    from rt.study.config import load_settings

    settings = load_settings(config, overrides=overrides or ())
    t1 = t1 or (settings.anatomy.t1 if isinstance(settings.anatomy.t1, Path) else None)
    if not (t1 or epi):
        raise SettingsError("Give a T1, a study that has anatomy.t1, or --epi.")
    if epi and not out:
        raise SettingsError("With --epi, give --out for the fit.")

    from rt.offline.anatomy import prepare

    print("Fitting. This takes up to a minute, unless it is in the cache.", flush=True)
    scores = prepare(t1, epi, out, settings)
    limits = settings.anatomy.least_scores(t1 is not None)
    for name, score in scores.items():
        print(f"  {name}: {score:.2f} (it needs {limits[name]:g})")
    if out:
        print(
            f"The edges are drawn in {out}."
            + f' To use the fit: anatomy.fit = "{out}".' * bool(epi)
        )
    if poor := settings.anatomy.poor_scores(scores, t1 is not None):
        raise RtfmriError(
            f"The {poor[0]} is poor. Are the images of one whole head, rightly oriented?"
        )
