"""The study's own files, kept in the run folder so that it can be replayed anywhere."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rt.design.events import Event
from rt.design.signals import Supplied
from rt.record.files import replace_file, table_lines, write_image
from rt.regions import Region
from rt.study import Study

_FOLDER = "inputs"


def event_columns(study: Study) -> list[str]:
    modulators = study.settings.model.modulators
    return ["onset", "duration", "trial_type", "modulation", *modulators, "known_from"]


def event_row(event: Event, columns: Sequence[str]) -> list[object]:
    timing = [event.onset_s, event.duration_s, event.condition, event.modulation]
    return [*timing, *map(event.modulators.get, columns[4:-1]), event.known_from]


def portable_settings(study: Study, run_folder: Path) -> tuple[dict[str, Any], Callable[[], None]]:
    """The settings with every path pointing into the run folder, and the job that fills it."""
    settings = study.settings.model_dump(mode="json")
    model = settings["model"]
    jobs: list[Callable[[], None]] = []

    def keep_region(name: str, region: Region) -> str:
        path = f"{_FOLDER}/{name}.nii.gz"
        jobs.append(partial(write_image, run_folder / path, region.voxels, region.affine))
        return path

    def keep_table(name: str, rows: list[Any]) -> str:
        path = f"{_FOLDER}/{name}.tsv"
        jobs.append(lambda: replace_file(run_folder / path, table_lines(rows)))
        return path

    def keep_supplied(name: str, table: Supplied | None) -> str | None:
        return keep_table(name, [table.names, *table.values.tolist()]) if table else None

    columns = event_columns(study)
    if model["events"]:
        rows = [columns, *(event_row(event, columns) for event in study.events)]
        model["events"] = keep_table("events", rows) if study.events else None
    model["conditions"] = study.conditions
    model["regressors"] = keep_supplied("regressors", study.regressors)
    model["waveform"] = keep_supplied("waveform", study.waveform)
    for number, (name, region) in enumerate(study.signal_regions.items(), start=1):
        if name in model["confound_masks"]:
            model["confound_masks"][name] = keep_region(f"confound_{number}", region)
        else:
            model["seed"] = keep_region("seed", region)
    if study.mask:
        settings["preprocess"]["mask"] = keep_region("mask", study.mask)
    settings["input"]["geometry"] = None  # the recorded volumes have their geometry

    def save() -> None:
        for job in jobs:
            (run_folder / _FOLDER).mkdir(exist_ok=True)
            job()

    return settings, save
