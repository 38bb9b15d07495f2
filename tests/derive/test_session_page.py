"""The figures of a session's page, against known values."""

import numpy as np
import pytest
from scipy import stats

import rt
from rt.deliver.report.feedback import values_of
from rt.derive.session import regulation
from rt.derive.session.checklist import checklist
from rt.derive.session.combined import combine
from rt.derive.session.laterality import laterality
from rt.study.feedback.decoder import Decoder, Preparation
from rt.study.userfiles.images import Image
from tests.support.feedback import signal
from tests.support.images import reoriented, save_run, settings_with, small_volumes
from tests.support.live import rtfmri, write
from tests.support.sessions import STUDY, series
from tests.support.window import BLOCKS, left_sided


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """A run whose feedback is 1 at rest, and 3, 4, 6 and 7 in its four blocks."""
    folder = tmp_path_factory.mktemp("logged")
    values = np.ones(40)
    for block, value in enumerate((3, 4, 6, 7)):
        values[5 + 10 * block : 10 + 10 * block] = value
    (folder / "f.tsv").write_text(
        "index\ts\n" + "".join(f"{i}\t{v}\n" for i, v in enumerate(values))
    )
    keys = ("kind=recorded", f"file={folder / 'f.tsv'}", "delay_s=0")
    settings = settings_with(BLOCKS, "output.report=false", *(f"feedback.s.{key}" for key in keys))
    return rt.replay(save_run(folder / "b.nii", left_sided()), folder, settings)[0]


def test_regulation_is_each_block_against_the_baseline_before_it(logged):
    blocks = regulation.blocks_of(
        logged, logged.settings.feedback[0], values_of(logged, "s", False)
    )
    assert [(block.mean, block.change) for block in blocks] == [(3, 2), (4, 3), (6, 5), (7, 6)]
    (found,) = regulation.regulation(blocks)
    error = np.std([2, 3, 5, 6], ddof=1) / 2
    assert (found.mean, found.change, found.error) == pytest.approx((5, 4, error))
    assert found.p == pytest.approx(2 * stats.t.sf(4 / error, 3))


def test_feedback_that_is_only_motion_or_the_global_signal_shows_as_such(logged):
    trend = np.arange(40.0)
    for at, name in enumerate(("framewise_displacement", "rot_y", "global_signal")):
        values = np.array([row[name] for row in logged.volumes])
        assert regulation.following(logged, trend - 3 * values)[at] == pytest.approx(-1)
    assert np.isnan(regulation.following(logged, np.full(40, np.nan))).all()


@pytest.mark.parametrize("flip", [1, -1])
def test_a_spot_on_the_left_leans_left_however_the_scan_is_stored(tmp_path, flip):
    like = np.diag([flip, 1, 1, 1])
    volumes = [rt.Volume(*reoriented(v.voxels, v.affine, like), v.index, 2.0) for v in left_sided()]
    settings = settings_with(BLOCKS, "output.report=false", "inference.alpha=0.001")
    (combined,) = combine(rt.replay(save_run(tmp_path / "b.nii", volumes), tmp_path, settings))
    (sides,) = laterality(combined, {})
    n_passing = np.count_nonzero(combined.maps["thresholded"] > 0)
    assert (sides.n_left, sides.index, sides.word) == (n_passing, 1, "left")


@pytest.mark.parametrize("rest_delay_s", [None, 4.0])
def test_the_checklist_says_how_a_decoders_voxels_were_really_cleaned(tmp_path, rest_delay_s):
    first = (volumes := small_volumes())[0]
    voxels = np.argwhere(first.voxels > first.voxels.mean())[::50]
    linear = (np.ones((2, len(voxels))), np.zeros(2), Image("", first.voxels, first.affine))
    preparation = Preparation(rest_delay_s=rest_delay_s)
    decoder = Decoder("", ["a", "b"], voxels, *linear, 5.0, 0.5, preparation)
    (tmp_path / "d.npz").write_bytes(decoder.to_bytes())
    keys = signal(kind="decoder", decoder=tmp_path / "d.npz")
    settings = settings_with("output.report=false", *keys)
    (run,) = rt.replay(save_run(tmp_path / "b.nii", volumes), tmp_path, settings)
    text = dict(checklist(run))["3d Online processing"]
    assert ("recent rest was subtracted" in text) == (rest_delay_s is not None)
    assert ("six motion parameters were removed" in text) == (rest_delay_s is None)


@pytest.mark.slow
def test_the_page_has_every_part_and_keeps_users_text_as_text(tmp_path):
    text = STUDY.replace('"v1"', '"<i>v"').replace('"on"', '"<u>on"')
    (tmp_path / "s.toml").write_text(
        f'session = {{study = "<b>s", display = "<script>bar"}}\n{text}'
    )
    write(tmp_path / "in", *series(1), *series(2), *series(3))
    options = ("--config", tmp_path / "s.toml", "--participant", "P 1")
    assert rtfmri("replay", tmp_path / "in", "--out", tmp_path, *options).returncode == 0
    page = (path := tmp_path / "P 1" / "session.html").read_text("utf-8")
    parts = [
        "Session of P 1",
        'href="run-03/report.html"',
        "training 2",
        "above baseline",
        "the global signal",
    ]
    parts += [
        "Fixed effects over run-01, run-02, run-03",
        "hemispheres",
        "&lt;script&gt;bar",
        "&lt;b&gt;s",
    ]
    parts += [
        "3d Online",
        "4a Online",
        "4b Reinf",
        "4c Modal",
        "4d Var",
        "4e Hard",
        "the best 12 voxels",
    ]
    assert [part for part in parts if part not in page] == []
    report = (tmp_path / "P 1/run-02/report.html").read_text("utf-8")
    assert all(
        part in report
        for part in ("Participant</span> P 1", "Study</span> &lt;b&gt;s", 'class="outline"')
    )
    assert not any(
        tag in each for tag in ("<i>v", "<u>", "<b>s", "<script") for each in (page, report)
    )
    path.unlink()
    assert rtfmri("report", path.parent).returncode == 0 and path.read_text("utf-8") == page
