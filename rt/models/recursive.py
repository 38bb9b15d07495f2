"""Exact recursive least squares by Givens rotations.

All the voxels of a group share a design, so a new row's rotations are found once and applied to
every voxel. Nothing is inverted and there is no starting guess, so rounding does not build up.
"""

import copy
import math

import numpy as np

from rt.arrays import Array, Floats, Floats32
from rt.design.matrix import DesignRow
from rt.kernels import kernel
from rt.models.columns import decompose, invert_if_sound
from rt.models.moments import DesignMoments
from rt.models.projection import Projection, Sums, pair_products

# Room for later columns costs nothing until it is written to.
_SPARE_COLUMNS = 64


class RecursiveSolver:
    def __init__(
        self, bounds: Array, n_channels: int, is_ar1: bool, forgetting: float, bandwidth: int = 0
    ) -> None:
        n_groups = len(bounds) - 1
        self._bounds = bounds
        self._shape = (n_channels, int(bounds[-1]))
        self._forgetting = forgetting
        self._moments = DesignMoments(n_groups, is_ar1, forgetting, bandwidth)
        self._factors = np.zeros((n_groups, 0, 0))
        self._last_row = np.zeros((n_groups, 0))
        self._constant_column = 0
        self._last_index: int | None = None
        self._origin, self._last, self._current, self._incoming = np.zeros((4, *self._shape))
        self._fit = Sums.zeros(0, *self._shape)
        self._lagged = Sums.zeros(0, *self._shape) if is_ar1 else None
        self._edges: Sums | None = None

    def update(
        self, index: int, row: DesignRow, values: Floats32, covariances: Floats | None = None
    ) -> None:
        """values: (channel, voxel)."""
        is_first, follows = self._last_index is None, self._last_index == index - 1
        self._last_index = index
        if is_first:
            self._origin[:] = values
            self._constant_column = row.names.index("constant")
        elif self._lagged and not follows and not self._edges:
            self._edges = Sums.zeros(0, *self._shape)
        self._make_room(len(row.names))

        n_groups, n_columns = row.values.shape
        keep, scale = self._forgetting, math.sqrt(self._forgetting)
        angles = np.empty((n_groups, n_columns, 2))
        change = np.zeros((n_groups, n_columns + 1, n_columns))
        _absorb_row(self._factors, row.values.copy(), row.order, scale, angles, change)
        now, before, incoming = self._current, self._last, self._incoming
        np.subtract(values, self._origin, out=now)

        def rotate(sums: Sums, new: Floats, weight: float, amend: Floats, by: float) -> None:
            # The weighted data gain the entry `weight * new`, and their last gains `by * amend`.
            np.multiply(new, weight, out=incoming)
            previous = self._last_row * by
            _rotate(
                sums.with_design, incoming, amend, previous, angles, row.order, self._bounds, scale
            )

        rotate(self._fit, now, 1.0, now, 0.0)
        _add_products(self._fit.with_data, keep, incoming, incoming, 1.0)
        if self._lagged:
            rotate(self._lagged, before, scale * follows, now, follows)
            _add_products(self._lagged.with_data, keep, now, before, 2 * scale * follows)
        if self._edges:
            is_edge = not follows
            rotate(self._edges, now, keep * is_edge, before, scale * is_edge)
            _add_products(self._edges.with_data, keep, before, before, keep * is_edge)
            _add_products(self._edges.with_data, 1.0, now, now, keep * is_edge)

        self._last, self._current = now, before
        self._last_row = change[:, -1]
        self._moments.turn(change[:, :-1])
        self._moments.add(self._last_row, follows, covariances)

    def projection(self) -> Projection:
        """Valid until the next update."""
        n_columns = self._factors.shape[1]
        fit, lagged, edges = (
            Sums(sums.with_design[:n_columns], sums.with_data) if sums else None
            for sums in (self._fit, self._lagged, self._edges)
        )
        assert fit
        moments = self._moments
        space = invert_if_sound(self._factors)
        if space is None:
            # Some directions of Q are rounding error: what they hold belongs to the residuals.
            basis, space = decompose(self._factors)
            moments = copy.deepcopy(moments)
            moments.turn(basis)
            leftover = self._turned(fit, np.eye(n_columns) - basis @ basis.transpose(0, 2, 1))
            fit = self._turned(fit, basis)
            fit.with_data = fit.with_data + pair_products(*[leftover.with_design] * 2)
            lagged, edges = (self._turned(s, basis) if s else None for s in (lagged, edges))
        ones = self._factors[0, :, self._constant_column]
        means = ones @ self._factors[0] / (ones @ ones)
        return Projection(
            self._bounds, space, moments, means, self._origin, self._last, fit, lagged, edges
        )

    def _turned(self, sums: Sums, change: Floats) -> Sums:
        turned = np.empty_like(sums.with_design)
        for group, matrix in enumerate(change):
            part = slice(*self._bounds[group : group + 2])
            turned[..., part] = np.tensordot(matrix.T, sums.with_design[..., part], 1)
        return Sums(turned, sums.with_data)

    def _make_room(self, n_columns: int) -> None:
        if added := n_columns - self._factors.shape[1]:
            self._factors = np.pad(self._factors, ((0, 0), (0, added), (0, added)))
            self._last_row = np.pad(self._last_row, ((0, 0), (0, added)))
        for sums in (self._fit, self._lagged, self._edges):
            if sums and len(sums.with_design) < n_columns:
                larger = np.zeros((n_columns + _SPARE_COLUMNS, *self._shape))
                larger[: len(sums.with_design)] = sums.with_design
                sums.with_design = larger


@kernel("void(f8[:, :, ::1], f8[:, ::1], i8[::1], f8, f8[:, :, ::1], f8[:, :, ::1])")
def _absorb_row(
    factors: Floats, rows: Floats, order: Array, scale: float, angles: Floats, change: Floats
) -> None:
    """Rotate each row into its factor, which is triangular when read in `order`.

    Gives each rotation's cosine and sine, and the `change` that turns [Q 0; 0 1] into the new Q.
    """
    n_columns = len(order)
    spare = np.empty(n_columns + 1)
    for group in range(len(rows)):
        factor, row = factors[group], rows[group]
        spare[:] = 0
        spare[n_columns] = 1
        for step in range(n_columns):
            j = order[step]
            cosine, sine = 1.0, 0.0
            if row[j] != 0:
                length = math.hypot(scale * factor[j, j], row[j])
                cosine, sine = scale * factor[j, j] / length, row[j] / length
            angles[group, j, 0], angles[group, j, 1] = cosine, sine
            for later in range(step, n_columns):
                k = order[later]
                old = scale * factor[j, k]
                factor[j, k] = cosine * old + sine * row[k]
                row[k] = cosine * row[k] - sine * old
            for k in range(n_columns + 1):
                change[group, k, j] = sine * spare[k]
                spare[k] *= cosine
            change[group, j, j] += cosine
            spare[j] -= sine


@kernel(
    "void(f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[::1], i8[::1], f8)"
)
def _rotate(
    state: Floats,
    incoming: Floats,
    amend: Floats,
    previous: Floats,
    angles: Floats,
    order: Array,
    bounds: Array,
    scale: float,
) -> None:
    """Rotate `incoming` into `scale * state + previous * amend`; the residual stays in it."""
    for group in range(len(bounds) - 1):
        for channel in range(len(incoming)):
            for start in range(bounds[group], bounds[group + 1], 1024):
                stop = min(start + 1024, bounds[group + 1])
                new, extra = incoming[channel, start:stop], amend[channel, start:stop]
                for j in order:
                    cosine, sine = angles[group, j, 0], angles[group, j, 1]
                    weight = previous[group, j]
                    if sine == 0 and weight == 0 and scale == 1:
                        continue
                    line = state[j, channel, start:stop]
                    for v in range(len(line)):
                        old = scale * line[v] + weight * extra[v]
                        line[v] = cosine * old + sine * new[v]
                        new[v] = cosine * new[v] - sine * old


@kernel("void(f8[:, ::1], f8, f8[:, ::1], f8[:, ::1], f8)")
def _add_products(sums: Floats, keep: float, a: Floats, b: Floats, weight: float) -> None:
    """For each pair of channels, sums = keep * sums + weight * (a_k b_m + a_m b_k) / 2."""
    if keep == 1 and weight == 0:
        return
    for start in range(0, a.shape[1], 1024):
        part = slice(start, start + 1024)
        for k in range(len(a)):
            for m in range(k + 1):
                line = sums[k * (k + 1) // 2 + m, part]
                ak, am, bk, bm = a[k, part], a[m, part], b[k, part], b[m, part]
                for v in range(len(line)):
                    line[v] = keep * line[v] + weight / 2 * (ak[v] * bm[v] + am[v] * bk[v])
