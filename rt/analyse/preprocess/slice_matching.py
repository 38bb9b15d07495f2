"""The compiled part of slice_motion.py: holds each slice against the reference, and smooths."""

from typing import Any

import numpy as np

from rt.core.arrays import Array, Floats, Floats32
from rt.core.compute.kernels import helper, kernel
from rt.core.compute.lanes import load_four, store

MARGIN = 2  # voxels around the reference, for the spline's outer taps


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


@kernel(
    "void(f4[::1], UniTuple(i8, 3), f4[:, ::1], f4[::1], i8[::1], f4[:, :, ::1], f8[:, :, ::1])"
)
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


@kernel("void(f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, ::1])")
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
