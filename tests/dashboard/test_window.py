"""The real window, offscreen."""

import contextlib

import numpy as np
import pytest

import rt
from tests.support.images import reoriented, save_run, settings_with, small_volumes
from tests.support.live import LiveEngine, exported, free_port, rtfmri, write

pytest.importorskip(
    "PySide6.QtWidgets", reason="Qt's system libraries are missing", exc_type=ImportError
)

from PySide6.QtCore import Qt
from PySide6.QtGui import QImage

from dashboard.app import open_feed
from dashboard.window import Window

BLOCKS = 'model.blocks={order=["rest", "on"], duration_s=10}'
PATIENCE_MS = 60_000


@contextlib.contextmanager
def window_on(qtbot, target):
    with contextlib.closing(open_feed(str(target))) as feed:
        window = Window(feed)
        qtbot.addWidget(window)
        window.resize(1366, 768)
        window.show()
        yield window


def wait(qtbot, condition):
    qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)


def warm_pixels(window):
    """Their columns on screen, as shares of the slice view's width."""
    image = window.slices.grab().toImage().convertToFormat(QImage.Format.Format_RGBA8888)
    pixels = (
        np.frombuffer(image.constBits(), np.uint8).reshape(image.height(), -1, 4)[:-40].astype(int)
    )
    return np.argwhere(pixels[..., 0] - pixels[..., 2] > 100)


def with_activation(volumes, where):
    response = np.convolve(np.arange(len(volumes)) // 5 % 2, [0, 0.1, 0.4, 0.4, 0.2])
    return [
        rt.Volume(v.voxels * (1 + 0.15 * response[v.index] * where), v.affine, v.index, 2.0)
        for v in volumes
    ]


@pytest.fixture(scope="module")
def left_sided():
    volumes = small_volumes(40, activation_percent=0)
    where = np.zeros(volumes[0].shape)
    where[21:24, 15:18, 9:12] = 1
    assert (volumes[0].affine @ [22, 16, 10, 1])[0] < -30
    return with_activation(volumes, where)


def test_a_window_that_joins_late_catches_up_follows_and_outlives_the_engine(
    qtbot, tmp_path, left_sided
):
    files, address = exported(volumes=left_sided), f"tcp://127.0.0.1:{free_port()}"
    overrides = (BLOCKS, "input.volumes=40", f"stream.publish={address}")
    with contextlib.ExitStack() as stack:
        with LiveEngine(tmp_path / "in", tmp_path / "out", *overrides) as live:
            write(tmp_path / "in", *files[:20])
            live.wait_for_rows(20)
            window = stack.enter_context(window_on(qtbot, address))
            wait(qtbot, lambda: window.header.progress.text() == "20 of 40 volumes")
            assert window.header.state.text() == "RUNNING"
            n_early = len(warm_pixels(window))
            write(tmp_path / "in", *files[20:])
            wait(qtbot, lambda: window.header.state.text() == "FINISHED" and window.is_up_to_date)
            assert len(warm_pixels(window)) > n_early
            assert "40 volumes" in window.caption.text()
            np.testing.assert_allclose(
                window.plots.motion["trans_x"].yData, [r["trans_x"] for r in live.rows]
            )

            point = window.slices.scene_position(*window.slices.mosaic.place_of((10, 12, 6)))
            qtbot.mouseClick(
                window.slices.viewport(),
                Qt.MouseButton.LeftButton,
                pos=window.slices.mapFromScene(point),
            )
            wait(qtbot, lambda: window.voxel == (10, 12, 6) and window.is_up_to_date)
            with live.client() as client:
                course = client.request("timecourse", voxel=[10, 12, 6])
            np.testing.assert_allclose(window.plots.signal.yData, course["signal"])
            np.testing.assert_allclose(window.plots.fit.yData, course["fit"])
        wait(qtbot, lambda: window.header.state.text() == "DISCONNECTED")
        with LiveEngine(tmp_path / "in", tmp_path / "out", *overrides):
            wait(qtbot, lambda: window.header.state.text() == "WAITING")
            assert window.slices.mosaic is None


@pytest.mark.parametrize(
    "axes",
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[-1, 0, 0], [0, -1, 0], [0, 0, -1]],
        [[0, -1, 0], [0, 0, 1], [1, 0, 0]],
    ],
    ids=["axial", "axial-flipped", "coronal"],
)
def test_left_is_drawn_on_the_side_marked_l(qtbot, tmp_path, left_sided, axes):
    like = np.eye(4)
    like[:3, :3] = axes
    volumes = [rt.Volume(*reoriented(v.voxels, v.affine, like), v.index, 2.0) for v in left_sided]
    settings = settings_with(BLOCKS, "inference.method=bonferroni", "inference.alpha=1e-4")
    (run,) = rt.replay(save_run(tmp_path / "b.nii", volumes), tmp_path, settings)
    with window_on(qtbot, run.folder) as window:
        wait(qtbot, lambda: window.is_up_to_date)
        view = window.slices
        assert [label.text for label in view.side_labels] == ["L", "R"]
        left_px, right_px = (
            view.mapFromScene(view.scene_position(0, at)).x() for at in (0, view.mosaic.shape[1])
        )
        within_tile = (
            (warm_pixels(window)[:, 1] - left_px) / (right_px - left_px) * view.mosaic.n_columns % 1
        )
    assert len(within_tile) > 20
    assert within_tile.max() < 0.45


def test_unknown_sides_are_not_labelled_and_markup_stays_text(qtbot, tmp_path, real):
    name = "<b>a&b</b>"
    (tmp_path / "e.tsv").write_text(
        f"onset\tduration\ttrial_type\n20\t20\t{name}\n80\t20\t{name}\n"
    )
    (run,) = rt.replay(
        real("phantom-1slice") / "qa_data.nii.gz",
        tmp_path,
        settings_with(events=tmp_path / "e.tsv"),
    )
    with window_on(qtbot, tmp_path) as window:
        wait(qtbot, lambda: window.is_up_to_date)
        assert [label.text for label in window.slices.side_labels] == ["?", "?"]
        assert window.contrast.currentText() == name
        assert name in window.plots.key.item.toPlainText()
        assert window.alarms.count() == len(run.alarms) == 2


def test_the_screenshot_command_draws_a_run(tmp_path, left_sided):
    (run,) = rt.replay(save_run(tmp_path / "b.nii", left_sided), tmp_path, settings_with(BLOCKS))
    done = rtfmri("dashboard", run.folder, "--screenshot", tmp_path / "s.png", "--size", "1200x700")
    assert (done.returncode, done.stderr) == (0, "")
    assert QImage(str(tmp_path / "s.png")).size().toTuple() == (1200, 700)
