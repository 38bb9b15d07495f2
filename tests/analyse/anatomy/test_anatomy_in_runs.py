import io
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pydicom
import pytest

import rt
from rt.acquire.structural import find_t1, read_t1
from rt.analyse.registration.coregister import coregister
from rt.study.anatomy.atlas import read_atlas
from rt.study.anatomy.template import mni_grid
from rt.study.userfiles.images import Image
from tests.support.anatomy import HAND_IN_MNI, centre_mm, fit, scan, t1, write_t1_series
from tests.support.feedback import (
    OCCIPUT,
    correlation,
    course,
    expected_response,
    save_image,
    signal,
)
from tests.support.images import read_stored, save_run, settings_with
from tests.support.live import LiveEngine, exported, rtfmri, wait_until, write

pytestmark = pytest.mark.slow

TISSUES = "model.confounds=[motion, white, csf]"


@pytest.fixture
def events(tmp_path):
    scan()[0].write_events(tmp_path / "events.tsv")
    return tmp_path / "events.tsv"


@pytest.fixture
def atlas(tmp_path):
    x, y, _ = np.moveaxis(mni_grid(4).centres_mm(), -1, 0)
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\tleft\n2\t<i>right\n3\tback\n")
    return save_image(
        tmp_path / "atlas.nii.gz", np.where(y < -70, 3, 1 + (x > 0)), mni_grid(4).affine
    )


def stepped(settings, volumes, fit_at=None, outcome=None):
    pipeline, results = rt.Pipeline(settings), []
    for volume in volumes:
        if volume.index == fit_at:
            results.append(pipeline.add_anatomy(outcome or fit()))
        results.append(pipeline.step(volume))
    return pipeline, results


def test_an_mni_sphere_drives_feedback_once_the_scanners_t1_is_fitted(tmp_path, events, atlas):
    (phantom, volumes), folder = scan(), tmp_path / "in"
    files = exported(volumes=volumes)
    write_t1_series(folder / "t1", pydicom.dcmread(io.BytesIO(files[0][0].content)), t1())
    study = ["anatomy.t1=scanner", f"anatomy.atlas={atlas}", "input.volumes=70", TISSUES]
    study += ["input.idle_timeout_s=600", "input.stall_s=600", "inference.region.tissue=grey"]
    study += [*signal("hand", roi=HAND_IN_MNI), *signal("native", roi=OCCIPUT)]
    with LiveEngine(folder, tmp_path / "out", *study, events=events) as live:
        write(folder, *files[:4])
        live.wait_for_rows(4)
        assert "anatomy_ready" not in live.codes  # so those four did not wait for it
        wait_until(lambda: "anatomy_ready" in live.codes, patience_s=240)
        write(folder, *files[4:])
        run = live.finished_run()
    hand = course(run.feedback, "hand")
    assert list(np.flatnonzero(np.isnan(hand))) == [0, 1, 2, 3]
    assert not np.isnan(course(run.feedback, "native")).any()
    onsets_s = [event.onset_s for event in phantom.events if event.condition == "left_hand"]
    assert correlation(hand, expected_response(onsets_s, 16, 70)) > 0.9

    peak = (
        pd.read_csv(run.folder / "clusters.tsv", sep="\t").query("contrast == 'left_hand'").iloc[0]
    )
    assert np.linalg.norm(peak[["mni_x", "mni_y", "mni_z"]].to_numpy(float) - [38, -22, 54]) < 11
    assert peak.label == "<i>right"
    in_mni = run.map("left_hand", "z", "mni")
    assert np.linalg.norm(centre_mm(in_mni.get_fdata() - 5, in_mni.affine) - [38, -22, 54]) < 3
    assert in_mni.header["sform_code"] == 4
    assert np.isfinite(run.design["white_matter"]).all()
    assert "&lt;i&gt;right" in (run.folder / "report.html").read_text("utf-8")

    shutil.rmtree(folder)
    (again,) = rt.replay(shutil.copytree(run.folder, tmp_path / "moved"), tmp_path)
    assert (again.feedback, again.info["maps"]) == (run.feedback, run.info["maps"])


def test_tissue_regressors_that_come_late_give_the_same_maps(events):
    (early, first), (late, second) = (
        stepped(settings_with(TISSUES, events=events), scan()[1][:40], at) for at in (0, 25)
    )
    assert np.isnan(second[24].design["csf"])
    assert late.late_design_values[24] == pytest.approx(
        {k: first[25].design[k] for k in ("white_matter", "csf")}
    )
    np.testing.assert_allclose(late.maps()["visual"]["t"], early.maps()["visual"]["t"], atol=1e-9)


def test_an_earlier_fit_follows_the_head_and_serves_from_the_first_volume(tmp_path):
    (tmp_path / "fit.npz").write_bytes(fit().to_bytes())
    first, shift = scan()[1][0], np.array([[0, 0, 0, 14], [0, 0, 0, 0], [0, 0, 0, -9], [0] * 4])
    settings, centres_mm = (
        settings_with(f"anatomy.fit={tmp_path / 'fit.npz'}", *signal(roi=HAND_IN_MNI)),
        [],
    )
    for volume in (first, replace(first, affine=first.affine + shift)):
        pipeline, (result,) = stepped(settings, [volume])
        assert result.feedback["s"] == 0
        centres_mm.append(centre_mm(pipeline.feedback_regions["s"], volume.affine))
    np.testing.assert_allclose(centres_mm[1] - centres_mm[0], [14, 0, -9], atol=0.3)


@pytest.mark.parametrize("code", ["poor_fit", "anatomy_failed"])
def test_a_poor_or_failed_fit_is_an_error_and_is_not_used(events, code):
    poor = replace(fit(), scores={"normalisation": 0.9, "coregistration": 0.1})
    settings = settings_with(TISSUES, *signal(roi=HAND_IN_MNI), events=events)
    pipeline, results = stepped(
        settings, scan()[1][:30], 5, poor if code == "poor_fit" else "no luck"
    )
    assert [(alarm.code, alarm.level) for alarm in results[5]] == [
        (code, "error"),
        ("not_aligned", "error"),
    ]
    assert results[-1].feedback == {"s": None}
    assert "mni_x" not in pipeline.maps()["visual"].table["peaks"][0]


def test_a_run_that_ends_first_waits_for_its_anatomy_unless_the_next_begins(tmp_path, events):
    path, volumes = save_image(tmp_path / "t1.nii", t1().voxels, t1().affine), scan()[1][:25]
    with LiveEngine(
        tmp_path / "in", tmp_path / "out", f"anatomy.t1={path}", "input.volumes=25", events=events
    ) as live:
        write(tmp_path / "in", *exported(volumes=volumes, series_number=1))
        live.wait_for_rows(25)
        write(tmp_path / "in", *exported(volumes=volumes, series_number=2))
        wait_until(lambda: len(live.ended) == 2, patience_s=240)
        cut_off, awaited = live.finished_run(1), live.finished_run(2)
    assert (cut_off.status, cut_off.info["anatomy"]["state"]) == ("complete", "failed")
    assert "the run ended first" in live.wait_for_alarm("anatomy_failed").message
    assert awaited.map("visual", "t", "mni").get_fdata().max() > 5
    assert "mni_x" in awaited.info["maps"]["visual"]["peaks"][0]
    assert str(tmp_path) not in (awaited.folder / "run.json").read_text("utf-8")


def test_the_command_caches_a_t1_and_fits_an_epi_ahead_of_the_run(tmp_path):
    path = save_image(tmp_path / "t1.nii", t1().voxels, t1().affine)
    epi, cache = save_run(tmp_path / "epi.nii", scan()[1][:2]), tmp_path / "out"
    outcome = rtfmri("anatomy", path, "--epi", epi, "--out", cache)
    assert (outcome.returncode, "coregistration: 0." in outcome.stdout) == (0, True)
    assert {each.name for each in cache.glob("*.png")} == {
        "coregistration.png",
        "normalisation.png",
    }
    grey = cache / "anatomy" / "grey.nii.gz"
    settings = settings_with(
        f"anatomy.fit={cache}", f"preprocess.mask={grey}", *signal(roi=HAND_IN_MNI)
    )
    assert stepped(settings, scan()[1][:1])[1][0].feedback["s"] == 0
    assert rtfmri("anatomy", tmp_path / "nothing.nii").returncode == 2


def test_a_dicom_t1_is_read_in_world_space_and_another_sessions_is_not_taken(tmp_path):
    (files,) = exported(n_volumes=1)
    write(tmp_path, files)
    like = pydicom.dcmread(io.BytesIO(files[0].content))
    small = Image("", t1().voxels[:70, :70, :70], t1().affine)
    write_t1_series(tmp_path / "yesterday", like, small, StudyDate="19990101")
    write_t1_series(tmp_path / "t2", like, small, "t2_space")
    assert find_t1([tmp_path], like.SeriesInstanceUID) is None
    image = read_t1(tmp_path / "yesterday")
    np.testing.assert_allclose(small.grid.resample(image.voxels, image.affine), small.voxels)
    with pytest.raises(rt.SettingsError, match="holds no T1"):
        read_t1(tmp_path / "t2")


def test_another_persons_t1_is_not_taken_though_the_dates_are_the_same(tmp_path):
    (files,) = exported(n_volumes=1)
    write(tmp_path, files)
    like = pydicom.dcmread(io.BytesIO(files[0].content))
    own, other = (Image("", np.full((64,) * 3, n), np.diag([1.5, 1.5, 1.5, 1])) for n in (1, 2))
    write_t1_series(tmp_path / "own", like, own)
    write_t1_series(tmp_path / "other", like, other, PatientName="Some^Other", PatientID="X2")
    np.testing.assert_array_equal(find_t1([tmp_path], like.SeriesInstanceUID).voxels, own.voxels)
    shutil.rmtree(tmp_path / "own")
    assert find_t1([tmp_path], like.SeriesInstanceUID) is None
    # A pushed run names nobody, so a T1 among the files is still its own.
    like.ClinicalTrialSubjectID = "rtfmri:0123"
    like.save_as(tmp_path / files[0].name)
    np.testing.assert_array_equal(find_t1([tmp_path], like.SeriesInstanceUID).voxels, other.voxels)


@pytest.mark.parametrize(
    "text",
    [
        "Index;Name\r\n1;left\r\n2;far right\r\n",
        "# LUT\n1  left  20 30 40 0\n\n2  far right 1 2 3 0\n",
        "1\tleft\t2001\n2\tfar right\t2002\n",
        '"1","left"\n"2","far right"\n',
    ],
)
def test_an_atlass_names_in_their_usual_forms(tmp_path, atlas, text):
    (tmp_path / "names.txt").write_text(text, "utf-16")
    read = read_atlas(atlas, tmp_path / "names.txt")
    assert read.names == {1: "left", 2: "far right"}
    points_mm = [(-30, 0, 0), (30, 0, 0), (0, -90, 0), (94, 0, 0), (120, 0, 0)]
    names = ["left", "far right", "label 3", "near far right", None]
    assert [read.name_at(np.array(point)) for point in points_mm] == names


def test_the_place_areas_of_a_real_localiser_are_where_they_should_be(real, tmp_path):
    folder, places = real("forrest-visual"), "contrasts.places=scene + house - face - body"
    settings = settings_with(
        places, f"anatomy.t1={folder / 'anat' / 'T1w.nii.gz'}", events=folder / "events.tsv"
    )
    (run,) = rt.replay(folder / "in", tmp_path, settings)
    peaks = pd.read_csv(run.folder / "clusters.tsv", sep="\t").query("z > 5")
    for side in (-27, 27):
        offsets_mm = peaks[["mni_x", "mni_y", "mni_z"]].to_numpy() - [side, -46, -10]
        assert np.linalg.norm(offsets_mm, axis=1).min() < 15
    assert run.info["anatomy"]["from_volume"] == 0


def test_without_a_t1_a_real_visual_task_peaks_in_occipital_cortex(real, tmp_path):
    folder = real("opennft-nf")
    settings = settings_with("anatomy.mni=true", "input.discard=5", events=folder / "events.tsv")
    z = rt.replay(folder / "in", tmp_path, settings)[0].map("regulation", "z", "mni")
    x_mm, y_mm, z_mm = nib.affines.apply_affine(
        z.affine, np.unravel_index(z.get_fdata().argmax(), z.shape)
    )
    assert (abs(x_mm) < 40, y_mm < -75, -20 < z_mm < 30) == (True, True, True)


def test_another_persons_t1_is_caught(real):
    first = read_stored(real("vendor") / "siemens-b17-ax-asc" / "in")[0][0]
    other = read_t1(real("forrest-visual") / "anat" / "T1w.nii.gz")
    score = coregister(Image("", first.voxels, first.affine), other, np.array([-1.0, 1, 4]))[1]
    assert score < rt.Settings().anatomy.least_coregistration
