import functools
from dataclasses import replace

import numpy as np
import pytest

import rt
from sim_scanner import Physics
from tests.support.cleaning import analysed, codes_of, save_sensors
from tests.support.feedback import OCCIPUT, correlation, course, expected_response, signal
from tests.support.images import read_stored, small_phantom, small_volumes

N, ONSETS_S = 100, np.arange(20, 200, 40)
TASK = 'model.blocks={order=["rest", "up"], duration_s=20}'
EVENTS = tuple(rt.Event(onset_s, 20, "up") for onset_s in ONSETS_S)


def phantom(activation_percent, hold_percent, **physics):
    physics = Physics(dummy_scans=20, breath_hold_percent=hold_percent, **physics)
    return small_phantom(
        N, task=EVENTS, activation_percent=activation_percent, physics=physics, tsnr=150
    )


@functools.cache
def scanned(*percents):
    return list(phantom(*percents).volumes())


def fed_back(volumes, *overrides, **keys):
    """The mean feedback in the blocks, and the alarms about it."""
    results = analysed(volumes, TASK, *signal(roi=OCCIPUT, **keys), *overrides)[1]
    is_up = expected_response(ONSETS_S, 20, N) > 0.8
    alarms = [a for result in results for a in result.alarms if a.code == "feedback_follows"]
    return np.nanmean(course(results)[is_up]), alarms, results


@pytest.mark.slow
def test_a_held_breath_earns_feedback_and_an_alarm_without_the_guard():
    earned, (alarm,), _ = fed_back(scanned(0, 3))
    assert earned > 0.8
    assert "the whole brain's signal" in alarm.message
    assert alarm.index < 50


@pytest.mark.parametrize("regress", ['"global"', '["global", "physio"]', '"physio"'])
@pytest.mark.slow
def test_with_the_guard_it_earns_next_to_nothing(tmp_path, regress):
    path = save_sensors(tmp_path / "physio.tsv", phantom(0, 3))
    earned, alarms, _ = fed_back(scanned(0, 3), f"physio.file={path}", regress=regress)
    assert abs(earned) < (0.15 if "global" in regress else 0.5) * fed_back(scanned(0, 3))[0]
    assert not alarms or "global" not in regress


@pytest.mark.slow
def test_a_brain_that_rises_exactly_as_the_task_would_earns_nothing_either():
    gains = 1 + 0.02 * expected_response(ONSETS_S, 20, N)
    volumes = [
        replace(v, voxels=v.voxels * g)
        for v, g in zip(small_volumes(N, activation_percent=0), gains, strict=True)
    ]
    earned, alarms, _ = fed_back(volumes)
    assert earned > 1.5
    assert alarms
    assert abs(fed_back(volumes, regress="global")[0]) < 0.15


@pytest.mark.parametrize("hold_percent", [0, 3])
@pytest.mark.slow
def test_true_regulation_gets_through_the_guard(hold_percent):
    honest, alarms, _ = fed_back(scanned(3, 0))
    assert not alarms
    assert fed_back(scanned(3, hold_percent), regress="global")[0] == pytest.approx(honest, rel=0.2)


@pytest.mark.slow
def test_pulse_and_breath_leave_the_feedback(tmp_path):
    living = phantom(1.5, 0, cardiac_percent=3, breathing_percent=2)
    volumes, given = (
        list(living.volumes()),
        f"physio.file={save_sensors(tmp_path / 'p.tsv', living)}",
    )
    expected = expected_response(ONSETS_S, 20, N)

    def match(*overrides, **keys):
        return correlation(course(fed_back(volumes, *overrides, **keys)[2])[30:], expected[30:])

    second = given, "rules.edition=2"
    assert match(*second, regress="physio") > 0.85 > 0.7 > match(*second)
    assert min(match(), match(given, regress="physio")) > 0.85
    # With no events there are no parcels to show them, and a recording is used unasked.
    keys = [*signal(roi=OCCIPUT), "quality.feedback_sd_percent=0"]
    alone, recorded = (course(analysed(volumes, *keys, *more)[1]) for more in ([], [given]))
    assert correlation(recorded[30:], expected[30:]) > 0.2 + correlation(alone[30:], expected[30:])


@pytest.mark.slow
def test_feedback_that_follows_the_head_is_told():
    motion = np.zeros((N, 6))
    motion[:, 2] = np.sin(np.arange(N) * 0.9) * 0.8
    volumes = small_phantom(N, motion=motion, activation_percent=0).volumes()
    edge = "{centre_mm=[0, -20, 76], radius_mm=9}"
    spoilt = [
        replace(v, voxels=v.voxels * (1 + 0.03 * motion[v.index, 2] * (np.arange(20) > 15)))
        for v in volumes
    ]
    results = analysed(spoilt, TASK, *signal(roi=edge, kind="mean"))[1]
    assert any("the head's movement" in a.message for result in results for a in result.alarms)


@pytest.mark.parametrize("kind", ["z", "mean"])
@pytest.mark.slow
def test_the_guard_suits_other_kinds(kind):
    before, after = (
        course(fed_back(scanned(0, 3), kind=kind, **keys)[2])
        for keys in ({}, {"regress": "global"})
    )
    held = phantom(0, 3).body.percent(2 * np.arange(N) + 1.0)[:, 0]
    assert abs(correlation(after, held)) < 0.3 < 0.6 < correlation(before, held)


def test_regressing_physiology_needs_a_source():
    with pytest.raises(rt.SettingsError, match=r"needs physio\.file"):
        rt.load_settings(overrides=signal(roi=OCCIPUT, regress="physio"))


@pytest.mark.slow
def test_real_regulation_raises_no_alarm_and_survives_the_guard(real):
    folder, courses = real("opennft-nf"), []
    volumes, roi = read_stored(folder / "in")[0], folder / "reference" / "lROI_1.nii.gz"
    for keys in ({}, {"regress": "global"}):
        results = analysed(
            volumes, "input.discard=5", *signal(roi=roi, **keys), events=folder / "events.tsv"
        )[1]
        assert "feedback_follows" not in codes_of(results)
        courses.append(
            correlation(course(results), np.array([r.design["regulation"] for r in results]))
        )
    assert courses[1] > courses[0] - 0.05
