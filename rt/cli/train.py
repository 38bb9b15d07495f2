import math
import re
from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import (
    Force,
    Wait,
    Within,
    check_new_file,
    open_run_folder,
    parse_region,
    trial_settings,
)
from rt.core.errors import SettingsError
from rt.core.limits import MAX_VOLUMES


def train(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run folders, with events.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The decoder, as .npz.")],
    classes: Annotated[
        list[str] | None,
        typer.Option(
            "--class",
            metavar="NAME=A,B",
            help='A class and its conditions, or one condition, or "rest". Give two or more; '
            "by default each condition is a class.",
        ),
    ] = None,
    volumes: Annotated[
        str, typer.Option(metavar="START:STOP", help="Learn from these indices only, as in 0:78.")
    ] = ":",
    within: Within = None,
    voxels: Annotated[int, typer.Option(min=1, metavar="N", help="How many voxels to keep.")] = 500,
    delay: Annotated[
        float, typer.Option(min=0, max=30, metavar="S", help="How far the signal lags the task.")
    ] = 6.0,
    trials: Annotated[
        bool, typer.Option("--trials", help='Learn single trials, for delivery = "trial".')
    ] = False,
    wait: Wait = None,
    regress: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="As the signal's regress: global, white, csf or physio."),
    ] = None,
    despike: Annotated[bool, typer.Option("--despike", help="As the signal's despike.")] = False,
    force: Force = False,
    edition: Annotated[
        int | None,
        typer.Option(metavar="N", help="The rules.edition of its study; by default, the runs'."),
    ] = None,
) -> None:
    """Train a linear decoder on recorded runs, and report its cross-validated accuracy."""
    check_new_file(out, (".npz",), force)
    chosen, members, region = (
        _parse_range(volumes),
        _parse_classes(classes or []),
        parse_region(within),
    )
    recorded = [open_run_folder(run) for run in runs]
    if len({run.folder.resolve() for run in recorded}) < len(recorded):
        raise SettingsError("A run is given twice, which would flatter the accuracy.")

    if wait is not None and not trials:
        raise SettingsError("--wait needs --trials.")

    from rt.cli.console import plain_console, progress_bar
    from rt.core.files import replace_file
    from rt.derive import training
    from rt.derive.chance import N_SHUFFLES
    from rt.derive.examples import gather_examples
    from rt.study.config import TrainingSettings
    from rt.study.config.editions import RulesSettings
    from rt.study.config.validation import validated

    keys = {"from_run": "run", "classes": members, "delay_s": delay, "trials": trials}
    recipe = validated(
        TrainingSettings, keys | {"regress": regress or [], "despike": despike}, Path()
    )
    rules = None if edition is None else validated(RulesSettings, {"edition": edition}, Path())

    with progress_bar(plain_console()) as progress:
        total = sum(min(len(run.volumes), chosen.stop) for run in recorded)
        task = progress.add_task("reading", total=total, note="")
        examples = gather_examples(
            recorded,
            recipe,
            chosen,
            trial_settings(recorded[0], wait),
            lambda: progress.advance(task),
            rules,
        )
        outcome = training.train(examples, voxels, region)
    decoder = outcome.decoder
    replace_file(out, decoder.to_bytes())
    for number, (name, row) in enumerate(zip(decoder.classes, outcome.confusion, strict=True)):
        unit = "trials" if trials else "volumes"
        print(f"  {name}: {row.sum()} {unit}, {row[number] / row.sum():.0%} recognised")
    print("What each class (row) was taken for (column):")
    width = max(map(len, decoder.classes))
    for name, row in [("", decoder.classes), *zip(decoder.classes, outcome.confusion, strict=True)]:
        cells = (
            f"{cell:>{max(len(top), 4)}}" for cell, top in zip(row, decoder.classes, strict=True)
        )
        print(f"  {name:{width}}", *cells, sep="  ")
    print(
        f"Balanced accuracy {decoder.accuracy:.0%} (chance {1 / len(decoder.classes):.0%}), "
        f"cross-validated by {outcome.held_out} in {outcome.n_folds} folds."
    )
    print(f"Permutation p = {outcome.p:.2g}, from {N_SHUFFLES} shuffles.")
    print(f"The penalty is {outcome.penalty:g} for each voxel.")
    state = "calibrated"
    if not outcome.is_calibrated:
        state = f"not calibrated, as in edition {examples.probe.rules.edition}"
    print(
        f"Probabilities are {state}. Their held-out log loss is {outcome.log_loss:.2f} "
        f"(guessing {math.log(len(decoder.classes)):.2f})."
    )
    if outcome.log_loss > math.log(len(decoder.classes)):
        print("So their size cannot be trusted, even where the class is right. Train on more runs.")
    print(f"{out}: a decoder of {len(decoder.voxels)} voxels.")


def _parse_range(text: str) -> range:
    ends = re.fullmatch(r"(\d{0,9}):(\d{0,9})", text.strip())
    chosen = range(int(ends[1] or 0), int(ends[2] or MAX_VOLUMES)) if ends else range(0)
    if not chosen:
        raise SettingsError(f'--volumes "{text}" must read like 0:78, which leaves out volume 78.')
    return chosen


def _parse_classes(texts: list[str]) -> dict[str, list[str]]:
    classes: dict[str, list[str]] = {}
    for text in texts:
        name, _, listed = (part.strip() for part in text.partition("="))
        if not name or name in classes:
            raise SettingsError(
                f'--class "{text}" needs a name of its own, as in places=scene,house.'
            )
        classes[name] = [word.strip() for word in re.split("[,;]", listed or name)]
    return classes
