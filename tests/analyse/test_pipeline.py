from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from rt import Event, Pipeline, SettingsError
from rt.analyse.models.model import Model
from tests.support.batch import BLOCKS, History, ar1_noise, ols_t, plain_pipeline
from tests.support.feedback import TASK
from tests.support.images import AFFINE, as_volumes, settings_with, small_phantom, small_volumes

FAST_BLOCKS = 'model.blocks={order=["rest", "on"], duration_s=4}'


def history_of(volumes, *overrides):
    return History(Pipeline(settings_with(*overrides))).step(*volumes)


@pytest.mark.slow
def test_the_phantoms_activation_is_found_where_and_as_large_as_it_is(tmp_path):
    phantom = small_phantom(80)
    phantom.write_events(tmp_path / "events.tsv")
    overrides = ("model.method=percent_change", "preprocess.smooth_fwhm=0")
    pipeline = Pipeline(settings_with(*overrides, events=tmp_path / "events.tsv"))
    for volume in phantom.volumes():
        pipeline.step(volume)
    for name, maps in pipeline.maps().items():
        truth = phantom.true_activation(name)
        assert maps["percent"][(truth == 3) & pipeline.mask].mean() == pytest.approx(3, rel=0.15)
        assert (maps["thresholded"][truth == 0] != 0).mean() < 0.001
    peak = np.unravel_index(pipeline.maps()["left_hand"]["z"].argmax(), phantom.shape)
    assert phantom.grid.to_world(np.array(peak))[0] > 25  # the right hemisphere


def test_discarded_volumes_keep_the_clock_and_the_first_kept_is_the_reference():
    whole = history_of(small_volumes(), FAST_BLOCKS)
    history = history_of(small_volumes(), FAST_BLOCKS, "input.discard=3")
    assert [r.status for r in history.results[:4]] == ["discarded"] * 3 + ["ok"]
    assert history.results[2].pose is None
    assert not history.results[3].pose.parameters.any()
    np.testing.assert_array_equal(history.design[:, 0], whole.design[3:, 0])


def test_displacement_dvars_and_global_signal_follow_their_definitions():
    history = history_of(small_volumes(), "preprocess.smooth_fwhm=0")
    steps = np.abs(np.diff([r.pose.parameters for r in history.results], axis=0))
    values = history.data[:, history.pipeline.mask]
    measured = np.array(
        [[r.framewise_displacement, r.dvars, r.global_signal] for r in history.results]
    )
    np.testing.assert_allclose(measured[1:, 0], steps[:, :3].sum(1) + 50 * steps[:, 3:].sum(1))
    np.testing.assert_allclose(
        measured[1:, 1], np.sqrt((np.diff(values, axis=0) ** 2).mean(1)), 1e-6
    )
    np.testing.assert_allclose(measured[:, 2], values.mean(axis=1))


def test_every_confound_is_in_the_design_under_its_name(tmp_path):
    volumes = small_volumes()
    region = np.zeros(volumes[0].shape, np.uint8)
    region[12:18, 12:18, 8:12] = 1
    nib.save(nib.Nifti1Image(region, volumes[0].affine), tmp_path / "white.nii")
    (tmp_path / "pulse.csv").write_text("pulse\nn/a\n" + "\n".join(map(str, range(1, 12))))
    history = history_of(
        volumes,
        *("preprocess.smooth_fwhm=0", 'model.confounds=["motion24", "global"]'),
        f"model.confound_masks.white={tmp_path / 'white.nii'}",
        f"model.regressors={tmp_path / 'pulse.csv'}",
    )
    columns = dict(zip(history.names, history.design.T, strict=True))
    pitch = np.array([result.pose.rotation_rad[0] for result in history.results])
    change = np.diff(pitch, prepend=0)
    expected = {
        "rot_x": pitch,
        "rot_x_derivative1": change,
        "rot_x_power2": pitch**2,
        "rot_x_derivative1_power2": change**2,
        "global_signal": history.data[:, history.pipeline.mask].mean(axis=1),
        "white": history.data[:, region > 0].mean(axis=1),
        "pulse": np.arange(12),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(columns[name], values, rtol=1e-9)
    assert sum(name.startswith(("trans", "rot")) for name in columns) == 24


def test_global_scaling_removes_a_change_of_gain():
    volumes = as_volumes(ar1_noise((4, 4, 4), 40))
    louder = [replace(v, voxels=v.voxels * (1 + v.index % 3)) for v in volumes]
    plain, scaled = (
        History(plain_pipeline(BLOCKS, "preprocess.scale_global=true")).step(*v)
        for v in (volumes, louder)
    )
    np.testing.assert_allclose(scaled.data.mean(axis=(1, 2, 3)), 100, rtol=1e-6)
    np.testing.assert_allclose(scaled.data, plain.data, rtol=1e-6)


def test_a_jerk_is_censored_by_displacement():
    jerk = np.outer(np.arange(8) == 4, [1.5, 0, 0, 0, 0, 0])
    history = history_of(small_phantom(8, motion=jerk).volumes(), "model.censor_fd_mm=0.9")
    assert [r.index for r in history.results if r.status == "censored"] == [4, 5]
    assert "the head moved 1." in history.results[4].alarms[0].message


def test_supplied_regressors_that_are_too_few_are_noticed_at_once_and_where_they_end(tmp_path):
    np.savetxt(tmp_path / "short.txt", np.arange(9.0))
    history = history_of(small_volumes(), f"model.regressors={tmp_path / 'short.txt'}")
    assert [result.status for result in history.results[8:]] == ["ok"] + ["censored"] * 3
    alarms = [(a.index, a.code) for result in history.results for a in result.alarms]
    assert alarms == [(0, "regressors_length"), (9, "regressors_ended")]


def test_live_events_give_the_map_of_the_same_events_planned(tmp_path):
    events = [Event(4.0 + 12 * k, 3, "hit" if k % 3 else "miss", 1 + k % 2) for k in range(9)]
    rows = [f"{e.onset_s}\t{e.duration_s}\t{e.condition}\t{e.modulation}" for e in events]
    (tmp_path / "events.tsv").write_text(
        "\n".join(["onset\tduration\ttrial_type\tmodulation", *rows])
    )
    planned, live = plain_pipeline(events=tmp_path / "events.tsv"), plain_pipeline()
    for volume in as_volumes(ar1_noise((3, 3, 2), 60)):
        for event in events:
            if event.onset_s == volume.index * 2:
                live.add_event(event)
        planned.step(volume)
        live.step(volume)
    for name in ("hit", "miss"):
        np.testing.assert_allclose(live.maps()[name]["t"], planned.maps()[name]["t"], atol=1e-8)


def test_a_late_event_changes_no_earlier_row_and_raises_an_alarm():
    volumes = as_volumes(ar1_noise((3, 3, 2), 40))
    history = History(plain_pipeline("model.conditions=Hit", "model.noise=ols")).step(*volumes[:10])
    assert history.pipeline.add_event(Event(10, 4, "hit")) == Event(10, 4, "Hit", known_from=10)
    history.step(*volumes[10:])
    assert [alarm.code for alarm in history.results[10].alarms] == ["event_late"]
    assert not history.design[:10, 0].any()
    expected = ols_t(history.design, history.data, history.weights({"Hit": 1}))
    np.testing.assert_allclose(history.pipeline.maps()["Hit"]["t"], expected, atol=1e-8)


@pytest.mark.parametrize("first_times_s", [None, (0, 0.1), (0, 86_400.0)])
def test_the_second_volumes_slice_times_apply_from_the_start(first_times_s):
    volumes = as_volumes(ar1_noise((3, 3, 2), 40), slice_times_s=(1.2, 0))
    right, mended = (History(plain_pipeline(BLOCKS)) for _ in range(2))
    right.step(*volumes)
    mended.step(replace(volumes[0], slice_times_s=first_times_s), *volumes[1:])
    np.testing.assert_array_equal(mended.pipeline.maps()["a"]["t"], right.pipeline.maps()["a"]["t"])


@pytest.mark.parametrize(
    ("change", "status", "code"),
    [
        (lambda v: {"voxels": v.voxels[1:]}, "missing", "geometry_changed"),
        (lambda v: {"affine": v.affine * [-1, 1, 1, 1]}, "missing", "geometry_changed"),
        (lambda v: {"affine": v.affine + np.eye(4, k=3)}, "ok", "position_changed"),
        (lambda v: {"voxels": 0 * v.voxels}, "censored", "blank_volume"),
        (lambda v: {"voxels": np.where(v.voxels < 5, np.nan, v.voxels)}, "ok", "not_finite"),
    ],
)
def test_an_odd_volume_raises_an_alarm_and_spoils_nothing(change, status, code):
    volumes = list(small_volumes())
    volumes[3] = replace(volumes[3], **change(volumes[3]))
    history = history_of(volumes, FAST_BLOCKS, "model.confounds=[]")
    assert (history.results[3].status, [a.code for a in history.results[3].alarms]) == (
        status,
        [code],
    )
    assert np.isfinite(history.pipeline.maps()["on"]["z"]).all()


def test_a_volume_out_of_order_is_refused():
    history = history_of(small_volumes()[:3])
    with pytest.raises(ValueError, match="volume 1 came after volume 2"):
        history.step(small_volumes()[1])


def test_timing_that_is_absent_or_contradicted_is_never_guessed_silently():
    (volume,) = as_volumes(ar1_noise((3, 3, 2), 1), tr_s=None, affine=AFFINE)
    with pytest.raises(SettingsError, match=r"Set input\.tr"):
        plain_pipeline().step(volume)
    with pytest.raises(SettingsError, match="must list 2 times"):
        plain_pipeline("input.tr=2", "input.slice_times=[0, 2.5]").step(volume)
    alarms = (
        plain_pipeline("input.tr=2", "model.drift=cosine").step(replace(volume, tr_s=1.5)).alarms
    )
    assert [alarm.code for alarm in alarms] == ["tr_differs", "drift_guessed"]


def test_volumes_that_came_while_maps_were_made_are_left_to_that_thread(monkeypatch):
    study, volumes = settings_with(TASK, "model.confounds=[]"), small_volumes(30)
    plain, live, taken = Pipeline(study), Pipeline(study), []
    for volume in volumes:
        plain.step(volume)
    for volume in volumes[:25]:
        live.step(volume)
    update, live.mapper.is_deferred = Model.update, True
    monkeypatch.setattr(
        Model, "update", lambda *given: taken.append(given[1].index) or update(*given)
    )
    live.step(volumes[25])
    with live.mapper._lock:  # as the maps' thread holds it
        live.step(volumes[26])
    for volume in volumes[27:]:
        live.step(volume)
    assert taken == [25]
    np.testing.assert_array_equal(live.maps()["up"]["z"], plain.maps()["up"]["z"])


def test_looking_ahead_changes_no_result_though_events_come_after_it():
    def outcome(looks_ahead):
        # A drift column begins every few volumes, and so does a condition.
        pipeline, seen = Pipeline(settings_with(TASK, "model.high_pass_s=20")), []
        for volume in small_volumes(40):
            if looks_ahead:
                pipeline.look_ahead()
            if volume.index in range(8, 15):
                pipeline.add_event(Event(2.0 * volume.index, 4, f"new{volume.index}"))
            result = pipeline.step(volume)
            maps = {name: (m["z"].tobytes(), m.table) for name, m in pipeline.maps().items()}
            seen.append((list(result.design.items()), result.quality, maps))
        return seen

    assert (plain := outcome(False)) == outcome(True)
    assert "new14" in plain[-1][2]
