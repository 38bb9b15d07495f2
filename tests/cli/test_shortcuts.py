"""What the replay command leaves out changes nothing that it gives."""

import subprocess
import sys

import pytest

import rt
from tests.support.feedback import TASK
from tests.support.images import save_run, small_volumes
from tests.support.live import rtfmri


def run_python(program):
    return subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )


def test_modules_that_were_put_off_still_work():
    finished = run_python("""
import sys
from rt.cli.shortcuts import load_less
load_less(False)
import scipy.ndimage
print("unittest" in sys.modules, "http.client" in sys.modules)
import numpy as np, pydicom
from urllib.request import pathname2url
np.testing.assert_equal(pathname2url("a b"), "a%20b")
""")
    assert (finished.returncode, finished.stdout.split()) == (0, ["False", "False"])


@pytest.mark.parametrize(
    ("ending", "code", "is_taken_apart"),
    [("sys.exit(0)", 0, False), ("sys.exit(2)", 2, True), ("1 / 0", 1, True)],
)
def test_leaving_quickly_keeps_the_status_threads_and_exit_handlers(ending, code, is_taken_apart):
    finished = run_python(f"""
import atexit, sys, threading
from rt.cli.shortcuts import leaving_quickly
atexit.register(print, "teardown")
with leaving_quickly():
    atexit.register(print, "handler", end=" ")
    threading.Timer(0.1, print, ["thread"]).start()
    {ending}
""")
    assert finished.returncode == code
    assert finished.stdout.split() == ["thread", "handler", *["teardown"] * is_taken_apart]


@pytest.mark.slow
def test_a_kernel_that_is_put_off_gives_the_same_map(tmp_path):
    source, study = save_run(tmp_path / "b.nii", small_volumes(40)), [TASK, "model.noise=ar1"]
    settings = [word for each in study for word in ("--set", each)]
    assert rtfmri("replay", source, "--out", tmp_path, *settings).returncode == 0
    rt.replay(source, tmp_path, rt.load_settings(overrides=study))
    put_off, loaded = (
        rt.open_run(tmp_path / name).map("up", "z").get_fdata() for name in ("run-01", "run-02")
    )
    assert loaded.any()
    assert (put_off == loaded).all()
