"""What there is to play: each series as a sequence of volumes' files."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from rt.acquire.formats.detect import companions
from rt.acquire.sources.files import IndexedFile, index_files
from rt.acquire.sources.items import Arrival
from rt.acquire.sources.selection import reason_to_pass_over
from rt.acquire.sources.stored import list_images, series_items
from rt.core.errors import SettingsError
from rt.core.limits import MAX_TR_S, MIN_TR_S
from rt.core.volume import Volume
from rt.study.config import InputSettings
from sim_scanner.phantom import Phantom
from sim_scanner.planted import Planted
from sim_scanner.writers import WRITERS, Export, File

_WHOLE_RUN_FORMATS = ("NIfTI", "Analyze", "Philips PAR/REC", "enhanced DICOM", "ISMRMRD")


@dataclass(frozen=True)
class Take:
    """`volumes` gives each volume's index and files. It is told the series' number."""

    n_volumes: int
    tr_s: float
    volumes: Callable[[int], Iterator[tuple[int, list[File]]]]
    is_copied: bool = False


def simulated_take(run: Phantom | Planted, format_name: str) -> Take:
    return _converted(run.volumes, run.n_volumes, run.tr_s, format_name)


def stored_takes(source: Path, format_name: str | None, tr_s: float | None) -> list[Take]:
    """With no format, scanner files go out as they are, and a 4D image as NIfTI volumes."""
    if not source.exists():
        raise SettingsError(f'{source} does not exist. Give a folder, a 4D image or "phantom".')
    settings = InputSettings(tr=tr_s, echo=1)
    is_run = (source / "run.json").is_file()
    groups, alarms = index_files(
        list_images(source / "bold.nii.gz" if is_run else source), settings
    )
    takes = []
    for files in groups:
        first = files[0].first
        is_bold = any(not reason_to_pass_over(file.first, settings) for file in files)
        header_s = first.tr_s if first.tr_s and MIN_TR_S <= first.tr_s <= MAX_TR_S else None
        pace_s = (tr_s or header_s) if is_bold else MIN_TR_S
        if pace_s is None:
            raise SettingsError("The headers give no usable TR. Give it with --tr.")
        holds_a_run = (
            len(files) == 1
            and is_bold
            and first.counts != "name"
            and first.series.format in _WHOLE_RUN_FORMATS
        )
        if format_name is None and not holds_a_run:
            takes.append(_copied(files, source if source.is_dir() else source.parent, pace_s))
        elif is_bold:
            count = (holds_a_run and first.series.expected_volumes) or len(_by_volume(files))
            takes.append(
                _converted(_reader(files, settings), count, pace_s, format_name or "nifti")
            )
    if not takes:
        raise SettingsError(f"{source} holds no run to play. {alarms[0].message if alarms else ''}")
    return takes


def _reader(files: list[IndexedFile], settings: InputSettings) -> Callable[[], Iterator[Volume]]:
    return lambda: (i.volume for i in series_items(files, settings) if isinstance(i, Arrival))


def _converted(
    volumes: Callable[[], Iterator[Volume]], n_volumes: int, tr_s: float, format_name: str
) -> Take:
    def written(series_number: int) -> Iterator[tuple[int, list[File]]]:
        export = Export(series_number, n_volumes, tr_s)
        return ((volume.index, WRITERS[format_name](volume, export)) for volume in volumes())

    return Take(n_volumes, tr_s, written)


def _copied(files: list[IndexedFile], root: Path, tr_s: float) -> Take:
    volumes = _by_volume(files)

    def read(_: int) -> Iterator[tuple[int, list[File]]]:
        for index, group in enumerate(volumes):
            paths = (path for file in group for path in companions(file.path))
            yield (
                index,
                [File(path.relative_to(root).as_posix(), path.read_bytes()) for path in paths],
            )

    return Take(len(volumes), tr_s, read, is_copied=True)


def _by_volume(files: list[IndexedFile]) -> list[list[IndexedFile]]:
    per_volume = 1
    if files[0].first.counts == "slices":
        per_volume = len({file.first.affine[:3, 3].round(1).tobytes() for file in files})
    groups = itertools.groupby(files, key=lambda file: file.first.number // per_volume)
    return [list(group) for _, group in groups]
