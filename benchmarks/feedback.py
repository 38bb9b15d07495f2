"""How truly feedback follows an effort planted in real runs, and what that costs in time.

Arguments choose among `planted`, `unforeseen`, `real` and `speed`.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import BLOCKS, print_machine, print_table
from benchmarks.live import live_engine
from benchmarks.release import CHECKOUT, SECOND_COMMIT, release_folder
from benchmarks.scans import load_scan
from tests.support import effort
from tests.support.feedback import signal
from tests.support.live import command

_RUNS = [name for name in effort.RUNS if name != "objects-3runs 1"]
_SEEDS = (1, 2, 3)
_FIRST_TIMED, _N_VOLUMES, _N_REPLAYS, _PAUSE_S = 20, 70, 5, 0.1


def planted():
    rows = []
    for number, name in enumerate(_RUNS):
        volumes = effort.real_run(name)[0]
        for seed in _SEEDS:
            found = effort.fidelity(volumes, [seed, number], editions=(2, 3))
            rows += [{"run": name, "method": method, **each} for method, each in found.items()]
    table = pd.DataFrame(rows)
    for means in (table.groupby(["run", "method"]), table.drop(columns="run").groupby("method")):
        means = means.mean().round(3).reset_index()
        print_table(list(means.columns), means.values.tolist())


def unforeseen():
    rows = []
    for edition in (2, 3):
        runs = (effort.real_run(name)[0] for name in _RUNS)
        kept = [effort.unforeseen_kept(run, 1, f"rules.edition={edition}") for run in runs]
        rows.append([edition, *np.mean(kept, axis=0)])
    print_table(["edition", "kept of a burst in a block", "in a rest"], rows)


def real():
    rows = [[name, *effort.real_responses(name)] for name in effort.RUNS]
    print_table(["real task", "amplitude over edition 2's", "r", "edition 2's r"], rows)


def speed():
    """The engines take turns, so that both meet the same machine, with cold caches."""
    codes, rows = {"now": CHECKOUT, SECOND_COMMIT: release_folder(SECOND_COMMIT)}, []
    for name in ("64x64x36", "104x104x72", "opennft-nf"):
        scan = load_scan(name)
        centres_mm = effort.Head(scan.volumes, np.random.default_rng(0)).centres_mm
        for n_signals in (1, 8):
            each = (signal(f"s{k}", roi=effort.sphere(centres_mm[k])) for k in range(n_signals))
            keys = [key for own in each for key in own]
            for what, measure in (("feedback, ms", _latencies_ms), ("replay, s", _replays_s)):
                now, before = map(np.median, measure(scan, keys, codes).values())
                rows.append([name, n_signals, what, now, before, now / before])
    print_table(["scan", "signals", "", *codes, "ratio"], rows)


def _latencies_ms(scan, keys, codes):
    times_ms, keys = defaultdict(list), [*keys, "input.idle_timeout_s=600"]
    with contextlib.ExitStack() as stack:
        engines = {
            name: stack.enter_context(
                live_engine(0, *keys, topics=("feedback", "volume"), code=code)
            )
            for name, code in codes.items()
        }
        for index, file in enumerate(scan.files[:_N_VOLUMES]):
            for name, engine in engines.items():
                times_ms[name].append(engine.hear(*file, index, "volume")["feedback"])
                time.sleep(_PAUSE_S)
    return {name: times[_FIRST_TIMED:] for name, times in times_ms.items()}


def _replays_s(scan, keys, codes):
    times_s = defaultdict(list)
    settings = [word for key in (BLOCKS, *keys) for word in ("--set", key)]
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "in")).mkdir()
        for name, content in scan.files:
            (source / name).write_bytes(content)
        for _ in range(_N_REPLAYS):
            for name, code in codes.items():
                with tempfile.TemporaryDirectory() as out:
                    replay, started_s = command("replay", source, "--out", out), time.perf_counter()
                    subprocess.run([*replay, *settings], cwd=code, capture_output=True, check=True)
                    times_s[name].append(time.perf_counter() - started_s)
    return times_s


if __name__ == "__main__":
    print_machine()
    for trial in (planted, unforeseen, real, speed):
        if trial.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with threadpool_limits(1):
                trial()
