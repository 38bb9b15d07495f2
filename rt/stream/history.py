"""Every preprocessed volume of the run in a scratch file, for the time course of any voxel."""

import contextlib
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from rt.arrays import Floats, Floats32
from rt.preprocess.voxels import VoxelOrder

_MOST_WAITING = 64


class VoxelHistory:
    """It only serves the display, so a volume that the disk refuses is left as a gap."""

    def __init__(self, folder: Path) -> None:
        self._places: dict[int, tuple[VoxelOrder, int]] = {}
        self._size = 0
        self._room = threading.Semaphore(_MOST_WAITING)
        self._worker = ThreadPoolExecutor(1, "history")
        self._file = None
        with contextlib.suppress(OSError):
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def add(self, index: int, order: VoxelOrder, values: Floats32) -> None:
        if self._room.acquire(blocking=False):
            self._worker.submit(self._write, index, order, values)

    def read(self, voxel: tuple[int, int, int], n_volumes: int) -> Floats:
        """NaN where there is no value."""
        return self._worker.submit(self._read, voxel, n_volumes).result()

    def close(self) -> None:
        if self._file:
            self._worker.submit(self._file.close)
        self._worker.shutdown(wait=False)

    def _write(self, index: int, order: VoxelOrder, values: Floats32) -> None:
        self._room.release()
        if self._file:
            self._file.seek(self._size)
            if self._file.write(values.data) == values.nbytes:
                self._places[index] = (order, self._size)
                self._size += values.nbytes

    def _read(self, voxel: tuple[int, int, int], n_volumes: int) -> Floats:
        course = np.full(n_volumes, np.nan)
        for index, (order, start) in self._places.items():
            if self._file and index < n_volumes and (at := order.position(voxel)) is not None:
                self._file.seek(start + 4 * at)
                course[index] = np.frombuffer(self._file.read(4), np.float32)[0]
        return course
