import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import rt
from rt.analyse.inference.evidence import Evidence, discoveries
from rt.engine import maps
from tests.support.batch import BLOCKS, History, ar1_noise, plain_pipeline
from tests.support.feedback import OCCIPUT, expected_response, signal
from tests.support.images import as_volumes, read_stored, settings_with, small_phantom
from tests.support.live import LiveEngine, exported, wait_until, write
from tests.support.null_runs import METHODS, decided, null_run

SPOT = "{centre_mm=[12, 12, 12], radius_mm=6}"


def spotted(size, n_volumes=260, seed=0):
    data = ar1_noise((10, 10, 10), n_volumes, seed=seed)
    data[3:6, 3:6, 3:6] += size * expected_response(8 + 44 * np.arange(12), 12, n_volumes)
    return as_volumes(data)


def advice_on(volumes, *overrides):
    pipeline = plain_pipeline(BLOCKS, "goal.contrast=a", *overrides)
    return [pipeline.step(volume) and pipeline.advice for volume in volumes]


@pytest.mark.parametrize(("t", "df", "information"), [(0.3, 30, 4), (3, 40, 0.5), (5.5, 200, 2)])
def test_an_e_value_is_the_likelihood_ratio_of_t_averaged_over_the_prior(t, df, information):
    def marginal(sd):
        def density(shift):
            return np.nan_to_num(stats.nct.pdf(t, df, shift)) * stats.norm.pdf(shift, 0, sd)

        return integrate.quad(density, t - 9, t + 9, points=[0, t])[0]

    expected = np.mean([marginal(k * information**0.5) for k in (1 / 4, 1, 4)]) / stats.t.pdf(t, df)
    ours = Evidence(np.array([[t]]), np.array([[information]]), df, "t").log10_e()
    assert 10 ** ours[0] == pytest.approx(expected, rel=1e-4)


def test_the_map_has_the_e_value_of_the_batch_fit():
    study = ("model.noise=ols", "contrasts.d=a - b", "inference.method=sequential")
    history = History(plain_pipeline(BLOCKS, *study, "inference.sequential_noise=modelled")).step(
        *spotted(10, 70)
    )
    maps, weights = history.pipeline.maps()["d"], history.weights({"a": 1, "b": -1})[0]
    variance = weights @ np.linalg.pinv(history.design.T @ history.design) @ weights
    t = maps["t"].reshape(1, -1)
    expected = Evidence(t, np.full(t.shape, 2**2 * 2 / variance), maps.df, "t").log10_e()
    np.testing.assert_allclose(maps["log10_e"].ravel(), expected, atol=1e-6)


@given(seed=st.integers(0, 999), n_active=st.integers(0, 200))
def test_e_bh_is_benjamini_hochberg_on_the_reciprocals(seed, n_active):
    evidence = np.random.default_rng(seed).normal(size=500) + 3.0 * (np.arange(500) < n_active)
    adjusted = stats.false_discovery_control(np.minimum(10**-evidence, 1))
    np.testing.assert_array_equal(discoveries(evidence, 0.05, is_fdr=True), adjusted <= 0.05)


@pytest.mark.slow
def test_every_method_keeps_its_level_and_only_sequential_keeps_it_under_watching():
    """On noise that is what the model takes it for, which checks each method's arithmetic."""
    study = ("contrasts.a=a", "inference.method=sequential", "model.noise=ar1")
    runs = [null_run(seed, (12, 12, 10), 66, 2.5, *study, every=3) for seed in range(40)]
    most = stats.binom.isf(0.005, len(runs), 0.05)
    last, ever = ({key[1]: sum(run[k][key] for run in runs) for key in runs[0][k]} for k in (0, 1))
    assert last.pop("uncorrected") / len(runs) == pytest.approx(0.05, abs=0.012)
    assert {name: count for name, count in last.items() if count > most} == {}
    assert (
        max(count for name, count in ever.items() if "sequential" in name)
        <= most
        < ever["bonferroni"]
    )


@pytest.mark.parametrize("goal", ["goal.voxels=10", f"goal.region={SPOT}"])
def test_the_goal_is_announced_once_met_and_was_foreseen(goal):
    size = 16 if "voxels" in goal else 5
    advice = advice_on(spotted(size), goal)
    met_at = advice[-1].index
    assert advice[-1].is_met
    assert [each.is_met for each in advice] == [index >= met_at for index in range(len(advice))]
    assert advice[5].volumes_needed is None
    forecasts = [
        each.index + each.volumes_needed
        for each in advice[met_at // 2 : met_at]
        if each.volumes_needed
    ]
    assert np.median(forecasts) == pytest.approx(met_at, rel=0.35)


def test_the_goal_is_met_when_the_sequential_map_first_has_that_many_voxels():
    pipeline = plain_pipeline(
        BLOCKS, "goal.contrast=a", "goal.voxels=10", "inference.method=sequential"
    )
    for volume in spotted(25, 120):
        pipeline.step(volume)
        maps = pipeline.maps().get("a")
        assert pipeline.advice.is_met == bool(
            maps and np.count_nonzero(maps["thresholded"] > 0) >= 10
        )
        if pipeline.advice.is_met:
            return
    pytest.fail("the goal was never met")


@pytest.mark.parametrize(
    ("size", "direction", "is_met"),
    [(0, "either", False), (-20, "positive", False), (-20, "negative", True)],
)
def test_noise_or_an_effect_the_wrong_way_does_not_meet_the_goal(size, direction, is_met):
    last = advice_on(spotted(size, 130), f"goal.region={SPOT}", f"goal.direction={direction}")[-1]
    assert last.is_met == is_met
    assert is_met or "not in sight" in last.message


@pytest.mark.slow
def test_stuck_inference_holds_up_no_feedback_and_changes_no_advice(tmp_path, monkeypatch):
    is_stuck, may_go_on, finish = threading.Event(), threading.Event(), maps.finished_maps

    def stuck(pipeline):
        # Maps are begun before the pipeline has moved on to the next index.
        given = [*pipeline.mapper._waiting, pipeline.mapper._last]
        if any(each and each.index >= 50 for each in given):
            with pipeline.mapper._lock:
                is_stuck.set()
                may_go_on.wait(120)
        return finish(pipeline)

    def is_looked_at(status, index):
        advice = status["advice"] or {"is_met": False, "index": -1}
        return status["n_volumes"] > index and (advice["is_met"] or advice["index"] == index)

    monkeypatch.setattr(maps, "finished_maps", stuck)
    phantom = small_phantom(64, activation_percent=2)
    phantom.write_events(events := tmp_path / "events.tsv")
    study = ("input.volumes=64", "goal.contrast=visual", "goal.voxels=4", *signal(roi=OCCIPUT))
    files, scan = exported(volumes=list(phantom.volumes())), tmp_path / "in"
    with (
        LiveEngine(scan, tmp_path / "out", *study, events=events) as live,
        live.subscribed(more=["advice"]) as client,
    ):
        try:
            for index in range(51):
                write(scan, files[index])
                wait_until(lambda at=index: is_stuck.is_set() or is_looked_at(client.status(), at))
            assert is_stuck.wait(60)
            write(scan, *files[51:63])
            live.wait_for_rows(63)
            assert client.feedback(62)["s"] is not None
        finally:
            may_go_on.set()
        write(scan, files[63])
        told = [message.fields for message in client.messages(60) if message.topic == "advice"]
        run = live.finished_run()
    (again,) = rt.replay(run.folder, tmp_path)
    assert (run.info["advice"], run.info["maps"]) == (again.info["advice"], again.info["maps"])
    assert told[-1]["message"] == run.info["advice"]["message"]


def test_failing_inference_stops_no_feedback(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "finished_maps", lambda _: 1 / 0)
    files, study = exported(), ("input.volumes=8", *signal(roi=OCCIPUT))
    with (
        pytest.raises(rt.RtfmriError, match="maps of run-01 failed"),
        LiveEngine(tmp_path, tmp_path / "out", *study) as live,
    ):
        write(tmp_path, *files[:4])
        live.wait_for_alarm("analysis_failed")
        write(tmp_path, *files[4:])
        assert live.finished_run().feedback[7]["s"] is not None


@pytest.mark.parametrize(
    ("name", "contrast", "places_mm"),
    [
        ("opennft-nf", "regulation", [(-20.3, -62, -1.5)]),
        ("forrest-visual", "scene + house - face - body", [(-20.4, -16.4, -8.6), (28, -1, -12)]),
    ],
)
@pytest.mark.slow
def test_every_method_shows_the_known_activation_of_a_real_run(real, name, contrast, places_mm):
    study = (f"contrasts.c={contrast}", "inference.method=sequential", "goal.contrast=c")
    discard = f"input.discard={5 * (name == 'opennft-nf')}"
    pipeline = rt.Pipeline(settings_with(*study, discard, events=real(name) / "events.tsv"))
    for volume in read_stored(real(name) / "in")[0]:
        pipeline.step(volume)
    maps = pipeline.maps()["c"]
    for settings in METHODS.values():
        at = np.flatnonzero(decided(maps, **settings).survives & (maps.vector("z") > 0))
        offsets_mm = maps.decision.scope.positions_mm(at)[:, None] - places_mm
        assert np.linalg.norm(offsets_mm, axis=2).min(axis=0).max() < 5
    assert pipeline.advice.is_met


def test_e_values_are_refused_where_they_would_not_hold():
    for setting in ("model.method=cca", "model.forgetting=0.9", "model.noise=smooth"):
        with pytest.raises(rt.SettingsError, match="do not hold"):
            settings_with("inference.method=sequential", setting)


@pytest.mark.parametrize("n_behind", [7, 129])
def test_a_goal_is_met_at_the_same_volume_however_far_maps_lag(n_behind):
    volumes, goal = spotted(25, 130), f"goal.region={SPOT}"
    lagging = plain_pipeline(BLOCKS, "goal.contrast=a", goal)
    for volume in volumes:
        lagging.step(volume)
        lagging.mapper.is_deferred = True
        if volume.index % n_behind == 0:
            lagging.maps()
    lagging.maps()
    prompt = advice_on(volumes, goal)[-1]
    assert prompt.is_met
    assert prompt.index < 100
    assert lagging.advice == prompt
