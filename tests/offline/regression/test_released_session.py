"""A live session of the phantom that release 46a7057 recorded, and the study that it ran."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import rt
from rt.deliver.record.session import read_notes, taken_in
from rt.deliver.report import write_report
from rt.derive.selection import select
from rt.derive.session.page import write_session_page
from rt.engine.studies import study_to_resume
from rt.offline.export import export_run
from rt.offline.regression.batch import run_batch
from rt.offline.regression.jobs import plan_jobs
from rt.study.config import RegionSettings
from rt.study.study import load_study
from rt.testing import assert_reproduces, compare
from tests.support.real_data import EDITION_2

SESSION = EDITION_2 / "P01"
RUNS = {"run-01": ("localiser", 48), "run-02": ("training", 46), "run-03": ("restless", 32)}


@pytest.mark.parametrize("name", RUNS)
def test_each_run_replays_as_it_was_analysed(name):
    assert_reproduces(SESSION / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_its_study_gives_the_same_results_once_it_names_the_edition(name):
    """Unlike run.json, the study's file leaves most keys to their defaults."""
    # With the run's own events, those that were reported live come again.
    overrides = ["rules.edition=2", f"model.events={SESSION / name / 'inputs/events.tsv'}"]
    assert_reproduces(SESSION / name, config=EDITION_2 / "study.toml", overrides=overrides)


def test_the_session_opens_whole():
    assert read_notes(SESSION).participant == "P01"
    assert {run.folder.name: (run.entry, run.n_volumes) for run in taken_in(SESSION)} == RUNS
    for name, (_, n_volumes) in RUNS.items():
        run = rt.open_run(SESSION / name)
        assert (run.status, run.settings.rules.edition) == ("complete", 2)
        tables = (run.volumes, run.feedback, run.quality, run.carpet, run.design["visual"])
        assert {len(each) for each in (*tables, run.physio, list(run.images()))} == {n_volumes}
        for contrast, facts in run.info["maps"].items():
            assert all(run.map(contrast, kind).shape == run.shape for kind in facts["files"])
        images = ("reference", "mask", "tsnr", "ar1", "distorted", "field")
        assert all(run.image(each).any() for each in images)
        assert "fieldmap_used" in {alarm.code for alarm in run.alarms}

    training, restless = rt.open_run(SESSION / "run-02"), rt.open_run(SESSION / "run-03")
    assert len(columns := training.settings.feedback_columns) == 17
    assert all(any(row[name] is not None for row in training.feedback) for name in columns)
    assert [(row["trial_type"], row["index"]) for row in training.trials] == [
        ("visual", 16),
        ("left_hand", 29),
        ("visual", 42),
    ]
    assert np.count_nonzero(training.regions["visual"] > 0.5) == pytest.approx(12, abs=2)
    assert set(training.patterns) == {"decoder", "trial_decoder"}
    assert len(training.region_means) == 46
    assert {row["status"] for row in restless.volumes} == {"ok", "discarded", "missing", "censored"}
    assert [e.condition for e in restless.events if e.known_from is not None] == ["left_hand"]


def test_a_run_is_exported_with_its_feedback_and_its_encoding(tmp_path):
    run = rt.open_run(SESSION / "run-02")
    bold = export_run(run, tmp_path, "01", "training")
    assert np.array_equal(nib.load(bold).dataobj, nib.load(run.folder / "bold.nii.gz").dataobj)
    sidecar = json.loads(next(bold.parent.glob("*_bold.json")).read_text("utf-8"))
    assert sidecar["TotalReadoutTime"] == 0.012
    sent, exported = (
        np.genfromtxt(path, names=True, delimiter="\t")
        for path in (run.folder / "feedback.tsv", *tmp_path.rglob("*feedback_timeseries.tsv"))
    )
    for name in run.settings.feedback_columns:
        np.testing.assert_array_equal(exported[name], sent[name])


@pytest.mark.slow
def test_its_reports_and_its_page_are_written_again(tmp_path):
    copy = shutil.copytree(SESSION, tmp_path / "P01")
    shutil.rmtree(copy / "combined")
    for name in RUNS:
        run = rt.open_run(copy / name)
        report = write_report(run).read_text("utf-8")
        assert all(each in report for each in (*run.info["maps"], *run.info["feedback"]))
    page = write_session_page(copy).read_text("utf-8")
    assert "Session of P01" in page and all(entry in page for entry, _ in RUNS.values())
    for released in (SESSION / "combined/visit-1").glob("*.nii.gz"):
        again = nib.load(copy / released.relative_to(SESSION)).get_fdata()
        np.testing.assert_allclose(again, nib.load(released).get_fdata(), atol=1e-3)


def test_its_localiser_gives_the_same_region():
    released = nib.load(next(SESSION.glob("made/visual-*.nii.gz"))).get_fdata()
    for contrast in ("visual", "1 * visual"):  # the second has no saved map, and takes a replay
        recipe = RegionSettings(from_run="localiser", contrast=contrast, voxels=12)
        chosen = select([rt.open_run(SESSION / "run-01")], recipe)
        assert np.array_equal(chosen.image.voxels, released)


@pytest.mark.slow
def test_a_batch_keeps_the_edition(tmp_path):
    (job,) = plan_jobs(SESSION / "run-02", tmp_path, overrides=["output.report=false"])
    assert not run_batch([job], tmp_path, 1, None, lambda *_: None)
    assert job.finished_run().settings.rules.edition == 2
    assert compare(SESSION / "run-02", job.finished_run()).is_same


def test_a_run_is_resumed_in_its_own_edition_whatever_the_study_says_by_then():
    resumed = study_to_resume(rt.open_run(SESSION / "run-02"), load_study(rt.Settings()))
    assert resumed.settings.rules.edition == 2
