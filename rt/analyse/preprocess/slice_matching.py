"""The compiled part of slice_fit.py: holds each slice against the reference, and smooths."""

import math
from typing import Any

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import helper, kernel
from rt.core.compute.lanes import load_four, store
from rt.core.geometry import HEAD_RADIUS_MM

MARGIN = 2  # voxels around the reference, for the spline's outer taps
_STILL_MM_PER_S = 0.5  # slower steps are penalised by their square
_REWEIGHTINGS = 3


@kernel("void(f4[::1], i8[::1], i8, f4[::1])")
def blur_in_plane(voxels: Floats32, offsets: Array, row: int, values: Floats32) -> None:
    """What a cubic B-spline with no prefilter makes of each voxel's own slice."""
    for n in range(len(offsets)):
        total = np.float32(0)
        for step, weight in ((-row, 1), (0, 4), (row, 1)):
            at = np.uint64(offsets[n] + step - 1)
            middle, last = voxels[at + np.uint64(1)], voxels[at + np.uint64(2)]
            total += np.float32(weight) * (voxels[at] + np.float32(4) * middle + last)
        values[n] = total * np.float32(1 / 36)


@helper
def _weights(t: Any) -> tuple[Any, ...]:
    """Those of a cubic B-spline's four taps, then those of its slope."""
    f4 = np.float32
    u = f4(1) - t
    first, last = u * u * u * f4(1 / 6), t * t * t * f4(1 / 6)
    second = f4(2 / 3) - t * t + f4(3) * last
    down, up, turn = f4(-0.5) * u * u, f4(0.5) * t * t, (f4(1.5) * t - f4(2)) * t
    return first, second, f4(1) - first - second - last, last, down, turn, -down - turn - up, up


@helper
def _plane(flat: Floats32, at: Any, row: int, w: tuple[Any, ...]) -> tuple[Any, Any]:
    a, b = load_four(flat, at), load_four(flat, at + row)
    c, d = load_four(flat, at + 2 * row), load_four(flat, at + 3 * row)
    return a * w[0] + b * w[1] + c * w[2] + d * w[3], a * w[4] + b * w[5] + c * w[6] + d * w[7]


@helper
def _sample(
    spline: Floats32, shape: tuple[int, int, int], at: Floats32, rows: Floats32, count: Any
) -> None:
    """Each point's four taps along x, mixed for the value and for the slopes along y and z."""
    f4, row = np.float32, shape[0] + 2 * MARGIN
    plane = row * (shape[1] + 2 * MARGIN)
    for n in range(np.uint64(count)):
        i, j, k = np.int32(at[0, n]), np.int32(at[1, n]), np.int32(at[2, n])
        wy, wz = _weights(at[1, n] - f4(j)), _weights(at[2, n] - f4(k))
        corner = i + j * row + k * plane
        v0, s0 = _plane(spline, corner, row, wy)
        v1, s1 = _plane(spline, corner + plane, row, wy)
        v2, s2 = _plane(spline, corner + 2 * plane, row, wy)
        v3, s3 = _plane(spline, corner + 3 * plane, row, wy)
        place = np.int64(n) * 12
        store(rows, place, v0 * wz[0] + v1 * wz[1] + v2 * wz[2] + v3 * wz[3])
        store(rows, place + 4, s0 * wz[0] + s1 * wz[1] + s2 * wz[2] + s3 * wz[3])
        store(rows, place + 8, v0 * wz[4] + v1 * wz[5] + v2 * wz[6] + v3 * wz[7])


@helper
def slice_sums(
    spline: Floats32,
    shape: tuple[int, int, int],
    points: Floats32,
    values: Floats32,
    bounds: Array,
    to_reference: Floats32,
    sums: Floats,
) -> None:
    """For each slice, the cross-products of six derivatives, the reference and the residual.

    The derivatives are per mm along the grid's axes, and per radian about them at its centre.
    `points` (2, n) are sorted by slice, and `to_reference` is (slice + 1, 3, 4), in voxels. Its
    last entry takes voxels to mm from the centre.
    """
    f4, u8 = np.float32, np.uint64
    most = np.max(bounds[1:] - bounds[:-1])
    at, block = np.empty((3, most), f4), np.empty((8, most), f4)
    weights, rows = np.empty(most, f4), np.empty(12 * most, f4)
    mm = to_reference[shape[2]]
    for k in range(shape[2]):
        first, count = u8(bounds[k]), u8(bounds[k + 1] - bounds[k])
        weights[:] = 1
        for axis in range(3):
            m, size = to_reference[k, axis], f4(shape[axis])
            a, b, c = m[0], m[1], m[2] * f4(k) + m[3]
            for n in range(count):
                x = a * points[0, first + n] + b * points[1, first + n] + c
                weights[n] *= min(max(min(x, size - f4(1) - x) + f4(0.5), f4(0)), f4(1))
                at[axis, n] = min(x + f4(1), size) if x > f4(-1) else f4(0)
        _sample(spline, shape, at, rows, count)
        for n in range(count):
            w, r = _weights(at[0, n] - f4(np.int32(at[0, n]))), u8(12) * n
            value = gx = gy = gz = f4(0)
            for tap in range(4):
                value += w[tap] * rows[r + u8(tap)]
                gx += w[4 + tap] * rows[r + u8(tap)]
                gy += w[tap] * rows[r + u8(4 + tap)]
                gz += w[tap] * rows[r + u8(8 + tap)]
            weight = weights[n]
            gx, gy, gz = gx * weight / mm[0, 0], gy * weight / mm[1, 1], gz * weight / mm[2, 2]
            x = (at[0, n] - f4(1)) * mm[0, 0] + mm[0, 3]
            y = (at[1, n] - f4(1)) * mm[1, 1] + mm[1, 3]
            z = (at[2, n] - f4(1)) * mm[2, 2] + mm[2, 3]
            block[0, n], block[1, n], block[2, n] = gx, gy, gz
            block[3, n], block[4, n], block[5, n] = (
                y * gz - z * gy,
                z * gx - x * gz,
                x * gy - y * gx,
            )
            block[6, n], block[7, n] = value * weight, (values[first + n] - value) * weight
        for p in range(8):
            for q in range(p, 8):
                total = f4(0)
                for n in range(count):
                    total += block[p, n] * block[q, n]
                sums[k, p, q] = sums[k, q, p] = total


@helper
def smoothest_path(information: Floats, pulls: Floats, stiffness: Floats, path: Floats) -> None:
    """Minimise the sum of x'Ax - 2 b'x over the moments, plus stiffness x |step|^2 between them.

    A is `information` (moment, 6, 6), and b is `pulls`. The system is a band, solved by Cholesky.
    """
    size, x = 6 * len(path), path.reshape(-1)
    band = np.zeros((size, 7))  # band[i, d] lies d columns left of the diagonal
    for i in range(size):
        t, p = i // 6, i % 6
        for d in range(p + 1):
            band[i, d] = information[t, p, p - d]
        band[i, 0] += (stiffness[t - 1] if t else 0) + (stiffness[t] if i < size - 6 else 0)
        band[i, 6] = -stiffness[t - 1] if t else 0
        x[i] = pulls[t, p]
        for d in range(min(i, 6), 0, -1):
            for e in range(d + 1, min(i, 6) + 1):
                band[i, d] -= band[i, e] * band[i - d, e - d]
            band[i, d] /= band[i - d, 0]
            band[i, 0] -= band[i, d] ** 2
            x[i] -= band[i, d] * x[i - d]
        band[i, 0] = np.sqrt(max(band[i, 0], 1e-12))
        x[i] /= band[i, 0]
    for i in range(size - 1, -1, -1):
        x[i] /= band[i, 0]
        for d in range(1, min(i, 6) + 1):
            x[i - d] -= band[i, d] * x[i]


@helper
def _add_evidence(
    sums: Floats, moment_of: Array, scale: tuple[int, float], information: Floats, pulls: Floats
) -> None:
    """Each moment's normal equations, in mm and in units of the residuals' variance.

    `scale` is the number of points, and the least variance that is believed.
    """
    squares = 0.0
    for own in sums:
        # Each slice has a gain of its own, as spin history brightens and darkens whole slices.
        for p in (0, 1, 2, 3, 4, 5, 7):
            for q in (0, 1, 2, 3, 4, 5, 7):
                own[p, q] -= own[p, 6] * own[6, q] / (own[6, 6] + 1e-9)
        squares += own[7, 7]
    variance = max(squares / scale[0], scale[1]) or 1.0
    for k in range(len(sums)):
        for p in range(6):
            unit = (1 if p < 3 else 1 / HEAD_RADIUS_MM) / variance  # a turn counts as its arc
            pulls[moment_of[k], p] += sums[k, p, 7] * unit
            for q in range(6):
                per_mm = unit if q < 3 else unit / HEAD_RADIUS_MM
                information[moment_of[k], p, q] += sums[k, p, q] * per_mm


@helper
def _smooth(
    information: Floats,
    pulls: Floats,
    gaps_s: Floats,
    penalty: tuple[float, float],
    path: Floats,
    is_new: bool,
) -> None:
    """Improve the path in place. One that `is_new` begins loosely, so that a nod can show.

    `penalty` is the cost of a step for each mm, and the step in mm past which that cost falls.
    """
    stiffness = np.empty(len(gaps_s))
    for t in range(len(path)):
        for p in range(6):
            information[t, p, p] += 0.01
            for q in range(6):
                pulls[t, p] += information[t, p, q] * path[t, q]
    for reweighting in range(_REWEIGHTINGS):
        for t in range(len(gaps_s)):
            squares = (4 * gaps_s[t]) ** 2 if is_new and not reweighting else 0.0
            for p in range(6):
                squares += (path[t + 1, p] - path[t, p]) ** 2
            stiffness[t] = penalty[0] / math.sqrt(squares + (_STILL_MM_PER_S * gaps_s[t]) ** 2)
        if penalty[1] < math.inf:
            for t in range(len(gaps_s)):
                squares = 0.0
                for p in range(6):
                    squares += (path[t + 1, p] - path[t, p]) ** 2
                stiffness[t] /= 1 + math.sqrt(squares) / penalty[1]
        smoothest_path(information, pulls, stiffness, path)


@helper
def _place_slice(step: Floats, whole: Floats, to_mm: Floats, out: Floats) -> None:
    """`out` is `whole`, then the step of a shift and a rotation vector, and then back to voxels."""
    x, y, z = step[3] / HEAD_RADIUS_MM, step[4] / HEAD_RADIUS_MM, step[5] / HEAD_RADIUS_MM
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-20)
    first, second = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for column in range(4):  # Rodrigues' formula
        a, b, c = whole[0, column], whole[1, column], whole[2, column]
        u, v, w = y * c - z * b, z * a - x * c, x * b - y * a
        out[0, column] = a + first * u + second * (y * w - z * v)
        out[1, column] = b + first * v + second * (z * u - x * w)
        out[2, column] = c + first * w + second * (x * v - y * u)
        out[3, column] = whole[3, column]
    for axis in range(3):
        out[axis, 3] += step[axis] - to_mm[axis, 3]
        for column in range(4):
            out[axis, column] /= to_mm[axis, axis]


@kernel(
    "void(f4[::1], UniTuple(i8, 3), f4[:, ::1], i8[::1], i8[::1], f8[::1], f8[:, ::1], f8,"
    " Tuple((f8, f8, f8, i8)), f4[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1])"
)
def follow_slices(
    spline: Floats32,
    shape: tuple[int, int, int],
    points: Floats32,
    bounds: Array,
    moment_of: Array,
    gaps_s: Floats,
    to_mm: Floats,
    least_variance: float,
    effort: tuple[float, float, float, int],
    values: Floats32,
    whole: Floats,
    path: Floats,
    to_reference: Floats,
    products: Floats,
) -> None:
    """Fill in the (slice, 4, 4) matrices that take each slice's voxels to the reference's.

    `whole` takes the volume's voxels to the reference's mm, and `to_mm` the reference's own.
    `path` (moment, 6) has the movements from `whole` in mm, and is improved in place. `effort` is
    the two numbers of `_smooth`'s penalty, the tolerance in mm and the most iterations.
    `products` (2, slice, 3) gets the sums of reference^2, reference x residual and residual^2, in
    the first iteration and in the last.
    """
    n_slices, n_moments = shape[2], len(gaps_s) + 1
    stiffness, knee_mm, tolerance_mm, most_iterations = effort
    sums = np.empty((n_slices, 8, 8))
    matrices, change_mm = np.empty((n_slices + 1, 3, 4), np.float32), math.inf
    for iteration in range(most_iterations + 1):
        for k in range(n_slices):
            _place_slice(path[moment_of[k]], whole, to_mm, to_reference[k])
        if change_mm < tolerance_mm or iteration == most_iterations:
            return
        for k in range(n_slices + 1):
            for i in range(3):
                for j in range(4):
                    matrices[k, i, j] = to_reference[k, i, j] if k < n_slices else to_mm[i, j]
        slice_sums(spline, shape, points, values, bounds, matrices, sums)
        for k in range(n_slices):
            for n in range(min(iteration, 1), 2):
                products[n, k, 0], products[n, k, 1] = sums[k, 6, 6], sums[k, 6, 7]
                products[n, k, 2] = sums[k, 7, 7]
        information, pulls = np.zeros((n_moments, 6, 6)), np.zeros((n_moments, 6))
        _add_evidence(sums, moment_of, (len(values), least_variance), information, pulls)
        before, change_mm = path.copy(), 0.0
        _smooth(information, pulls, gaps_s, (stiffness, knee_mm), path, iteration == 0)
        for t in range(n_moments):
            for p in range(6):
                change_mm = max(change_mm, abs(path[t, p] - before[t, p]))
