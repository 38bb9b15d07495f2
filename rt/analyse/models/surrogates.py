"""Made-up designs, and what a run's volumes make of them.

Nothing in the brain follows such a design, so whatever it finds is what this run's noise can do.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rt.analyse.models.adaptive.filters import Filters, whitened
from rt.analyse.models.columns import basis_of
from rt.analyse.models.history import Stretch
from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.cores import two_at_a_time

_MOST_STRETCH = 1.35  # shifts alone would not do: a periodic design has only two independent ones
_LEAST_NEW = 0.3  # of a draw's length, which the true design must leave unexplained
_LEAST_SPILL = 0.1  # of the slope's own t; less would reach no threshold
_VOXELS_AT_ONCE = 512


def made_up_designs(own: Floats, indices: Array, wanted: Array, n_draws: int) -> Floats:
    """(volume, draw, row) at the `wanted` indices, from a contrast's (volume, row) regressors.

    Each is the design played from another place, faster or slower, and mirrored at its ends.
    """
    random = np.random.default_rng(0)
    # Some busy moment falls among the wanted volumes, however rare the design's events are.
    busy = np.cumsum(np.square(own - np.median(own, axis=0)).sum(axis=1))
    moments = indices[np.searchsorted(busy, random.uniform(size=n_draws) * busy[-1])]
    places = wanted[0] + random.uniform(size=n_draws) * (wanted[-1] - wanted[0])
    speeds = _MOST_STRETCH ** np.linspace(-1, 1, n_draws)
    length = max(indices[-1] - indices[0], 1)
    times = moments - indices[0] + (wanted[:, None] - places) * speeds
    times = indices[0] + np.abs((times + length) % (2 * length) - length)
    return np.stack([np.interp(times, indices, each) for each in own.T], axis=-1)


@dataclass(frozen=True, eq=False)
class Trial:
    """(volume, draw, row) `designs`, each to be fitted beside orthonormal (volume, column) ones."""

    designs: Floats
    beside: Floats

    @classmethod
    def of_surrogates(cls, designs: Floats, stretch: Stretch, own: Floats) -> "Trial":
        """Of the draws that differ enough from the true design. `own` is (volume, row).

        The contrast's slope is fitted too, or a response that comes early would count as noise.
        """
        beside = basis_of(np.hstack([stretch.typical_design, stretch.slopes(own)]))
        whole = _residuals(designs, basis_of(stretch.typical_design[:, ~stretch.is_task]))
        least = _LEAST_NEW * np.linalg.norm(whole, axis=(0, 2)) + 1e-6 * np.abs(designs).max()
        is_kept = np.linalg.norm(_residuals(designs, beside), axis=(0, 2)) > least
        return cls(designs[:, is_kept], beside)

    @classmethod
    def of_noise(cls, stretch: Stretch, n_draws: int, n_rows: int) -> "Trial":
        """Of designs that are white noise, which show the residuals in unrelated directions."""
        designs = np.random.default_rng(0).normal(size=(len(stretch.indices), n_draws, n_rows))
        return cls(designs, basis_of(stretch.typical_design))

    @classmethod
    def of_contrast(cls, stretch: Stretch, rows: Floats) -> "Trial":
        """Of the true design's (row, column) contrast."""
        inverse, design = np.linalg.pinv(rows), stretch.typical_design
        others = design - design @ inverse @ rows
        others *= np.abs(others).max(axis=0) > 1e-9 * np.abs(design).max(axis=0)
        return cls((design @ inverse)[:, None], basis_of(others))

    @property
    def n_draws(self) -> int:
        """How many designs there are."""
        return self.designs.shape[1]

    @property
    def df(self) -> int:
        """The residual degrees of freedom of each draw's fit."""
        return len(self.beside) - self.beside.shape[1] - self.designs.shape[2]

    @cached_property
    def n_independent(self) -> float:
        """How many unrelated draws would tell as much as these: their participation ratio.

        It grows with the run's seconds and the task's cycles, and not with a shorter TR.
        """
        new = _residuals(self.designs, self.beside)[..., 0]
        units = new / np.maximum(np.linalg.norm(new, axis=0), 1e-300)
        return float(self.n_draws**2 / max(np.square(units.T @ units).sum(), 1))


@dataclass(frozen=True, eq=False)
class Probe:
    """A run's latest volumes at a checkpoint, with the (volume,) weights and the filters in use."""

    stretch: Stretch
    weights: Floats
    filters: Filters

    def parts(self, trial: Trial, voxels: Array) -> Iterator[tuple[Array, Floats32]]:
        """Parts of `voxels` with their (draw, row, voxel) t values, decorrelated within a draw."""
        return two_at_a_time(self._jobs(trial, voxels))

    def _jobs(self, trial: Trial, voxels: Array) -> Iterator[Callable[[], tuple[Array, Floats32]]]:
        n_volumes = len(trial.designs)
        columns = np.hstack([trial.beside, trial.designs.reshape(n_volumes, -1)])
        columns = np.ascontiguousarray(columns, np.float32)
        n_beside, kinds = trial.beside.shape[1], self.filters.kinds[voxels]
        for kind, taps in enumerate(self.filters.by_volume(self.stretch, self.weights)):
            if not len(members := voxels[kinds == kind]):
                continue
            white = whitened(columns, np.arange(columns.shape[1]), taps).astype(np.float64)
            basis = np.linalg.qr(white[:, :n_beside])[0]
            new = _residuals(white[:, n_beside:].reshape(trial.designs.shape), basis)
            tested = _orthonormal(new.transpose(1, 0, 2)).reshape(-1, n_volumes)
            both = np.vstack([basis.T, tested]).astype(np.float32)
            for start in range(0, len(members), _VOXELS_AT_ONCE):
                part = members[start : start + _VOXELS_AT_ONCE]
                yield partial(self._scored, trial, part, taps, both)

    def _scored(
        self, trial: Trial, part: Array, taps: Array, both: Floats32
    ) -> tuple[Array, Floats32]:
        """The orthonormal (row, volume) `both` has the columns beside the draws, and then those."""
        (_, n_draws, n_rows), n_beside = trial.designs.shape, trial.beside.shape[1]
        values = whitened(self.stretch.values, part, taps)
        products = both @ values
        fitted, shares = products[:n_beside], products[n_beside:]
        total = np.einsum("tv,tv->v", values, values)
        left = total - np.einsum("cv,cv->v", fitted, fitted)
        # A voxel that never changes, or that the design explains in full, scores zero.
        shares /= np.sqrt(np.where(left > 1e-5 * total, left, np.inf))
        shares = shares.reshape(n_draws, n_rows, -1)
        explained = np.square(shares)
        explained = explained.sum(axis=1, keepdims=True) if n_rows > 1 else explained
        return part, shares * np.sqrt(trial.df / np.maximum(1 - explained, 1e-6))

    def maps(self, trial: Trial) -> Array:
        """The (draw, row, voxel) t values of every voxel, in half precision."""
        voxels = np.arange(self.stretch.values.shape[1])
        maps = np.empty((*trial.designs.shape[1:], len(voxels)), np.float16)
        for part, t in self.parts(trial, voxels):
            maps[..., part] = t
        return maps

    def spill(self, rows: Floats) -> Floats | None:
        """The (row, voxel) t that a contrast owes to other conditions' responses being mistimed.

        It is the bias from leaving their slope out of the design. None if there can be none.
        """
        stretch, own = self.stretch, Trial.of_contrast(self.stretch, rows)
        others = stretch.typical_design[:, stretch.is_task & ~rows.any(axis=0)]
        slope = stretch.slopes(others.sum(axis=1, keepdims=True))[:, None]
        unmodelled = _residuals(slope, own.beside).ravel()
        if np.linalg.norm(unmodelled) <= _LEAST_NEW * np.linalg.norm(slope):
            return None
        tested = _orthonormal(_residuals(own.designs, own.beside).transpose(1, 0, 2))[0]
        shared = tested @ unmodelled
        ratios = shared / max(np.linalg.norm(unmodelled - shared @ tested), 1e-9)
        if np.linalg.norm(ratios) < _LEAST_SPILL:
            return None
        t = self.maps(Trial(slope, basis_of(stretch.typical_design)))[0]
        return np.asarray(ratios[:, None] * t)


def _residuals(designs: Floats, basis: Floats) -> Floats:
    return np.asarray(designs - np.tensordot(basis, np.tensordot(basis.T, designs, 1), 1))


def _orthonormal(designs: Floats) -> Floats:
    """(draw, row, volume) from (draw, volume, row). Each keeps the sense of the row it is from."""
    if designs.shape[2] == 1:
        lengths = np.maximum(np.linalg.norm(designs, axis=1, keepdims=True), 1e-300)
        return np.asarray((designs / lengths).transpose(0, 2, 1))
    turns, triangles = np.linalg.qr(designs)
    signs = np.sign(np.diagonal(triangles, axis1=1, axis2=2))
    return np.asarray(turns.transpose(0, 2, 1) * signs[..., None])
