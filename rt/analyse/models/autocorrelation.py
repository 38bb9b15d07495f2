"""Each voxel's AR(1) coefficient, from the least-squares residuals."""

import numpy as np

from rt.analyse.models.moments import RHO_GRID
from rt.analyse.models.projection import Projection
from rt.analyse.preprocess.smoothing import MaskedSmoother
from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import rare_kernel

# Voxels with the same rounded rho share one factorisation.
RHO_STEP = 0.01
RHO_LEVELS = np.arange(-60, 91) * RHO_STEP
WHITE_LEVEL = 60
_TABLE_STEPS = 2048


def estimate_levels(state: Projection, smoother: MaskedSmoother | None) -> Array:
    """For each voxel, the position in RHO_LEVELS of its first channel's coefficient."""
    moments = state.moments
    assert state.lagged and moments.whitening and moments.bias
    lagged_forms = np.ascontiguousarray(moments.whitening.forms[:, 1])
    correlations = np.empty(state.last.shape[1], np.float32)
    _residual_correlations(
        state.fit.with_design,
        state.fit.with_data[0],
        state.lagged.with_design,
        state.lagged.with_data[0],
        lagged_forms,
        state.bounds,
        correlations,
    )
    if smoother:
        correlations = smoother.where(correlations, state.fit.with_data[0] > 0)

    group = moments.typical_group
    df = moments.degrees_of_freedom(state.space.rank)[group]
    # The mean of a ratio falls short of the ratio of the means by about 2 / df of itself.
    expected = moments.bias.expected_correlations(lagged_forms[group]) * df / (df + 2)
    if not (np.diff(expected) > 0).all():
        expected = RHO_GRID  # too few residuals to tell one rho from another
    rho = np.interp(np.linspace(-1, 1, _TABLE_STEPS + 1), expected, RHO_GRID)
    table = (np.round(rho / RHO_STEP) + WHITE_LEVEL).astype(np.uint8)
    return table.take(((correlations + 1) * (_TABLE_STEPS / 2) + 0.5).astype(np.int32), mode="clip")


@rare_kernel(
    "void(f8[:, :, ::1], f8[::1], f8[:, :, ::1], f8[::1], f8[:, :, ::1], i8[::1], f4[::1])"
)
def _residual_correlations(
    fit: Floats,
    squares: Floats,
    lagged_fit: Floats,
    lagged_squares: Floats,
    forms: Floats,
    bounds: Array,
    out: Floats32,
) -> None:
    """With z = Q'y, the residuals e have e'Le = y'Ly - 2 z'Q'Ly + z'(Q'LQ)z."""
    n_basis = len(fit)
    z = np.zeros((n_basis + 3, 128))
    total, inner = np.empty(128), np.empty(128)
    for group in range(len(bounds) - 1):
        form = np.zeros((n_basis, n_basis + 3))
        for j in range(n_basis):
            form[j, :j] = 2 * forms[group, j, :j]
            form[j, j] = forms[group, j, j]
        for start in range(bounds[group], bounds[group + 1], 128):
            stop = min(start + 128, bounds[group + 1])
            count = np.uint64(stop - start)
            total[:] = 0
            for j in range(n_basis):
                line, lagged_line = fit[j, 0, start:stop], lagged_fit[j, 0, start:stop]
                for v in range(count):
                    z[j, v] = line[v]
                    inner[v] = -2 * lagged_line[v]
                for k in range(0, j + 1, 4):
                    a, b, c, d = form[j, k], form[j, k + 1], form[j, k + 2], form[j, k + 3]
                    z0, z1, z2, z3 = z[k], z[k + 1], z[k + 2], z[k + 3]
                    for v in range(count):
                        inner[v] += a * z0[v] + b * z1[v] + c * z2[v] + d * z3[v]
                for v in range(count):
                    total[v] += inner[v] * line[v]
            result, rss, lag = out[start:stop], squares[start:stop], lagged_squares[start:stop]
            for v in range(count):
                ratio = (lag[v] + total[v]) / (2 * rss[v])
                result[v] = min(max(ratio, -1.0), 1.0) if rss[v] > 0 else 0.0
