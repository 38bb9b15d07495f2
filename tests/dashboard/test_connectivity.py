"""The connectivity matrix and a decoder's pattern, in the console and the report."""

import numpy as np
import pytest
from nilearn import signal as cleaning

import rt
from dashboard.feeds.data import SessionData
from dashboard.session.regions import RegionDialog
from rt.core.geometry import MOTION_COLUMNS
from rt.deliver.display.connectivity import matrix_of
from rt.deliver.display.series import column
from rt.study.feedback.decoder import Decoder, Preparation
from rt.study.userfiles.images import Image
from tests.support.feedback import OCCIPUT, signal
from tests.support.live import LiveEngine, write
from tests.support.sessions import N_VOLUMES, series, task_volumes
from tests.support.window import click_tab, pick, settle, wait, window_on

LINKED = {
    "right": OCCIPUT,
    "left": "{centre_mm=[-12, -88, 2], radius_mm=10}",
    "<b>front": "{centre_mm=[0, 40, 20], radius_mm=10}",
}


@pytest.mark.slow
def test_the_matrix_and_the_pattern_are_shown_live_and_afterwards(qtbot, tmp_path):
    first = task_volumes(1)[0]
    voxels, patterns = np.argwhere(first.voxels > 600)[::50], np.zeros((2, *first.shape), "f4")
    patterns[0, 14:17, 10:13, 9:12] = 0.5
    linear = (np.ones((2, len(voxels))), np.zeros(2), Image("", first.voxels, first.affine))
    decoder = Decoder("", ["a", "b"], voxels, *linear, 5.0, 0.5, Preparation(), patterns)
    (tmp_path / "d.npz").write_bytes(decoder.to_bytes())
    regions = ", ".join(f'"{name}" = {region}' for name, region in LINKED.items())
    keys = [
        f"connectivity.regions={{{regions}}}",
        *signal(kind="decoder", decoder=tmp_path / "d.npz"),
    ]
    (watch := tmp_path / "in").mkdir()

    def shown(window):
        console = window.console
        wait(qtbot, lambda: len(console.feed.data.history.rows) == N_VOLUMES)
        settle(qtbot, console)
        click_tab(qtbot, console.plots, "Connectivity")
        pick(qtbot, console.toolbar.contrast, "decoder: s")
        settle(qtbot, console)
        scene, table = console.view.scene, console.plots.matrix.table
        assert (scene.unit, scene.overlay.values.max()) == ("%", pytest.approx(0.5, abs=0.01))
        assert scene.overlay.shown[scene.voxel]
        assert not console.threshold.isVisible()
        session = SessionData({"next": {}, "signals": ["s"]}, {"labels": None}, {})
        assert RegionDialog(console, session, console).contrast.text() == ""
        assert table.verticalHeaderItem(2).text() == "3  <b>front"
        return [table.item(0, k).text() for k in range(3)]

    with LiveEngine(watch, tmp_path / "out", *keys, f"input.volumes={N_VOLUMES + 1}") as live:
        write(watch, *series(1))
        with window_on(qtbot, live.engine.listening["publish"]) as window:
            cells = shown(window)
    run = rt.open_run(tmp_path / "out/run-01")
    with window_on(qtbot, run.folder) as window:
        assert shown(window) == cells
    means = np.column_stack([column(run.region_means, name) for name in LINKED])
    motion = np.column_stack([column(run.volumes, name) for name in MOTION_COLUMNS])
    options = {"t_r": 2.0, "high_pass": 1 / 128, "filter": "cosine", "standardize": None}
    theirs = np.corrcoef(cleaning.clean(means, detrend=False, confounds=motion, **options).T)
    np.testing.assert_allclose(
        matrix_of(run.info, run.region_means, run.volumes).r, theirs, atol=1e-6
    )
    assert cells == ["", f"{theirs[0, 1]:.2f}", f"{theirs[0, 2]:.2f}"]
    assert theirs[0, 1] > 0.8 > abs(theirs[0, 2])
    page = (run.folder / "report.html").read_text("utf-8")
    assert f">{cells[1]}</td>" in page
    assert "<b>front" not in page
