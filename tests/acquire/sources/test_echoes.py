"""The echoes of each volume are gathered, and none costs the run what its first echo would give."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from rt.acquire.formats.detect import read_parts
from rt.acquire.formats.part import Part
from rt.acquire.sources.intake import Intake
from rt.acquire.sources.items import Found, Origin
from rt.core.errors import SettingsError
from rt.core.volume import Series
from rt.offline.regression.jobs import plan_jobs
from rt.study.config import InputSettings
from tests.support.echoes import TIMES_S, at_echo, echo_files, numbers, save_echo_runs
from tests.support.images import AFFINE, assert_same_in_world, read_stored, settings_with
from tests.support.live import write

ALL = [1, 2, 3]
BIDS = "sub-1_task-a_echo-{}_bold.nii.gz"


def assert_has_the_echoes(volumes, n_volumes):
    assert numbers(volumes) == [ALL] * n_volumes
    for k, time_s in enumerate(TIMES_S):
        assert [v.echoes[k].time_s for v in volumes] == pytest.approx([time_s] * n_volumes)
        expected = np.stack([v.voxels for v in at_echo(k + 1, n_volumes)], 3)
        own = [replace(v, voxels=v.echoes[k].voxels) for v in volumes]
        assert_same_in_world(own, expected, at_echo(1)[0].affine)


@pytest.mark.parametrize(
    ("format_name", "is_counted"),
    [("mosaic", True), ("mosaic", False), ("philips", False), ("nifti", False)],
)
def test_stored_files_give_every_echo(tmp_path, format_name, is_counted):
    for echoes in echo_files(format_name, 2, is_counted):
        write(tmp_path, *echoes)
    volumes, alarms = read_stored(tmp_path)
    assert_has_the_echoes(volumes, 2)
    assert alarms == []


@pytest.mark.parametrize("pattern", [BIDS, "rest_7_e{}.nii"])
@pytest.mark.parametrize("named", [None, 0, 2])
def test_a_4d_file_for_each_echo_is_one_run(tmp_path, pattern, named):
    paths = save_echo_runs(tmp_path, pattern, n_volumes=3)
    for path in paths:  # phase images beside them are no echoes
        phase = path.name.replace("_bold", "_part-phase_bold").replace(".nii", "_ph.nii")
        path.with_name(phase).write_bytes(path.read_bytes())
    volumes, alarms = read_stored(tmp_path if named is None else paths[named])
    assert_has_the_echoes(volumes, 3)
    assert {alarm.level for alarm in alarms} <= {"info"}


def test_a_short_4d_echo_does_not_shorten_the_run(tmp_path):
    short = save_echo_runs(tmp_path / "short", BIDS, n_volumes=2)[2]
    short.replace(save_echo_runs(tmp_path / "in", BIDS, n_volumes=5)[2])
    volumes, alarms = read_stored(tmp_path / "in")
    assert numbers(volumes) == [ALL] * 2 + [[1, 2]] * 3
    assert {alarm.code for alarm in alarms} == {"echo_missing"}


@pytest.mark.parametrize("times_s", [(None,) * 3, (0.03,) * 3, (14, 38, 62)])
def test_4d_files_without_echo_times_are_runs_by_themselves(tmp_path, times_s):
    paths = save_echo_runs(tmp_path, "task_e{}.nii", times_s, n_volumes=2)
    assert [v.index for v in read_stored(tmp_path)[0]] == [0, 1] * 3
    volumes, (alarm,) = read_stored(paths[1])
    np.testing.assert_array_equal(volumes[0].voxels, at_echo(2)[0].voxels)
    assert "input.echo_times_s" in alarm.message
    assert_has_the_echoes(read_stored(paths[1], echo_times_s=TIMES_S)[0], 2)


@pytest.mark.parametrize("format_name", ["mosaic", "nifti"])
def test_without_echo_times_the_first_echo_is_taken(tmp_path, format_name):
    for echoes in echo_files(format_name, 3, is_timed=False):
        write(tmp_path, *echoes)
    volumes, alarms = read_stored(tmp_path)
    assert numbers(volumes) == [[1]] * 3
    np.testing.assert_array_equal(volumes[2].voxels, read_stored(tmp_path, echo=1)[0][2].voxels)
    assert [alarm.code for alarm in alarms] == ["echo_unused"] * 2
    assert_has_the_echoes(read_stored(tmp_path, echo_times_s=TIMES_S)[0], 3)


def test_a_lone_later_echo_is_an_ordinary_run(tmp_path):
    first, _, last = save_echo_runs(tmp_path, BIDS, n_volumes=2)
    first.unlink()
    last.unlink()
    volumes, alarms = read_stored(tmp_path)
    assert (numbers(volumes), alarms) == ([[1]] * 2, [])


def test_a_dicom_series_of_later_echoes_is_no_second_run(tmp_path):
    for echoes in echo_files("mosaic", 5):
        write(tmp_path, echoes[1])
    volumes, alarms = read_stored(tmp_path)
    assert (volumes, [alarm.code for alarm in alarms]) == ([], ["series_passed_over"])


def test_real_echoes_are_gathered(real):
    volumes, alarms = read_stored(real("vendor") / "siemens-e11-multiecho" / "in")
    assert (numbers(volumes), [alarm.code for alarm in alarms]) == ([[1, 2]] * 3, ["run_short"])
    assert [echo.time_s for echo in volumes[0].echoes] == pytest.approx([0.02, 0.03783])


def test_the_second_edition_takes_the_first_echo_or_its_own_combination(tmp_path):
    save_echo_runs(tmp_path, BIDS, n_volumes=2)
    old = settings_with("rules.edition=2").input
    assert (old.echo, settings_with().input.echo) == (1, "combine")
    asked = settings_with("rules.edition=2", "input.echo=combine").input
    volumes = read_stored(tmp_path, **asked.model_dump())[0]
    assert numbers(volumes) == [[1]] * 2
    first, last = at_echo(1)[0].voxels, at_echo(3)[0].voxels
    assert 1.2 * last.mean() < volumes[0].voxels.mean() < 0.8 * first.mean()


def test_a_batch_has_one_job_for_the_echoes_of_a_run(tmp_path):
    paths = save_echo_runs(tmp_path / "sub-1" / "func", BIDS, n_volumes=2)
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "a"}), "utf-8")
    assert [job.source for job in plan_jobs(tmp_path, tmp_path / "out")] == paths[:1]
    assert len(plan_jobs(tmp_path, tmp_path / "out", overrides=["rules.edition=2"])) == 3


@pytest.mark.parametrize("times", ["[14, 38]", "[0.038, 0.014]"])
def test_impossible_echo_times_are_refused(times):
    with pytest.raises(SettingsError, match="echo_times_s"):
        settings_with(f"input.echo_times_s={times}")


def test_a_3d_echo_that_overtakes_the_first_stays_in_its_series(tmp_path):
    first, second = echo_files("nifti", 2)
    write(tmp_path, first[0], second[1][1:])  # the later one has no sidecar yet
    (early,), (late,) = (
        read_parts(tmp_path / name, InputSettings())
        for name in ("run_e1_vol000.nii", "run_e2_vol001.nii")
    )
    assert (late.series.uid, late.echo) == (early.series.uid, 2)


class Scanner:
    """Hands an Intake echoes at chosen times. The TR is 2 s, so an echo is awaited for 1.5 s."""

    def __init__(self, n_echoes=3, format_name="Siemens mosaic"):
        self.intake, self.n_echoes = Intake(InputSettings()), n_echoes
        self.series, self.alarms = Series("a", format=format_name), []
        self.shapes, self.level = {}, 100.0

    def send(self, number, echoes, at_s=None):
        given = []
        for echo in echoes:
            shape = self.shapes.get(echo, (4, 4, 2))
            voxels = self.level + number + np.arange(math.prod(shape), dtype="f4").reshape(shape)
            part = Part(self.series, number, voxels / echo, AFFINE, 2, 2.0)
            part = replace(part, echo=echo, n_echoes=self.n_echoes, echo_time_s=TIMES_S[echo - 1])
            part = replace(part, counts="volumes" if self.series.has_identity else "name")
            origin = Origin("file", seen_at_s=2.0 * number if at_s is None else at_s)
            given += self._noted(self.intake.add(Found(part, origin)))
        return given

    def wait_until(self, now_s):
        return self._noted(self.intake.release(now_s))

    def _noted(self, found):
        parts = [each.part for each in found]
        self.alarms += [alarm.code for part in parts for alarm in part.alarms]
        return [(part.number, *numbers([part])) for part in parts]


def test_a_volume_leaves_with_its_last_echo_in_any_order():
    scanner = Scanner()
    assert scanner.send(0, [3, 1]) == []
    assert scanner.send(0, [2]) == [(0, ALL)]


@pytest.mark.parametrize("lost", ALL)
def test_a_lost_echo_is_given_up_before_the_next_volume_and_passed_over_if_it_comes(lost):
    scanner, rest = Scanner(), [k for k in ALL if k != lost]
    scanner.send(0, ALL)
    assert scanner.send(1, rest) + scanner.wait_until(3.4) == []
    assert scanner.wait_until(3.5) == [(1, rest)]
    assert scanner.send(1, [lost], at_s=3.9) + scanner.send(2, ALL) == [(2, ALL)]
    assert scanner.wait_until(60) == []
    assert scanner.alarms == ["echo_missing"]


def test_an_echo_that_stays_away_is_not_waited_for_until_it_is_back():
    scanner = Scanner()
    for number in (0, 1):
        assert scanner.send(number, [1]) + scanner.wait_until(2 * number + 1.5) == [(number, [1])]
    assert scanner.send(2, [1]) == [(2, [1])]
    assert scanner.send(3, ALL) == [(3, [1])]
    assert scanner.send(4, ALL) == [(4, ALL)]
    assert scanner.wait_until(60) == []


def test_a_single_echo_of_unknown_count_never_waits_and_later_echoes_are_learnt():
    scanner = Scanner(n_echoes=None)
    assert scanner.send(0, ALL) == [(0, [1])]
    assert scanner.wait_until(1.9) + scanner.send(1, ALL) == [(1, ALL)]


def test_named_echoes_are_counted_at_the_first_volume_of_each_run():
    scanner = Scanner(None, "NIfTI")
    assert scanner.send(0, [2, 1, 3]) == []
    assert scanner.wait_until(0.5) + scanner.send(1, ALL) == [(0, ALL), (1, ALL)]
    scanner.level = 200.0  # the next run takes the same names, and has two echoes
    assert scanner.send(0, [1, 2], at_s=60) + scanner.wait_until(60.5) == [(0, [1, 2])]
    assert (scanner.send(1, [1, 2], at_s=62), scanner.alarms) == ([(1, [1, 2])], [])


def test_a_copy_of_one_echo_makes_no_volume():
    scanner = Scanner()
    scanner.send(0, ALL)
    assert scanner.send(0, [2]) + scanner.send(1, ALL) + scanner.wait_until(60) == [(1, ALL)]


def test_an_echo_of_another_size_is_left_out():
    scanner = Scanner()
    scanner.shapes[3] = (6, 6, 2)
    assert scanner.send(0, ALL) + scanner.send(1, [1, 2]) == [(0, [1, 2]), (1, [1, 2])]
    assert scanner.alarms == ["echo_unused"]
