import contextlib

import pytest
from PySide6.QtCore import Qt

from dashboard.connection import Connection
from dashboard.thermometer import Look, Thermometer
from tests.support.feedback import OCCIPUT, signal
from tests.support.live import LiveEngine, exported, rtfmri, write


def bar_share(window):
    image = window.grab().toImage()
    colours = [image.pixelColor(window.width() // 2, y).name() for y in range(window.height())]
    return colours.count("#e69f00") / (0.66 * window.height())


def test_the_bar_shows_the_latest_value_to_a_display_that_joins_late(qtbot, tmp_path):
    (tmp_path / "f.tsv").write_text("index\tv\n0\t0\n1\t0\n2\t1\n3\t3\n4\tn/a\n")
    study = ["input.tr=20", 'model.blocks={order=["<b>up"], duration_s=900}']
    study += [*signal(roi=OCCIPUT), *signal("v", kind="recorded", file=tmp_path / "f.tsv")]
    files, scan = exported(), tmp_path / "in"
    with LiveEngine(scan, tmp_path / "out", *study) as live:
        write(scan, *files[:3])
        live.wait_for_rows(3)
        address = live.engine.listening["publish"]
        with contextlib.closing(Connection(address, ("run", "feedback"))) as connection:
            window = Thermometer(connection, Look("v", (0, 4), shows_cues=True))
            qtbot.addWidget(window)
            window.resize(800, 600)
            window.show()
            qtbot.waitUntil(
                lambda: bar_share(window) == pytest.approx(0.25, abs=0.02), timeout=30_000
            )
            write(scan, *files[3:5])
            qtbot.waitUntil(
                lambda: bar_share(window) == pytest.approx(0.75, abs=0.02), timeout=30_000
            )
            assert window.cue == "<b>up"
            qtbot.keyClick(window, Qt.Key.Key_Escape)
            assert not window.isVisible()
        outcome = rtfmri(
            "thermometer", address, "--signal", "w", "--screenshot", tmp_path / "t.png"
        )
        assert 'no feedback named "w"' in outcome.stderr
        assert (tmp_path / "t.png").exists()
