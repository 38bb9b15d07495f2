from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import QRectF, QSettings, Qt
from PySide6.QtGui import QImage, QTextDocumentFragment
from PySide6.QtWidgets import QLabel, QMessageBox

import rt
from dashboard import dialogs
from dashboard.panels import brain_view
from tests.support.feedback import OCCIPUT
from tests.support.images import reoriented, save_run, settings_with
from tests.support.live import exported, free_port, rtfmri, write
from tests.support.window import BLOCKS, left_sided, press, settle, wait, warm_pixels, window_on

STRICT = (BLOCKS, "inference.method=bonferroni", "inference.alpha=1e-4")


def replayed(folder, volumes, *overrides, events=None):
    settings = settings_with(*overrides, events=events)
    return rt.replay(save_run(folder / "b.nii", volumes), folder, settings)[0]


@pytest.fixture
def letters(monkeypatch):
    """Whatever the brain view writes, with where."""
    written, write_text = [], brain_view._write

    def note(painter, box, text, *rest, **options):
        written.append((text, box.center()))
        write_text(painter, box, text, *rest, **options)

    monkeypatch.setattr(brain_view, "_write", note)
    return written


@pytest.mark.parametrize(
    "axes",
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[-1, 0, 0], [0, -1, 0], [0, 0, -1]],
        [[0, -1, 0], [0, 0, 1], [1, 0, 0]],
        [[0, 0, -1], [1, 0, 0], [0, -1, 0]],
    ],
    ids=["axial", "axial-flipped", "coronal", "sagittal"],
)
def test_left_is_drawn_on_the_side_marked_l(qtbot, tmp_path, letters, axes):
    like = np.eye(4)
    like[:3, :3] = axes
    volumes = [rt.Volume(*reoriented(v.voxels, v.affine, like), v.index, 2.0) for v in left_sided()]
    with window_on(qtbot, replayed(tmp_path, volumes, *STRICT).folder) as window:
        view = window.console.view
        settle(qtbot, window.console)
        for l_is_on_the_left in (True, False):
            for mode in "123":
                press(qtbot, window, mode)
                letters.clear()
                pixels = warm_pixels(view)
                at = {side: [p.x() for text, p in letters if text == side] for side in "LR"}
                assert {a < b for a, b in zip(at["L"], at["R"], strict=True)} <= {l_is_on_the_left}
                n_seen = 0
                for panel in view.panels:
                    box = QRectF(*panel.box)
                    xs = np.array([x for x, y in pixels if box.contains(x, y)])
                    n_seen += len(xs)
                    if len(xs) and panel.axis:
                        assert at["L"]
                        assert set(xs < box.center().x()) == {l_is_on_the_left}
                    elif len(xs) and panel.place is not None:
                        assert window.console.brain.caption(panel).startswith("L ")
                assert n_seen > 20
            press(qtbot, window, "r")


def test_a_millimetre_is_as_long_in_every_direction_and_plane(qtbot, tmp_path):
    thick = [
        replace(v, voxels=v.voxels[..., ::2], affine=v.affine * [1, 1, 2, 1]) for v in left_sided()
    ]
    with window_on(qtbot, replayed(tmp_path, thick, BLOCKS).folder) as window:
        settle(qtbot, window.console)
        view, lengths = window.console.view, []
        for panel in view.panels:
            for axis in {0, 1, 2} - {panel.axis}:
                ends = (
                    view.point_of(panel, (16, 16, 5) + k * np.eye(3, dtype=int)[axis])
                    for k in (0, 1)
                )
                lengths.append((next(ends) - next(ends)).manhattanLength() / (6, 6, 12)[axis])
    assert lengths == pytest.approx([lengths[0]] * 6)


def test_rewinding_shows_the_map_as_it_was(qtbot, tmp_path):
    pipeline, maps = rt.Pipeline(settings_with(BLOCKS)), {}
    run = replayed(tmp_path, left_sided(), BLOCKS)
    for index, voxels in enumerate(run.images()):
        pipeline.step(run.volume(index, voxels))
        maps[index + 1] = pipeline.maps().get("on")
    with window_on(qtbot, run.folder) as window:
        console = window.console
        for n_volumes in (30, 24, 40):
            console.scrubber.setValue(n_volumes + 1)
            press(qtbot, window, "," if n_volumes < 40 else ".")
            assert console.header.progress.text() == f"{n_volumes} of 40 volumes"
            np.testing.assert_allclose(
                console.view.scene.overlay.z, maps[n_volumes]["z"], atol=1e-5
            )
            assert len(console.plots.course.curves["signal"].yData) == n_volumes
        console.scrubber.setValue(3)
        settle(qtbot, console)
        assert console.view.scene.overlay is None


def test_markup_in_names_stays_text(qtbot, tmp_path):
    name = "<b>a&amp;</b>"
    (tmp_path / "e.tsv").write_text(
        f"onset\tduration\ttrial_type\n10\t10\t{name}\n30\t10\t{name}\n"
    )
    study = (f"feedback=[{{name='<i>f', roi={OCCIPUT}}}]", "goal.voxels=1")
    run = replayed(tmp_path, left_sided(), *study, events=tmp_path / "e.tsv")
    info = run.folder / "run.json"
    info.write_text(
        info.read_text("utf-8").replace('"description": ""', '"description": "<u>s</u>"')
    )
    with window_on(qtbot, run.folder) as window:
        settle(qtbot, window.console)
        assert window.console.toolbar.contrast.currentText() == name
        seen = [
            label.text()
            if label.textFormat() == Qt.TextFormat.PlainText
            else QTextDocumentFragment.fromHtml(label.text()).toPlainText()
            for label in window.findChildren(QLabel)
            if label.isVisible()
        ]
    assert [sum(text in each for each in seen) for text in (name, "<i>f", "<u>s</u>")] == [3, 1, 1]


def test_unknown_sides_are_not_labelled(qtbot, tmp_path, real, letters):
    (run,) = rt.replay(real("phantom-1slice") / "qa_data.nii.gz", tmp_path)
    with window_on(qtbot, tmp_path) as window:
        settle(qtbot, window.console)
        texts = {text for text, _ in letters}
        assert texts >= {"?", "No events were given, so there is no map."}
        assert not texts & set("LRAP")
        assert window.console.alarms.list.count() == len(run.alarms)


def test_the_layout_is_remembered(qtbot, tmp_path):
    run = replayed(tmp_path, left_sided(), BLOCKS)
    memory = QSettings(str(tmp_path / "layout.ini"), QSettings.Format.IniFormat)
    with window_on(qtbot, run.folder, memory=memory) as window:
        for key in "2rq":
            press(qtbot, window, key)
        window.console.splitters[0].setSizes([1000, 1000])
        share = np.divide(*window.console.splitters[0].sizes())
    with window_on(qtbot, run.folder, memory=memory) as window:
        console = window.console
        assert (console.toolbar.mode, console.plots.currentIndex()) == ("mosaic", 1)
        assert console.toolbar.radiological.isChecked()
        assert np.divide(*console.splitters[0].sizes()) == pytest.approx(share, rel=0.1)


@pytest.mark.slow
def test_the_start_screen_names_a_mistake_and_then_starts_an_engine(qtbot, tmp_path, monkeypatch):
    ports = f'[stream]\npublish = "127.0.0.1:{free_port()}"\ncontrol = "127.0.0.1:*"\n'
    monkeypatch.setattr(dialogs, "message", lambda *_: QMessageBox.StandardButton.Yes)
    (tmp_path / "in").mkdir()
    with window_on(qtbot, f"127.0.0.1:{free_port()}", offers_start=True) as window:
        screen = window.start_screen
        for name, path in (("watch", "in"), ("config", "s.toml"), ("out", "out")):
            qtbot.keyClicks(screen.fields[name], str(tmp_path / path))
        for text, problem in (
            ("[input]\nvolums = 8", '"volumes"'),
            ("[model]\nevents='e.tsv'", "e.tsv"),
        ):
            (tmp_path / "s.toml").write_text(ports + text)
            qtbot.mouseClick(screen.start, Qt.MouseButton.LeftButton)
            wait(
                qtbot,
                lambda problem=problem: screen.isVisible() and problem in screen.problem.text(),
            )
        (tmp_path / "s.toml").write_text(ports + "[input]\nvolumes = 8")
        qtbot.mouseClick(screen.start, Qt.MouseButton.LeftButton)
        try:
            wait(qtbot, lambda: window.console.header.state.text() == "WAITING")
            write(tmp_path / "in", *exported())
            wait(qtbot, lambda: window.console.header.state.text() == "FINISHED")
        finally:
            window.stop_engine()
        wait(qtbot, lambda: not window.engine.is_running)
    assert rt.open_run(tmp_path / "out" / "run-01").status == "complete"


@pytest.mark.slow
def test_the_screenshot_command_draws_a_run(tmp_path):
    run = replayed(tmp_path, left_sided(), BLOCKS)
    done = rtfmri("dashboard", run.folder, "--screenshot", tmp_path / "s.png", "--size", "1200x700")
    assert (done.returncode, done.stderr) == (0, "")
    assert QImage(str(tmp_path / "s.png")).size().toTuple() == (1200, 700)


@pytest.mark.parametrize(
    ("n_volumes", "method", "validity"),
    [
        (19, "calibrated", "Too early to claim anything"),
        (40, "calibrated", "Valid only at the planned end"),
        (40, "fdr", "Finds too much in real brains"),
    ],
)
def test_evidence_shows_faintly_and_the_threshold_says_how_far_it_holds(
    qtbot, tmp_path, n_volumes, method, validity
):
    run = replayed(tmp_path, left_sided()[:n_volumes], STRICT[0], f"inference.method={method}")
    with window_on(qtbot, run.folder) as window:
        console = window.console
        settle(qtbot, console)
        press(qtbot, window, "2")
        assert console.threshold.validity.text() == validity
        assert (len(warm_pixels(console.view)) > 0) == (n_volumes == 40)
        assert len(warm_pixels(console.view, are_faint=True)) > 100
        console.threshold.height_z.setValue(150)
        settle(qtbot, console)
        assert len(warm_pixels(console.view, are_faint=True)) == 0


def test_feedback_is_shown_with_its_blocks_scores_and_contrast_to_noise(qtbot, tmp_path):
    run = replayed(tmp_path, left_sided(), BLOCKS, f"feedback.s.roi={OCCIPUT}")
    scores = [row["s_score"] for row in run.feedback_quality if row["s_score"] is not None]
    with window_on(qtbot, run.folder) as window:
        settle(qtbot, window.console)
        plot = window.console.plots.feedback
        wait(qtbot, lambda: plot.scores)
        assert [label.toPlainText() for label in plot.scores] == [f"{each:.2f}" for each in scores]
        assert f"contrast to noise {run.feedback_quality[-1]['s_cnr']:.1f}" in plot.key.text()
