"""The commands, in processes of their own."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rt
from rt.client import Client
from tests.support.feedback import OCCIPUT, TASK
from tests.support.images import save_run, small_volumes
from tests.support.live import FREE_PORTS, exported, rtfmri, start_engine, write

CONFIGS = Path(__file__).parents[2] / "configs"
PORTS = [word for override in FREE_PORTS for word in ("--set", override)]


def test_help_loads_nothing_heavy():
    program = (
        "import sys, rt.cli, rt.client; "
        "print(*{'numba', 'numpy', 'PySide6', 'nilearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""
    assert "replay" in rtfmri("--help").stdout


def test_a_study_is_checked_before_any_kernel_is_compiled(tmp_path):
    program = (
        "import sys, rt.cli.console; from rt.engine.engine import Engine; import rt; "
        "settings = rt.load_settings(overrides=sys.argv[2:]); "
        "Engine.live(sys.argv[1], sys.argv[1], settings).close(); print('numba' in sys.modules)"
    )
    arguments = [sys.executable, "-c", program, tmp_path, *FREE_PORTS]
    assert subprocess.check_output(arguments, text=True).strip() == "False"


def test_mosaics_are_replayed_without_loading_pydicom(tmp_path):
    write(tmp_path, *exported())
    program = (
        "import atexit, sys, rt.cli; atexit.register(lambda: print('pydicom' in sys.modules)); "
        "rt.cli.main()"
    )
    arguments = [sys.executable, "-c", program, "replay", tmp_path, "--out", tmp_path / "out"]
    assert subprocess.check_output(arguments, text=True).split()[-1] == "False"
    assert len(rt.open_run(tmp_path / "out" / "run-01").volumes) == 8


def test_the_engine_loads_no_qt_simulator_or_nilearn(tmp_path):
    program = (
        "import sys, rt; rt.replay(*sys.argv[1:]); "
        "print(*{'PySide6', 'dashboard', 'sim_scanner', 'nilearn'} & set(sys.modules))"
    )
    arguments = [save_run(tmp_path / "b.nii", small_volumes()), tmp_path]
    assert (
        subprocess.check_output([sys.executable, "-c", program, *arguments], text=True).strip()
        == ""
    )


@pytest.mark.parametrize("method", ["glm", "cca"])
@pytest.mark.slow
def test_no_kernel_is_loaded_or_compiled_once_the_engine_is_ready(tmp_path, method):
    program = """
import gc, sys, rt
from rt.engine.engine import Engine
from rt.deliver.sinks import Sink

def kernels():
    found = [each for each in gc.get_objects() if type(each).__name__ == "CPUDispatcher"]
    return sum(len(each.signatures) for each in found)

class Counter(Sink):
    wants_maps = True
    def run_started(self, run):
        print(kernels())
    def run_ended(self, run, status):
        assert run.pipeline.maps()
        print(kernels())

settings = rt.load_settings(overrides=sys.argv[3:])
Engine.replay(*sys.argv[1:3], settings).run([Counter()])
"""
    study = [f"model.method={method}", TASK, "output.report=false", "model.confounds=[]"]
    study += ["feedback.s.kind=z", f"feedback.s.roi={OCCIPUT}"]
    arguments = [save_run(tmp_path / "b.nii", small_volumes(30)), tmp_path, *study]
    before, after = subprocess.check_output([sys.executable, "-c", program, *arguments]).split()
    assert int(before) == int(after) > 10


@pytest.mark.slow
def test_the_demo_without_a_display_finds_both_activations_and_says_where(tmp_path):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    headless = ["--headless"] * (sys.platform != "linux")
    done = rtfmri(
        "demo",
        *headless,
        "--speed",
        50,
        "--set",
        "input.volumes=50",
        *PORTS,
        cwd=tmp_path,
        env=environment,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert str(tmp_path / "rtfmri-demo") in done.stdout
    run = rt.open_run(tmp_path / "rtfmri-demo" / "run-01")
    assert (run.status, run.alarms) == ("complete", [])
    assert min(run.map(name).get_fdata().max() for name in ("visual", "left_hand")) > 5


@pytest.mark.slow
def test_simulate_and_run_follow_run_after_run_and_ctrl_c_saves(tmp_path):
    image = save_run(tmp_path / "bold.nii.gz", small_volumes())
    process, addresses = start_engine("--watch", tmp_path / "in", "--out", tmp_path / "out")
    with process, Client(*addresses) as client:
        try:
            client.wait_until_ready()
            played = rtfmri(
                "simulate", image, "--to", tmp_path / "in", "--speed", 100, "--format", "mosaic"
            )
            assert "Sent 12 volumes" in played.stdout
            client.wait_for_volume(11, 60)
            volumes = exported(series_number=9)
            write(tmp_path / "in", *volumes[:3], volumes[4])  # the last is held back for the gap
            assert list(client.messages(60))[-1].fields["state"] == "complete"
            client.wait_for_volume(2, 60)
            process.send_signal(signal.SIGINT)
            output = process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in output) == (0, False)
    first, second = (rt.open_run(tmp_path / "out" / name) for name in ("run-01", "run-02"))
    assert (first.status, len(first.volumes), second.status) == ("complete", 12, "interrupted")
    np.testing.assert_array_equal(list(second.images())[4], small_volumes()[4].voxels)


@pytest.mark.slow
def test_replay_of_a_run_folder_takes_its_settings_and_overrides(tmp_path):
    image = save_run(tmp_path / "bold.nii", small_volumes())
    assert rtfmri("replay", image, "--out", tmp_path, "--set", "input.discard=2").returncode == 0
    assert (
        rtfmri(
            "replay", tmp_path / "run-01", "--out", tmp_path, "--set", "preprocess.smooth_fwhm=9"
        ).returncode
        == 0
    )
    settings = rt.open_run(tmp_path / "run-02").settings
    assert (settings.input.discard, settings.preprocess.smooth_fwhm) == (2, 9)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("run --watch in --out out --set model.hfr=spm", 2, 'Did you mean "hrf"'),
        ("run --watch in --out out --events bad.tsv", 2, "bad.tsv, line 2"),
        ("run --watch in --out out --config none.toml", 2, "No such file"),
        ("run --out out", 2, "--watch"),
        ("run --watch in --out bad.tsv/out", 1, "Cannot write to the output folder"),
        (
            "run --watch in --out out --set stream.control={busy} --set stream.publish=127.0.0.1:*",
            1,
            "already in use",
        ),
        ("replay nowhere --out out", 2, "does not exist"),
        ("replay in --out out", 1, "No BOLD run was found. half.dcm does not hold all its pixels"),
        ("simulate phantom --to x --fault los", 2, 'Did you mean "loss"'),
        ("simulate phantom --to x --format gee", 2, 'Did you mean "ge"'),
        ("simulate phantom --to x --speed 0", 2, "above 0"),
        ("simulate phantom --to bad.tsv/x", 1, "Cannot write"),
        ("dashboard in --screenshot x.png", 2, "not a run folder"),
        ("check --set model.conditions=a --set contrasts.x=b", 2, '"b" is not in the design'),
    ],
)
@pytest.mark.slow
def test_a_mistake_gets_its_cause_on_one_line(tmp_path, arguments, status, cause):
    (tmp_path / "bad.tsv").write_text("onset\tduration\nsoon\t1\n")
    (file,) = exported()[0]
    write(tmp_path / "in", [file._replace(name="half.dcm", content=file.content[:9000])])
    with socket.create_server(("127.0.0.1", 0)) as busy:
        words = arguments.format(busy=f"127.0.0.1:{busy.getsockname()[1]}").split()
        done = rtfmri(*words, cwd=tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (status, 1)
    assert cause in done.stderr


def test_check_shows_each_contrast():
    done = rtfmri("check", "--config", CONFIGS / "block_localiser.toml")
    assert done.returncode == 0
    assert re.search(r"faces_over_houses +t +[\d.]+ +[\d.]+ +\d+% +\d+", done.stdout)
    assert "Warning" not in done.stdout


@pytest.mark.slow
def test_check_tries_the_study_on_the_folder_to_watch(tmp_path):
    options = ["--watch", tmp_path / "in", "--set", TASK, "--set", "input.tr=3"]
    assert "does not exist" in rtfmri("check", *options).stderr
    write(tmp_path / "in", *exported())
    done = rtfmri("check", *options, "--set", "feedback.s.roi={centre_mm=[0,0,300],radius_mm=5}")
    assert done.returncode == 2
    assert "outside the field of view" in done.stderr
    assert "headers say 2 s" in " ".join(done.stdout.split())


def test_check_fails_if_a_contrast_can_never_be_estimated(tmp_path):
    (tmp_path / "e.tsv").write_text("onset\tduration\ttrial_type\n10\t9\t[bold]a\n10\t9\tb\n")
    done = rtfmri("check", "--events", tmp_path / "e.tsv")
    assert (done.returncode, "[bold]a" in done.stdout, "never" in done.stderr) == (2, True, True)


def test_inspect_says_what_would_be_used_and_why(tmp_path, real):
    write(tmp_path, *(files for index, files in enumerate(exported()) if index != 2))
    for path in tmp_path.iterdir():
        count = int(path.stem[-2:])
        os.utime(path, (0, 1e9 + 2 * count + 0.1 * (count == 6)))
    shutil.copy(next((real("vendor") / "uih-grid-dwi" / "in").iterdir()), tmp_path / "dwi")
    output = rtfmri("inspect", tmp_path).stdout
    for fact in (
        "Series 7 (simulated bold) would be analysed",
        "missing: 2",
        "32 x 34 x 20 voxels of 6 x 6 x 6 mm",
    ):
        assert fact in output
    for fact in (
        "axial, tilted 8 degrees",
        "2 s",
        "every 2.000 s, jitter (SD) 0.058 s",
        "it is a diffusion scan",
    ):
        assert fact in output
