"""Files as they are written: each is read once, and only when it is whole."""

import contextlib
import math
import os
import queue
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from rt.acquire.formats.detect import companions, read_parts
from rt.acquire.formats.part import Part
from rt.acquire.sources.earlier import EarlierFiles
from rt.acquire.sources.files import (
    Listed,
    Signature,
    as_file_problem,
    check_name,
    file_alarm,
    problem_kind,
    signature,
)
from rt.acquire.sources.items import Found, Origin
from rt.core.alarm import Alarm
from rt.core.errors import BadFile, IncompleteFile, NotAnImage
from rt.core.files import is_held
from rt.core.marks import name_mark
from rt.core.privacy import person_mark, safe_name
from rt.study.config import InputSettings

_RETRY_S = 0.05
_PATIENCE_S = 2.0  # a file that has not changed for this long is reported
_HELD_PATIENCE_S = 10.0  # for one that its writer shares with nobody
_SLOW_RETRY_S = 1.0
_RETRIED_FOR_S = 600.0  # after that, only a change to the file brings it back
_MOST_JUNK_ALARMS = 20
_SAME_SERIES_S = 15.0  # files that are refused alike, and this close together, get one alarm
# A pre-sized file parses before it is filled. One that ends in more zeros than its series has so
# far must stay unchanged for a while; the first of a series is given less time.
_SETTLE_S, _FIRST_SETTLE_S = 3.0, 1.5
_HARMLESS_ZEROS = 8
_PROBED_BYTES = 4096
_REST_PER_TRY = 10  # a file that is dear to read gets at most a tenth of the loop's time


class _StillFilling(IncompleteFile):
    pass


@dataclass
class _Pending:
    """A file that could not be taken. `state` tells when it has changed."""

    state: tuple[Signature, int]
    changed_at_s: float
    problem: BadFile | OSError
    retry_at_s: float = 0.0
    rest_until_s: float = 0.0
    probe: int | None = None
    is_reported: bool = False


@dataclass(frozen=True)
class NewFile:
    """A whole file has come. Its parts follow, and this is the first."""

    path: Path
    first: Found


class LiveFiles:
    """Any thread may call `notify`, `notify_earlier`, `alarm` and `wake`."""

    def __init__(self, settings: InputSettings, salt: bytes) -> None:
        self.earlier = EarlierFiles(settings)
        self._salt = salt
        self._last_person = "", ""  # an identity and its mark
        # Not a SimpleQueue: its get() never times out if a signal's handler runs past the time.
        self._inbox: queue.Queue[tuple[Path, float] | list[Listed] | Alarm | None] = queue.Queue()
        self._handled: dict[Path, Signature] = {}
        self._places: dict[tuple[str, Signature], Path] = {}
        self._pending: dict[Path, _Pending] = {}
        self._blank_tails: dict[str, int] = {}
        self._refused_at_s: dict[tuple[Path, str], float] = {}
        self._n_junk = 0

    def notify(self, path: Path) -> None:
        """A file is new, or has changed."""
        self._inbox.put((path, time.perf_counter()))

    def notify_earlier(self, files: list[Listed]) -> None:
        """These files are from before the engine started."""
        self._inbox.put(files)

    def alarm(self, alarm: Alarm) -> None:
        """Have `poll` yield an alarm."""
        self._inbox.put(alarm)

    def wake(self) -> None:
        """Have `poll` return."""
        self._inbox.put(None)

    def person_mark(self, identity: str) -> str:
        """What stands for a header's identity today."""
        if (last := self._last_person)[0] != identity:
            last = self._last_person = identity, person_mark(identity, self._salt)
        return last[1]

    @property
    def is_drained(self) -> bool:
        """Whether every file that has been noticed has been looked at."""
        return self._inbox.empty()

    @property
    def postponed(self) -> list[Path]:
        """The files that were not whole at the last try, and may be by now."""
        return [path for path, file in self._pending.items() if not file.is_reported]

    def is_writing(self, now_s: float) -> bool:
        """Whether some file seems to be on its way."""
        return any(
            isinstance(file.problem, _StillFilling)
            or now_s - file.changed_at_s
            < (_HELD_PATIENCE_S if is_held(file.problem) else _PATIENCE_S)
            for file in self._pending.values()
        )

    def poll(self, timeout_s: float) -> Iterator[NewFile | Found | Alarm]:
        """Yield whatever is ready, waiting up to `timeout_s` if nothing is."""
        with contextlib.suppress(queue.Empty):
            first = self._inbox.get(
                timeout=min(timeout_s, _RETRY_S) if self._pending else timeout_s
            )
            for entry in [first, *(self._inbox.get() for _ in range(self._inbox.qsize()))]:
                if isinstance(entry, Alarm):
                    yield entry
                elif isinstance(entry, list):
                    self.earlier.extend(entry)
                elif entry:
                    yield from self._take(*entry)
        now_s = time.perf_counter()
        for path in [path for path, file in self._pending.items() if file.retry_at_s <= now_s]:
            yield from self._take(path, time.perf_counter())

    def read_earlier(self, paths: Iterable[Path], seen_at_s: float) -> Iterator[Found | Alarm]:
        """Yield the parts of files that were there when the engine started."""
        for path in paths:
            try:
                mark = signature(*companions(path))
                for part in read_parts(path, self.earlier.settings):
                    yield self._found(part, path, mark, seen_at_s, is_earlier=True)
            except Exception as error:  # noqa: BLE001 - no file may end the engine
                yield file_alarm(path, as_file_problem(error))

    def _take(self, path: Path, seen_at_s: float) -> Iterator[NewFile | Found | Alarm]:
        files, started_s = companions(path), time.thread_time()
        if path not in files:  # it was taken for half of a pair, until enough of it had come
            self._pending.pop(path, None)
        path, pending = files[0], self._pending.get(files[0])
        if pending and time.perf_counter() < pending.rest_until_s:
            return
        mark: Signature = ()
        probe = None
        try:
            mark = signature(*files)
            if not mark or self._is_known(files, mark):
                self._pending.pop(path, None)
                return
            if pending:
                probe = _probe(files)
                if (pending.state, pending.probe) == ((mark, -1), probe):
                    raise pending.problem.with_traceback(None)  # it would only fail again
            check_name(path)
            parts = read_parts(path, self.earlier.settings)
            for first in parts:
                yield from self._check_filled(path, mark, first)
                yield NewFile(path, found := self._found(first, path, mark, seen_at_s))
                yield found
                for part in parts:
                    yield self._found(part, path, mark, seen_at_s)
            self._pending.pop(path, None)
            self._handled[path], self._places[path.name, mark] = mark, path
        except _StillFilling:
            pass
        except Exception as error:  # noqa: BLE001 - no file may end the engine
            cost_s = time.thread_time() - started_s
            yield from self._postpone(path, mark, probe, as_file_problem(error), cost_s)

    def _is_known(self, files: tuple[Path, ...], mark: Signature) -> bool:
        """A move keeps a file's name, size and time, so a tidied file need not even be read."""
        if self._handled.get(files[0]) == mark:
            return True
        if (before := self._places.get((files[0].name, mark))) and not signature(before):
            return True
        sizes_and_times = zip(files, mark[::2], mark[1::2], strict=False)
        return all(self.earlier.has(file.name, *facts) for file, *facts in sizes_and_times)

    def _found(
        self, part: Part, path: Path, mark: Signature, seen_at_s: float, is_earlier: bool = False
    ) -> Found:
        name, person = name_mark(path.name + part.started), self.person_mark(part.person)
        written_ns = max(mark[1::2], default=0)
        return Found(part, Origin(safe_name(path), name, written_ns, seen_at_s, person, is_earlier))

    def _check_filled(self, path: Path, mark: Signature, part: Part) -> Iterator[Alarm]:
        usual = self._blank_tails.get(part.series.uid)
        if part.blank_tail > 1.25 * (usual or 0) + _HARMLESS_ZEROS and not part.not_bold:
            now_s = time.perf_counter()
            file = self._note(path, (mark, part.blank_tail), _StillFilling(), now_s)
            if now_s - file.changed_at_s < (_FIRST_SETTLE_S if usual is None else _SETTLE_S):
                raise _StillFilling
            if usual is not None and usual <= _HARMLESS_ZEROS and part.voxels.shape[2] > 1:
                message = f"{safe_name(path)} ends in {part.blank_tail} blank pixels"
                yield Alarm("file_blank_end", f"{message}, and may be unfinished. It is used.")
        self._blank_tails[part.series.uid] = max(usual or 0, part.blank_tail)

    def _note(
        self, path: Path, state: tuple[Signature, int], problem: BadFile | OSError, now_s: float
    ) -> _Pending:
        file = self._pending.get(path)
        if file is None or file.state != state:
            file = self._pending[path] = _Pending(state, now_s, problem)
        file.problem = problem
        file.retry_at_s = now_s + (_SLOW_RETRY_S if file.is_reported else _RETRY_S)
        return file

    def _postpone(
        self,
        path: Path,
        mark: Signature,
        probe: int | None,
        problem: BadFile | OSError,
        cost_s: float,
    ) -> Iterator[Alarm]:
        """Even junk gets a moment: it may be a temporary name, or the start of something whole."""
        now_s = time.perf_counter()
        file = self._note(path, (mark, -1), problem, now_s)
        file.probe = None if isinstance(problem, OSError) else probe
        if cost_s > _RETRY_S:
            file.retry_at_s = file.rest_until_s = now_s + min(_REST_PER_TRY * cost_s, _PATIENCE_S)
        is_unfinished = isinstance(problem, IncompleteFile)
        is_hopeless = not is_unfinished and not isinstance(problem, OSError)
        patience_s = _PATIENCE_S if is_unfinished else _PATIENCE_S / 4
        if now_s - file.changed_at_s < (_HELD_PATIENCE_S if is_held(problem) else patience_s):
            return
        if is_hopeless or (is_unfinished and now_s - file.changed_at_s > _RETRIED_FOR_S):
            del self._pending[path]
            self._handled[path] = mark
        if not file.is_reported:
            file.is_reported = True
            self._n_junk += isinstance(problem, NotAnImage)
            if is_hopeless and not isinstance(problem, NotAnImage):
                kind = problem_kind(path, problem)
                last_s, self._refused_at_s[kind] = self._refused_at_s.get(kind, -math.inf), now_s
                if now_s - last_s < _SAME_SERIES_S:
                    return
            if not isinstance(problem, NotAnImage) or self._n_junk <= _MOST_JUNK_ALARMS:
                yield file_alarm(path, problem)
            elif self._n_junk % (10 * _MOST_JUNK_ALARMS) == _MOST_JUNK_ALARMS + 1:
                message = f"{self._n_junk} files that are not images have been skipped so far."
                yield Alarm("file_skipped", message, "info")


def _probe(files: tuple[Path, ...]) -> int:
    """A checksum of both ends of the files. A share may fill a file and not update its time."""
    total = 0
    for path in files:
        with contextlib.suppress(FileNotFoundError), path.open("rb", buffering=0) as file:
            total = zlib.crc32(file.read(_PROBED_BYTES), total)
            file.seek(max(file.seek(0, os.SEEK_END) - _PROBED_BYTES, 0))
            total = zlib.crc32(file.read(_PROBED_BYTES), total)
    return total
