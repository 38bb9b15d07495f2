"""Files that were there when the engine started. They are opened only if a run needs them."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path

from rt.acquire.formats.detect import companions
from rt.acquire.formats.numbering import split_echo, split_number, with_echo
from rt.acquire.formats.part import Part
from rt.acquire.sources.files import IndexedFile, Listed
from rt.core.limits import MAX_ECHOES
from rt.study.config import InputSettings

# A series' files were written together, so a search ends after this many others in a row.
_MOST_MISSES = 500
_SAME_VOLUME_NS = 3e9  # between the files of its echoes


class EarlierFiles:
    """`settings` may be replaced between runs."""

    def __init__(self, settings: InputSettings) -> None:
        self.settings = settings
        self._listed: list[Listed] = []  # newest first
        self._keys: set[tuple[str, int, int]] = set()
        self._by_folder: dict[str, list[Listed]] = {}
        self._n_opened = 0
        self._by_series: dict[str, dict[Path, int]] = {}  # each file's number
        self._begun: set[str] = set()
        self._searched: set[str] = set()

    def extend(self, files: Iterable[Listed]) -> None:
        """Note more files."""
        for file in files:
            folder, name = os.path.split(file.path)
            self._keys.add((name, file.size, file.written_ns))
            self._by_folder.setdefault(folder, []).append(file)
            self._listed.append(file)
        self._listed[self._n_opened :] = sorted(self._listed[self._n_opened :], reverse=True)

    def has(self, name: str, size: int, written_ns: int) -> bool:
        """Whether a file is one of these, wherever it lies now."""
        return (name, size, written_ns) in self._keys

    def is_unsearched(self, part: Part) -> bool:
        """Whether to look for earlier files of this part's series now. It is true once for each."""
        uid = part.series.uid
        if uid in self._searched:
            return False
        # A first volume may be met between two of its slices, which shows at the second volume.
        is_whole = part.voxels.shape[2] == part.n_slices and (part.n_echoes or 1) == 1
        if part.number == 0:
            self._begun.add(uid)
        if part.number or is_whole:
            self._searched.add(uid)
        return uid in self._searched

    def of_series(self, part: Part) -> list[Path]:
        """The files whose headers name this part's series, in the order acquired."""
        # Where a series was met at its first volume, only a few files can be earlier.
        few = 2 * (part.n_slices or _MOST_MISSES) if part.number else 2
        return self.named(part.series.uid, few if part.series.uid in self._begun else _MOST_MISSES)

    def named(self, uid: str, patience: int = _MOST_MISSES) -> list[Path]:
        """A series' files in the order acquired. The search ends after `patience` others."""
        misses = 0
        while self._n_opened < len(self._listed) and misses < patience:
            misses = 0 if self._open_next() == uid else misses + 1
        numbers = self._by_series.get(uid, {})
        return sorted(numbers, key=numbers.__getitem__)

    def newest_of(self, uid: str, after_ns: float) -> tuple[Path, int] | None:
        """The last file of a series and its time, if it was written after that time."""
        for position, file in enumerate(self._listed):
            if file.written_ns <= after_ns:
                break
            if position == self._n_opened:
                self._open_next()
            if (path := _header_file(file)) in self._by_series.get(uid, ()):
                return path, file.written_ns
        return None

    def named_like(self, path: Path) -> dict[int, Listed]:
        """By number, the files beside this one whose names differ from its own only in that.

        If echoes are combined, any echo stands for its volume, since this one's may be lost.
        """
        is_any_echo = self.settings.echo == "combine" and split_echo(path.name)[1] is not None
        plain = (lambda name: split_echo(name)[0]) if is_any_echo else str
        pattern = split_number(plain(path.name), path.parent)[0]
        # SPM's names have a second number that counts along.
        alike = re.compile(r"(\d+)(?:-\d{6})?".join(map(re.escape, pattern.rsplit("#", 1))))
        beside = self._by_folder.get(str(path.parent), [])
        matches = (
            (alike.fullmatch(plain(file.path.rpartition(os.sep)[2])), file) for file in beside
        )
        return {int(match[1]): file for match, file in matches if match and match.groups()}

    def with_echoes(self, before: list[Listed], own: Listed) -> list[Path]:
        """The files of the volumes `before` a file's own, with the other echoes of all of them.

        An echo that was not written with its volume is left from a run with the same names.
        """
        path = Path(own.path)
        if self.settings.echo != "combine" or split_echo(path.name)[1] is None:
            return [Path(file.path) for file in before]
        written_ns = {f.path: f.written_ns for f in self._by_folder.get(str(path.parent), [])}
        echoes = (
            (file, path.with_name(with_echo(Path(file.path).name, echo)))
            for file in [*before, own]
            for echo in range(1, MAX_ECHOES + 1)
        )
        return [
            each
            for file, each in echoes
            if abs(written_ns.get(str(each), math.inf) - file.written_ns) <= _SAME_VOLUME_NS
            and each != path
        ]

    def _open_next(self) -> str | None:
        self._n_opened += 1
        try:
            path = _header_file(self._listed[self._n_opened - 1])
            file = IndexedFile.read(path, self.settings)
        except Exception:  # noqa: BLE001 - if the run needs it, it is reported as missing
            return None
        self._by_series.setdefault(file.series.uid, {})[path] = file.first.number
        return file.series.uid


def _header_file(file: Listed) -> Path:
    return companions(Path(file.path))[0]
