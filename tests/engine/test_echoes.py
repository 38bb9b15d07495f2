"""Multi-echo runs through the engine: live equals replay equals resume."""

import os
import shutil
import time

import numpy as np
import pytest

import rt
from rt.deliver.report.methods import methods_paragraph
from sim_scanner import Scanner
from tests.support.echoes import TIMES_S, at_echo, echo_files, numbers, save_echo_runs
from tests.support.images import settings_with
from tests.support.live import LiveEngine, write
from tests.support.runs import as_if_killed, assert_same_results, replayed_on_a_thread

ALL, N_VOLUMES = [1, 2, 3], 24
BIDS = "sub-1_task-a_echo-{}_bold.nii"
STUDY = (
    f"input.volumes={N_VOLUMES}",
    'model.blocks={order=["rest", "on"], duration_s=12}',
    "output.save_preprocessed=true",
    "output.report=false",
    "feedback.t2.kind=t2star",
    "feedback.t2.roi={centre_mm=[0, -60, 0], radius_mm=15}",
    "feedback.s.kind=percent_change",
    "feedback.s.roi={centre_mm=[0, -60, 0], radius_mm=15}",
)


def test_a_bids_data_set_is_one_run_that_replays_with_any_echo(tmp_path):
    save_echo_runs(tmp_path / "in" / "sub-1" / "func", BIDS)
    (tmp_path / "in" / "dataset_description.json").write_text("{}", "utf-8")
    (run,) = rt.replay(tmp_path / "in", tmp_path / "out", settings_with("output.report=false"))
    assert tuple(run.echo_times_s.values()) == TIMES_S
    assert "Echoes at 14, 38 and 62 ms were combined" in methods_paragraph(run)
    np.testing.assert_array_equal(next(run.images()), run.image("reference"))
    settings = settings_with("input.echo=2", "output.report=false")
    (second,) = rt.replay(run.folder, tmp_path / "out", settings)
    np.testing.assert_array_equal(list(second.images()), [v.voxels for v in at_echo(2)])
    with pytest.raises(rt.SettingsError, match="no echo 4"):
        rt.replay(run.folder, tmp_path / "out", settings_with("input.echo=4"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format_name", "is_counted", "n_rows"),
    [("mosaic", True, 2), ("mosaic", False, 1), ("nifti", False, 2), ("nifti", False, 15)],
)
def test_live_equals_replay_and_resume(tmp_path, format_name, is_counted, n_rows):
    folder, files = tmp_path / "in", echo_files(format_name, N_VOLUMES, is_counted)
    with LiveEngine(folder, tmp_path / "whole", *STUDY) as live:
        for index, echoes in enumerate(files):
            write(folder, *echoes[: 2 if index == 9 else 3])
            live.wait_for_rows(index + 1)
        unbroken = live.finished_run()
    assert numbers(unbroken.received())[1:] == [ALL] * 8 + [[1, 2]] + [ALL] * 14
    codes = [code for code in live.codes if "echo" in code or "volume" in code]
    assert codes == ["echo_missing"] * 2  # one for the file, and one for the T2* feedback
    assert [row["t2"] is None for row in unbroken.feedback[8:11]] == [False, True, False]
    assert_same_results(replayed_on_a_thread(unbroken.folder, tmp_path / "again")[0], unbroken)

    as_if_killed(shutil.copytree(unbroken.folder, tmp_path / "out" / "run-01"), n_rows)
    with LiveEngine(folder, tmp_path / "out", f"input.volumes={N_VOLUMES}", once=True) as live:
        resumed = live.finished_run()
    assert_same_results(resumed, unbroken)
    for name in ("echoes.json", "echo-1.nii.gz", "echo-3.nii.gz"):
        ours, theirs = (run.folder / "echoes" / name for run in (resumed, unbroken))
        assert ours.read_bytes() == theirs.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("format_name", ["mosaic", "philips", "nifti"])
def test_a_run_that_is_met_between_two_echoes_is_taken_whole(tmp_path, format_name):
    folder, files = tmp_path / "in", echo_files(format_name)
    write(folder, *(echo for echoes in files[:3] for echo in echoes), files[3][0])
    with LiveEngine(folder, tmp_path / "out", "input.volumes=8") as live:
        write(folder, *files[3][1:], *(echo for echoes in files[4:] for echo in echoes))
        assert numbers(live.finished_run().received()) == [ALL] * 8


@pytest.mark.slow
def test_4d_files_that_land_in_the_watched_folder_are_one_run(tmp_path):
    save_echo_runs(tmp_path / "made", BIDS)
    with LiveEngine(tmp_path / "in", tmp_path / "out", "input.idle_timeout_s=600") as live:
        shutil.copytree(tmp_path / "made", tmp_path / "staged").rename(tmp_path / "in")
        run = live.finished_run()
    assert (numbers(run.received()), len(live.ended)) == ([ALL] * 8, 1)


@pytest.mark.slow
def test_a_real_export_is_combined_live_as_it_is_stored(tmp_path, real):
    source, settings = real("vendor") / "siemens-e11-multiecho" / "in", "input.volumes=3"
    with LiveEngine(tmp_path / "in", tmp_path / "out", settings) as live:
        Scanner(source, tmp_path / "in", speed=10).play()
        run = live.finished_run()
    (stored,) = replayed_on_a_thread(source, tmp_path / "stored", settings_with(settings))
    assert numbers(run.received()) == [[1, 2]] * 3
    np.testing.assert_array_equal(list(run.images()), list(stored.images()))


@pytest.mark.slow
def test_an_echo_left_by_a_run_with_the_same_names_is_not_used(tmp_path):
    folder, files = tmp_path / "in", echo_files("nifti", 3)
    write(folder, *files[0])
    for path in folder.iterdir():
        os.utime(path, (time.time() - 600,) * 2)
    with LiveEngine(folder, tmp_path / "out", "input.volumes=3") as live:
        write(folder, *(echo for echoes in files for echo in echoes[:2]))
        assert numbers(live.finished_run().received()) == [[1, 2]] * 3
