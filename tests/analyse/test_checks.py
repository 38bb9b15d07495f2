"""What is said of a study before its first result, and what that does to the verdict."""

import numpy as np
import pytest

import rt
from rt.analyse.checks import check_run, check_study
from rt.deliver.report.verdict import judge
from rt.study.study import load_study
from tests.support.feedback import (
    OCCIPUT,
    TASK,
    alarms_of,
    course,
    results_of,
    run_of,
    signal,
    voxel,
)
from tests.support.images import save_run, settings_with, small_volumes
from tests.support.live import LiveEngine

KNOWN = ("input.tr=2", "input.volumes=100")


@pytest.fixture
def events(tmp_path):
    def save(*rows):
        lines = ["onset\tduration\ttrial_type", *("\t".join(map(str, row)) for row in rows)]
        (tmp_path / "events.tsv").write_text("\n".join(lines))
        return tmp_path / "events.tsv"

    return save


def blocks(*names):
    return [(20 * k, 20, names[k % len(names)]) for k in range(10) if names[k % len(names)]]


def said(path, *overrides):
    return {a.code: a for a in check_study(load_study(settings_with(*overrides, events=path)))}


@pytest.mark.parametrize("pause", ["rest", "Fixation", "baseline_2", "fixCross", "REST block", "-"])
def test_a_listed_pause_is_the_baseline_of_model_and_feedback(events, pause):
    volumes = run_of(1000 + np.random.default_rng(0).normal(0, 5, 100))
    listed, left_out = (
        results_of(volumes, *signal(roi=voxel(0)), events=events(*blocks(name, "task")))
        for name in (pause, None)
    )
    assert [each.design for each in listed] == [each.design for each in left_out]
    np.testing.assert_allclose(course(listed), course(left_out))
    assert not alarms_of(listed)


@pytest.mark.parametrize(
    ("overrides", "conditions"),
    [
        ([], ["fix_target"]),
        (["contrasts.a=fix_target"], ["fix_target"]),
        (["contrasts.a=fix_target - Fix"], ["fix", "fix_target"]),
        (["model.conditions=fix"], ["fix", "fix_target"]),
        (["model.rest=[]"], ["fix", "fix_target"]),
        (["model.rest=fix_target"], ["fix"]),
    ],
)
def test_a_pause_that_the_study_names_is_modelled(events, overrides, conditions):
    path = events(*blocks("fix", "fix_target"))
    assert load_study(settings_with(*overrides, events=path)).conditions == conditions


def test_a_pause_that_is_reported_live_gets_no_regressor():
    pipeline = rt.Pipeline(settings_with(TASK))
    pipeline.step(small_volumes()[0])
    pipeline.add_event(rt.Event(40, 20, "Rest"))
    assert pipeline.design.task_columns == ["up"]


@pytest.mark.parametrize(
    ("rows", "overrides", "code", "level", "words"),
    [
        (blocks("look", "task"), [], "design_collinear", "warning", "filled by look, task"),
        (blocks("a", "b")[:3], ["input.volumes=30"], "design_collinear", "warning", "no baseline"),
        (blocks(None, "a") + blocks(None, "b"), [], "design_collinear", "warning", "a, b are coll"),
        (blocks("a", "b"), signal(roi=OCCIPUT), "no_baseline", "error", "feedback.baseline"),
        ([(20, 20, "a"), (220, 20, "a")], [], "design_too_long", "warning", "1 of 2 events"),
        ([(2000, 500, "a")], [], "design_too_long", "error", "in seconds"),
        ([(20000, 20000, "a"), (60000, 20000, "a")], [], "events_in_ms", "warning", "seconds"),
        ([(20, 20, "n/a")], [], "no_events", "error", "events.tsv"),
    ],
)
def test_a_fault_in_the_design_is_named(events, rows, overrides, code, level, words):
    alarm = said(events(*rows), *KNOWN, *overrides)[code]
    assert alarm.level == level
    assert words in alarm.message


@pytest.mark.parametrize(
    ("names", "overrides"),
    [
        ((None, "a", None, "b"), signal(roi=OCCIPUT)),
        (("a", None), signal(roi=OCCIPUT)),
        (("a", "b"), ["contrasts.d=b - a", *signal(roi=OCCIPUT, baseline="a")]),
        (("a", "b"), ["contrasts.d=b - a", *signal(roi=OCCIPUT, delivery="trial")]),
        ((None, "a"), ["model.hrf=fir"]),
        ((None, "a"), ["model.method=cca"]),
    ],
)
def test_a_sound_design_is_left_in_peace(events, names, overrides):
    assert said(events(*blocks(*names)), *KNOWN, *overrides) == {}


def test_a_run_that_is_all_task_is_noticed_before_its_length_is_known(events):
    assert list(said(events(*blocks("look", "task")[:4]))) == ["design_collinear"]
    assert not said(events(*blocks("task", None)[:1]))


def test_regressors_of_the_wrong_length_are_refused(tmp_path):
    np.savetxt(tmp_path / "r.txt", np.arange(105.0) ** 2)
    with pytest.raises(rt.SettingsError, match="105 rows for 100 volumes"):
        load_study(settings_with(*KNOWN, f"model.regressors={tmp_path / 'r.txt'}"))


def test_the_engine_and_the_first_volume_say_the_same(events, tmp_path):
    path = events(*blocks("look", "task"))
    study = load_study(settings_with(*KNOWN, events=path))
    (expected,) = check_study(study)
    at_first = check_run(study, 2.0, small_volumes()[0])
    assert [alarm.code for alarm in at_first] == ["length_differs", "design_collinear"]
    with LiveEngine(tmp_path / "none", tmp_path / "out", *KNOWN, events=path) as live:
        live.wait_for_alarm("design_collinear")
        live.wait_for_alarm("folder_unavailable")
    assert expected in live.alarms
    assert at_first[1].message == expected.message


@pytest.mark.parametrize(
    ("rows", "overrides", "words"),
    [
        ([(20, 20, "a")], [], "Every volume"),
        ([(20, 20, "a")], ["input.tr=3"], "input.tr"),
        ([(20, 20, "a")], ["input.volumes=25"], "input.volumes"),
        ([(20, 20, "a"), (90, 20, "a")], [], "after the run"),
        ([(20, 20, "a"), (20, 20, "b")], [], "collinear"),
    ],
)
def test_a_wrong_tr_a_cut_run_or_a_bad_design_is_never_good(
    events, tmp_path, rows, overrides, words
):
    settings = settings_with(*overrides, "output.report=false", events=events(*rows))
    (run,) = rt.replay(save_run(tmp_path / "b.nii", small_volumes(30)), tmp_path / "out", settings)
    assert (judge(run).headline == "Good") == (words == "Every volume")
    assert words in " ".join(judge(run).reasons)
