"""An engine in a process of its own, timed from outside. Memory is read from Linux's /proc."""

import contextlib
import re
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.common import BLOCKS
from rt.client import Client
from sim_scanner.writers import WRITERS, Export
from tests.support.live import start_engine


def memory_mib(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024


@dataclass
class TimedEngine:
    process: subprocess.Popen
    addresses: list
    client: Client
    folder: Path
    export: Export

    def deliver(self, volume, at_s=None):
        """Milliseconds from closing the file to the message at a subscriber, and MiB in use."""
        (file,) = WRITERS["mosaic"](volume, self.export)
        time.sleep(0.05 if at_s is None else max(at_s - time.perf_counter(), 0))
        (self.folder / file.name).write_bytes(file.content)
        written_s = time.perf_counter()
        assert self.client.receive(60).fields["index"] == volume.index
        return (time.perf_counter() - written_s) * 1000, memory_mib(self.process)


@contextlib.contextmanager
def live_engine(n_volumes, *overrides, n_old_files=0, topic="volume"):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "in")
        folder.mkdir()
        for number in range(n_old_files):
            (folder / f"001_000001_{number:06d}.dcm").write_bytes(b"old")
        settings = [word for each in (BLOCKS, *overrides) for word in ("--set", each)]
        process, addresses = start_engine("--watch", folder, "--out", Path(name, "out"), *settings)
        with process, Client(*addresses, topics=[topic]) as client:
            try:
                client.wait_until_ready()
                time.sleep(0.5)  # the subscription is not confirmed
                yield TimedEngine(process, addresses, client, folder, Export(2, n_volumes, 2.0))
            finally:
                if process.poll() is not None:
                    print(process.stdout.read())
                process.terminate()
