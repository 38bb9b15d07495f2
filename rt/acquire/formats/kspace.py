"""From one slice's Cartesian EPI lines to its image. Arrays are (coil, line, readout)."""

import numpy as np
from numpy import fft

from rt.core.arrays import Array, Booleans

_POCS_ROUNDS = 6


def to_image(values: Array, axis: int) -> Array:
    """With the centre of k-space and of the image both at n // 2."""
    return fft.fftshift(fft.ifft(fft.ifftshift(values, axis), axis=axis, norm="ortho"), axis)


def to_kspace(values: Array, axis: int) -> Array:
    return fft.fftshift(fft.fft(fft.ifftshift(values, axis), axis=axis, norm="ortho"), axis)


def ghost_correction(forward: Array, backward: Array) -> Array:
    """The factor, along the readout, that brings backward lines into step with forward ones.

    Both are navigator echoes, transformed along the readout. The phase between them is taken as
    a straight line, whose slope comes from neighbouring points so that nothing is unwrapped.
    """
    between = (forward.mean(axis=1) * backward.mean(axis=1).conj()).sum(axis=0)
    slope = np.angle(np.vdot(between[:-1], between[1:]))
    ramp = np.exp(1j * slope * np.arange(len(between)))
    return ramp * np.exp(1j * np.angle(np.vdot(ramp, between)))


def magnitude(lines: Array, is_measured: Booleans) -> Array:
    """(line, readout), from lines that are already transformed along the readout.

    Lines left out by partial Fourier are filled by projection onto convex sets: the image is given
    the phase of the symmetric centre, and the measured lines are put back.
    """
    image = to_image(lines, 1)
    if not is_measured.all():
        distances = np.abs(np.arange(len(is_measured)) - len(is_measured) // 2)
        window = np.cos(np.pi / 2 * np.minimum(distances / distances[~is_measured].min(), 1)) ** 2
        phase = np.exp(1j * np.angle(to_image(lines * window[:, None].astype(np.float32), 1)))
        for _ in range(_POCS_ROUNDS):
            estimate = to_kspace(np.abs(image) * phase, 1)
            image = to_image(np.where(is_measured[:, None], lines, estimate), 1)
    return np.sqrt((np.abs(image) ** 2).sum(axis=0))
