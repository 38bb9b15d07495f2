"""T2* as a feedback signal."""

from dataclasses import replace

import numpy as np
import pytest

from rt import Pipeline, SettingsError
from tests.support.echoes import TIMES_S, at_echo, with_echoes
from tests.support.feedback import alarms_of, course, expected_response, signal
from tests.support.images import settings_with, small_volumes

N_VOLUMES, T2_STAR_S = 50, 0.045
BLOCKS = 'model.blocks={order=["rest", "on"], duration_s=20}'
REGION = "{centre_mm=[0, -50, 0], radius_mm=15}"
RESPONSE = expected_response([20, 60], 20, N_VOLUMES)


def decaying(t2_star_percent, gain=None, lacking=None):
    """A still head with no noise, whose T2* changes in the back half, and whose gain changes."""
    head, volumes = small_volumes()[0], []
    is_behind = (np.arange(head.shape[1]) < head.shape[1] / 2)[:, None]
    is_behind = is_behind if head.affine[1, 1] > 0 else ~is_behind
    for index, percent in enumerate(t2_star_percent):
        t2_star_s = T2_STAR_S * (1 + is_behind * percent / 100)
        level = head.voxels * (1 if gain is None else gain[index])
        images = [level * np.exp(-time_s / t2_star_s) for time_s in TIMES_S]
        own = replace(head, index=index, series=replace(head.series, expected_volumes=None))
        volumes.append(with_echoes(own, images, lacking=(lacking or {}).get(index, ())))
    return volumes


def results(volumes, *overrides, **keys):
    both = [
        *signal("t2", kind="t2star", roi=REGION, **keys),
        *signal("bold", kind="percent_change", roi=REGION, **keys),
    ]
    pipeline = Pipeline(settings_with(BLOCKS, "preprocess.motion=false", *both, *overrides))
    return [pipeline.step(volume) for volume in volumes]


def test_it_is_the_planted_change_of_t2_star_whatever_the_gain():
    gain = 1 + 0.03 * np.sin(np.arange(N_VOLUMES)) * (np.arange(N_VOLUMES) > 6)
    found = results(decaying(2 * RESPONSE[:20], gain), detrend="false")
    assert found[0].t2_star_ms == pytest.approx(1000 * T2_STAR_S, rel=1e-4)
    np.testing.assert_allclose(course(found, "t2")[13:], 2 * RESPONSE[13:20], atol=0.05)
    assert np.abs(course(found, "bold")[13:] - 2 * RESPONSE[13:20]).max() > 2


def test_it_is_cleaned_of_drift_as_other_signals_are():
    drifting = decaying(2 * RESPONSE + 0.03 * np.arange(N_VOLUMES))
    cleaned, plain = (
        course(results(drifting, **keys), "t2") - 2 * RESPONSE
        for keys in ({}, {"detrend": "false"})
    )
    assert np.abs(cleaned[30:]).mean() < 0.5 * np.abs(plain[30:]).mean()


def test_a_trial_has_a_value():
    found = results(decaying(2 * RESPONSE), delivery="trial")
    values = [trial.values["t2"] for result in found for trial in result.trials]
    assert values[0] == pytest.approx(2, rel=0.15)


def test_a_volume_that_lacks_an_echo_has_none():
    found = results(decaying(np.zeros(10), lacking={8: [3]}))
    assert np.isnan(course(found, "t2")[7:]).tolist() == [False, True, False]
    assert "echo_missing" in [alarm.code for alarm in found[8].alarms]


def test_a_single_echo_raises_an_alarm_and_other_signals_go_on():
    found = results(at_echo(1))
    assert np.isnan(course(found, "t2")).all()
    assert np.isfinite(course(found, "bold")[-1])
    assert [a.level for a in alarms_of(found) if a.code == "no_t2star"] == ["error"]


def test_that_alarm_is_withdrawn_if_the_second_volume_has_echoes():
    found = results(decaying(np.zeros(8), lacking={0: [2, 3]}))
    assert "no_t2star" in next(a.message for a in alarms_of(found) if a.code == "withdrawn")
    assert np.isfinite(course(found, "t2")[-1])


@pytest.mark.parametrize(
    "setting", ["input.echo=2", "rules.edition=2", "input.echo_times_s=[0.03]"]
)
def test_a_study_without_echoes_is_refused_before_the_scan(setting):
    with pytest.raises(SettingsError, match="t2star"):
        settings_with(*signal(kind="t2star", roi=REGION), setting)
