"""Variance components by REML, with average-information steps (Gilmour et al. 1995)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.stats.models.logistic_fit import whitener_of
from skatter.stats.models.mixed.precision import Precision

CONVERGED, MOST_STEPS = 1e-6, 200


@dataclass(frozen=True)
class Projection:
    """P = Sigma^-1 - HH', which is Sigma^-1 with the covariates taken out."""

    precision: Precision
    low_rank: Array  # H: samples x covariates
    whitener: Array  # H = Sigma^-1 X whitener

    @classmethod
    def of(cls, precision: Precision, covariates: Array) -> "Projection":
        solved = precision.times(covariates)
        whitener = whitener_of(covariates.T @ solved)
        return cls(precision, solved @ whitener, whitener)

    def times(self, vectors: Array) -> Array:
        """Multiply P by one vector, or by samples x columns."""
        solved = self.precision.times(vectors.reshape(len(vectors), -1)).reshape(vectors.shape)
        return np.asarray(solved - self.low_rank @ (self.low_rank.T @ vectors))

    def trace_with(self, matrix: sparse.sparray, precision_trace: float) -> float:
        """tr(PA), given A and tr(Sigma^-1 A)."""
        return precision_trace - float(np.vdot(self.low_rank, matrix @ self.low_rank))


class Search:
    """For the components of Sigma = sum of tau_k A_k, none of which may be negative."""

    def __init__(self, start: Array, matrices: Sequence[sparse.sparray]) -> None:
        self.taus, self.matrices = start, matrices
        self.change = np.inf  # of the last step, as a share of what it was allowed
        self._last, self._damping = np.zeros(len(start)), 1.0

    def step(self, projection: Projection, residuals: Array, traces: Sequence[float], scales: Array) -> None:
        """Take one average-information step.

        `residuals` is Py, and `traces` has each tr(Sigma^-1 A_k). No tau moves by more than its scale.
        """
        images = np.column_stack([matrix @ residuals for matrix in self.matrices])
        scores = residuals @ images - [projection.trace_with(*term) for term in zip(self.matrices, traces)]
        information = images.T @ projection.times(images) * scales * scales[:, None]
        information += 1e-6 * np.diag(
            information.diagonal() + 1e-9
        )  # it is singular if twins are exact copies
        is_free = (self.taus > 0) | (scores > 0)
        while True:
            step = np.zeros(len(scores))
            step[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], (scores * scales)[is_free])
            if not (is_blocked := (self.taus == 0) & (step < 0)).any():
                break
            is_free &= ~is_blocked
        self.change = float(np.abs(step).max())
        # A step that undoes much of the last one has overshot, as happens with outliers.
        if step @ self._last < -0.5 * self._last @ self._last:
            self._damping /= 2
        self._last, step = step, step * scales * self._damping / max(self.change, 1.0)
        # The whole step stops where the first component reaches 0.
        room = np.divide(self.taus, -step, out=np.full(len(step), np.inf), where=step < 0)
        self.taus = np.where(room <= min(room.min(), 1.0), 0.0, self.taus + min(room.min(), 1.0) * step)
