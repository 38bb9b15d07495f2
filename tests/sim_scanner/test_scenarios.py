import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import rt
from rt.cli import app
from sim_scanner import Participant, Plant, Planted, Scanner
from sim_scanner.scenario import read_scenario
from sim_scanner.score import score_run
from tests.support.images import read_stored, save_run, settings_with, small_phantom, small_volumes
from tests.support.live import LiveEngine

pytestmark = pytest.mark.slow

SCENARIOS = sorted(Path(__file__).parents[2].glob("configs/scenarios/*.toml"))
QUICK = ("output.report=false", "inference.method=bonferroni")


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)
def test_the_example_scenarios_are_valid(path):
    scenario = read_scenario(path)
    assert scenario.plant or scenario.material().n_volumes == 120


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[physics]\nflip = 3", 'Unknown setting "physics.flip"'),
        ("[phantom]\nshape = [9000, 9000, 9000]", "phantom.shape"),
        ("[[plant]]\ncentre_mm = [0, 0, 0]", "needs a source"),
        ('source = "rest"\n[[plant]]\npercent = 1', "centre_mm or mask"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(rt.SettingsError, match=message):
        read_scenario(tmp_path / "mine.toml")


def test_a_scenario_is_played_as_raw_data_analysed_and_scored(tmp_path):
    (scenario := tmp_path / "raw.toml").write_text(
        'format = "ismrmrd"\n[physics]\ndummy_scans = 9\n[phantom]\n'
        "shape = [32, 34, 20]\nvoxel_mm = 6\ntsnr = 200\nactivation_percent = 5"
    )
    scan = tmp_path / "scan"
    options = ["--to", str(scan), "--speed", "1000", "--volumes", "44"]
    assert CliRunner().invoke(app, ["simulate", str(scenario), *options]).exit_code == 0
    (run,) = rt.replay(scan, tmp_path / "out", settings_with(*QUICK, events=scan / "events.tsv"))
    assert run.series.format == "ISMRMRD"
    scores = json.loads(
        CliRunner().invoke(app, ["score", str(run.folder), str(scan), "--json"]).stdout
    )
    assert scores["motion_error_mm"]["mean"] < 0.2
    for name, onset_s in (("visual", 12), ("left_hand", 40)):
        score = scores["conditions"][name]
        assert score["sensitivity"] > 0.5 and score["false_positives"] <= 2
        assert onset_s < score["detected_s"] <= 88


def test_the_score_counts_what_a_wrong_truth_makes_wrong(tmp_path):
    phantom = small_phantom(44, tsnr=200, activation_percent=5)
    phantom.write_truth(truth := tmp_path / "truth")
    source = save_run(tmp_path / "bold.nii", list(phantom.volumes()))
    settings = settings_with(*QUICK, "input.discard=2", events=truth / "events.tsv")
    (run,) = rt.replay(source, tmp_path / "out", settings)
    assert score_run(run, truth)["motion_error_mm"]["most"] < 0.15

    motion = phantom.true_motion.copy()
    motion[23:, 0] += 3
    small_phantom(44, motion=motion).write_truth(truth)
    (truth / "visual_percent.nii.gz").replace(truth / "left_hand_percent.nii.gz")
    scores = score_run(run, truth)
    assert scores["motion_error_mm"]["mean"] == pytest.approx(1.5, abs=0.1)
    hand = scores["conditions"]["left_hand"]
    assert (hand["sensitivity"], hand["detected_index"]) == (0, None)
    assert hand["false_positives"] == np.count_nonzero(run.map("left_hand", "thresholded").dataobj)


def test_a_run_that_estimated_no_motion_has_no_motion_error(tmp_path):
    small_phantom(8).write_truth(truth := tmp_path / "truth")
    source = save_run(tmp_path / "bold.nii", small_volumes(8))
    (run,) = rt.replay(source, tmp_path / "out", settings_with(*QUICK, "preprocess.motion=false"))
    assert score_run(run, truth)["motion_error_mm"] is None


def test_a_patch_changes_its_own_voxels_by_its_percent(tmp_path):
    source = save_run(tmp_path / "rest.nii", small_volumes(24))
    plant = Plant(shape="box", centre_mm=(30, -20, 20), size_mm=(24, 36, 12), start_s=0, on_s=60)
    planted = Planted(source, [plant])
    ratio = list(planted.volumes())[-1].voxels / np.maximum(small_volumes(24)[-1].voxels, 1e-9)
    changed_mm = planted.grid.to_world(np.argwhere(ratio > 1.0001))
    assert len(changed_mm) * 6**3 == pytest.approx(24 * 36 * 12, rel=0.15)
    np.testing.assert_allclose(changed_mm.mean(axis=0), plant.centre_mm, atol=3)
    np.testing.assert_allclose(ratio[ratio > 1.0001], 1.02, atol=1e-5)
    with pytest.raises(rt.SettingsError, match="covers no voxel"):
        Planted(source, [Plant(centre_mm=(900, 0, 0))])


def test_activation_planted_in_a_real_resting_run_is_found(real, tmp_path):
    source = real("philips-rest")
    first = read_stored(source)[0][0]
    brain = np.argwhere(first.voxels > first.voxels.mean())
    centre_mm = first.affine[:3] @ [*brain.mean(axis=0), 1] + [25, 0, 15]
    planted = Planted(
        source, [Plant(centre_mm=tuple(centre_mm), percent=4, start_s=8, on_s=12, off_s=12)]
    )
    Scanner(planted, scan := tmp_path / "scan", speed=1e4, format="nifti").play()
    (run,) = rt.replay(scan, tmp_path / "out", settings_with(*QUICK, events=scan / "events.tsv"))
    score = score_run(run, scan)["conditions"]["planted"]
    assert (
        score["sensitivity"] > 0.9 and score["false_positives"] < 0.002 * score["inactive_voxels"]
    )


@pytest.mark.parametrize(("reward", "last_gain"), [(1, 1.5), (-1, 0)])
def test_the_participant_follows_the_feedback(tmp_path, reward, last_gain):
    (log := tmp_path / "log.tsv").write_text(
        "index\tscore\n" + "".join(f"{index}\t{reward}\n" for index in range(16))
    )
    settings = ("input.volumes=16", "feedback.score.kind=recorded", f"feedback.score.file={log}")
    (scan := tmp_path / "scan").mkdir()
    with LiveEngine(scan, tmp_path / "out", *settings, "output.report=false") as live:
        addresses = {name: live.engine.listening[name] for name in ("publish", "control")}
        participant = Participant(feedback="score", learning_rate=0.3, wait_s=30, **addresses)
        Scanner(small_phantom(16, participant=participant), scan, speed=1000).play()
        *_, last = live.finished_run().images()
    expected = small_volumes(16, activation_percent=3 * last_gain)[-1].voxels
    np.testing.assert_allclose(np.sort(last.ravel()), np.sort(expected.ravel()), atol=1)
