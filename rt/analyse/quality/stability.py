"""How steady the signal is over time."""

import threading

import numpy as np

from rt.core.arrays import Floats, Floats32
from rt.core.compute.kernels import kernel

_LEAST_VOLUMES = 5
_MEDIAN_VOXELS = 4000
_LONGEST_SETTLING = 20  # volumes


class TemporalSnr:
    """Each voxel's mean over its standard deviation about a straight line."""

    def __init__(self) -> None:
        self.n_volumes = 0
        self._lock = threading.Lock()  # the control socket reads the map

    def update(self, index: int, values: Floats32) -> None:
        with self._lock:
            if not self.n_volumes:
                self._origin, self._first_index = values.copy(), index
                self._sums, self._time_sums = np.zeros((3, len(values))), np.zeros(2)
            age = index - self._first_index
            self.n_volumes += 1
            self._time_sums += age, age**2
            _accumulate(self._sums, values, self._origin, age)

    def start_again(self) -> None:
        with self._lock:
            self.n_volumes = 0

    def values(self, step: int = 1) -> Floats | None:
        with self._lock:
            if (n := self.n_volumes) < _LEAST_VOLUMES:
                return None
            values = np.empty(-(-len(self._origin) // step))
            times, squared = self._time_sums.tolist()
            _ratios(self._sums, self._origin, n, times, squared, step, values)
        return values

    def median(self) -> float | None:
        values = self.values(1 + len(self._origin) // _MEDIAN_VOXELS) if self.n_volumes else None
        if values is None:
            return None
        values.sort()  # np.median takes several times as long
        return float(values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@kernel("void(f8[:, ::1], f4[::1], i8, f8, f8, i8, f8[::1])")
def _ratios(
    sums: Floats, origin: Floats32, n: int, times: float, squared: float, step: int, out: Floats
) -> None:
    """For every `step`-th voxel. `times` and `squared` sum the ages and their squares."""
    for k in range(len(out)):
        v = np.uint64(k * step)
        total, squares, with_time = sums[0, v], sums[1, v], sums[2, v]
        along = (with_time - total * times / n) ** 2 / (squared - times**2 / n)
        variance = (squares - total**2 / n - along) / (n - 2)
        out[k] = (origin[v] + total / n) / np.sqrt(variance) if variance > 0 else 0.0


@kernel("void(f8[:, ::1], f4[::1], f4[::1], f8)")
def _accumulate(sums: Floats, values: Floats32, origin: Floats32, age: float) -> None:
    total, squares, with_time = sums[0], sums[1], sums[2]
    for v in range(len(values)):
        change = np.float64(values[v]) - origin[v]
        total[v] += change
        squares[v] += change * change
        with_time[v] += age * change


class SteadyState:
    """The first volumes are brighter, until the magnetisation has settled."""

    def __init__(self, tolerance_percent: float) -> None:
        self.is_settled = False
        self._tolerance = tolerance_percent / 100
        self._leading: list[tuple[int, float]] = []

    def update(self, index: int, mean: float) -> list[tuple[int, float]]:
        """On the volume that ends the fall: those before it that were too bright, and by what %."""
        if self.is_settled:
            return []
        leading = self._leading
        is_falling = not leading or leading[-1][1] > mean * (1 + self._tolerance / 2)
        if is_falling and len(leading) < _LONGEST_SETTLING and mean > 0:
            leading.append((index, mean))
            return []
        self.is_settled = True
        bright = (entry for entry in leading if entry[1] > mean * (1 + self._tolerance) > 0)
        return [(at, 100 * (earlier / mean - 1)) for at, earlier in bright]
