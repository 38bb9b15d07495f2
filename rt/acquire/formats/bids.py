"""The BOLD runs of a BIDS data set, and the files that describe each."""

import os
from pathlib import Path

from rt.core.errors import SettingsError

DESCRIPTION_FILE = "dataset_description.json"
_BOLD_ENDINGS = ("_bold.nii", "_bold.nii.gz")
_DEPTH = 4  # the root, a subject, a session and func


def is_dataset(path: Path) -> bool:
    return (path / DESCRIPTION_FILE).is_file()


def bold_runs(root: Path) -> list[Path]:
    """Magnitude images, among them links whose content has not been fetched."""
    folders = [*root.glob("sub-*/func"), *root.glob("sub-*/ses-*/func")]
    return sorted(
        path
        for folder in folders
        for path in folder.iterdir()
        if path.name.startswith("sub-")
        and path.name.endswith(_BOLD_ENDINGS)
        and _entities(path).get("part", "mag") == "mag"
    )


def inherited(image: Path, ending: str) -> list[Path]:
    """The files named like "bold.json" that apply to an image, from the most general one on."""
    if not image.name.endswith(_BOLD_ENDINGS):
        return []
    # Not resolved: in a DataLad data set the image is a link into a store.
    folders = Path(os.path.abspath(image)).parents[:_DEPTH]  # noqa: PTH100
    depth = next((n for n, folder in enumerate(folders) if is_dataset(folder)), 0)
    own = _entities(image).items()
    found = []
    for folder in folders[depth::-1]:
        named = (path for path in folder.glob(f"*{ending}") if path.name.split("_")[-1] == ending)
        fitting = (path for path in named if _entities(path).items() <= own)
        found += sorted(fitting, key=lambda path: len(_entities(path)))
    return found


def field_map_folders(image: Path) -> list[Path]:
    """The folder of field maps that goes with a run, if there is one."""
    folder = Path(os.path.abspath(image)).parent.parent / "fmap"  # noqa: PTH100 - as above
    return [folder] if image.name.endswith(_BOLD_ENDINGS) and folder.is_dir() else []


def only_run(root: Path, runs: list[Path]) -> Path:
    """The one of a data set's `runs`. Raises SettingsError if it has more, or none."""
    if len(runs) != 1:
        raise SettingsError(
            f"{root} is a BIDS data set with {len(runs)} BOLD runs. Name one run's _bold.nii.gz, "
            "or replay all with rtfmri batch."
        )
    return runs[0]


def _entities(path: Path) -> dict[str, str]:
    return {part.partition("-")[0]: part.partition("-")[2] for part in path.name.split("_")[:-1]}
