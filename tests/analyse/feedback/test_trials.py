"""Single trials, against nilearn's least-squares-separate fit."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix

import rt
from rt.core.errors import SettingsError
from tests.support.batch import ar1_noise, plain_pipeline
from tests.support.feedback import (
    alarms_of,
    course,
    expected_response,
    results_of,
    run_of,
    save_image,
    signal,
    voxel,
)
from tests.support.images import AFFINE, settings_with

N = 80
SLOW = pd.DataFrame(
    {"onset": 12.0 + 21 * np.arange(6), "duration": 8.0, "trial_type": list("ab") * 3}
)
# They overlap, one ends after its successor, and two are due with the same volume.
RAPID = pd.DataFrame(
    {
        "onset": [10, 13.5, 16, 16.6, 24, 31.2, 35, 52, 55.5, 70, 74, 90],
        "duration": [1, 9, 1, 1, 2, 1, 1, 3, 1, 1, 1, 1],
        "trial_type": list("abc") * 4,
    }
)


def by_trial(name="s", **keys):
    return signal(name, delivery="trial", **({"roi": voxel(0)} | keys))


def saved(events, folder):
    events.to_csv(folder / "events.tsv", sep="\t", index=False)
    return folder / "events.tsv"


def responding(events, heights, noise=0.2):
    each = zip(events.onset, events.duration, heights, strict=True)
    response = sum(height * expected_response([onset], length, N) for onset, length, height in each)
    return 1000 + 10 * response + noise * (ar1_noise((1, 1, 1), N).ravel() - 1000)


def trials_of(results):
    return sorted((t for result in results for t in result.trials), key=lambda t: t.number)


def nilearn_fit(values, events, number, last, kind, is_scaled, own_columns=()):
    first = max(int(np.ceil((events.onset[number] - 40) / 2)), 0)
    names = events.trial_type.where(events.trial_type.isin(own_columns), "others")
    table = events.assign(onset=events.onset - 2 * first, trial_type=names)
    table.loc[number, "trial_type"] = "trial"
    table = table[(table.onset < 2 * (last + 1 - first)) & (table.onset + table.duration > -32)]
    image = nib.Nifti1Image(np.tile(values[first : last + 1], (2, 2, 2, 1)), AFFINE)
    times_s = 2.0 * np.arange(image.shape[3]) + 1
    options = {"drift_model": None, "min_onset": -60, "oversampling": 400}
    design = make_first_level_design_matrix(times_s, table, "spm", **options)
    model = FirstLevelModel(mask_img=False, noise_model="ols", signal_scaling=is_scaled and 0)
    fitted = model.fit(image, design_matrices=design)
    return fitted.compute_contrast("trial", output_type=kind).get_fdata()[0, 0, 0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("events", "cues"), [(SLOW, ()), (RAPID, ()), (RAPID, ("c",))])
def test_estimates_equal_nilearns_fit_of_the_same_volumes(tmp_path, events, cues):
    values = responding(events, np.random.default_rng(1).uniform(1, 5, len(events)))
    keys = [*by_trial("mean", kind="mean"), *by_trial("percent"), *by_trial("z", kind="z")]
    keys += ['trials.conditions=["a", "b"]'] * bool(cues)
    volumes, file = run_of(values), saved(events, tmp_path)
    trials = trials_of(results_of(volumes, *keys, "rules.edition=2", events=file))
    # The third edition fits the same way, but by default to a mean that it has cleaned.
    uncleaned = trials_of(
        results_of(volumes, *keys, *signal("percent", detrend="false"), events=file)
    )
    for name in ("mean", "percent"):
        assert [t.values[name] for t in uncleaned] == [t.values[name] for t in trials]
    wanted = events[~events.trial_type.isin(cues)]
    assert [(t.onset_s, t.condition) for t in trials] == list(
        zip(wanted.onset, wanted.trial_type, strict=True)
    )
    for trial, number in zip(trials, wanted.index, strict=True):
        assert 0 <= 2 * (trial.index + 1) - (trial.onset_s + events.duration[number] + 8) < 2
        fit = (values, events, number, trial.index)
        assert trial.values == {
            "mean": pytest.approx(nilearn_fit(*fit, "effect_size", False, cues), rel=0.03, abs=0.5),
            "percent": pytest.approx(
                nilearn_fit(*fit, "effect_size", True, cues), rel=0.03, abs=0.05
            ),
            "z": pytest.approx(nilearn_fit(*fit, "z_score", False, cues), abs=0.15),
        }


@settings(max_examples=15)
@given(cut=st.integers(15, 55), wait_s=st.sampled_from([4, 8, 13]))
def test_no_estimate_depends_on_a_later_volume(tmp_path_factory, cut, wait_s):
    events, values = saved(RAPID, tmp_path_factory.mktemp("e")), responding(RAPID, np.ones(12))
    ours, theirs = (
        [
            (trial.number, trial.index, trial.values)
            for result in results_of(
                run_of(each), *by_trial(), f"trials.wait_s={wait_s}", events=events
            )
            for trial in result.trials
            if trial.index < cut
        ]
        for each in (values, values + 50 * (np.arange(N) >= cut))
    )
    assert ours
    assert ours == theirs


def test_trials_that_are_reported_live_equal_planned_ones(tmp_path):
    volumes, keys = run_of(responding(RAPID, np.arange(12))), by_trial()
    pipeline, results = plain_pipeline(*keys), []
    for volume in volumes:
        for row in RAPID[RAPID.onset // 2 == volume.index].itertuples():
            pipeline.add_event(rt.Event(row.onset, row.duration, row.trial_type))
        results.append(pipeline.step(volume))
    planned = trials_of(results_of(volumes, *keys, events=saved(RAPID, tmp_path)))
    assert [(t.facts, t.values) for t in trials_of(results)] == [
        (t.facts, pytest.approx(t.values)) for t in planned
    ]


def test_a_trial_that_is_reported_late_is_sent_at_once_with_the_uncleaned_value(tmp_path):
    volumes, pipeline = run_of(responding(SLOW[:1], [2])), plain_pipeline(*by_trial())
    for volume in volumes[:30]:
        pipeline.step(volume)
    pipeline.add_event(rt.Event(12, 8, "a"))
    (late,) = pipeline.step(volumes[30]).trials
    keys = by_trial(detrend="false")
    (planned,) = trials_of(results_of(volumes, *keys, events=saved(SLOW[:1], tmp_path)))
    assert (late.index, late.values) == (30, planned.values)


def test_a_value_stands_until_the_next_and_fires_once(tmp_path):
    volumes = run_of(responding(SLOW, [1, 3, 1, 3, 1, 3], noise=0))
    results = results_of(volumes, *by_trial(trigger_above=2), events=saved(SLOW, tmp_path))
    values, sent_at = course(results), [trial.index for trial in trials_of(results)]
    assert np.isnan(values[: sent_at[0]]).all()
    assert (sent_at[0] + 1 + np.flatnonzero(np.diff(values[sent_at[0] :]))).tolist() == sent_at[1:]
    assert np.flatnonzero(course(results, "s_trigger") == 1).tolist() == sent_at[1::2]


def test_lost_volumes_delay_no_trial_and_a_trial_without_its_response_has_no_value(tmp_path):
    volumes = [
        v for v in run_of(responding(SLOW, np.full(6, 2))) if v.index not in (13, *range(18, 25))
    ]
    results = results_of(volumes, *by_trial(), events=saved(SLOW, tmp_path))
    first, second, third, *_ = trials_of(results)
    assert (first.index, second.index, second.values) == (13, 24, {"s": None})
    assert [first.values["s"], third.values["s"]] == pytest.approx([2, 2], abs=0.4)
    (alarm,) = [each for each in alarms_of(results) if each.code == "trial_unknown"]
    assert alarm.message.startswith('Trial 1 has no "s" value')


def test_the_last_planned_volume_brings_the_trials_that_are_still_open(tmp_path):
    volumes, events = run_of(responding(SLOW, np.full(6, 2)))[:65], saved(SLOW, tmp_path)
    last = trials_of(results_of(volumes, *by_trial(), "input.volumes=65", events=events))[-1]
    assert (last.number, last.index, last.values["s"]) == (5, 64, pytest.approx(2, abs=0.4))


def test_a_trial_is_sent_once_though_the_start_is_analysed_again(tmp_path):
    data = ar1_noise((10, 10, 8), 20)
    data[..., :4] *= 1.3
    volumes = [replace(v, voxels=data[..., v.index]) for v in run_of(np.ones(20))]
    events = saved(pd.DataFrame({"onset": [0, 20], "duration": 1, "trial_type": "a"}), tmp_path)
    results = results_of(volumes, *by_trial(), "trials.wait_s=4", events=events)
    assert any(result.revised for result in results[3:])
    assert [(t.number, t.index) for t in trials_of(results)] == [(0, 2), (1, 12)]


def test_similarity_and_a_users_weights_follow_each_trials_pattern(tmp_path):
    signs, pattern = np.array([1, -1, -1, 1, -1, 1]), np.array([1.0, -2, 3, -1, -1])
    volumes = run_of(*(responding(SLOW, signs * each, noise=0) for each in pattern))
    image = save_image(tmp_path / "w.nii", np.append(pattern, 0)[:, None, None])
    keys = signal("like", kind="similarity", pattern=image, delivery="trial")
    keys += signal(
        "odds", kind="decoder", decoder=image, intercept=1, log_odds="true", delivery="trial"
    )
    keys += signal("p", kind="decoder", decoder=image, intercept=1, delivery="trial")
    trials = trials_of(results_of(volumes, *keys, events=saved(SLOW, tmp_path)))
    assert [t.values["like"] for t in trials] == pytest.approx(signs, abs=1e-3)
    one_percent = volumes[0].voxels.mean() / 100
    assert trials[0].values["odds"] == pytest.approx(
        1 + 10 * pattern @ pattern / one_percent, rel=0.01
    )
    assert [t.values["p"] for t in trials] == pytest.approx(
        [1 / (1 + np.exp(-t.values["odds"])) for t in trials]
    )


def test_a_sham_arm_is_sent_the_donors_trials(tmp_path):
    events = saved(SLOW, tmp_path)
    donor = results_of(run_of(responding(SLOW, np.arange(6))), *by_trial(), events=events)
    pd.DataFrame({"index": range(N), "s": course(donor)}).to_csv(
        tmp_path / "d.tsv", sep="\t", index=False
    )
    keys = [*by_trial(), f"sham.run={tmp_path / 'd.tsv'}"]
    yoked = results_of(run_of(responding(SLOW, np.ones(6))), *keys, events=events)
    assert [t.values for t in trials_of(yoked)] == [t.values for t in trials_of(donor)]
    np.testing.assert_array_equal(course(yoked), course(donor))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (by_trial(smooth_volumes=3), "smooth_volumes does not apply"),
        (by_trial(baseline="count"), "baseline does not apply"),
        (by_trial("onset"), '"onset" is taken'),
        (
            signal(kind="coupling", rois=f"[{voxel(0)}, {voxel(1)}]", delivery="trial"),
            "does not apply",
        ),
        ([*by_trial(), "trials.conditions=aa"], '"aa", which is no condition'),
    ],
)
def test_a_setting_that_does_not_suit_trials_is_named(tmp_path, keys, cause):
    with pytest.raises(SettingsError, match=cause):
        rt.Pipeline(settings_with(*keys, events=saved(SLOW, tmp_path)))
