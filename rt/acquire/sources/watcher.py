"""Notices new and changed files, by file events and always by polling as well.

Mounted shares raise no events. Where events do arrive, polling is only a safety net and slows down,
so that a crowded folder costs little.
"""

import contextlib
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rt.acquire.sources.events import FileEvents, file_events
from rt.acquire.sources.files import INCOMING_FOLDER, Listed, file_alarm, is_candidate, is_searched
from rt.core.alarm import Alarm
from rt.core.errors import describe

_POLL_S = 0.02
_MTIME_GRAIN_S = 2.5  # a folder can change twice within one tick of a coarse file system's clock
_GRAIN_NS = int(_MTIME_GRAIN_S * 1e9)
_EVENTS_TRUSTED_S = 30.0
_BUSY_S, _MOST_PUT_OFF_S = 0.05, 0.25
_RESULTS = re.compile(rf"run-\d+|made|combined|{INCOMING_FOLDER}")


@dataclass
class _Listing:
    files: dict[str, tuple[int, int]] = field(default_factory=dict)  # name: size, mtime
    subfolders: set[str] = field(default_factory=set)
    others: set[str] = field(default_factory=set)
    mtime_ns: int = -1
    changed_at_s: float = 0.0


class FolderWatcher:
    """`earlier` are the files that were there at the start.

    If the folder could not be listed then, `on_earlier` gets them once it can be.

    The engine's own folders in `out` are not watched, should they lie inside the root.
    """

    def __init__(
        self,
        root: Path,
        use_events: bool,
        on_file: Callable[[Path], None],
        on_earlier: Callable[[list[Listed]], None],
        on_alarm: Callable[[Alarm], None],
        out: Path,
    ) -> None:
        self._root = _resolved(root)
        self._use_events = use_events
        self._on_file = on_file
        self._on_alarm = on_alarm
        self._out = _resolved(out)
        self._listings: dict[str, _Listing] = {}
        self._events: FileEvents | None = None
        self._observed: tuple[int, int] | None = None
        self._last_event_s = float("-inf")
        self._troubles: dict[str, str] = {}
        self._stopping = threading.Event()
        self._on_earlier = on_earlier
        self.earlier: list[Listed] = []
        self._scan(self._root, True, self.earlier.append)
        self._unlisted_since_ns = time.time_ns() if self._root in self._troubles else None
        self._observe()
        self._thread = threading.Thread(target=self._poll, name="poller", daemon=True)
        self._thread.start()

    @property
    def is_there(self) -> bool:
        """Whether the folder could be listed at the last try."""
        return self._root not in self._troubles

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._stop_observer()

    def on_event(self, folder: str, name: str | None) -> None:
        """An `OnEvent`. A folder that the poller has not accepted yet is left to it."""
        if name is None:
            self._last_event_s = float("-inf")
        elif folder in self._listings and is_candidate(name):
            self._last_event_s = time.perf_counter()
            self._on_file(Path(folder, name))

    def _poll(self) -> None:
        next_quick_s, next_thorough_s = 0.0, time.perf_counter() + 5
        while not self._stopping.wait(_POLL_S):
            now_s, work_s = time.perf_counter(), time.thread_time()
            has_events = now_s - self._last_event_s < _EVENTS_TRUSTED_S
            # A look just after an event would take the interpreter from the volume in hand.
            is_busy = (
                now_s - self._last_event_s < _BUSY_S and now_s < next_quick_s + _MOST_PUT_OFF_S
            )
            if is_busy or (has_events and now_s < next_quick_s):
                continue
            is_thorough = now_s >= next_thorough_s
            try:
                self._observe()
                self._look(is_thorough)
            except Exception as error:  # noqa: BLE001 - without this thread, the engine is blind
                self._report_trouble(self._root, error)
            # On Windows, a thread's time ticks in 16 ms.
            cost_s = min(time.thread_time() - work_s, time.perf_counter() - now_s)
            if is_thorough:
                next_thorough_s = time.perf_counter() + max(1.0, 200 * cost_s)
            else:
                next_quick_s = time.perf_counter() + min(100 * cost_s, 2.0)
                self._stopping.wait(0 if has_events else cost_s)

    def _look(self, is_thorough: bool) -> None:
        if (started_ns := self._unlisted_since_ns) is None:
            self._scan(self._root, is_thorough, lambda file: self._on_file(Path(file.path)))
            return
        # A share that is mounted late brings its old scans with it.
        files: list[Listed] = []
        self._scan(self._root, True, files.append)
        if self._root not in self._troubles:
            self._unlisted_since_ns = None
            self._on_earlier([file for file in files if file.written_ns < started_ns - _GRAIN_NS])
        for file in files:
            self._on_file(Path(file.path))

    def _scan(self, folder: str, is_thorough: bool, report: Callable[[Listed], None]) -> None:
        """A quick scan looks only for new names, and only in folders that have changed."""
        try:
            mtime_ns, now_s = Path(folder).stat().st_mtime_ns, time.perf_counter()
            listing = self._listings.setdefault(folder, _Listing())
            if mtime_ns != listing.mtime_ns:
                listing.mtime_ns, listing.changed_at_s = mtime_ns, now_s
                if self._events:  # it may be new, or another of the same name
                    with self._or_polling_only():
                        self._events.include(folder)
            if is_thorough or now_s - listing.changed_at_s < _MTIME_GRAIN_S:
                self._list(folder, listing, is_thorough, report)
        except OSError as error:
            if folder not in self._troubles:
                # A file that was just reported may have been out of reach, so all come again.
                within = [
                    n for n in self._listings if _within(n, "").startswith(_within(folder, ""))
                ]
                self._listings.update((name, _Listing()) for name in within)
            self._report_trouble(folder, error)
            return
        if self._troubles.pop(folder, None) and folder == self._root:
            self._on_alarm(Alarm("folder_found", "The watched folder is there now.", "info"))
        for name in sorted(listing.subfolders):
            self._scan(_within(folder, name), is_thorough, report)

    def _list(
        self, folder: str, listing: _Listing, is_thorough: bool, report: Callable[[Listed], None]
    ) -> None:
        changed, subfolders, names = [], set(), set()
        # A listing on Windows has the sizes and times already, and its events may be dropped.
        checked = {} if is_thorough or sys.platform == "win32" else listing.files
        with os.scandir(folder) as entries:
            for entry in entries:
                names.add(name := entry.name)
                if name in checked or (not is_thorough and name in listing.others):
                    continue
                with self._despite_trouble(entry.path):
                    if entry.is_dir(follow_symlinks=False):
                        is_ours = _RESULTS.fullmatch(name) and self._holds_results(folder)
                        if not is_ours and is_searched(entry.path):
                            subfolders.add(name)
                    elif not entry.is_file() or not is_candidate(name):
                        listing.others.add(name)
                    elif (
                        mark := ((s := entry.stat()).st_size, s.st_mtime_ns)
                    ) != listing.files.get(name):
                        listing.files[name] = mark
                        changed.append(Listed(s.st_mtime_ns, s.st_size, entry.path))
        listing.subfolders = subfolders
        listing.others &= names
        for name in listing.files.keys() - names:  # another file may take the name
            del listing.files[name]
        for file in sorted(changed):
            report(file)

    def _holds_results(self, folder: str) -> bool:
        path = Path(folder)
        is_a_session = str(path.parent) == self._out and (path / "session.json").exists()
        return folder == self._out or is_a_session

    @contextlib.contextmanager
    def _despite_trouble(self, path: str) -> Iterator[None]:
        """One entry that cannot be looked at must not hide the others."""
        try:
            yield
        except FileNotFoundError:
            pass
        except OSError as error:
            if self._troubles.get(path) != describe(error):
                self._troubles[path] = describe(error)
                self._on_alarm(file_alarm(Path(path), error))

    def _report_trouble(self, folder: str, error: Exception) -> None:
        cause = describe(error)
        is_gone = isinstance(error, FileNotFoundError)
        if self._troubles.get(folder) == cause or (is_gone and folder != self._root):
            return
        self._troubles[folder] = cause
        which = "The watched folder" if folder == self._root else "A folder in the watched folder"
        problem = "is not there" if is_gone else f"cannot be read: {cause}"
        then = "Waiting for it." if folder == self._root else "The others are watched."
        self._on_alarm(Alarm("folder_unavailable", f"{which} {problem}. {then}"))

    def _observe(self) -> None:
        """Follow the root folder, also when it has been replaced by another of its name."""
        try:
            stat = Path(self._root).stat()
        except OSError:
            self._stop_observer()
            return
        is_alive = not self._events or self._events.is_alive
        if not self._use_events or (self._observed == (stat.st_dev, stat.st_ino) and is_alive):
            return
        self._stop_observer()
        self._observed = (stat.st_dev, stat.st_ino)
        with self._or_polling_only():
            self._events = file_events(self._root, self.on_event)
            for folder in self._listings:
                self._events.include(folder)

    @contextlib.contextmanager
    def _or_polling_only(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._stop_events()
            message = f"File events are unavailable ({describe(error)}), so the folder is polled."
            self._on_alarm(Alarm("polling_only", message, "info"))

    def _stop_observer(self) -> None:
        self._observed = None
        self._stop_events()

    def _stop_events(self) -> None:
        events, self._events = self._events, None
        if events:
            events.close()
        self._last_event_s = float("-inf")


def _within(folder: str, name: str) -> str:
    """The top of a drive or a share ends in a separator already."""
    return folder.removesuffix(os.sep) + os.sep + name


def _resolved(folder: Path) -> str:
    try:
        return str(folder.resolve())
    except OSError:  # a share that cannot be reached yet
        return str(folder.absolute())
