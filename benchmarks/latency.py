"""From a complete file to each message in another process, beside python-rtspm and the release."""

import contextlib
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.common import BLOCKS, Stopwatch, memory_mib, print_table
from benchmarks.live import live_engine
from benchmarks.peers import Rtspm
from benchmarks.release import CHECKOUT, COMMIT, release_folder
from tests.support.live import command

_PAUSE_S = 0.1  # after its map, for an engine to finish its files
_PEER_EVERY = 4
_FIRST_MAP, _N_VOLUMES = 30, 70  # every engine has a map by the first
_N_STARTS, _N_REPLAYS = 3, 7
_MOST_CCA_VOXELS = 10**6


def _codes():
    return {"now": CHECKOUT, COMMIT: release_folder()}


def compare_latency(scan):
    """The engines and the peer take turns, so that all meet the same machine, with cold caches."""
    peer, watch, peaks_mib = Rtspm(scan.volumes[0]), Stopwatch(), {}
    methods = ["glm", "cca"][: 1 + (scan.volumes[0].voxels.size < _MOST_CCA_VOXELS)]
    topics, times_ms = ("feedback", "volume", "map"), defaultdict(list)
    with contextlib.ExitStack() as stack:
        engines = {
            (method, name): stack.enter_context(
                live_engine(
                    0,
                    f"model.method={method}",
                    "input.idle_timeout_s=600",
                    topics=topics,
                    code=code,
                )
            )
            for method in methods
            for name, code in _codes().items()
        }
        for volume, file in list(zip(scan.volumes, scan.files, strict=True))[:_N_VOLUMES]:
            is_counted = volume.index >= _FIRST_MAP
            for key, engine in engines.items():
                heard = engine.hear(*file, volume.index, "map" if is_counted else "volume")
                for topic, time_ms in heard.items() if is_counted else ():
                    times_ms[topic, *key].append(time_ms)
                peaks_mib[key] = memory_mib(engine.process, is_peak=True)
                time.sleep(_PAUSE_S)
            if volume.index % _PEER_EVERY == 0:
                with watch("peer"):
                    peer.estimate(volume)
                    peer.smooth(peer.reslice())
    rows = {topic: (topic, "glm") for topic in topics} | {"CCA map": ("map", "cca")}
    figures = {
        row: [times_ms[*key, name] for name in _codes()]
        for row, key in rows.items()
        if key[1] in methods
    }
    _print("file to message, ms", figures)
    times = watch.median_ms("peer") / np.median(times_ms["volume", "glm", "now"])
    print(f"python-rtspm's preprocessing: {watch.summary('peer')} ms, {times:.0f} times `volume`.")
    print("Peak MiB:", *(f"{name} {peaks_mib['glm', name]:.0f}" for name in _codes()), "\n")


def compare_starts(scan):
    """Each first volume meets a new engine. A replay is the whole command, with its report."""
    first_ms, replay_s = defaultdict(list), defaultdict(list)
    for _ in range(_N_STARTS):
        for name, code in _codes().items():
            with live_engine(0, code=code) as engine:
                first_ms[name].append(engine.hear(*scan.files[0], 0, "volume")["volume"])
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "in")).mkdir()
        for name, content in scan.files:
            (source / name).write_bytes(content)
        replay = command("replay", source, "--out", Path(folder, "out"), "--set", BLOCKS)
        for _ in range(_N_REPLAYS):
            for name, code in _codes().items():
                started_s = time.perf_counter()
                subprocess.run(replay, cwd=code, capture_output=True, check=True)
                replay_s[name].append(time.perf_counter() - started_s)
    _print("", {"first volume, ms": first_ms.values(), "replay, s": replay_s.values()})


def _print(title, figures):
    rows = []
    for name, (ours, theirs) in figures.items():
        now, before = float(np.median(ours)), float(np.median(theirs))
        rows.append([name, now, float(np.percentile(ours, 95)), before, now / before])
    print_table([title, "now", "95th percentile", COMMIT, "ratio"], rows)
