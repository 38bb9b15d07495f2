"""From a complete file to the `volume` message in another process, beside python-rtspm."""

import time
from collections import defaultdict

import numpy as np

from benchmarks.common import TWELVE_REGRESSORS, Stopwatch, memory_mib, print_table, stolen_ticks
from benchmarks.live import live_engine
from benchmarks.peers import Rtspm

_PAUSE_S = 0.25  # for an engine to finish its maps and files, and for the caches to go cold
_N_TIMES = 4  # in a scan's own length, two slow volumes would decide the 99th percentile
_N_SLOWEST = 5


def compare_latency(scan):
    """Two engines and the peer take turns, so that all meet the same machine."""
    peer, watch, stolen = Rtspm(scan.volumes[0]), Stopwatch(), defaultdict(list)
    run, n_volumes = scan.lengthened(_N_TIMES)
    with live_engine(n_volumes, *TWELVE_REGRESSORS) as ols, live_engine(n_volumes) as default:
        engines, peaks_mib = {"OLS, 12 regressors": ols, "default settings": default}, {}
        for volume, file in run:
            for name, engine in engines.items():
                peaks_mib[name], ticks = memory_mib(engine.process, is_peak=True), stolen_ticks()
                watch.times_ms[name].append(engine.deliver_file(*file, volume.index))
                stolen[name].append(stolen_ticks() > ticks)
                time.sleep(_PAUSE_S)
            if volume.index % _N_TIMES == 0:
                with watch("peer"):
                    peer.estimate(volume)
                    peer.smooth(peer.reslice())
        assert len(ols.client.request("history")["design_names"]) == 12
    peer_ms, rows = watch.median_ms("peer"), []
    for name in engines:
        first_ms, *later_ms = watch.times_ms[name]
        median_ms, tail_ms = np.percentile(later_ms, [50, 99])
        ratios = (peer_ms / median_ms, tail_ms / median_ms)
        by_latency = np.array(stolen[name][1:])[np.argsort(later_ms)]
        shares = f"{by_latency.mean():.0%}, {by_latency[-_N_SLOWEST:].mean():.0%}"
        rows.append([name, watch.summary(name), *ratios, first_ms, peaks_mib[name], shares])
    rows.append(["python-rtspm's realign, reslice and smooth", watch.summary("peer"), *[""] * 5])
    header = ["file to message", "ms", "times shorter", "99th over median", "first volume, ms"]
    print_table([*header, "peak MiB", f"with stolen time: all, {_N_SLOWEST} slowest"], rows)
