"""A multi-echo run's own echoes, from which a replay combines them again.

echoes/echoes.json gives their times, and echoes/echo-N.nii.gz has zeros where one was lost.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from rt.core.arrays import Floats32, Shape
from rt.core.echoes import Echo
from rt.core.files import write_json
from rt.core.volume import Volume
from rt.deliver.record.images import GrowingImage, read_volumes
from rt.study.userfiles.text import read_text

TIMES_FILE = "echoes/echoes.json"
Job = Callable[[], object]


def read_echo_times(folder: Path) -> dict[int, float]:
    """In seconds, by the echo's number. A single-echo run has none."""
    if not (folder / TIMES_FILE).exists():
        return {}
    listed = json.loads(read_text(folder / TIMES_FILE))["echo_times_s"]
    return dict(sorted((int(number), float(time_s)) for number, time_s in dict(listed).items()))


def read_echoes(folder: Path, shape: Shape, n_volumes: int) -> Iterator[tuple[Echo, ...]]:
    """For each volume of a multi-echo run, the echoes that it had."""
    times_s = read_echo_times(folder)
    images = (read_volumes(folder / _file(k), shape, n_volumes) for k in times_s)
    for each in zip(*images, strict=True):
        pairs = zip(times_s.items(), each, strict=True)
        yield tuple(Echo(k, time_s, voxels) for (k, time_s), voxels in pairs if voxels.any())


class EchoRecording:
    """Gives the jobs that save the echoes. `new_image` makes an image like bold.nii.gz."""

    def __init__(self, folder: Path, new_image: Callable[[Path], GrowingImage]) -> None:
        self._folder = folder
        self._new_image = new_image
        self._times_s: dict[int, float] = {}
        self._images: dict[int, GrowingImage] = {}

    def keep(self, n_volumes: int) -> list[Job]:
        """Go on with the images on disk, after their first `n_volumes`."""
        self._times_s = read_echo_times(self._folder)
        self._images = {k: self._new_image(self._folder / _file(k)) for k in self._times_s}
        return [partial(image.keep, n_volumes) for image in self._images.values()]

    def add(self, volume: Volume | None, index: int, bold: GrowingImage) -> list[Job]:
        """Save an index, which has no volume if it was lost. This comes before `bold` has it."""
        given = {each.number: each.voxels for each in volume.echoes} if volume else {}
        times_s = {each.number: each.time_s for each in volume.echoes} if volume else {}
        jobs: list[Job] = []
        if given or self._images:
            # Volumes without echoes are the first echo alone, whose time may not be known yet.
            given = given or ({1: volume.voxels} if volume else {})
            is_first = not self._images
            for k in sorted({1, *given} - self._images.keys()):
                image = self._images[k] = self._new_image(self._folder / _file(k))
                jobs.append(partial(_begin, image, index, bold if is_first and k == 1 else None))
            times_s = {1: 0.0} | times_s | {k: s for k, s in self._times_s.items() if s}
            if times_s != self._times_s:
                self._times_s = times_s
                jobs.append(partial(write_json, self._folder / TIMES_FILE, _listed(times_s)))
        return [*jobs, *(partial(image.append, given.get(k)) for k, image in self._images.items())]

    def set_tr(self, tr_s: float) -> list[Job]:
        """Correct the TR in the images' headers."""
        return [partial(image.set_tr, tr_s) for image in self._images.values()]


def _begin(image: GrowingImage, n_volumes: int, earlier: GrowingImage | None) -> None:
    """An echo that comes in mid-run has zeros so far, but the first has what bold.nii.gz has."""
    image.path.parent.mkdir(exist_ok=True)
    if n_volumes:
        volumes: list[Floats32 | None] = [*earlier.read()] if earlier else [None] * n_volumes
        image.replace(volumes)


def _listed(times_s: Mapping[int, float]) -> dict[str, object]:
    return {"echo_times_s": {str(k): times_s[k] for k in sorted(times_s)}}


def _file(number: int) -> str:
    return f"echoes/echo-{number}.nii.gz"
