"""A live engine over a long run, and in a crowded folder."""

import numpy as np

from benchmarks.common import moving_phantom, print_machine, print_table, prolonged
from benchmarks.live import live_engine

SETTLED = 300


def long_run(volumes, drift):
    with live_engine(3000, f"model.drift={drift}") as engine:
        figures = np.array([engine.deliver(volume) for volume in prolonged(volumes, 3000)])
    early, late = (np.median(figures[end - 200 : end], axis=0) for end in (SETTLED + 100, 3000))
    return [
        [f"{name}, {drift} drift", a, b, b / a]
        for name, a, b in zip(("latency, ms", "memory, MiB"), early, late, strict=True)
    ]


def crowded_folder(volumes):
    """The two engines take turns, so that both meet the same machine."""
    with live_engine(600) as empty, live_engine(600, n_old_files=50_000) as crowded:
        latencies_ms = np.array(
            [(empty.deliver(v)[0], crowded.deliver(v)[0]) for v in prolonged(volumes, 600)]
        )[20:]
    summaries = {"median": np.median(latencies_ms, axis=0), "mean": latencies_ms.mean(axis=0)}
    summaries["99th percentile"] = np.percentile(latencies_ms, 99, axis=0)
    return [[name, a, b, b / a] for name, (a, b) in summaries.items()]


if __name__ == "__main__":
    print_machine()
    phantom = list(moving_phantom("64x64x36", 60).volumes())
    print_table(["latency, ms", "empty folder", "50,000 files", "ratio"], crowded_folder(phantom))
    rows = long_run(phantom, "polynomial") + long_run(phantom, "spline")
    print_table(["64x64x36", f"volume {SETTLED}", "volume 3000", "ratio"], rows)
