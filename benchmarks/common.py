import contextlib
import platform
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from sim_scanner import Phantom

BLOCKS = 'model.blocks={order=["rest", "task"], duration_s=20}'
SIZES = {"64x64x36": ((64, 64, 36), 3.0), "104x104x72": ((104, 104, 72), 2.0)}


def moving_phantom(size, n_volumes):
    shape, voxel_mm = SIZES[size]
    return Phantom(n_volumes, shape, voxel_mm, motion_mm=2, motion_degrees=2)


def prolonged(volumes, n_volumes):
    """Back and forth through the volumes, with fresh noise, for as long as needed."""
    random, period = np.random.default_rng(0), 2 * len(volumes) - 2
    for index in range(n_volumes):
        volume = volumes[min(index % period, -index % period)]
        noise = random.integers(0, 30, volume.shape[::-1], np.int16).T
        yield replace(volume, index=index, voxels=volume.voxels + noise)


class Stopwatch:
    def __init__(self):
        self.times_ms = defaultdict(list)

    @contextlib.contextmanager
    def __call__(self, name):
        started_s = time.perf_counter()
        yield
        self.times_ms[name].append((time.perf_counter() - started_s) * 1000)

    def median_ms(self, name, last=None):
        return float(np.median(self.times_ms[name][-last if last else 0 :]))


def print_machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines() if platform.system() == "Linux" else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    machine = f"{len(names)} x {names[0]}" if names else platform.processor()
    print(f"{machine}, Python {platform.python_version()}\n")


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(
            "|",
            " | ".join(
                f"{c:.3g}"
                if isinstance(c, float) and c < 1000
                else f"{c:.0f}"
                if isinstance(c, float)
                else str(c)
                for c in row
            ),
            "|",
        )
    print(flush=True)
