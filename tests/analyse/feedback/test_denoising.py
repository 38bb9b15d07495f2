"""The causal model that cleans feedback, against batch fits and known truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as Reference

from rt import Event
from rt.analyse.feedback.blocks import BLOCK_COLUMNS, BlockDesign
from rt.analyse.feedback.denoising import IN_BLOCKS, Denoiser, Row
from rt.analyse.feedback.kalman import KalmanFilter
from rt.analyse.feedback.noise import NoiseSources
from rt.analyse.feedback.schedule import Schedule
from tests.support.batch import plain_pipeline
from tests.support.feedback import (
    TASK,
    correlation,
    course,
    expected_response,
    results_of,
    run_of,
    save_image,
    signal,
    voxel,
)
from tests.support.images import as_volumes

N = 140
ONSETS_S = np.arange(20, 2 * N - 20, 40)
EFFORTS = np.array([1, 1, 1, 0, 1, 2])
BLOCKS = np.array([expected_response([onset], 20, N) for onset in ONSETS_S])
EFFORT = EFFORTS @ BLOCKS
CENTRE = "{centre_mm=[9, 9, 9], radius_mm=7}"


def scores(values):
    return np.array([np.mean(values[(onset + 8) // 2 : (onset + 24) // 2]) for onset in ONSETS_S])


def brain(effort=EFFORT, network=0.0, shared_noise=0.5, seed=0):
    """The region is in a corner. Six slow noises are each shared by much of the brain."""
    random, shape = np.random.default_rng(seed), (20, 20, 10)
    slow = ndimage.gaussian_filter1d(random.normal(size=(6, N)), 1.0)
    reach = np.cos(np.moveaxis(np.indices(shape), 0, -1) @ random.normal(0, 0.12, (3, 6)))
    percent = random.normal(0, 0.7, (*shape, N)) + shared_noise * reach @ slow
    percent[:7, :7, :7] += effort
    percent[:, 8:14] += network * effort
    return as_volumes((1000 + 10 * percent).astype("f4"))


@given(seed=st.integers(0, 1000))
def test_the_filter_equals_statsmodels(seed):
    random = np.random.default_rng(seed)
    sds, rows, values = (
        random.uniform(0.5, 2, 7),
        random.normal(size=(15, 7)),
        random.normal(size=15),
    )
    transition, root = random.normal(0, 0.5, (2, 3, 3))
    ours, theirs = KalmanFilter(sds, 1), Reference(1, 7, 3)
    theirs.bind(values.copy())
    theirs["design"], theirs["obs_cov"] = rows.T[None].copy(), [[0.3]]
    theirs["transition"] = np.block([[transition, np.zeros((3, 4))], [np.zeros((4, 3)), np.eye(4)]])
    theirs["selection"], theirs["state_cov"] = np.eye(7, 3), root @ root.T
    theirs.initialize_known(np.zeros(7), np.diag(sds**2))
    for row, value in zip(rows, values, strict=True):
        mean, covariance = ours.predict(row)
        ours.correct(covariance, row @ covariance + 0.3, value - mean)
        ours.advance(transition, root @ root.T)
    fitted = theirs.filter()
    np.testing.assert_allclose(ours.mean[:, 0], fitted.predicted_state[:, -1], atol=1e-7)
    np.testing.assert_allclose(ours.covariance, fitted.predicted_state_cov[..., -1], atol=1e-7)


@pytest.mark.parametrize("n_lost", [0, 30])
def test_what_is_removed_is_the_batch_estimate_also_once_columns_are_used_again(n_lost):
    random, onsets_s = np.random.default_rng(n_lost), np.arange(10, 270, 11.0)
    indices = np.sort(random.choice(N, N - n_lost, replace=False))
    regressors, values = random.normal(size=(len(indices), 5)), random.normal(size=len(indices))
    design = BlockDesign(Schedule([Event(onset, 5) for onset in onsets_s], 2.0), ())
    denoiser, rows = Denoiser(IN_BLOCKS, np.full(5, 0.3), np.zeros(1)), []
    for index, row, value in zip(indices, regressors, values, strict=True):
        rows.append(design.row(index))
        last = denoiser.clean(Row(2.0 * index, rows[-1], row), np.array([value]))
    assert len(onsets_s) > BLOCK_COLUMNS
    blocks = np.array([expected_response([onset], 5, N)[indices] for onset in onsets_s]).T
    task, slope = blocks.sum(axis=1), [row.slope_per_s for row in rows]
    t = 2.0 * (indices - indices[0])
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    removed = 30**2 + np.outer(t, t) / 100**2 + 0.06**2 * early / 10
    removed += 0.28e-3**2 * early**2 * (3 * late - early) / 6 + 0.3**2 * regressors @ regressors.T
    kept = (
        np.outer(task, task) * (2.5**2 + 0.4**2 * np.exp((early - late) / 12))
        + 1.3**2 * blocks @ blocks.T
    )
    kept += np.outer(slope, slope) + 0.2**2 * np.exp((early - late) / 6) + 0.17**2 * np.eye(len(t))
    without, within = (
        removed[-1, :n] @ np.linalg.solve((removed + kept)[:n, :n], values[:n])
        for n in (len(t) - 1, len(t))
    )
    assert last.change[0] == pytest.approx(values[-1] - (without + within) / 2, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1, 4])
def test_each_block_reads_its_own_effort_and_a_steep_drift_is_soon_learnt(sign):
    steady = 1000 + 10 * sign * EFFORT
    keys = [TASK, *signal(roi=voxel(0)), *signal("drifting", roi=voxel(1))]
    results = results_of(run_of(steady, steady * (1 + 0.02 * np.arange(N) / N)), *keys)
    truth, drifting = sign * scores(EFFORT), scores(course(results, "drifting"))
    np.testing.assert_allclose(scores(course(results)), truth, atol=0.05 * abs(sign))
    np.testing.assert_allclose(drifting[2:], truth[2:], atol=0.1)


def test_the_second_edition_keeps_its_one_height_for_all_blocks():
    results = results_of(run_of(1000 + 10 * EFFORT), TASK, "rules.edition=2", *signal(roi=voxel(0)))
    assert scores(course(results))[3] > 0.2


def test_shared_noise_goes_and_the_effort_stays():
    keys = [TASK, *signal(roi=CENTRE), *signal("plain", roi=CENTRE, detrend="false")]
    planted, null = (results_of(brain(size * EFFORT), *keys) for size in (1, 0))
    cleaned, plain = (np.std((course(planted, name) - EFFORT)[30:]) for name in ("s", "plain"))
    assert cleaned < 0.5 * plain
    np.testing.assert_allclose(scores(course(planted) - course(null)), scores(EFFORT), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("network", [1, -1])
def test_a_network_that_follows_the_effort_is_not_taken_for_noise(network, monkeypatch):
    def share_lost():
        runs = (brain(size * EFFORT, network, shared_noise=0.2) for size in (1, 0))
        planted, null = (course(results_of(run, TASK, *signal(roi=CENTRE))) for run in runs)
        return 1 - (planted - null) @ EFFORT / (EFFORT @ EFFORT)

    protected = share_lost()
    monkeypatch.setattr(NoiseSources, "task_patterns", lambda self, at: np.zeros((0, len(at))))
    assert abs(protected) < 0.5 * abs(share_lost())


def test_conditions_of_opposite_sign_each_keep_their_network(tmp_path):
    events = pd.DataFrame({"onset": ONSETS_S, "duration": 20, "trial_type": ["up", "down"] * 3})
    events.to_csv(tmp_path / "e.tsv", sep="\t", index=False)
    effort = np.tile([1, -1], 3) @ BLOCKS
    results = results_of(brain(effort, 1), *signal(roi=CENTRE), events=tmp_path / "e.tsv")
    assert np.polyfit(effort, course(results), 1)[0] == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_the_design_is_not_drawn_where_nothing_happens_and_unforeseen_activity_is_sent():
    late = expected_response(ONSETS_S + 24, 8, N)
    null, active = (
        course(results_of(brain(size * late), TASK, *signal(roi=CENTRE))) for size in (0, 1)
    )
    assert abs(correlation(null, BLOCKS.sum(axis=0))) < 0.3
    assert correlation(active - null, late) > 0.7 > abs(correlation(active, BLOCKS.sum(axis=0)))


def test_with_no_events_a_networks_activity_is_kept():
    effort = BLOCKS.sum(axis=0)
    volumes = brain(effort, 1, shared_noise=0.1)
    new, old = (
        np.polyfit(effort, course(results_of(volumes, edition, *signal(roi=CENTRE))), 1)[0]
        for edition in ("rules.edition=3", "rules.edition=2")
    )
    assert new > max(0.95 * old, 0.7)


def test_a_difference_of_regions_is_the_difference_of_their_signals():
    first, second = 1000 + 10 * EFFORT, 500 + 2 * BLOCKS.sum(axis=0) + np.arange(N) / 30
    keys = [*signal(roi=voxel(0), minus=voxel(1)), *signal("a", roi=voxel(0))]
    results = results_of(run_of(first, second), TASK, *keys, *signal("b", roi=voxel(1)))
    np.testing.assert_allclose(
        course(results), course(results, "a") - course(results, "b"), 0, 1e-9
    )


def test_a_named_baseline_is_zero_though_the_pauses_differ_from_it(tmp_path):
    onsets_s = np.arange(0, 2 * N, 70)
    starts_s = np.r_[onsets_s, onsets_s + 30]
    events = pd.DataFrame({"onset": starts_s, "duration": np.repeat([30, 20], 4)})
    events.assign(trial_type=np.repeat(["count", "up"], 4)).to_csv(tmp_path / "e.csv", index=False)
    counting, up = expected_response(onsets_s, 30, N), expected_response(onsets_s + 30, 20, N)
    keys = signal(roi=voxel(0), baseline="count")
    results = results_of(run_of(1000 + 10 * counting + 25 * up), *keys, events=tmp_path / "e.csv")
    np.testing.assert_allclose(course(results)[40:], (counting + 2.5 * up - 1)[40:], atol=0.1)


@pytest.mark.slow
def test_events_reported_live_give_the_values_of_planned_ones_in_any_order():
    both = [Event(onset, 20, "up") for onset in ONSETS_S] + [Event(20, 4, "cue")]

    def values(events, is_live):
        pipeline, sent = plain_pipeline(*signal(roi=CENTRE)), []
        for volume in brain():
            for event in events:
                if volume.index == (event.onset_s // 2 if is_live else 0):
                    pipeline.add_event(event)
            sent.append(pipeline.step(volume).feedback["s"])
        return sent

    live = values(both, True)
    assert live == values(both[::-1], True)
    np.testing.assert_allclose(live[10:], values(both, False)[10:], atol=0.15)


def test_trials_are_fitted_to_the_cleaned_mean_and_their_z_is_in_their_sd():
    keys = [*signal(roi=CENTRE), *signal("plain", roi=CENTRE, detrend="false")]
    keys += signal("z", kind="z", roi=CENTRE)
    keys += [f"feedback.{name}.delivery=trial" for name in ("s", "plain", "z")]
    trials = [t for result in results_of(brain(), TASK, *keys) for t in result.trials][:6]
    cleaned, plain, z = (np.array([t.values[name] for t in trials]) for name in ("s", "plain", "z"))
    assert np.std(cleaned - EFFORTS) < 0.7 * np.std(plain - EFFORTS)
    np.testing.assert_allclose(z, cleaned / [trial.sd["s"] for trial in trials])


def test_similarity_follows_each_blocks_own_pattern(tmp_path):
    random = np.random.default_rng(0)
    pattern, heights = random.normal(size=40), np.array([2, 2, 2, 0, 2, 2])
    voxels = 1000 + 10 * pattern[:, None] * (heights @ BLOCKS) + random.normal(0, 5, (40, N))
    file = save_image(tmp_path / "p.nii", pattern[:, None, None])
    volumes = as_volumes(voxels[:, None, None].astype("f4"))
    new, old = (
        scores(course(results_of(volumes, TASK, edition, *signal(kind="similarity", pattern=file))))
        for edition in ("rules.edition=3", "rules.edition=2")
    )
    assert abs(new[3]) < 0.3 < 0.6 < old[3]
    assert np.delete(new, 3).min() > 0.9


@pytest.mark.slow
def test_a_guard_does_not_take_a_change_of_effort_for_the_brains_mean():
    errors = []
    for edition in (3, 2):
        keys = signal(kind="mean", roi=CENTRE, regress="global")
        results = results_of(brain(3 * EFFORT, 0.2, 0.1), TASK, f"rules.edition={edition}", *keys)
        errors.append(np.std(scores(course(results) / 10 - 3 * EFFORT)))
    assert errors[0] < 0.5 * errors[1]
