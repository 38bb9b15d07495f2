from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rt
from rt.analyse.preprocess.slice_motion import SliceMotionEstimator
from rt.core.alarm import standing
from rt.offline.regression.compare import compare
from sim_scanner import Nod, Phantom, Physics, Scanner
from tests.support.cleaning import WITHIN, analysed, codes_of
from tests.support.images import read_stored, settings_with
from tests.support.jumps import ShakenRun, distance_mm, jumps_in, movements_of, true_excursion_mm

SPIN_HISTORY = Physics(spin_history=True, dummy_scans=20)
ASIDE = Nod(14.6, 10, 0.3, returns=False, shift_mm=(6, 0, -9))  # within volume 7


def head(n_volumes, nods, **changes):
    return Phantom(n_volumes, (36, 44, 28), 4.5, nods=tuple(nods), **changes)


def left_out(results):
    return [result.index for result in results if result.status != "ok"]


def errors_mm(truth, pipeline, results):
    place = pipeline.grid, pipeline.mask
    return [distance_mm(truth.true_slice_motion(r.index), r.slice_poses, *place) for r in results]


@pytest.fixture(scope="module")
def jumping():
    phantom = head(11, [ASIDE], physics=SPIN_HISTORY)
    return phantom, list(phantom.volumes())


@pytest.mark.slow
def test_a_jump_that_defeats_the_second_edition_is_followed():
    jump = Nod(15.3, -10, 0.2, returns=False, shift_mm=(0, 12, 0))
    phantom = head(8, [jump], physics=SPIN_HISTORY)
    volumes = list(phantom.volumes())
    pipeline, old = analysed(volumes, WITHIN, "rules.edition=2")
    new = analysed(volumes, WITHIN)[1]
    before_mm, after_mm = errors_mm(phantom, pipeline, [old[7], new[7]])
    assert after_mm < 1.5 < 4 < before_mm
    assert left_out(old) == []
    assert old[7].quality["excursion"] is None


@pytest.mark.parametrize("overrides", [(), (WITHIN,)])
def test_what_spin_history_spoils_is_censored_before_its_feedback_leaves(jumping, overrides):
    phantom, volumes = jumping
    signal = 'feedback=[{name="brain", kind="mean", roi={centre_mm=[0, -18, 16], radius_mm=20}}]'
    pipeline, sent = rt.Pipeline(settings_with(signal, *overrides)), []
    results = [pipeline.step(volume, sent.append) for volume in volumes]
    assert left_out(sent) == [7, 8]
    assert [each.index for each in sent if each.feedback["brain"] is None] == [7, 8]
    assert "jump_censored" in codes_of(sent[7:8])
    assert not {"spike", "high_dvars", "signal_jump"} & set(codes_of(results))
    true_mm = true_excursion_mm(phantom, 7, pipeline.grid, pipeline.mask)
    assert results[7].quality["excursion"] == pytest.approx(true_mm, rel=0.2)
    assert max(result.quality["excursion"] for result in results[:7] + results[9:]) < 1


@pytest.mark.parametrize("axis", "xyz")
def test_a_simulated_jump_turns_about_the_neck_and_slides(axis):
    grid = head(1, []).grid
    pose = Nod(0, 12, 1, returns=False, axis=axis, shift_mm=(3, -4, 5)).pose_at(2)
    neck_mm = np.add(grid.centre_mm, [0, -10, -60])
    moved_mm = (movements_of([pose], grid)[0] @ [*neck_mm, 1])[:3] - neck_mm
    np.testing.assert_allclose(moved_mm, [3, -4, 5], atol=1e-9)
    np.testing.assert_allclose(np.degrees(pose[3:]), [12 * (axis == each) for each in "xyz"])


def test_a_limit_of_zero_keeps_every_volume(jumping):
    assert left_out(analysed(jumping[1], "model.censor_jump_mm=0")[1]) == []


def test_a_jump_is_kept_only_if_it_was_corrected():
    volumes = list(head(10, [ASIDE]).volumes())
    assert left_out(analysed(volumes, WITHIN)[1]) == []
    assert left_out(analysed(volumes)[1]) == [7]


@pytest.mark.parametrize("overrides", [(), (WITHIN,)])
def test_a_still_head_is_never_searched_for(jumping, monkeypatch, overrides):
    monkeypatch.delattr(SliceMotionEstimator, "_search")
    assert left_out(analysed(jumping[1][:7], *overrides)[1]) == []


@pytest.mark.parametrize("artefact", ["spike@7", "ghost@7", "jump@7", "nod@7"])
@pytest.mark.slow
def test_lesser_faults_do_not_pass_for_a_jump(artefact):
    results = analysed(list(head(10, [], artefacts=(artefact,)).volumes()), WITHIN)[1]
    assert left_out(results) == []
    assert max(result.quality["excursion"] for result in results) < 5


@pytest.mark.parametrize(
    ("slice_order", "n_jumps"),
    [
        ("ascending", 1),
        pytest.param("interleaved", 1, marks=pytest.mark.slow),
        pytest.param("ascending", 8, marks=pytest.mark.slow),
        pytest.param("interleaved", 8, marks=pytest.mark.slow),
    ],
)
def test_a_reference_that_holds_a_jump_is_replaced(slice_order, n_jumps):
    jumps = jumps_in(range(n_jumps), seed=1)
    phantom = head(n_jumps + 7, jumps, physics=SPIN_HISTORY, slice_order=slice_order)
    volumes = list(phantom.volumes())
    pipeline, results = analysed(volumes, WITHIN)
    assert np.array_equal(pipeline.reference, volumes[n_jumps + 1].voxels)
    assert left_out(results) == list(range(n_jumps + 1))
    assert max(result.quality["within_volume"] for result in results[n_jumps + 1 :]) < 0.3
    codes = {alarm.code for alarm in standing(a for result in results for a in result.alarms)}
    assert codes & {"reference_replaced", "not_steady"}


def test_a_torn_reference_that_stays_does_not_cost_the_run():
    phantom = head(10, [replace(ASIDE, onset_s=0.8)], slice_order="ascending")
    results = analysed(list(phantom.volumes()), "input.find_start=false")[1]
    assert [result.status for result in results[-3:]] == ["ok"] * 3
    assert codes_of(results).count("reference_misfits") == 1


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"slice_order": "descending"}, {"multiband": 4}], ids=str)
def test_jumps_of_every_kind_are_followed_through_spin_history(changes):
    indices = range(7, 25, 3)
    phantom = head(26, jumps_in(indices, seed=7), physics=SPIN_HISTORY, **changes)
    pipeline, results = analysed(list(phantom.volumes()), WITHIN)
    assert np.mean(errors_mm(phantom, pipeline, [results[k] for k in indices])) < 1
    assert set(left_out(results)) <= {k + later for k in indices for later in (0, 1)}


@pytest.mark.slow
def test_jumps_planted_in_a_real_run_are_followed(real):
    still, indices = read_stored(real("objects-3runs") / "run-2_bold.nii")[0], range(7, 25, 3)
    shaken = ShakenRun(still[:26], jumps_in(indices, seed=8))
    pipeline, results = analysed(list(shaken.volumes()), WITHIN)
    assert np.mean(errors_mm(shaken, pipeline, [results[k] for k in indices])) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [(), (WITHIN,)])
@pytest.mark.parametrize("path", ["opennft-nf/in", "objects-3runs/run-1_bold.nii"])
def test_a_real_run_with_ordinary_movement_loses_no_volume(real, path, overrides):
    volumes = read_stored(real(path.split("/")[0]) / path.split("/")[1])[0]
    assert left_out(analysed(volumes, *overrides)[1]) == []


@pytest.mark.slow
def test_a_recorded_run_with_jumps_replays(tmp_path):
    phantom = head(14, jumps_in([0, 10], seed=1), physics=SPIN_HISTORY, slice_order="ascending")
    settings = settings_with(WITHIN, "output.report=false")
    Scanner(phantom, tmp_path / "in", speed=1e3).play()
    (run,) = rt.replay(tmp_path / "in", tmp_path / "out", settings)
    assert pd.read_csv(run.folder / "quality.tsv", sep="\t")["excursion"][10] > 8
    assert [run.volumes[k]["status"] for k in (0, 9, 10)] == ["censored", "ok", "censored"]
    assert compare(run, *rt.replay(run.folder, tmp_path / "again")).is_same
