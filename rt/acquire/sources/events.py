"""The system's word that a file has changed, which comes sooner than polling finds it.

On Linux, watchdog hands each event through up to four threads, which take a tenth of a volume's
time. So there inotify is read directly.
"""

import contextlib
import os
import stat
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from watchdog import events

OnEvent = Callable[[str, str | None], None]
"""Takes a folder and a file's name in it. With no name, folders are new or events were lost."""

_KINDS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileModifiedEvent,
    events.FileClosedEvent,
    events.FileMovedEvent,
    events.DirCreatedEvent,
]


class FileEvents(Protocol):
    """Calls back from a thread of its own. Making one raises OSError if the system refuses."""

    @property
    def is_alive(self) -> bool:
        """Whether events can still come."""

    def include(self, folder: str) -> None:
        """Follow this folder below the root too. Raises OSError past the system's limit."""

    def close(self) -> None:
        """Stop, and wait for the thread."""


def file_events(root: str, on_event: OnEvent) -> FileEvents:
    """The quickest way that this system has."""
    return Inotify(root, on_event) if sys.platform == "linux" else Watchdog(root, on_event)


class Watchdog(events.FileSystemEventHandler):
    """`FileEvents` for any system."""

    def __init__(self, root: str, on_event: OnEvent) -> None:
        from watchdog.observers import Observer

        self._on_event = on_event
        self._observer = Observer()
        self._observer.schedule(self, root, recursive=True, event_filter=_KINDS)
        self._observer.start()

    @property
    def is_alive(self) -> bool:
        return all(emitter.is_alive() for emitter in self._observer.emitters)

    def include(self, folder: str) -> None:
        """It follows the whole tree already."""

    def close(self) -> None:
        self._observer.stop()
        self._observer.join()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        folder, name = os.path.split(os.fsdecode(event.dest_path or event.src_path))
        self._on_event(folder, None if event.is_directory else name)


class Inotify:
    """`FileEvents` for Linux."""

    def __init__(self, root: str, on_event: OnEvent) -> None:
        from inotify_simple import INotify, flags

        self._on_event = on_event
        self._wanted = flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.MOVED_TO
        self._created, self._of_folder = int(flags.CREATE), int(flags.ISDIR)
        self._ended = int(flags.IGNORED)
        self._inotify = INotify()
        try:
            self._root = self._inotify.add_watch(root, self._wanted)
        except OSError:
            self._inotify.close()
            raise
        self._folders = {self._root: root}
        self._thread = threading.Thread(target=self._listen, name="inotify", daemon=True)
        self._thread.start()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def include(self, folder: str) -> None:
        # Polling tells of a folder that has gone or may not be read.
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            self._folders[self._inotify.add_watch(folder, self._wanted)] = folder

    def close(self) -> None:
        with contextlib.suppress(OSError):  # the root has gone, which has ended the thread too
            self._inotify.rm_watch(self._root)
        self._thread.join()
        self._inotify.close()

    def _listen(self) -> None:
        while True:
            changed: dict[tuple[str, str | None], None] = {}  # a write raises several events
            for watch, mask, _, name in self._inotify.read():
                if mask & self._ended and watch == self._root:
                    return
                folder = self._folders.get(watch, "")
                if not name or mask & self._of_folder:
                    changed[folder, None] = None
                elif not mask & self._created or _is_link(Path(folder, name)):
                    changed[folder, name] = None
            for folder, file_name in changed:
                self._on_event(folder, file_name)


def _is_link(path: Path) -> bool:
    """A link is whole as soon as it is made. Any other new file is about to be written."""
    with contextlib.suppress(OSError):
        facts = path.lstat()
        return facts.st_nlink > 1 or stat.S_ISLNK(facts.st_mode)
    return False
