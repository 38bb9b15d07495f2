"""Nothing ends the engine or blinds it, but a request to stop."""

import errno
import gzip
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import rt
from rt.acquire.sources import live as live_files
from rt.client import Client
from rt.deliver.record import images
from tests.support.images import save_run, small_volumes
from tests.support.live import LiveEngine, exported, start_engine, wait_until, write
from tests.support.runs import assert_holds

EIGHT = "input.volumes=8"


@pytest.fixture
def failing(monkeypatch):
    """Whatever lies under a path in this set cannot be looked at. Root would pass permissions."""
    paths = set()

    def guarded(real):
        def call(path=".", *arguments, **options):
            if any(str(path).startswith(str(each)) for each in list(paths)):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return real(path, *arguments, **options)

        return call

    for name in ("stat", "scandir", "listdir"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return paths


@pytest.mark.parametrize("watch", ["auto", "poll"])
def test_a_subfolder_that_may_not_be_entered_hides_nothing_else(tmp_path, failing, watch):
    (tmp_path / "in" / "lost+found").mkdir(parents=True)
    failing.add(tmp_path / "in" / "lost+found")
    with LiveEngine(tmp_path / "in", tmp_path / "out", EIGHT, f"input.watch={watch}") as live:
        write(tmp_path / "in", *exported())
        assert_holds(live.finished_run())
    assert live.codes.count("folder_unavailable") == 1


@pytest.mark.parametrize("format_name", ["mosaic", "nifti", "parrec"])
@pytest.mark.parametrize("watch", ["auto", "poll"])
def test_a_folder_that_errs_for_a_moment_loses_no_volume(tmp_path, failing, watch, format_name):
    files = exported(format_name)
    with LiveEngine(tmp_path / "in", tmp_path / "out", EIGHT, f"input.watch={watch}") as live:
        write(tmp_path / "in", *files[:3])
        live.wait_for_rows(3)
        failing.add(tmp_path / "in")
        for file in (file for volume in files[3:5] for file in volume):
            (tmp_path / "in" / file.name).write_bytes(file.content)
        time.sleep(0.3)
        failing.clear()
        write(tmp_path / "in", *files[5:])
        assert_holds(live.finished_run())


def test_a_share_that_comes_late_does_not_have_its_old_scans_analysed(tmp_path, failing):
    write(tmp_path / "in", *exported(series_number=3))
    for path in (tmp_path / "in").iterdir():
        os.utime(path, (time.time() - 3600,) * 2)
    failing.add(tmp_path / "in")
    with LiveEngine(tmp_path / "in", tmp_path / "out", EIGHT) as live:
        failing.clear()
        live.wait_for_alarm("folder_found")
        write(tmp_path / "in", *exported())
        assert live.finished_run().series.number == 7


@pytest.mark.slow
def test_a_damaged_file_is_not_read_again_until_it_changes(tmp_path, monkeypatch):
    reads, read_parts = [], live_files.read_parts
    monkeypatch.setattr(
        live_files, "read_parts", lambda *given: reads.append(1) or read_parts(*given)
    )
    monkeypatch.setattr(live_files, "_SLOW_RETRY_S", 0.05)
    whole = gzip.compress(save_run(tmp_path / "bold.nii", small_volumes()[:8]).read_bytes())
    path = tmp_path / "in" / "bold.nii.gz"
    path.parent.mkdir()
    with LiveEngine(path.parent, tmp_path / "out") as live:
        path.write_bytes(whole[:-9000] + bytes(9000))
        live.wait_for_alarm("file_incomplete")
        time.sleep(0.5)
        assert len(reads) <= 4
        before = path.stat()
        with path.open("r+b") as file:  # as on a share that keeps the size and the time
            file.write(whole)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert_holds(live.finished_run())


@pytest.mark.parametrize("once", [False, True])
def test_a_disk_that_is_full_until_after_the_run_loses_nothing(tmp_path, monkeypatch, once):
    is_full, write_at = [True], images.write_at

    def write_or_fail(*arguments, **options):
        if is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_at(*arguments, **options)

    monkeypatch.setattr(images, "write_at", write_or_fail)
    with LiveEngine(tmp_path / "in", tmp_path / "out", EIGHT, once=once) as live:
        for number in range(1, 3 - once):
            write(tmp_path / "in", *exported(series_number=number))
            wait_until(lambda number=number: len(live.ended) == number)
        time.sleep(1.2)
        is_full.clear()
        for number in range(1, 3 - once):
            assert_holds(live.finished_run(number))


NEEDS_SIGNALS = pytest.mark.skipif(sys.platform == "win32", reason="there, SIGTERM only kills")
SLOW_HANDLER = """
import os, signal, threading, time
from rt.acquire.sources.live import LiveFiles
from rt.study.config import InputSettings

signal.signal(signal.SIGTERM, lambda *_: time.sleep(0.4))
threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
print(list(LiveFiles(InputSettings(), b"").poll(0.3)))
"""


@NEEDS_SIGNALS
def test_a_signal_handled_as_the_wait_for_files_runs_out_does_not_make_the_wait_endless():
    # CPython's SimpleQueue.get takes the negative time that is then left for "no limit".
    assert (
        subprocess.check_output([sys.executable, "-c", SLOW_HANDLER], timeout=60).strip() == b"[]"
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["request", pytest.param("signal", marks=NEEDS_SIGNALS)])
def test_a_stop_saves_the_run_and_exits_with_0(tmp_path, how):
    process, addresses = start_engine("--watch", tmp_path / "in", "--out", tmp_path / "out")
    with process, Client(*addresses) as client:
        try:
            client.wait_until_ready()
            write(tmp_path / "in", *exported()[:4])
            client.wait_for_volume(3, 30)
            client.request("stop") if how == "request" else process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert_holds(run := rt.open_run(Path(tmp_path, "out", "run-01")), 4)
    assert run.status == "interrupted"
