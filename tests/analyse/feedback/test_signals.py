"""Each kind of signal against arithmetic done another way."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from rt import Event
from rt.analyse.feedback.cleaning import Detrender
from tests.support.batch import ar1_noise, plain_pipeline
from tests.support.feedback import (
    TASK,
    course,
    expected_response,
    results_of,
    run_of,
    save_image,
    signal,
    voxel,
)
from tests.support.images import as_volumes

N = 120
RESPONSE = expected_response(np.arange(20, 2 * N, 40), 20, N)
A, B, C = ar1_noise((3, 1, 1), N, rho=0)[:, 0, 0].astype(float)


def test_a_weighted_mean_and_a_difference_of_regions(tmp_path):
    weighted = save_image(tmp_path / "w.nii", np.reshape([0.5, 1.5, 0], (3, 1, 1)))
    results = results_of(run_of(A, B, C), *signal(kind="mean", roi=weighted, minus=voxel(2)))
    np.testing.assert_allclose(course(results), 0.25 * A + 0.75 * B - C, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "index", "baseline"),
    [
        # Rest is volumes 0-9, 20-29, ... The signal follows 3 volumes later, and rises after 1.
        ({}, 4, [*range(5)]),
        ({}, 17, [*range(11)]),
        ({}, 27, [*range(11)]),
        ({}, 37, [*range(23, 31)]),
        ({"baseline_blocks": 2}, 57, [*range(23, 31), *range(43, 51)]),
        ({"delay_s": 0}, 37, [*range(20, 30)]),
    ],
)
def test_percent_change_is_against_the_delayed_baseline_before(keys, index, baseline):
    results = results_of(run_of(A), TASK, *signal(roi=voxel(0), detrend="false", **keys))
    assert course(results)[index] == pytest.approx(100 * (A[index] / A[baseline].mean() - 1))


def test_the_baseline_may_be_a_named_condition(tmp_path):
    (tmp_path / "e.tsv").write_text("onset\tduration\ttrial_type\n10\t10\tfix\n30\t10\tup\n")
    keys = signal(roi=voxel(0), detrend="false", delay_s=0, baseline="Fix")
    values = course(results_of(run_of(A), *keys, events=tmp_path / "e.tsv"))
    assert np.isnan(values[:5]).all()
    assert values[17] == pytest.approx(100 * (A[17] / A[5:10].mean() - 1))


@pytest.mark.parametrize(("edition", "first"), [(2, 0), (3, 10)])
def test_events_sent_live_end_the_baseline_as_planned_ones_do(edition, first):
    """Until its first event, the third edition cleans as for a run that has none."""
    keys = [f"rules.edition={edition}", "quality.feedback_sd_percent=0", *signal(roi=voxel(0))]
    pipeline, values = plain_pipeline(*keys), []
    for volume in run_of(A + 20 * RESPONSE):
        if volume.index % 20 == 10:
            pipeline.add_event(Event(2.0 * volume.index, 20, "up"))
        values.append(pipeline.step(volume).feedback["s"])
    planned = results_of(run_of(A + 20 * RESPONSE), TASK, *keys)
    np.testing.assert_allclose(values[first:], course(planned)[first:], atol=1e-9)


@pytest.mark.parametrize("edition", [2, 3])
def test_drift_is_removed_and_the_response_keeps_its_size(edition):
    drifting = 1000 + 0.6 * np.arange(N) + 20 * RESPONSE
    # The baseline volumes hold the undershoot, so the truth is the same signal without drift.
    steady = run_of(1000 + 20 * RESPONSE)
    truth = course(results_of(steady, TASK, *signal(roi=voxel(0), detrend="false")))
    # The third edition's baseline is the model's, which holds none.
    truth = (truth if edition == 2 else 2 * RESPONSE) * 1000 / drifting
    keys = [TASK, f"rules.edition={edition}"]
    detrended, raw = (
        course(results_of(run_of(drifting), *keys, *signal(roi=voxel(0), detrend=choice)))
        for choice in ("true", "false")
    )
    plateau = (RESPONSE > 0.95) & (np.arange(N) > 40)
    assert np.abs(detrended - truth)[plateau].max() < 0.15 < 0.4 < (raw - truth)[plateau].min()


def test_a_block_of_two_minutes_is_not_detrended_away():
    long_block = 'model.blocks={order=["rest", "up"], duration_s=[60, 120]}'
    held = 1000 + 20 * expected_response([60], 120, N)
    values = course(results_of(run_of(held), long_block, *signal(roi=voxel(0))))
    np.testing.assert_allclose(values[45:88], 2, atol=0.1)


@given(n_lost=st.integers(0, 20), seed=st.integers(0, 1000))
def test_the_detrender_equals_weighted_ridge_fits_of_everything_so_far(n_lost, seed):
    random = np.random.default_rng(seed)
    times_s = 2.0 * np.sort(random.choice(60, 60 - n_lost, replace=False))
    motion = random.normal(size=(len(times_s), 6)) * np.repeat([0.5, 0.01], 3)
    task, values = random.random((len(times_s), 2)), random.normal(800, 5, (len(times_s), 3))
    task[:10, 1] = 0
    detrender = Detrender()
    for n, time_s in enumerate(times_s):
        got = detrender.update(time_s, motion[n], task[n, : 1 + (n >= 10)], values[n])
    weights = np.exp((times_s - times_s[-1]) / 128)

    def ridge_fit(design, signal, weights, units):
        rows, targets = np.vstack([design, np.diag(units)]), np.r_[signal, np.zeros(len(units))]
        return sm.WLS(targets, rows, np.r_[weights, np.ones(len(units))]).fit().params

    for signal_so_far, last in zip(values.T, got, strict=True):
        steps, loose = np.diff(np.c_[motion, task], axis=0), [0.02**0.5] * 2
        units = [*[0.3] * 3, *[0.006] * 3, *loose]
        left = (
            signal_so_far
            - motion @ ridge_fit(steps, np.diff(signal_so_far), weights[1:], units)[:6]
        )
        level, trend, *_ = ridge_fit(
            np.c_[1 + 0 * times_s, times_s, task], left, weights, [0, 60, *loose]
        )
        assert last == pytest.approx(left[-1] - level - trend * times_s[-1], abs=1e-6)


def test_what_follows_the_motion_is_removed():
    random, detrender = np.random.default_rng(0), Detrender()
    motion = np.cumsum(random.normal(size=(N, 6)) * np.repeat([0.15, 0.002], 3), axis=0)
    artefact = motion @ [20, -10, 30, 500, 0, -800]
    left = [detrender.update(2 * n, motion[n], np.zeros(0), artefact[n, None]) for n in range(N)]
    assert np.std(left[30:]) < 0.1 * np.std(artefact[30:])


def test_z_is_the_percent_change_over_its_sd_and_no_wider_than_a_normal():
    keys = [*signal(roi=voxel(0)), *signal("z", kind="z", roi=voxel(0))]
    results = results_of(run_of(1000 + 0.3 * (A - 1000)), TASK, *keys)
    z, sd = course(results, "z"), np.array([result.sd["s"] for result in results])
    assert np.isnan(z[:4]).all()
    np.testing.assert_allclose(z[5:], (course(results) / sd)[5:])
    assert 0.7 < np.nanstd(z) < 1.1  # the model expects slower noise than this


@pytest.mark.slow
def test_the_second_editions_z_is_the_response_in_units_of_the_noise():
    noise = ar1_noise((1, 1, 1), 1000, rho=0)[0, 0, 0]
    response = expected_response(np.arange(20, 2000, 40), 20, 1000)
    keys = ["rules.edition=2", *signal(kind="z", roi=voxel(0))]
    null, active = (
        course(results_of(run_of(noise + size * response), TASK, *keys)) for size in (0, 30)
    )
    assert np.isnan(null[:4]).all()
    assert (np.nanmean(null), np.nanstd(null)) == pytest.approx((0, 1), abs=0.1)
    assert np.polyfit(response[20:], active[20:], 1)[0] == pytest.approx(3, abs=0.25)


def test_windowed_correlation_and_partial_correlation():
    a, b = (A + C).astype("f4"), (B + C).astype("f4")
    keys = {"kind": "connectivity", "window_volumes": 30, "detrend": "false"}
    results = results_of(
        run_of(a, b, C),
        *signal("r", rois=f"[{voxel(0)}, {voxel(1)}]", **keys),
        *signal("partial", rois=f"[{voxel(0)}, {voxel(1)}, {voxel(2)}]", **keys),
    )
    assert np.isnan(course(results, "r")[:29]).all()
    for end in (30, 77, N):
        window = np.array([a, b, C])[:, end - 30 : end]
        precision = np.linalg.inv(np.cov(window))
        partial = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
        expected = {"r": np.corrcoef(window)[0, 1], "partial": partial}
        assert results[end - 1].feedback == pytest.approx(expected)


def test_similarity_rises_for_the_pattern_and_not_for_uniform_activity(tmp_path):
    pattern = np.random.default_rng(1).normal(size=(6, 6, 6))
    keys = signal(kind="similarity", pattern=save_image(tmp_path / "p.nii", pattern))
    plateaus = []
    for shape in (pattern, -pattern, np.ones_like(pattern)):
        data = ar1_noise((6, 6, 6), N, rho=0) + 10 * shape[..., None] * RESPONSE
        plateaus.append(course(results_of(as_volumes(data), TASK, *keys))[RESPONSE > 0.95].mean())
    assert plateaus == pytest.approx([0.5**0.5, -(0.5**0.5), 0], abs=0.06)


def test_volumes_without_data_have_null_feedback():
    volumes = [volume for volume in run_of(A) if volume.index != 5]
    results = results_of(volumes, "input.discard=2", *signal(kind="mean", roi=voxel(0)))
    assert [r.index for r in results if r.feedback == {"s": None}] == [0, 1, 5]


def test_feedback_is_handed_over_before_the_model_takes_the_volume_in():
    pipeline, fitted = plain_pipeline(TASK, *signal(roi=voxel(0))), []
    for volume in run_of(A)[:30]:
        pipeline.step(volume, lambda _: fitted.extend(m.index for m in pipeline.maps().values()))
    assert (fitted[-1], pipeline.maps()["up"].index) == (28, 29)
