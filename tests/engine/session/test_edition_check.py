"""A study under way, on the first day after an upgrade."""

import shutil

import pytest

import rt
from rt.engine.session.edition_check import EditionCheck
from tests.support.images import settings_with
from tests.support.live import exported, wait_until
from tests.support.real_data import EDITION_2, FORMAT_1
from tests.support.sessions import Day


def put_run(source, folder):
    folder.mkdir(parents=True)
    shutil.copy(source / "run.json", folder)


def advice(out, *overrides):
    return " ".join(alarm.message for alarm in EditionCheck(out).alarms(settings_with(*overrides)))


def test_the_advice_is_the_edition_that_the_study_has_had_most_lately(tmp_path):
    assert not advice(tmp_path) and not advice(tmp_path / "absent")
    (tmp_path / "run-01").mkdir()
    for damaged in ("", "[]", '{"settings": {"rules": 2}}'):
        (tmp_path / "run-01/run.json").write_text(damaged)
        assert not advice(tmp_path)
    (tmp_path / "run-01/run.json").write_text('{"settings": {"rules": {"edition": 3}}}')
    assert not advice(tmp_path)
    put_run(FORMAT_1, tmp_path / "run-02")
    assert "write rules.edition = 1 " in advice(tmp_path)
    put_run(EDITION_2 / "P01/run-01", tmp_path / "P01/run-01")
    assert "P01/run-01 in the output folder" in advice(tmp_path)
    assert "write rules.edition = 2 " in advice(tmp_path)
    assert not advice(tmp_path, "rules.edition=2") and not advice(tmp_path, "rules.edition=3")


@pytest.mark.slow
def test_the_warning_comes_before_the_scan_and_stands_until_the_edition_is_written(tmp_path):
    shutil.copytree(EDITION_2 / "P01", tmp_path / "out/P01")
    study = "input.volumes = 8\noutput.report = false\n"

    def problems():
        return [each["code"] for each in day.session()["problems"]]

    with Day(tmp_path, study, "P02") as day:
        assert day.wait_for_alarm("study_edition").level == "warning"
        assert problems() == ["study_edition"]
        run = day.scan(exported(series_number=1))
        assert run.settings.rules.edition == 3
        assert ("study_edition", "warning") in {(alarm.code, alarm.level) for alarm in run.alarms}
        (tmp_path / "study.toml").write_text(f"rules.edition = 2\n{study}")
        wait_until(lambda: not problems())
        run = day.scan(exported(series_number=2))
    assert run.settings.rules.edition == 2
    assert ("study_edition", "warning") not in {(alarm.code, alarm.level) for alarm in run.alarms}
    assert rt.replay(run.folder, tmp_path / "again")[0].settings.rules.edition == 2
