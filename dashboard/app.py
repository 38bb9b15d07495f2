"""Opens the window on an engine or a run folder."""

import contextlib
import re
import signal
import sys
import time
from pathlib import Path

from PySide6.QtCore import qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from dashboard.data import Feed
from dashboard.live_feed import LiveFeed
from dashboard.recorded_feed import RecordedFeed
from dashboard.window import Window
from rt.errors import RtfmriError, SettingsError
from rt.record.folders import run_folders
from rt.record.reader import is_run_folder

_CONNECT_S = 10.0
_DRAW_S = 60.0


def open_feed(target: str) -> Feed:
    """An output folder stands for its last run."""
    if address := re.fullmatch(r"(?:tcp://)?([\w.-]+:\d{1,5})", target):
        return LiveFeed(f"tcp://{address[1]}")
    folder = Path(target)
    if not folder.exists():
        raise SettingsError(f'"{target}" is neither a run folder nor like tcp://127.0.0.1:5570.')
    return RecordedFeed(
        folder if is_run_folder(folder) else [folder, *run_folders(folder).values()][-1]
    )


def show(target: str, size: tuple[int, int], screenshot: Path | None) -> None:
    with contextlib.closing(open_feed(target)) as feed:
        qInstallMessageHandler(_print_unless_chatter)
        application = QApplication.instance() or QApplication(["rtfmri"])
        window = Window(feed)
        window.resize(*size)
        window.show()
        if screenshot:
            _save_screenshot(window, feed, screenshot)
            return
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: application.quit())
        application.exec()


def _print_unless_chatter(_kind: object, _context: object, message: str) -> None:
    if "propagateSizeHints" not in message and "XDG_RUNTIME_DIR" not in message:
        print(message, file=sys.stderr)


def _save_screenshot(window: Window, feed: Feed, path: Path) -> None:
    started_s = time.monotonic()
    while not window.is_up_to_date and time.monotonic() - started_s < _DRAW_S:
        if feed.data.state == "connecting" and time.monotonic() - started_s > _CONNECT_S:
            raise RtfmriError(f"No engine is publishing at {feed.label}.")
        time.sleep(0.02)
        window.refresh()
        QApplication.processEvents()
    QApplication.processEvents()
    if not window.grab().save(str(path), "PNG"):
        raise RtfmriError(f"Cannot write {path}.")
