import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rt
from rt.core.physio import RATE_HZ, Playhead, Stretch, Trace
from rt.offline.regression.compare import compare
from sim_scanner import Physics
from sim_scanner.physics import rhythm_phase
from tests.support.cleaning import (
    agreement_with_neurokit,
    analysed,
    beats_as_they_come_s,
    codes_of,
    save_sensors,
    share_removed,
    traces_of,
)
from tests.support.images import save_run, settings_with, small_phantom, small_volumes

N = 40
PHANTOM = small_phantom(N)


def with_sensors(folder, *overrides, **changes):
    path = save_sensors(folder / "physio.tsv", PHANTOM, **changes)
    return analysed(small_volumes(N), f"physio.file={path}", *overrides)


@given(
    st.sampled_from([25, 50, 100, 496, 1000]), st.lists(st.floats(0.05, 3), min_size=1, max_size=6)
)
def test_samples_are_the_same_however_they_are_cut_and_survive_the_record(rate_hz, steps_s):
    times_s = np.arange(-2 * rate_hz, 20 * rate_hz) / rate_hz
    traces, playhead = {"cardiac": Trace(times_s, np.sin(times_s))}, Playhead()
    parts = [
        part for until_s in np.cumsum(steps_s) for part in playhead.cut(traces, 0, until_s).values()
    ]
    values = np.concatenate([Stretch.parsed(part.first, part.text()).values for part in parts])
    np.testing.assert_array_equal(values, Playhead().cut(traces, 0, sum(steps_s))["cardiac"].values)
    np.testing.assert_allclose(
        values, np.sin(np.arange(parts[0].first, parts[-1].stop) / RATE_HZ), atol=3e-3
    )
    assert (parts[-1].stop - 1) / RATE_HZ <= sum(steps_s)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern", ["bids/*.gz", "bids-separate/*.gz", "cmrr-logs/*PULS.log", "*/*VB15A.puls"]
)
def test_beats_agree_with_neurokit(real, pattern):
    assert (
        min(agreement_with_neurokit(traces_of(min(real("physio").glob(pattern)))["cardiac"]))
        >= 0.95
    )


@pytest.mark.parametrize(("sign", "per_minute"), [(1, 48), (-1, 70), (1, 130)])
def test_an_ecgs_beats_are_its_r_waves_either_way_up(sign, per_minute):
    import neurokit2

    values = neurokit2.ecg_simulate(30, sampling_rate=500, heart_rate=per_minute, random_state=1)
    true_s = neurokit2.ecg_peaks(values, 500)[1]["ECG_R_Peaks"] / 500
    found_s = beats_as_they_come_s(Trace(np.arange(len(values)) / 500, sign * values))
    true_s, found_s = (each[(each > 1) & (each < 27)] for each in (true_s, found_s))
    np.testing.assert_allclose(found_s, true_s, atol=0.02)


@pytest.mark.slow
def test_each_group_of_slices_gets_the_phase_at_its_own_time(tmp_path):
    results = with_sensors(tmp_path)[1]
    for result in results[10:]:
        row = result.observation.row
        times_s = 2 * result.index + result.masked[0].group_times_s
        expected = np.sin(rhythm_phase(times_s, 1.1))  # the pulse peaks where this is 1
        np.testing.assert_allclose(
            row.values[:, row.names.index("cardiac_cos1")], expected, atol=0.15
        )
    assert results[-1].quality["heart_rate"] == pytest.approx(66, abs=3)
    assert results[-1].quality["breathing_rate"] == pytest.approx(16.8, abs=1)
    assert not codes_of(results)


@pytest.mark.slow
def test_no_regressor_depends_on_a_later_sample(tmp_path):
    def reverse_the_end(times_s, values):
        return np.where(times_s > 50, values[::-1], values)

    before = with_sensors(tmp_path)[1]
    after = with_sensors(tmp_path, cardiac=reverse_the_end, respiratory=reverse_the_end)[1]
    is_same = [
        np.array_equal(a.observation.row.values, b.observation.row.values)
        for a, b in zip(before, after, strict=True)
    ]
    assert is_same.index(False) == 25


@pytest.mark.parametrize("sensor", ["cardiac", "respiratory"])
@pytest.mark.parametrize(
    ("code", "instead"),
    [
        ("physio_lost", lambda n: np.full(n, np.nan)),
        ("physio_loose", lambda n: np.full(n, 4095)),
        ("physio_loose", lambda n: np.random.default_rng(0).normal(2000, 20, n)),
    ],
    ids=["gone", "stuck", "noise"],
)
def test_a_failing_sensor_is_told_once_and_left_out(tmp_path, sensor, code, instead):
    results = with_sensors(tmp_path, **{sensor: lambda t, v: np.where(t > 20, instead(len(v)), v)})[
        1
    ]
    assert codes_of(results) == [code]
    assert all(result.status == "ok" for result in results)
    other = {"cardiac": "respiratory", "respiratory": "cardiac"}[sensor]
    assert results[-1].design[f"{sensor}_cos1"] == 0 != results[-1].design[f"{other}_cos1"]


def test_a_sensor_that_comes_back_is_used_again(tmp_path):
    results = with_sensors(tmp_path, cardiac=lambda t, v: np.where((t > 10) & (t < 24), np.nan, v))[
        1
    ]
    assert codes_of(results) == ["physio_lost", "physio_back"]
    assert results[-1].design["cardiac_cos1"] != 0


def test_with_no_usable_recording_the_maps_are_those_without(tmp_path):
    blocks = 'model.blocks={order=["rest", "on"], duration_s=10}'
    plain = analysed(small_volumes(N), blocks)[0]
    pipeline, results = analysed(small_volumes(N), blocks, f"physio.file={tmp_path / 'none.tsv'}")
    assert codes_of(results)[0] == "physio_source"
    np.testing.assert_allclose(pipeline.maps()["on"]["z"], plain.maps()["on"]["z"], atol=0.01)


def test_a_run_replays_from_its_own_samples_even_if_its_start_was_put_right(tmp_path):
    path = save_sensors(tmp_path / "physio.tsv", PHANTOM)
    source = save_run(tmp_path / "b.nii", small_volumes(12, artefacts=("unsteady",)))
    (run,) = rt.replay(source, tmp_path / "out", settings_with(f"physio.file={path}"))
    path.unlink()
    (again,) = rt.replay(run.folder, tmp_path / "again")
    assert compare(run, again).is_same
    assert np.nanmax(np.abs(run.design["cardiac_sin1"])) > 0.5
    for name in ("design.tsv", "physio.tsv"):
        assert (run.folder / name).read_text("utf-8") == (again.folder / name).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["bids/*.gz", "bids-separate/*.gz", "*/*VB15A.puls"])
def test_four_fifths_of_a_real_pulse_and_breath_go(real, pattern):
    physics = Physics(cardiac_percent=1, breathing_percent=1, dummy_scans=20)
    assert share_removed(min(real("physio").glob(pattern)), physics) > 0.8
