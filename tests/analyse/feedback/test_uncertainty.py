"""Each value's SD, the values that are withheld, and signals that can mean nothing."""

from dataclasses import replace

import numpy as np
import pytest

from rt import Pipeline, SettingsError
from tests.support.batch import ar1_noise
from tests.support.echoes import with_echoes
from tests.support.feedback import (
    OCCIPUT,
    TASK,
    alarms_of,
    course,
    expected_response,
    results_of,
    run_of,
    save_image,
    signal,
    voxel,
)
from tests.support.images import as_volumes, settings_with, small_phantom

N = 100
RESPONSE = expected_response(np.arange(20, 2 * N, 40), 20, N)
NOISE = np.random.default_rng(0).normal(size=(3, N))
HERE, THERE = "{centre_mm=[12, 12, 12], radius_mm=7}", "{centre_mm=[48, 48, 12], radius_mm=7}"


def sd_of(results, name="s"):
    return np.array([result.sd[name] for result in results], float)


def codes(results):
    return [alarm.code for alarm in alarms_of(results)]


def jolted(indices, n_volumes=60):
    """Each of these volumes has patches that are some 15% too bright or dark."""
    voxels = ar1_noise((20, 20, 10), n_volumes)
    for index in indices:
        patches = ar1_noise((20, 20, 10), 1, 0, index, 4)[..., 0] - 1000
        voxels[..., index] += 150 * patches / patches.std()
    return as_volumes(voxels)


@pytest.mark.parametrize("size", [1, 8])
def test_the_sd_is_the_size_of_the_error_in_the_signals_own_unit(size):
    keys = [*signal(roi=voxel(0)), *signal("mean", kind="mean", roi=voxel(0), detrend="true")]
    keys += signal("scaled", roi=voxel(0), scale="[-10, 10]")
    results = results_of(run_of(1000 + 10 * RESPONSE + size * NOISE[0]), TASK, *keys)
    error, sd = (course(results) - RESPONSE)[40:], sd_of(results)
    assert np.std(error / sd[40:]) == pytest.approx(1, abs=0.35)
    np.testing.assert_allclose(sd_of(results, "mean"), 10 * sd, rtol=0.03)
    np.testing.assert_allclose(sd_of(results, "scaled"), sd / 20)


@pytest.mark.slow
def test_every_kind_and_delivery_has_an_sd_exactly_when_it_has_a_value(tmp_path):
    pattern = save_image(tmp_path / "p.nii", np.reshape([1, -1, 2], (3, 1, 1)))
    pair = f"[{voxel(0)}, {voxel(1)}]"
    signals = {kind: {"kind": kind, "roi": voxel(0)} for kind in ("mean", "percent_change", "z")}
    signals |= {
        "connectivity": {"kind": "connectivity", "rois": pair},
        "coupling": {"kind": "coupling", "rois": pair, "window_s": 40},
        "similarity": {"kind": "similarity", "pattern": pattern},
        "decoder": {"kind": "decoder", "decoder": pattern},
        "block": {"roi": voxel(0), "delivery": "block"},
        "each": {"roi": voxel(0), "delivery": "trial"},
        "smooth": {"roi": voxel(0), "smooth_volumes": 3, "scale": "adaptive"},
    }
    keys = [key for name, own in signals.items() for key in signal(name, **own)]
    volumes = run_of(*(1000 + 10 * RESPONSE + 3 * NOISE))
    for edition in (2, 3):
        results = results_of(volumes[:50] + volumes[52:], TASK, f"rules.edition={edition}", *keys)
        for name in signals:
            has_value = np.isfinite(course(results, name))
            assert has_value.sum() > 30
            np.testing.assert_array_equal(sd_of(results, name) > 0, has_value, name)
    trials = [trial for result in results for trial in result.trials]
    errors = [abs(t.values["each"] - 1) / t.sd["each"] for t in trials]
    assert 0.2 < np.mean(errors) < max(errors) < 3


@pytest.mark.slow
def test_a_correlations_sd_is_its_spread():
    a, b = ar1_noise((2, 1, 1), 1500, rho=0.5)[:, 0, 0] / 4 + 750
    keys = signal(kind="connectivity", rois=f"[{voxel(0)}, {voxel(1)}]", window_volumes=30)
    results = results_of(run_of(a, b), *keys)
    assert np.nanmean(sd_of(results)) == pytest.approx(np.nanstd(course(results)), rel=0.2)


def test_a_jolted_volume_has_no_value_but_for_a_plain_mean_and_the_rest_go_on():
    keys = [*signal(roi=HERE), *signal("plain", kind="mean", roi=HERE)]
    keys += signal("r", kind="connectivity", rois=f"[{HERE}, {THERE}]", window_volumes=10)
    results = results_of(jolted([25, 45]), TASK, *keys)
    for name in ("s", "r"):  # the step back is as large as the jolt
        assert list(np.flatnonzero(np.isnan(course(results, name)[10:])) + 10) == [25, 26, 45, 46]
    assert np.isfinite(course(results, "plain")).all()
    assert np.nanmax(np.abs(course(results))) < 1
    assert codes(results).count("feedback_uncertain") == 2  # once for each signal
    for setting in ("quality.feedback_sd_percent=0", "rules.edition=2"):
        results = results_of(jolted([25, 45]), TASK, setting, *keys)
        assert np.isfinite(course(results)).all()
        assert "feedback_uncertain" not in codes(results)


def test_a_block_with_under_half_its_volumes_has_no_score():
    volumes = jolted(range(14, 21))
    values = course(results_of(volumes, TASK, *signal(roi=HERE, delivery="block")))
    assert np.isnan(values[:42]).all()
    assert np.isfinite(values[42])


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "n_held"), [("", 3), ("sham", 3), ("rules.edition=2", 6)])
def test_a_value_is_held_for_six_seconds_and_no_longer(tmp_path, setting, n_held):
    if setting == "sham":
        (tmp_path / "donor.tsv").write_text(
            "index\ts\n" + "".join(f"{k}\t{k}\n" for k in range(14))
        )
        setting = f"sham.run={tmp_path / 'donor.tsv'}"
    motion = np.zeros((14, 6))
    motion[6:12:2, 0] = 1.2
    keys = [*signal(roi=OCCIPUT, hold_fd_mm=0.8), *filter(None, [setting])]
    pipeline = Pipeline(settings_with(*keys))
    results = [pipeline.step(volume) for volume in small_phantom(14, motion=motion).volumes()]
    values = course(results)
    np.testing.assert_array_equal(values[6:12], [values[5]] * n_held + [np.nan] * (6 - n_held))
    assert np.isfinite(values[12:]).all()
    assert codes(results).count("feedback_held") == (n_held == 3)


@pytest.mark.parametrize("first", [0, 15])
def test_a_signal_that_is_flat_or_freezes_is_told_of(first):
    frozen = np.where(np.arange(30) < first, 900 + NOISE[1, :30], 900.0)
    keys = [*signal(roi=voxel(0)), *signal("flat", roi=voxel(1))]
    results = results_of(run_of(1000 + NOISE[0, :30], frozen), TASK, *keys)
    (alarm,) = (each for each in alarms_of(results) if each.code == "feedback_flat")
    assert (alarm.index, alarm.message[:29]) == (first + 10, '"flat" has been flat for 20 s')


@pytest.mark.parametrize("design", [[TASK], []])
def test_a_dropout_in_the_region_alone_is_withheld_and_leaves_no_trace(design):
    sound = 1000 + 10 * RESPONSE + 2 * NOISE[0]
    volumes = run_of(sound, np.where(np.arange(N) == 45, 850, sound))
    results = results_of(volumes, *design, *signal(roi=voxel(0)), *signal("hit", roi=voxel(1)))
    assert np.isnan(course(results, "hit")[45])
    np.testing.assert_allclose(course(results, "hit")[47:], course(results)[47:], atol=0.15)


@pytest.mark.parametrize("n_volumes", [1, 2])
@pytest.mark.slow
def test_a_spike_that_also_hits_the_parcels_nearby_leaves_no_trace(n_volumes):
    sound = jolted([])
    spiked = [replace(each, voxels=each.voxels.copy()) for each in sound]
    for volume in spiked[25 : 25 + n_volumes]:
        volume.voxels[:10, :10] *= 1.2
    ours, truth = (course(results_of(each, TASK, *signal(roi=HERE))) for each in (spiked, sound))
    assert np.isnan(ours[25 : 25 + n_volumes]).all()
    np.testing.assert_allclose(ours[28:], truth[28:], atol=0.15)


def test_a_withheld_volume_is_no_part_of_a_plain_baseline():
    spiked = np.where(np.arange(N) == 26, 1200, 1000 + NOISE[0])
    values = course(results_of(run_of(spiked), TASK, *signal(roi=voxel(0), detrend="false")))
    assert np.isnan(values[26])
    assert np.abs(values[28:]).max() < 0.5


def test_a_lasting_step_is_learnt():
    stepped = 1000 + 10 * RESPONSE + 2 * NOISE[0] + 60 * (np.arange(N) >= 27)
    values = course(results_of(run_of(stepped), TASK, *signal(roi=voxel(0))))
    assert np.isnan(values[27])
    assert np.isfinite(values[50:]).all()
    assert np.abs(values - RESPONSE)[80:].mean() < 0.5


def test_a_signal_that_stays_without_values_is_told_of():
    results = results_of(jolted(range(20, 35)), TASK, *signal(roi=HERE))
    assert [each.index for each in alarms_of(results) if each.code == "feedback_lost"] == [30]


def test_demeaned_images_have_a_z_and_an_error_for_percent_change():
    volumes = as_volumes(ar1_noise((20, 20, 10), 30) - 1002)
    keys = [*signal(roi=HERE), *signal("z", kind="z", roi=HERE)]
    keys += signal("r", kind="connectivity", rois=f"[{HERE}, {THERE}]", window_volumes=10)
    results = results_of(volumes, TASK, *keys)
    assert 0.3 < np.std(course(results, "z")[5:]) < 2
    assert np.isfinite(course(results, "r")[9:]).all()
    assert np.isnan(course(results)).all()
    assert codes(results).count("feedback_not_positive") == 1


def test_the_air_around_an_unmasked_head_is_no_jolt():
    voxels = np.abs(ar1_noise((40, 40, 10), 20) - 1000)
    voxels[:16, :16] += 1000
    results = results_of(as_volumes(voxels), TASK, *signal(roi=HERE))
    assert sd_of(results)[10:].max() < 0.5


def test_in_a_blind_study_the_sd_follows_from_the_sent_values_alone(tmp_path):
    keys = [TASK, "sham.blind=true", *signal(roi=voxel(0))]
    real = results_of(run_of(1000 + 3 * NOISE[0]), *keys)
    rows = (f"{k}\t{value!r}\n" for k, value in enumerate(course(real).tolist()))
    (tmp_path / "donor.tsv").write_text("index\ts\n" + "".join(rows))
    sham = results_of(run_of(1000 + NOISE[1]), *keys, f"sham.run={tmp_path / 'donor.tsv'}")
    assert [(each.feedback, each.sd) for each in sham] == [
        (each.feedback, each.sd) for each in real
    ]


@pytest.mark.parametrize("ceiling", [4095, 32767, 1003.5])
def test_a_clipped_region_is_told_of_at_once_whatever_the_ceiling(ceiling):
    voxels = ar1_noise((24, 24, 12), 3) * ceiling / 1200
    voxels[:8, :8] *= 1.3
    volumes = as_volumes(np.minimum(voxels, ceiling))
    results = results_of(volumes, TASK, *signal(roi=HERE), *signal("sound", roi=THERE))
    (alarm,) = (each for each in alarms_of(results) if each.code == "feedback_clipped")
    assert (alarm.index, alarm.level) == (0, "error")
    assert f'"s" is clipped at {ceiling}' in alarm.message


def test_a_region_minus_itself_is_refused_however_it_is_written(tmp_path):
    volumes = jolted([], 4)
    with pytest.raises(SettingsError, match="minus the same region"):
        results_of(volumes, *signal(roi=HERE, minus=HERE))
    mask = save_image(
        tmp_path / "a.nii", inside := np.pad(np.ones((4, 4, 4)), [(4, 12), (4, 12), (4, 2)])
    )
    for shift, level in ((0, "error"), (2, "warning"), (4, None)):
        other = save_image(tmp_path / "b.nii", np.roll(inside, shift, axis=0))
        results = results_of(volumes, *signal(roi=mask, minus=other))
        levels = [alarm.level for alarm in alarms_of(results) if alarm.code == "regions_overlap"]
        assert levels == [level] * bool(level)
        assert np.isnan(course(results)).all() == (level == "error")


def test_each_block_has_a_score_and_the_contrast_to_noise_is_the_true_ratio():
    results = results_of(run_of(1000 + 20 * RESPONSE + 4 * NOISE[0]), TASK, *signal(roi=voxel(0)))
    rows = [result.feedback_quality for result in results]
    scores = {k: row["s_score"] for k, row in enumerate(rows) if row["s_score"] is not None}
    assert scores == {
        k: pytest.approx(course(results)[k - 9 : k + 1].mean()) for k in (22, 42, 62, 82)
    }
    assert rows[12]["s_cnr"] is None
    assert rows[-1]["s_cnr"] == pytest.approx(2 / 0.4, rel=0.3)


def test_an_echo_that_is_clipped_is_told_of_though_the_combination_has_no_ceiling():
    voxels = 3 * ar1_noise((20, 20, 10), 2)
    voxels[:8, :8] *= 1.5
    volumes = [
        with_echoes(each, [np.minimum(each.voxels * gain, 4095) for gain in (1, 0.6, 0.3)])
        for each in as_volumes(voxels)
    ]
    assert "feedback_clipped" in codes(results_of(volumes, TASK, *signal(roi=HERE)))
