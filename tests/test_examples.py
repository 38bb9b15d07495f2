import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support.feedback import TASK, course, results_of, run_of, signal
from tests.support.images import small_volumes
from tests.support.live import LiveEngine, exported, wait_until, write

EXAMPLES = Path(__file__).parents[1] / "examples"


def output_of(example, options, folder, values):
    rows = "".join(f"{index}\t{value}\n" for index, value in enumerate(values))
    (folder / "f.tsv").write_text(f"index\tyes\n{rows}")
    keys = signal("yes", kind="recorded", file=folder / "f.tsv")
    with LiveEngine(folder / "in", folder / "out", *keys, "input.idle_timeout_s=600") as live:
        addresses = [live.engine.listening[name] for name in ("publish", "control")]
        program = [sys.executable, EXAMPLES / example, *addresses, *options.split()]
        with subprocess.Popen(program, stdout=subprocess.PIPE, text=True) as script:
            assert script.stdout.readline() == "Waiting for the scanner.\n"
            write(folder / "in", *exported(volumes=small_volumes()))
            wait_until(lambda: script.poll() is not None)
            return script.stdout.read().splitlines()


def test_the_plain_loop_prints_each_volume(tmp_path):
    lines = output_of("plain_loop.py", "--volumes 3", tmp_path, ["n/a", 0.5, 0.25])
    assert lines == ["0  yes -", "1  yes 0.50", "2  yes 0.25"]


def test_the_bci_answers_each_trial(tmp_path):
    options = "--trials 3 --first 0 --every 3 --length 2 --delay 1"
    lines = output_of(
        "two_class_bci.py", options, tmp_path, [0, 1, "n/a", 1, 0.1, 0.2, 0, 0.4, 0.6]
    )
    assert [line.split()[2] for line in lines] == ["yes", "no", "unsure"]


def test_the_plugin_gives_the_most_active_voxels_change():
    rising = 100.0 + 5 * (np.arange(16) > 12)
    keys = signal(
        kind="plugin", plugin=f"{EXAMPLES / 'peak_signal.py'}:PeakSignal", timeout_ms=9000
    )
    values = course(results_of(run_of(rising, 0 * rising + 100), TASK, *keys))
    np.testing.assert_allclose(values, rising - 100, atol=1e-5)
