"""The compiled part of motion.py: samples a volume, and takes Gauss-Newton steps."""

import math
from typing import Any

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import helper, kernel
from rt.core.compute.lanes import load_four, store
from rt.core.geometry import HEAD_RADIUS_MM

MARGIN = 2  # voxels around a volume that repeat its edge, for the spline's outer taps
_BLOCK = 256  # points whose intermediate results fit the first-level cache
_LEAST_STRENGTH = 1e-7  # of the strongest direction of a step; a weaker one is left alone


@kernel("void(f4[:, :, ::1])")
def repeat_edges(padded: Floats32) -> None:
    """padded: (slice, y, x)."""
    nz, ny, nx = padded.shape
    for k in range(MARGIN, nz - MARGIN):
        for j in range(MARGIN, ny - MARGIN):
            for i in range(MARGIN):
                padded[k, j, i] = padded[k, j, MARGIN]
                padded[k, j, nx - 1 - i] = padded[k, j, nx - 1 - MARGIN]
        for j in range(MARGIN):
            for i in range(nx):
                padded[k, j, i] = padded[k, MARGIN, i]
                padded[k, ny - 1 - j, i] = padded[k, ny - 1 - MARGIN, i]
    for k in range(MARGIN):
        for j in range(ny):
            for i in range(nx):
                padded[k, j, i] = padded[MARGIN, j, i]
                padded[nz - 1 - k, j, i] = padded[nz - 1 - MARGIN, j, i]


@helper
def _spline_weights(t: Any) -> tuple[Any, ...]:
    f4 = np.float32
    u = f4(1) - t
    outer0, outer1 = u * u * u * f4(1 / 6), t * t * t * f4(1 / 6)
    inner0 = f4(2 / 3) - t * t + f4(3) * outer1
    return outer0, inner0, f4(1) - outer0 - inner0 - outer1, outer1


@helper
def _place(
    points: Floats32,
    start: int,
    count: int,
    row: Floats,
    length: int,
    stride: int,
    corners: Array,
    fractions: Floats32,
    weights: Floats32,
) -> None:
    """Along one axis: adds each point's first tap to `corners`, and fades those near the edge."""
    f4, u8 = np.float32, np.uint64
    a, b, c, d, size = f4(row[0]), f4(row[1]), f4(row[2]), f4(row[3]), f4(length)
    least = f4(1 if length <= 4 else 0)
    for n in range(u8(count)):
        at = u8(start) + n
        x = a * points[0, at] + b * points[1, at] + c * points[2, at] + d
        # From 1 to 0 over the outermost voxel, so that the cost has no jumps.
        weights[at] *= min(max(min(x, size - f4(1) - x) - f4(0.25), least), f4(1))
        # Moved by 1, the whole part is the first of the four taps in the padded volume.
        x = min(x + f4(1), size) if x > f4(-1) else f4(0)
        whole = np.int32(x)
        fractions[n] = x - f4(whole)
        corners[n] += np.int32(whole * np.int32(stride))


@helper
def _column(flat: Floats32, at: int, row: int, weights: tuple[Any, ...]) -> Any:
    near = load_four(flat, at) * weights[0] + load_four(flat, at + row) * weights[1]
    return (
        near
        + load_four(flat, at + 2 * row) * weights[2]
        + load_four(flat, at + 3 * row) * weights[3]
    )


@kernel("void(f4[::1], UniTuple(i8, 3), f4[:, ::1], f8[:, ::1], f4[::1], f4[::1])")
def sample(
    padded: Floats32,
    shape: tuple[int, int, int],
    points: Floats32,
    to_voxels: Floats,
    values: Floats32,
    weights: Floats32,
) -> None:
    """Cubic B-spline samples. Without a prefilter they add a blur that is the same everywhere.

    padded: a volume of `shape` with its MARGIN, in Fortran order.
    """
    u8, row = np.uint64, shape[0] + 2 * MARGIN
    plane = row * (shape[1] + 2 * MARGIN)
    corners, t = np.empty(_BLOCK, np.int32), np.empty((3, _BLOCK), np.float32)
    w, rows = np.empty((8, _BLOCK), np.float32), np.empty(_BLOCK * 4, np.float32)
    weights[:] = 1
    for start in range(0, len(values), _BLOCK):
        count = min(_BLOCK, len(values) - start)
        corners[:] = 0
        for axis, stride in enumerate((1, row, plane)):
            line, length = to_voxels[axis], shape[axis]
            _place(points, start, count, line, length, stride, corners, t[axis], weights)
        for n in range(u8(count)):
            w[0, n], w[1, n], w[2, n], w[3, n] = _spline_weights(t[1, n])
        for n in range(u8(count)):
            w[4, n], w[5, n], w[6, n], w[7, n] = _spline_weights(t[2, n])
        for n in range(u8(count)):
            at, wy = corners[n], (w[0, n], w[1, n], w[2, n], w[3, n])
            total = _column(padded, at, row, wy) * w[4, n]
            total += _column(padded, at + plane, row, wy) * w[5, n]
            total += _column(padded, at + 2 * plane, row, wy) * w[6, n]
            total += _column(padded, at + 3 * plane, row, wy) * w[7, n]
            store(rows, u8(4) * n, total)
        for n in range(u8(count)):
            a, b, c, d = _spline_weights(t[0, n])
            at = u8(4) * n
            values[u8(start) + n] = (
                a * rows[at] + b * rows[at + u8(1)] + c * rows[at + u8(2)] + d * rows[at + u8(3)]
            )


@helper
def normal_equations(
    jacobian: Floats32, values: Floats32, weights: Floats32, gain: float, normal: Floats
) -> None:
    """Weighted cross-products of the seven derivatives, the residual and 1."""
    u8 = np.uint64
    block = np.ones((9, _BLOCK), np.float32)
    normal[:] = 0
    for start in range(0, len(values), _BLOCK):
        first, count = u8(start), u8(min(_BLOCK, len(values) - start))
        for a in range(7):
            for n in range(count):
                block[a, n] = jacobian[a, first + n]
        for n in range(count):
            block[7, n] = values[first + n] / np.float32(gain) - block[6, n]
        for a in range(9):
            for b in range(a, 9):
                total = np.float32(0)
                for n in range(count):
                    total += weights[first + n] * block[a, n] * block[b, n]
                normal[a, b] += total
                normal[b, a] = normal[a, b]


@helper
def _correlation(normal: Floats) -> float:
    """Between reference and volume, from the weighted sums of reference, residual and 1."""
    own_sum, other_sum, total = normal[6, 8], normal[7, 8], normal[8, 8]
    if not total > 0:
        return 0.0
    own = normal[6, 6] - own_sum * own_sum / total
    shared = normal[6, 7] - own_sum * other_sum / total
    other = normal[7, 7] - other_sum * other_sum / total
    product = own * (own + 2 * shared + other)
    return (own + shared) / math.sqrt(product) if 0 < product < math.inf else 0.0


@helper
def least_norm_step(normal: Floats, step: Floats) -> None:
    """Solve normal[:7, :7] @ step = normal[:7, 7], leaving alone what the image cannot tell.

    Jacobi's rotations make the matrix diagonal. LAPACK takes longer to call than they do to finish.
    """
    matrix, axes = np.empty((7, 7)), np.zeros((7, 7))
    for p in range(7):
        axes[p, p], step[p] = 1, 0
        for q in range(7):
            matrix[p, q] = normal[p, q]
    for _ in range(30):
        is_diagonal = True
        for p in range(6):
            for q in range(p + 1, 7):
                if not abs(matrix[p, q]) > 1e-17 * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                is_diagonal, half = False, (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = math.copysign(1, half) / (abs(half) + math.sqrt(half * half + 1))
                cosine = 1 / math.sqrt(tangent * tangent + 1)
                sine = tangent * cosine
                for k in range(7):
                    a, b = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = cosine * a - sine * b, sine * a + cosine * b
                for k in range(7):
                    a, b, c, d = matrix[p, k], matrix[q, k], axes[p, k], axes[q, k]
                    matrix[p, k], matrix[q, k] = cosine * a - sine * b, sine * a + cosine * b
                    axes[p, k], axes[q, k] = cosine * c - sine * d, sine * c + cosine * d
                matrix[p, q] = matrix[q, p] = 0
        if is_diagonal:
            break
    strongest = 0.0
    for p in range(7):
        strongest = max(strongest, abs(matrix[p, p]))
    for p in range(7):
        if abs(matrix[p, p]) > _LEAST_STRENGTH * strongest:
            along = 0.0
            for k in range(7):
                along += axes[p, k] * normal[k, 7]
            for k in range(7):
                step[k] += axes[p, k] * along / matrix[p, p]


@helper
def _product(a: Floats, b: Floats) -> Floats:
    out = np.zeros((4, 4))
    for i in range(4):
        for j in range(4):
            for k in range(4):
                out[i, j] += a[i, k] * b[k, j]
    return out


@helper
def _undoing(step: Floats, scale: float, centre_mm: Floats) -> Floats:
    """As `Pose.inverse_matrix`, for a step whose turns are arcs in mm."""
    radius = scale * HEAD_RADIUS_MM
    cx, cy, cz = math.cos(step[3] / radius), math.cos(step[4] / radius), math.cos(step[5] / radius)
    sx, sy, sz = math.sin(step[3] / radius), math.sin(step[4] / radius), math.sin(step[5] / radius)
    out = np.zeros((4, 4))
    out[0, 0], out[1, 0], out[2, 0] = cy * cz, -cy * sz, sy
    out[0, 1], out[1, 1], out[2, 1] = cx * sz + sx * sy * cz, cx * cz - sx * sy * sz, -sx * cy
    out[0, 2], out[1, 2], out[2, 2] = sx * sz - cx * sy * cz, sx * cz + cx * sy * sz, cx * cy
    out[3, 3] = 1
    for i in range(3):
        out[i, 3] = centre_mm[i]
        for k in range(3):
            out[i, 3] -= out[i, k] * (centre_mm[k] + step[k] / scale)
    return out


@kernel(
    "Tuple((f8, b1, f8))(f4[::1], UniTuple(i8, 3), f8[:, ::1], f4[:, ::1], f4[:, ::1], f8[:, ::1],"
    " f8[::1], f8, i8, f8[:, ::1], f8)"
)
def descend(
    padded: Floats32,
    shape: tuple[int, int, int],
    to_voxels: Floats,
    points: Floats32,
    jacobian: Floats32,
    to_world: Floats,
    centre_mm: Floats,
    tolerance_mm: float,
    iterations: int,
    movement: Floats,
    gain: float,
) -> tuple[float, bool, float]:
    """Improve the (4, 4) `movement` in place. Returns the gain, convergence and the correlation.

    The first three are the volume's, as in `sample`, and the next four the reference's.
    """
    values, weights = np.empty(points.shape[1], np.float32), np.empty(points.shape[1], np.float32)
    normal, step, correlation = np.empty((9, 9)), np.empty(7), 0.0
    for _ in range(iterations):
        placing = _product(_product(to_voxels, movement), to_world)
        sample(padded, shape, points, placing, values, weights)
        normal_equations(jacobian, values, weights, gain, normal)
        correlation = _correlation(normal)
        if correlation <= 0:
            break
        least_norm_step(normal, step)
        scale = max(1 + step[6], 0.1)
        moved, gain = _product(movement, _undoing(step, scale, centre_mm)), gain * scale
        for i in range(3):
            for j in range(4):
                movement[i, j] = moved[i, j]
        has_converged = True
        for k in range(6):
            has_converged &= abs(step[k]) < tolerance_mm * scale
        if has_converged:
            return gain, True, correlation
    return gain, False, correlation
