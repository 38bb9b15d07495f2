"""An engine in a process of its own, timed from outside."""

import contextlib
import subprocess
import tempfile
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.common import BLOCKS, memory_mib, mosaic_file
from rt.client import Client
from sim_scanner.writers import Export
from tests.support.live import start_engine

_FILES_KEPT = 200  # an hour of them would fill a small disk


@dataclass
class TimedEngine:
    process: subprocess.Popen
    addresses: list
    client: Client
    folder: Path
    export: Export
    topics: tuple
    delivered: deque = field(default_factory=deque)

    def deliver(self, volume, at_s=None):
        """Milliseconds from closing the file to the message at a subscriber, and MiB in use."""
        file = mosaic_file(volume, self.export)
        time.sleep(0.05 if at_s is None else max(at_s - time.perf_counter(), 0))
        return self.deliver_file(*file, volume.index), memory_mib(self.process)

    def deliver_file(self, name, content, index):
        return self.hear(name, content, index, self.topics[0])[self.topics[0]]

    def hear(self, name, content, index, last_topic):
        """By topic, milliseconds from closing the file to that volume's message."""
        (self.folder / name).write_bytes(content)
        written_s, times_ms = time.perf_counter(), {}
        while last_topic not in times_ms:
            if (message := self.client.receive(60)).fields["index"] == index:
                times_ms[message.topic] = (time.perf_counter() - written_s) * 1000
        self.delivered.append(self.folder / name)
        if len(self.delivered) > _FILES_KEPT:
            self.delivered.popleft().unlink()
        return times_ms


@contextlib.contextmanager
def live_engine(n_volumes, *overrides, n_old_files=0, topics=("volume",), tr_s=2.0, code=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "in")
        folder.mkdir()
        for number in range(n_old_files):
            (folder / f"001_000001_{number:06d}.dcm").write_bytes(b"old")
        settings = [word for each in (BLOCKS, *overrides) for word in ("--set", each)]
        process, addresses = start_engine(
            "--watch", folder, "--out", Path(name, "out"), *settings, cwd=code
        )
        with process, Client(*addresses, topics=topics) as client:
            try:
                client.wait_until_ready()
                time.sleep(0.5)  # the subscription is not confirmed
                yield TimedEngine(
                    process, addresses, client, folder, Export(2, n_volumes, tr_s), topics
                )
            finally:
                if process.poll() is not None:
                    print(process.stdout.read())
                process.kill()  # the first release can miss a request to stop
