"""A live engine over a long run, and in a crowded folder. It reads memory from Linux's /proc.

Latency is seen from outside: from closing the file to the `volume` message at a subscriber.
"""

import contextlib
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import BLOCKS, moving_phantom, print_machine, print_table, prolonged
from rt.client import Client
from sim_scanner.writers import WRITERS, Export
from tests.support.live import start_engine

PAUSE_S = 0.05
SETTLED = 300


@contextlib.contextmanager
def live_engine(n_volumes, *overrides, n_old_files=0):
    """Gives a function that delivers a volume, and returns its latency and the memory in use."""
    with tempfile.TemporaryDirectory() as name:
        folder, export = Path(name, "in"), Export(2, n_volumes, 2.0)
        folder.mkdir()
        for number in range(n_old_files):
            (folder / f"001_000001_{number:06d}.dcm").write_bytes(b"old")
        settings = [word for each in (BLOCKS, *overrides) for word in ("--set", each)]
        process, addresses = start_engine("--watch", folder, "--out", Path(name, "out"), *settings)

        def deliver(volume):
            (file,) = WRITERS["mosaic"](volume, export)
            time.sleep(PAUSE_S)
            (folder / file.name).write_bytes(file.content)
            written_s = time.perf_counter()
            assert client.receive(60).fields["index"] == volume.index
            latency_ms = (time.perf_counter() - written_s) * 1000
            status = Path(f"/proc/{process.pid}/status").read_text()
            return latency_ms, int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024

        with process, Client(*addresses, topics=["volume"]) as client:
            try:
                client.wait_until_ready()
                time.sleep(0.5)  # the subscription is not confirmed
                yield deliver
            finally:
                process.terminate()


def long_run(volumes, drift):
    with live_engine(3000, f"model.drift={drift}") as deliver:
        figures = np.array([deliver(volume) for volume in prolonged(volumes, 3000)])
    early, late = (np.median(figures[end - 200 : end], axis=0) for end in (SETTLED + 100, 3000))
    return [
        [f"{name}, {drift} drift", a, b, b / a]
        for name, a, b in zip(("latency, ms", "memory, MiB"), early, late, strict=True)
    ]


def crowded_folder(volumes):
    """The two engines take turns, so that both meet the same machine."""
    with live_engine(600) as empty, live_engine(600, n_old_files=50_000) as crowded:
        latencies_ms = np.array([(empty(v)[0], crowded(v)[0]) for v in prolonged(volumes, 600)])[
            20:
        ]
    summaries = {"median": np.median(latencies_ms, axis=0), "mean": latencies_ms.mean(axis=0)}
    summaries["99th percentile"] = np.percentile(latencies_ms, 99, axis=0)
    return [[name, a, b, b / a] for name, (a, b) in summaries.items()]


if __name__ == "__main__":
    print_machine()
    phantom = list(moving_phantom("64x64x36", 60).volumes())
    print_table(["latency, ms", "empty folder", "50,000 files", "ratio"], crowded_folder(phantom))
    rows = long_run(phantom, "polynomial") + long_run(phantom, "spline")
    print_table(["64x64x36", f"volume {SETTLED}", "volume 3000", "ratio"], rows)
