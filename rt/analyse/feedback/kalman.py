"""A Kalman filter of many series that share one model, and so one covariance and one gain."""

import numpy as np

from rt.core.arrays import Array, Floats
from rt.core.compute.kernels import kernel


class KalmanFilter:
    """`mean` is (state, series) and `covariance` is (state, state). Each state starts at zero."""

    def __init__(self, sds: Floats, n_series: int) -> None:
        self.mean: Floats = np.zeros((len(sds), n_series))
        self.covariance: Floats = np.diag(sds**2)

    def advance(self, transition: Floats, added_covariance: Floats) -> None:
        """Move the first n states on in time, by two (n, n) matrices. The others are constants."""
        _advance(self.mean, self.covariance, transition, added_covariance)

    def renew(self, states: Array, sd: float) -> None:
        """Forget these states, so that they can stand for something new."""
        self.mean[states] = self.covariance[states] = self.covariance[:, states] = 0
        self.covariance[states, states] = sd**2

    def predict(self, row: Floats) -> tuple[Floats, Floats]:
        """The (series,) mean of `row @ state`, and its (state,) covariance with each state."""
        return _weighted_rows(row, self.mean), _weighted_rows(row, self.covariance)

    def correct(self, covariance: Floats, variance: float, innovation: Floats) -> None:
        """Take in an observation that lay (series,) `innovation` from its prediction.

        `covariance` is as `predict` gave it, and `variance` is that of the innovation.
        """
        _add_outer(self.mean, covariance / variance, innovation)
        root = covariance / np.sqrt(variance)  # keeps the matrix exactly symmetric
        _add_outer(self.covariance, -root, root)


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def _advance(mean: Floats, covariance: Floats, transition: Floats, added: Floats) -> None:
    n = len(transition)
    for matrix in (mean, covariance):
        before = matrix[:n].copy()
        matrix[:n] = 0
        for i in range(n):
            for k in range(n):
                if transition[i, k] != 0:
                    for j in range(matrix.shape[1]):
                        matrix[i, j] += transition[i, k] * before[k, j]
    corner = covariance[:n, :n].copy()
    for i in range(n):
        for j in range(i + 1):
            total = added[i, j]
            for k in range(n):
                total += corner[i, k] * transition[j, k]
            covariance[i, j] = covariance[j, i] = total
    for j in range(n, len(covariance)):
        for i in range(n):
            covariance[j, i] = covariance[i, j]


@kernel("f8[::1](f8[::1], f8[:, ::1])")
def _weighted_rows(weights: Floats, matrix: Floats) -> Floats:
    total = np.zeros(matrix.shape[1])
    for i in range(len(weights)):
        weight = weights[i]
        if weight != 0:
            row = matrix[i]
            for j in range(len(total)):
                total[j] += weight * row[j]
    return total


@kernel("void(f8[:, ::1], f8[::1], f8[::1])")
def _add_outer(matrix: Floats, column: Floats, row: Floats) -> None:
    for i in range(len(column)):
        factor = column[i]
        if factor != 0:
            target = matrix[i]
            for j in range(len(row)):
                target[j] += factor * row[j]
