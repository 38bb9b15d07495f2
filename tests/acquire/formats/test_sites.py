"""Real files that readers get wrong, and their relatives."""

import json

import nibabel as nib
import numpy as np
import pytest

import rt
from rt.acquire.formats.detect import read_parts
from rt.acquire.sources.intake import Intake
from rt.acquire.sources.items import Found, Origin
from rt.core.alarm import standing
from rt.deliver.report.verdict import judge
from rt.study.config import InputSettings
from tests.support.dicom import edited
from tests.support.images import (
    AFFINE,
    assert_same_in_world,
    read_stored,
    settings_with,
    small_volumes,
)
from tests.support.live import LiveEngine, exported, write
from tests.support.runs import assert_same_results, replayed_on_a_thread


def codes(alarms):
    return [alarm.code for alarm in alarms]


def timed(times_s, **values):
    """Mosaics with these clocks, which pass midnight."""
    stamps = (
        f"{t // 3600:02.0f}{t // 60 % 60:02.0f}{t % 60:09.6f}"
        for t in (np.array(times_s) + 86_397) % 86_400
    )
    pairs = zip(exported(n_volumes=len(times_s)), stamps, strict=True)
    return [edited(file, AcquisitionTime=stamp, **values) for (file,), stamp in pairs]


def save_volumes(folder, *names, scale=1):
    for k, name in enumerate(names):
        voxels = np.random.default_rng(k).uniform(500, 900, (6, 5, 4)) * scale
        nib.save(nib.Nifti1Image(voxels, AFFINE), folder / name)


@pytest.mark.parametrize(
    ("name", "tr_s"),
    [
        ("canon-enh-one-index", None),
        ("dicom-named-img", None),
        ("ge-no-private-count", 5),
        ("ge-two-pass-tr", 4),
        ("philips-dynamic-time", 4),
        ("siemens-3d-epi-tr", 1.23),
        ("siemens-b12-bold", 2.2),
        ("siemens-b13-slice-times", 2.2),
        ("xa-interop-constant-number", 1),
    ],
)
def test_read_as_dcm2niix_does_with_the_true_tr(real, name, tr_s):
    case = real("sites") / name
    volumes, alarms = read_stored(case / "in", series=[11] * (name == "dicom-named-img"))
    expected = nib.load(case / "expected.nii.gz")
    assert_same_in_world(volumes, expected.get_fdata(), expected.affine, rtol=1e-4)
    assert len({volume.series.uid for volume in volumes}) == 1
    assert volumes[-1].tr_s == (tr_s or volumes[0].tr_s)
    assert {alarm.code for alarm in alarms if alarm.level != "info"} <= {"run_short"}


@pytest.mark.parametrize(
    "name",
    [
        *("dicomdir", "ge-dti-research-edited", "ge-pepolar-reversed", "nifti-sidecar-not-bold"),
        *(
            "parrec-spin-echo",
            "philips-asl-source",
            "siemens-gre-repeated",
            "siemens-single-volume",
        ),
    ],
)
def test_what_is_not_bold_is_passed_over_quietly(real, name):
    volumes, alarms = read_stored(real("sites") / name / "in")
    assert not volumes
    assert {alarm.level for alarm in alarms} == {"info"}


def test_slice_times_from_the_protocol_and_from_two_passes(real):
    case = real("sites") / "siemens-b13-slice-times"
    expected_s = json.loads((case / "expected.json").read_text("utf-8"))["SliceTiming"]
    np.testing.assert_allclose(read_stored(case / "in")[0][0].slice_times_s, expected_s, atol=1e-4)
    assert 3.9 < max(read_stored(real("sites") / "ge-two-pass-tr" / "in")[0][0].slice_times_s) < 4


@pytest.mark.parametrize("echo", [1, 3])
def test_unnumbered_echoes_are_told_apart(real, echo):
    volumes = read_stored(real("sites") / "ge-research-multiecho" / "in", echo=echo)[0]
    expected = nib.load(real("vendor") / "ge-interleaved" / "expected.nii.gz")
    first_two = expected.get_fdata()[..., :2] / 2 ** (echo - 1)
    assert_same_in_world(volumes, first_two, expected.affine, atol=1)


def test_par_files_with_shifted_columns_or_a_longer_dynamic(real):
    right = read_stored(real("vendor") / "philips-parrec" / "in")[0][0]
    shifted = read_stored(real("sites") / "parrec-v4-offcentre" / "in")[0][0]
    np.testing.assert_allclose(shifted.affine, right.affine, atol=0.01)
    assert read_stored(real("sites") / "parrec-dynamic-time" / "in")[0][-1].tr_s == 4


@pytest.mark.parametrize(
    ("times_s", "settings", "expected"),
    [
        ([0, 2.005, 4, 6.01], {}, []),
        ([0, 14.6, 16.6, 18.6, 20.6], {}, []),
        ([0, 0, 0, 0], {}, []),
        ([0, 3, 6, 9], {}, ["tr_clocks"]),
        ([0, 3, 5.5, 9, 12], {}, ["tr_clocks"]),
        ([0, 2, 4, 6], {"tr": 2.5}, ["tr_clocks"]),
        ([0, 3, 6, 9], {"tr": 3}, ["tr_confirmed"]),
    ],
)
def test_clocks_that_differ_for_no_known_cause_raise_an_alarm(
    tmp_path, times_s, settings, expected
):
    write(tmp_path, timed(times_s))
    volumes, alarms = read_stored(tmp_path, **settings)
    assert codes(alarms) == expected
    assert {volume.tr_s for volume in volumes} == {2}
    assert all("input.tr" in alarm.message for alarm in alarms)


def test_3d_epi_is_analysed_live_as_if_its_tr_had_been_set(tmp_path):
    (tmp_path / "a.prt").write_text("NrOfConditions: 1\nup\n1\n3 5\n")
    study = ("input.volumes=12", "model.confounds=[]", "output.save_preprocessed=true")
    (tmp_path / "in").mkdir()
    with LiveEngine(tmp_path / "in", tmp_path / "out", *study, events=tmp_path / "a.prt") as live:
        write(
            tmp_path / "in", timed(np.arange(12) * 2.3, RepetitionTime=46, MRAcquisitionType="3D")
        )
        run = live.finished_run()
    assert (run.tr_s, run.events) == (2.3, [rt.Event(4.6, 6.9, "up")])
    assert nib.load(run.folder / "bold.nii.gz").header["pixdim"][4] == pytest.approx(2.3)
    told = settings_with(*study, "input.tr=2.3", events=tmp_path / "a.prt")
    (expected,) = replayed_on_a_thread(tmp_path / "in", tmp_path / "told", told)
    assert_same_results(run, expected)
    assert_same_results(run, replayed_on_a_thread(run.folder, tmp_path / "again")[0])
    assert judge(run).reasons == judge(expected).reasons


def test_what_was_said_of_a_tr_that_is_corrected_is_withdrawn(tmp_path):
    (tmp_path / "e.tsv").write_text("onset\tduration\n14\t6\n")
    write(tmp_path / "in", timed(np.arange(12) * 2.3, RepetitionTime=46, MRAcquisitionType="3D"))
    (run,) = rt.replay(tmp_path / "in", tmp_path / "out", settings_with(events=tmp_path / "e.tsv"))
    assert "design_too_long" in codes(run.alarms)
    assert "design_too_long" not in codes(standing(run.alarms))
    assert "after the run" not in " ".join(judge(run).reasons)


def test_3d_epi_without_clocks_asks_for_the_tr(tmp_path):
    values = {"RepetitionTime": 46, "MRAcquisitionType": "3D", "AcquisitionTime": None}
    write(tmp_path, [edited(file, **values) for (file,) in exported()])
    assert codes(read_stored(tmp_path)[1]) == ["tr_guessed"]


@pytest.mark.parametrize("index", [0, 7])
def test_a_slice_that_comes_twice_with_other_pixels_is_reported(tmp_path, index):
    files = exported("ge")
    other = edited(
        files[index][3], lambda image: setattr(image, "PixelData", image.PixelData[::-1])
    )
    write(tmp_path, *files)
    (tmp_path / other.name).with_name("copy").write_bytes(other.content)
    volumes, alarms = read_stored(tmp_path)
    assert (len(volumes), codes(alarms)) == (8, ["repeated_slice"])


@pytest.mark.parametrize(("name", "expected"), [("a", []), ("b", ["duplicate"])])
def test_the_same_slice_is_a_duplicate_only_if_it_is_in_another_file(tmp_path, name, expected):
    write(tmp_path, [file := exported("ge")[0][0]])
    intake, said = Intake(InputSettings()), []
    for each in ("a", name):
        (part,) = read_parts(tmp_path / file.name, InputSettings())
        said += intake.add(Found(part, Origin(each, 0, seen_at_s=0)))
    assert codes(said) == expected


def test_a_bad_series_gives_one_alarm_and_never_ends_a_replay(tmp_path):
    untimed = [edited(file, RepetitionTime=None) for (file,) in exported(series_number=3)]
    askew = [edited(f, ImageOrientationPatient=[1] * 6) for (f,) in exported(series_number=4)]
    write(
        tmp_path / "in",
        untimed,
        askew,
        *exported(series_number=5),
        *exported(n_volumes=1, series_number=6),
    )
    assert codes(read_stored(tmp_path / "in")[1]) == ["bad_file", "series_passed_over"]
    (run,) = rt.replay(tmp_path / "in", tmp_path / "out", settings_with("output.report=false"))
    assert (run.series.number, len(run.volumes)) == (5, len(small_volumes()[:8]))


@pytest.mark.parametrize(
    "pattern", ["P012_nf_e1_d{}.nii", "0123_nf_{}.nii", "001_nf_{}.nii", "f_{:03}_20260101.nii"]
)
def test_the_number_that_changes_counts(tmp_path, pattern):
    save_volumes(tmp_path, *(pattern.format(k) for k in range(1, 12)))
    assert [volume.index for volume in read_stored(tmp_path)[0]] == list(range(11))


def test_a_number_that_tells_runs_apart_does_not(tmp_path):
    save_volumes(tmp_path, "f_1_001.nii", "f_1_002.nii", "f_1_003.nii", "f_2_001.nii")
    assert [volume.index for volume in read_stored(tmp_path)[0]] == [0, 1, 2]


@pytest.mark.parametrize("pattern", ["nf_e{}_d{}.nii", "echo-{}_vol{}.nii"])
def test_echoes_in_names(tmp_path, pattern):
    for echo in (2, 1):
        names = [pattern.format(echo, k) for k in (1, 2, 3)]
        save_volumes(tmp_path, *names, scale=1 / echo)
        assert len(read_stored(tmp_path)[0]) == 3
        for name in names:
            (tmp_path / name).with_suffix(".json").write_text(f'{{"EchoTime": {0.015 * echo}}}')
    first, second, both = (
        [v.voxels for v in read_stored(tmp_path, echo=e, echo_weights="first_volume")[0]]
        for e in (1, 2, "combine")
    )
    np.testing.assert_allclose(np.multiply(second, 2), first, rtol=1e-6)
    np.testing.assert_allclose(both, np.multiply(first, 0.75), rtol=1e-5)
