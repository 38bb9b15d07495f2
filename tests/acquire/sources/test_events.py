import contextlib
import queue
import shutil
import sys

import pytest

from rt.acquire.sources.events import Inotify, Watchdog
from tests.support.live import wait_until

KINDS = [Watchdog, *[Inotify] * (sys.platform == "linux")]


@pytest.fixture(params=KINDS)
def followed(request, tmp_path):
    (root := tmp_path.resolve() / "in").mkdir()
    heard = queue.Queue()
    with contextlib.closing(request.param(str(root), lambda *event: heard.put(event))) as events:

        def wait_for(folder, name):
            while heard.get(timeout=10) != (str(folder), name):
                pass

        yield root, events, wait_for


def test_a_file_is_told_of_when_it_is_written_or_moved_in(followed):
    root, _, wait_for = followed
    (root / "größe.dcm").write_bytes(b"1")
    wait_for(root, "größe.dcm")
    (root.parent / "outside").write_bytes(b"2")
    (root.parent / "outside").rename(root / "moved.dcm")
    wait_for(root, "moved.dcm")


def test_a_link_is_told_of_though_nothing_is_written(followed):
    root, _, wait_for = followed
    (root.parent / "outside").write_bytes(b"1")
    (root / "linked.dcm").hardlink_to(root.parent / "outside")
    wait_for(root, "linked.dcm")


def test_a_new_folder_is_told_of_and_can_then_be_followed(followed):
    root, events, wait_for = followed
    (series := root / "series").mkdir()
    wait_for(root, None)
    events.include(str(series))
    events.include(str(root / "gone"))
    (series / "1.dcm").write_bytes(b"1")
    wait_for(series, "1.dcm")


@pytest.mark.skipif(sys.platform != "linux", reason="Windows keeps a watched folder")
def test_events_end_with_their_root(followed):
    root, events, _ = followed
    assert events.is_alive
    shutil.rmtree(root)
    wait_until(lambda: not events.is_alive)
