"""From a complete file to the `volume` message in another process, beside python-rtspm."""

import time

import numpy as np

from benchmarks.common import TWELVE_REGRESSORS, Stopwatch, memory_mib, print_table
from benchmarks.live import live_engine
from benchmarks.peers import Rtspm

_PAUSE_S = 0.25  # for an engine to finish its maps and files, and for the caches to go cold


def compare_latency(scan):
    """Two engines and the peer take turns at each volume, so that all meet the same machine."""
    peer, watch, n_volumes = Rtspm(scan.volumes[0]), Stopwatch(), len(scan.volumes)
    with live_engine(n_volumes, *TWELVE_REGRESSORS) as ols, live_engine(n_volumes) as default:
        engines, peaks_mib = {"OLS, 12 regressors": ols, "default settings": default}, {}
        for volume, file in zip(scan.volumes, scan.files, strict=True):
            for name, engine in engines.items():
                peaks_mib[name] = memory_mib(engine.process, is_peak=True)
                watch.times_ms[name].append(engine.deliver_file(*file, volume.index))
                time.sleep(_PAUSE_S)
            with watch("peer"):
                peer.estimate(volume)
                peer.smooth(peer.reslice())
        assert len(ols.client.request("history")["design_names"]) == 12
    peer_ms, rows = watch.median_ms("peer"), []
    for name in engines:
        first_ms, *later_ms = watch.times_ms[name]
        median_ms, tail_ms = np.percentile(later_ms, [50, 99])
        ratios = (peer_ms / median_ms, tail_ms / median_ms)
        rows.append([name, watch.summary(name), *ratios, first_ms, peaks_mib[name]])
    rows.append(["python-rtspm's realign, reslice and smooth", watch.summary("peer"), *[""] * 4])
    header = ["file to message", "ms", "times shorter", "99th over median", "first volume, ms"]
    print_table([*header, "peak MiB"], rows)
