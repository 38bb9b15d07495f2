from pathlib import Path
from typing import Annotated

import typer

from rt.cli.options import open_run_folder


def export(
    runs: Annotated[list[Path], typer.Argument(help="Run folders of one subject and task.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="A new or existing data set.")],
    subject: Annotated[str, typer.Option(metavar="LABEL", help="As in sub-LABEL.")],
    task: Annotated[str, typer.Option(metavar="LABEL", help="As in task-LABEL.")],
    session: Annotated[str | None, typer.Option(metavar="LABEL", help="As in ses-LABEL.")] = None,
) -> None:
    """Add runs to a BIDS data set, with their results as derivatives."""
    from rt.offline.export import export_run

    for run in [open_run_folder(path) for path in runs]:
        print(export_run(run, out, subject, task, session))
