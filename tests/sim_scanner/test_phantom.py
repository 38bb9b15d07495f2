import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from rt import Event
from sim_scanner import Scanner
from tests.support.images import read_stored, save_run, small_phantom, small_volumes

STILL = {"motion_mm": 0, "motion_degrees": 0, "drift_percent": 0}


@pytest.mark.slow
def test_noise_has_the_stated_level_and_autocorrelation():
    volumes = small_phantom(
        150, activation_percent=0, tsnr=50, autocorrelation=0.4, **STILL
    ).volumes()
    data = np.array([volume.voxels for volume in volumes])
    noise = (data - data.mean(axis=0))[:, data[0] > 500]
    assert noise.std() == pytest.approx(750 / 50, rel=0.03)
    assert (noise[1:] * noise[:-1]).mean() / noise.var() == pytest.approx(0.4, abs=0.03)


def test_a_positive_translation_moves_the_head_to_the_right_and_front():
    phantom = small_phantom(2, motion=np.outer([0, 1], [3, 2, 0, 0, 0, 0]), tsnr=1e6)
    before, after = (
        phantom.grid.to_world(np.array(ndimage.center_of_mass(v.voxels))) for v in phantom.volumes()
    )
    assert (after - before)[:2] == pytest.approx([3, 2], abs=0.2)


@pytest.mark.parametrize(
    ("task", "nodding"),
    [
        (None, range(6, 14)),
        ((Event(4, 6, "a"), Event(8, 4, "b"), Event(20, 2, "a")), [2, 3, 4, 5, 10]),
        ((), []),
    ],
)
def test_task_motion_lasts_as_long_as_each_block(task, nodding):
    phantom = small_phantom(16, task=task, artefacts=("task_motion",), **STILL)
    expected_degrees = 0.7 * np.isin(np.arange(16), nodding)
    np.testing.assert_allclose(np.degrees(phantom.true_motion[:, 3]), expected_degrees)


def test_events_and_truth_are_written_beside_the_scan_and_a_second_run_overwrites_no_image(
    tmp_path,
):
    for _ in range(2):
        Scanner(small_phantom(3), tmp_path, speed=1000).play()
    volumes, alarms = read_stored(tmp_path)
    assert ([volume.series.number for volume in volumes], alarms) == ([1, 1, 1, 2, 2, 2], [])
    assert (tmp_path / "events.tsv").read_text("utf-8").splitlines()[1] == "12.0\t16.0\tvisual"
    assert json.loads((tmp_path / "truth" / "truth.json").read_text("utf-8"))["tr_s"] == 2
    assert nib.load(tmp_path / "truth" / "left_hand_percent.nii.gz").get_fdata().max() == 3
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "truth" / "motion.tsv", skiprows=1), small_phantom(3).true_motion
    )


@pytest.mark.parametrize(
    ("faults", "due_s"),
    [([], [0, 0.5, 1, 1.5]), (["stall@2"], [0, 0.5, 11, 11.5]), (["burst@1"], [0, 5.5, 5.5, 5.5])],
)
def test_volumes_are_due_at_the_tr_over_the_speed(tmp_path, monkeypatch, faults, due_s):
    scanner = Scanner(
        save_run(tmp_path / "b.nii", small_volumes()[:4]), tmp_path / "to", speed=4, faults=faults
    )
    waits_s = []
    monkeypatch.setattr("sim_scanner.scanner.time.perf_counter", lambda: 0.0)
    monkeypatch.setattr(scanner._stopping, "wait", waits_s.append)
    scanner.play()
    assert waits_s == due_s
