"""What goes wrong with export folders at real sites, against a live engine."""

import io
import os
import random
import shutil
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

from rt.acquire.sources import watcher
from sim_scanner import Scanner
from sim_scanner.writers import File
from tests.support.dicom import edited
from tests.support.images import small_phantom, small_volumes
from tests.support.live import LiveEngine, exported, write
from tests.support.runs import assert_holds

EIGHT = "input.volumes=8"
BLOCKS = 'model.blocks={order=["rest", "on"], duration_s=4}'
FORMATS = ["mosaic", "enhanced", "ge", "philips", "parrec", "nifti", "analyze"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def engine(tmp_path):
    return lambda *overrides, watch="in": LiveEngine(tmp_path / watch, tmp_path / "out", *overrides)


@pytest.mark.parametrize("format_name", FORMATS)
def test_a_clean_export_needs_no_setting_and_raises_no_alarm(folder, engine, format_name):
    with engine(EIGHT) as live:
        write(folder, *exported(format_name))
        assert_holds(live.finished_run())
    assert live.alarms == []


def test_a_share_that_raises_no_events_is_polled_by_default(folder, engine, monkeypatch):
    monkeypatch.setattr(watcher.FolderWatcher, "on_event", lambda *_: None)
    with engine(EIGHT) as live:
        write(folder, *exported())
        assert_holds(live.finished_run())


@pytest.mark.parametrize("watch", ["auto", "poll"])
@pytest.mark.parametrize("format_name", ["mosaic", "ge", "nifti", "parrec"])
@pytest.mark.parametrize("fault", ["slow", "presize"])
@pytest.mark.slow
def test_a_file_written_in_pieces_is_taken_once_and_whole(
    folder, engine, fault, format_name, watch
):
    with engine(EIGHT, f"input.watch={watch}") as live:
        phantom = small_phantom()
        Scanner(phantom, folder, speed=12, format=format_name, faults=[fault, "abort@9"]).play()
        assert_holds(live.finished_run())
    assert set(live.codes) <= {"length_differs", "extra_volumes", "file_incomplete"}


def test_a_file_created_empty_is_waited_for(folder, engine):
    volumes = exported()
    with engine(EIGHT) as live:
        (folder / volumes[0][0].name).touch()
        time.sleep(0.3)
        write(folder, *volumes)
        assert_holds(live.finished_run())
    assert live.alarms == []


def test_a_file_cut_off_in_its_header_is_reported_and_the_run_goes_on(folder, engine):
    volumes = exported()
    volumes[3] = [File(volumes[3][0].name, volumes[3][0].content[:300])]
    with engine(EIGHT, "input.late_wait_s=0.3") as live:
        write(folder, *volumes)
        assert_holds(run := live.finished_run(), lost={3})
    assert {alarm.code for alarm in run.alarms} == {"file_incomplete", "volume_missing"}
    assert "001_000007_000004.dcm is cut off inside its header" in run.alarms[0].message


def test_lost_volume_keeps_later_onsets_aligned(folder, engine):
    with engine(EIGHT, BLOCKS, "input.late_wait_s=0.3") as live:
        write(folder, *exported())
        whole = live.finished_run(1)
        write(folder, *(v for i, v in enumerate(exported(series_number=8)) if i not in (0, 4)))
        holed = live.finished_run(2)
    assert_holds(holed, lost={0, 4})
    np.testing.assert_array_equal(holed.design["on"], whole.design["on"])
    assert [alarm.index for alarm in holed.alarms if alarm.code == "volume_missing"] == [0, 4]


@pytest.mark.parametrize("format_name", ["mosaic", "philips", "nifti"])
@pytest.mark.parametrize("fault", ["duplicate@3", "reorder@3", "reorder@0", "junk@0", "shuffle"])
@pytest.mark.slow
def test_repeats_swaps_junk_and_shuffled_slices_change_nothing(folder, engine, fault, format_name):
    first = ["input.first_number=0"] * (format_name == "nifti")
    with engine("input.volumes=12", *first) as live:
        Scanner(small_phantom(), folder, speed=30, format=format_name, faults=[fault]).play()
        assert_holds(live.finished_run(), 12)
    assert {alarm.level for alarm in live.alarms} <= {"info"}


def test_a_volume_that_comes_too_late_is_kept_aside(folder, engine):
    volumes = exported()
    with engine(EIGHT, "input.late_wait_s=0.2") as live:
        write(folder, *volumes[:2], *volumes[3:6])
        live.wait_for_rows(6)
        write(folder, volumes[2], *volumes[6:])
        assert_holds(run := live.finished_run(), lost={2})
    assert "volume_late" in live.codes
    (stray,) = (run.folder / "strays").iterdir()
    np.testing.assert_array_equal(nib.load(stray).get_fdata(), small_volumes()[2].voxels)


def test_a_burst_of_ten_is_analysed_in_order(folder, engine):
    with engine("input.volumes=12") as live:
        Scanner(small_phantom(), folder, speed=40, faults=["burst@1"]).play()
        assert_holds(live.finished_run(), 12)
    assert [row["index"] for row in live.rows] == list(range(12))


def test_slice_files_of_a_whole_run_in_random_order_are_sorted_by_header(folder, engine):
    files = [file for volume in exported("ge") for file in volume]
    with engine(EIGHT) as live:
        write(folder, random.Random(0).sample(files, len(files)))
        assert_holds(live.finished_run())


def test_a_run_aborted_in_mid_volume_keeps_the_whole_ones_and_reports_the_half(folder, engine):
    with engine("input.idle_timeout_s=1") as live:
        Scanner(small_phantom(), folder, speed=100, format="ge", faults=["abort@5"]).play()
        assert_holds(run := live.finished_run(), 5)
    assert "Volume 5 has only 10 of its 20 slices." in [alarm.message for alarm in run.alarms]


def test_what_is_not_bold_is_passed_over_and_the_next_run_starts_at_zero(folder, engine, real):
    def other(number, format_name="mosaic", **changes):
        return [edited(file, **changes) for file in exported(format_name, 1, number)[0]]

    physio = other(5, SOPClassUID="1.3.12.2.1107.5.9.1", PixelData=None)
    with engine(EIGHT) as live:
        write(folder, [File(".DS_Store", b"Bud1" * 200), File("Thumbs.db", b"\xd0\xcf" * 400)])
        write(folder, [File(f"{exported()[0][0].name}.tmp", exported()[0][0].content)])
        write(folder, other(1, "ge", ScanningSequence="GR", NumberOfTemporalPositions=None)[:3])
        write(folder, other(3, SeriesDescription="bold_SBRef"), physio)
        shutil.copytree(real("vendor") / "philips-enh-fieldmap" / "in", folder / "map")
        time.sleep(1.2)
        write(folder, *exported())
        assert_holds(run := live.finished_run())
    assert len(live.ended) == 1
    said = " ".join(alarm.message for alarm in run.alarms)
    for word in (".DS_Store", "Thumbs.db", "temporary", "localizer", "single-band", "not an MR"):
        assert word in said


def with_moco_copy():
    corrected = ["ORIGINAL", "PRIMARY", "M", "ND", "MOCO", "MOSAIC"]
    copies = [[edited(files[0], ImageType=corrected)] for files in exported(series_number=8)]
    return [volume for pair in zip(copies, exported(), strict=True) for volume in pair]


@pytest.mark.parametrize(("moco", "number"), [("false", 7), ("true", 8)])
def test_one_of_raw_and_scanner_corrected_is_used(folder, engine, moco, number):
    with engine(EIGHT, f"input.moco={moco}") as live:
        write(folder, *with_moco_copy())
        assert_holds(run := live.finished_run())
    assert run.series.number == number
    assert len(live.ended) == 1
    assert live.codes == ["series_passed_over"]


def test_asking_for_an_absent_corrected_series_raises_an_alarm(folder, engine):
    with engine("input.moco=true") as live:
        write(folder, *exported())
        assert "input.moco" in live.wait_for_alarm("series_absent").message


def test_phase_is_dropped_and_echoes_are_told_apart_by_ice_dims(folder, engine):
    def variant(file, suffix, content, **changes):
        pixels = (pydicom.dcmread(io.BytesIO(content)).pixel_array // 2 + 1).tobytes()
        return edited(File(file.name + suffix, content), PixelData=pixels, **changes)

    with engine(EIGHT) as live:
        for (file,) in exported():
            phase = variant(
                file, "p", file.content, ImageType=["ORIGINAL", "PRIMARY", "P", "MOSAIC"]
            )
            echo = variant(file, "e", file.content.replace(b"X_1_1_1_", b"X_2_1_1_"))
            write(folder, [phase, echo, file])
        assert_holds(live.finished_run())


def test_xa_interoperability_export_is_one_run(folder, engine, real):
    with engine("input.volumes=3") as live:
        Scanner(real("vendor") / "siemens-xa30-classic" / "in", folder, speed=10).play()
        run = live.finished_run()
    assert (run.series.number, len(run.volumes), run.shape, len(live.ended)) == (
        7,
        3,
        (64, 64, 33),
        1,
    )


def test_slices_with_no_count_in_their_headers_are_counted(folder, engine, real):
    with engine("input.volumes=2", "input.series=14000") as live:
        Scanner(real("vendor") / "canon-classic-dwi" / "in", folder, speed=100).play()
        assert live.finished_run().shape == (80, 80, 40)


def test_philips_dump_with_a_tr_of_1_ms_asks_for_input_tr(folder, engine, real):
    dump = real("vendor") / "philips-parrec-rt-dump" / "in"
    with engine() as live:
        Scanner(dump, folder / "0001", speed=20, tr_s=1).play()
        assert "input.tr" in live.wait_for_alarm("run_refused").message
    with engine("input.tr=1", "input.volumes=4") as live:
        for path in sorted(dump.iterdir()):
            write(folder / "0002", [File(path.name, path.read_bytes())])
            time.sleep(0.1)
        saved = nib.load(live.finished_run().folder / "bold.nii.gz").get_fdata()
    np.testing.assert_allclose(
        saved, nib.load(dump.parent / "expected_mag.nii.gz").get_fdata(), rtol=1e-6
    )


@pytest.mark.parametrize("watch", ["auto", "poll"])
def test_the_folder_may_appear_late_gain_subfolders_vanish_and_return(tmp_path, engine, watch):
    if watch == "auto" and sys.platform == "win32":
        pytest.skip("a folder that gives events stays until the engine lets go of it")
    name = "séance du 12 mars"
    folder, second = tmp_path / name, exported(series_number=8)
    with engine(EIGHT, f"input.watch={watch}", watch=name) as live:
        live.wait_for_alarm("folder_unavailable")
        write(folder / "run 1", *exported())
        assert_holds(live.finished_run(1))
        write(folder / "run 2", *second[:3])
        live.wait_for_rows(11)
        live.alarms.clear()
        shutil.rmtree(folder)
        live.wait_for_alarm("folder_unavailable")
        write(folder / "run 2", *second[3:])
        assert_holds(live.finished_run(2))


def test_an_unreadable_file_is_reported_and_retried(folder, engine, monkeypatch):
    volumes, real_open = exported(), Path.open
    locked = {volumes[2][0].name}

    # The tests may run as root, whom permissions do not stop.
    def guarded_open(path, mode="r", *arguments, **options):
        if path.name in locked and "r" in mode:
            raise PermissionError(13, os.strerror(13))
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", guarded_open)
    with engine(EIGHT, "input.late_wait_s=30") as live:
        write(folder, *volumes)
        assert "Permission denied" in live.wait_for_alarm("file_unreadable").message
        locked.clear()
        assert_holds(live.finished_run())


def test_the_first_volume_is_waited_for_and_a_stopped_scan_ends_cleanly(folder, engine):
    with engine("input.idle_timeout_s=1", "input.tr=0.1", "input.late_wait_s=0.2") as live:
        time.sleep(1.5)
        write(folder, *exported()[:5])
        assert_holds(run := live.finished_run(), 5)
    assert run.status == "complete"
    assert "Last file: 001_000007_000005.dcm" in live.wait_for_alarm("stall").message


@pytest.mark.parametrize("format_name", ["mosaic", "ge", "nifti", "parrec"])
@pytest.mark.parametrize("n_before", [0.5, 1, 4.5])
def test_old_series_are_left_alone_and_a_growing_one_is_taken_from_its_start(
    folder, engine, format_name, n_before
):
    write(folder, *exported(format_name, series_number=3))
    files = [file for volume in exported(format_name) for file in volume]
    split = int(n_before * len(files) / 8)
    write(folder, files[:split])
    with engine(EIGHT) as live:
        time.sleep(0.2)
        assert live.rows == []
        write(folder, files[split:])
        assert_holds(live.finished_run())
    assert len(live.ended) == 1


def test_a_new_series_ends_the_run(folder, engine):
    with engine("input.late_wait_s=0.5", "input.idle_timeout_s=600") as live:
        write(folder, *exported()[:5])
        live.wait_for_rows(5)
        write(folder, *exported(series_number=8), exported(series_number=9)[0])
        assert_holds(live.finished_run(1), 5)
        assert_holds(live.finished_run(2))


def test_files_that_reuse_their_names_begin_a_new_run(folder, engine):
    other = exported("nifti", volumes=small_volumes(6, seed=5))
    with engine(EIGHT, "input.idle_timeout_s=600") as live:
        write(folder, *other)
        live.wait_for_rows(6)
        write(folder, *exported("nifti"))
        assert len(live.finished_run(1).volumes) == 6
        assert_holds(live.finished_run(2))


def test_wrong_slice_times_in_the_first_volume_give_way_to_the_second(folder, engine, real):
    with engine("input.volumes=2") as live:
        Scanner(real("vendor") / "siemens-b17-mb-jpegll" / "in", folder, speed=20).play()
        run = live.finished_run()
    assert max(run.info["slice_times"]) == pytest.approx(2.37, abs=0.003)
    assert live.codes.count("slice_times") == 1


@pytest.mark.slow
def test_results_inside_the_watched_folder_are_not_taken_for_scans(tmp_path):
    with LiveEngine(tmp_path, tmp_path / "out", EIGHT, "output.save_preprocessed=true") as live:
        write(tmp_path, *exported())
        live.finished_run()
        time.sleep(2.5)
    assert (len(live.ended), live.alarms) == (1, [])
