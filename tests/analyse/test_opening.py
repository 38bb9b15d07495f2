"""The start of a run: volumes that are too bright, and damaged ones."""

from dataclasses import replace

import numpy as np
import pytest

import rt
from rt.analyse.pipeline.settled import settled
from rt.deliver.report.verdict import judge
from tests.support.feedback import OCCIPUT, TASK, alarms_of, course, signal
from tests.support.images import read_stored, save_run, settings_with, small_volumes
from tests.support.live import LiveEngine, exported, write
from tests.support.runs import as_if_killed, assert_same_results, replayed_on_a_thread

STUDY = (TASK, *signal(roi=OCCIPUT))
DECAYS = [[1.3], [1.06], [1.25, 1.08, 1.025], [1.4, 1.18, 1.08, 1.035], [1.2] * 4]


def brightened(volumes, gains):
    bright = [replace(v, voxels=v.voxels * gain) for v, gain in zip(volumes, gains, strict=False)]
    return bright + volumes[len(gains) :]


def spike(voxels):
    x, y = np.indices(voxels.shape[:2])
    voxels[:, :, 9] = np.abs(voxels[:, :, 9] + voxels.max() * np.exp(1j * (0.5 * x + 0.3 * y)))


def half_empty(voxels):
    voxels[:, :, voxels.shape[2] // 2 :] = 0


def nod(voxels):
    voxels[:, :, 1::2] = np.roll(voxels[:, :, 1::2], 2, axis=1)


def noise(voxels):
    voxels[:] = np.random.default_rng(0).uniform(0, voxels.max(), voxels.shape)


def damaged(volumes, index, damage):
    damage(voxels := volumes[index].voxels.copy())
    return [replace(v, voxels=voxels) if v.index == index else v for v in volumes]


def analysed(volumes, *overrides, events=None):
    pipeline = rt.Pipeline(settings_with(*overrides, events=events))
    results = list(settled(pipeline, map(pipeline.step, volumes)))
    return results, {name: maps["z"] for name, maps in pipeline.maps().items()}


def assert_as_if_discarded(volumes, n_bright, *overrides, events=None):
    found, maps = analysed(volumes, *overrides, events=events)
    told = (f"input.discard={n_bright}", "input.find_start=false")
    expected, expected_maps = analysed(volumes, *overrides, *told, events=events)
    assert [each.status for each in found] == [each.status for each in expected]
    np.testing.assert_allclose(course(found)[n_bright + 2 :], course(expected)[n_bright + 2 :])
    assert maps
    for name, z in maps.items():
        np.testing.assert_allclose(z, expected_maps[name], atol=1e-4)


@pytest.mark.parametrize("gains", DECAYS, ids=str)
def test_bright_volumes_are_left_out_as_if_they_had_been_discarded(gains):
    assert_as_if_discarded(brightened(small_volumes(30), gains), len(gains), *STUDY)


@pytest.mark.slow
@pytest.mark.parametrize("gains", DECAYS, ids=str)
def test_so_they_are_in_real_runs(real, gains):
    feedback, objects = real("opennft-nf"), real("objects-3runs")
    for source, events, roi in (
        (feedback / "in", feedback / "events.tsv", feedback / "reference" / "lROI_1.nii.gz"),
        (
            objects / "run-3_bold.nii",
            objects / "run-3_events.tsv",
            "{centre_mm=[0,-40,0],radius_mm=20}",
        ),
    ):
        volumes = brightened(read_stored(source)[0][:60], gains)
        assert_as_if_discarded(volumes, len(gains), *signal(roi=roi), events=events)


@pytest.mark.slow
def test_a_real_run_without_dummy_scans(real):
    volumes = read_stored(real("ge-unsteady") / "in")[0]
    centre_mm = (volumes[0].affine @ [32, 32, 9, 1])[:3].tolist()
    roi = f"{{centre_mm={centre_mm}, radius_mm=10}}"
    assert_as_if_discarded(volumes, 3, TASK, *signal(roi=roi))


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "opennft-nf/in",
        "forrest-visual/in",
        "philips-rest/bold.nii.gz",
        "objects-3runs/run-3_bold.nii",
    ],
)
def test_a_steady_run_loses_at_most_one_volume(real, source):
    name, _, part = source.partition("/")
    results = analysed(read_stored(real(name) / part)[0][:12])[0]
    assert sum(each.status != "ok" for each in results) <= 1


@pytest.mark.parametrize("index", [0, 1, 2])
@pytest.mark.parametrize("damage", [spike, half_empty, nod, noise])
def test_a_damaged_early_volume_costs_only_itself(damage, index):
    volumes = small_volumes(30)
    results, maps = analysed(damaged(volumes, index, damage), *STUDY)
    expected, expected_maps = analysed(damaged(volumes, index, lambda v: v.fill(0)), *STUDY)
    assert [each.index for each in results if each.status != "ok"] == [index]
    np.testing.assert_allclose(course(results)[5:], course(expected)[5:])
    np.testing.assert_allclose(maps["up"], expected_maps["up"], atol=1e-4)


def test_input_discard_is_a_least_number_and_values_stay_as_they_were_sent():
    pipeline = rt.Pipeline(settings_with(*signal(kind="mean", roi=OCCIPUT), "input.discard=1"))
    sent = [pipeline.step(v) for v in brightened(small_volumes(), [1.5, 1.2])]
    revised = next(each.revised for each in sent if each.revised)
    assert [each.status for each in revised] == ["discarded", "discarded"]
    assert [each.feedback for each in revised] == [each.feedback for each in sent[:2]]
    assert [(a.code, a.level) for a in alarms_of(sent)] == [("not_steady", "info")]


@pytest.mark.parametrize(("index", "tr_s", "codes"), [(3, 3, []), (9, 2, ["tr_differs"])])
def test_a_corrected_tr_is_taken_while_the_start_is_open_and_reported_after(index, tr_s, codes):
    pipeline = rt.Pipeline()
    results = [pipeline.step(replace(v, tr_s=2 + (v.index >= index))) for v in small_volumes()]
    assert (pipeline.timing.tr_s, [alarm.code for alarm in alarms_of(results)]) == (tr_s, codes)


def test_the_record_is_as_if_the_start_had_been_known_and_replays(tmp_path):
    source = save_run(
        tmp_path / "b.nii", damaged(brightened(small_volumes(30), [1.3]), 1, half_empty)
    )
    (run,) = rt.replay(
        source, tmp_path / "out", settings_with(*STUDY, "output.save_preprocessed=true")
    )
    assert [row["status"] for row in run.volumes[:3]] == ["discarded", "censored", "ok"]
    np.testing.assert_array_equal(run.image("reference"), small_volumes(30)[2].voxels)
    assert not any("lies in" in reason for reason in judge(run).reasons)
    assert_same_results(run, rt.replay(run.folder, tmp_path / "again")[0])


@pytest.mark.slow
@pytest.mark.parametrize("n_before", [2, 4])
def test_a_crash_while_the_start_is_open_changes_nothing(tmp_path, n_before):
    files = exported(volumes=brightened(small_volumes(24), [1.3, 1.1]))
    study = (*STUDY, "input.volumes=24", "output.save_preprocessed=true")
    (folder := tmp_path / "in").mkdir()
    with LiveEngine(folder, tmp_path / "out", *study) as live:
        write(folder, *files[: n_before + 1])
        live.wait_for_rows(n_before + 1)
    as_if_killed(live.ended[0], n_before)
    with LiveEngine(folder, tmp_path / "out", *study) as live:
        write(folder, *files[n_before + 1 :])
        run = live.finished_run()
    assert_same_results(
        run, replayed_on_a_thread(folder, tmp_path / "whole", settings_with(*study))[0]
    )


@pytest.mark.parametrize("kind", ["mean", "percent_change", "z"])
def test_a_nan_never_becomes_a_feedback_value(kind):
    centre = np.linalg.solve(small_volumes(30)[0].affine, [12, -88, 2, 1]).round().astype(int)
    volumes = damaged(small_volumes(30), 20, lambda v: v[centre[0]].fill(np.nan))
    values = [
        each.feedback["s"] for each in analysed(volumes, TASK, *signal(roi=OCCIPUT, kind=kind))[0]
    ]
    assert values[20] is None
    assert np.isfinite(values[21:]).all()
