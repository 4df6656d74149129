"""The covariates, as an orthonormal basis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.stats.models.logistic_fit import whitener_of

COLLINEAR = 1e-10


@dataclass(frozen=True)
class Design:
    """An orthonormal basis of the intercept and the covariates that add to it."""

    basis: Array  # samples x rank
    names: list[str]
    dropped: list[str]
    to_covariates: Array  # from coefficients of the basis to those of the standardised covariates

    @classmethod
    def of(cls, covariates: Array, names: Sequence[str]) -> "Design":
        """From samples x covariates, without an intercept."""
        columns = np.ones((covariates.shape[1] + 1, len(covariates)))
        np.subtract(covariates.T, covariates[:1].T, out=columns[1:])  # a constant becomes exactly 0
        columns[1:] -= columns[1:].mean(axis=1, keepdims=True)
        gram = columns @ columns.T
        lengths = np.sqrt(np.diag(gram))
        scale = 1 / np.where(lengths > 0, lengths, np.inf)
        left, kept = gram * np.outer(scale, scale), []
        for j in range(len(left)):
            if left[j, j] > COLLINEAR:
                kept.append(j)
                left -= np.outer(left[j], left[j] / left[j, j])
        if len(kept) + 2 > len(covariates):
            raise InputError(f"{len(covariates)} samples are too few for {len(names)} covariate columns")
        whitener = whitener_of(gram[np.ix_(kept, kept)])
        basis = columns[kept].T @ whitener
        polish = whitener_of(basis.T @ basis)
        labels = ["intercept", *names]
        dropped = [name for j, name in enumerate(labels) if j not in kept]
        return cls(
            basis @ polish, [labels[j] for j in kept], dropped, lengths[kept, None] * whitener @ polish
        )

    def residual(self, values: Array) -> Array:
        return np.asarray(values - self.basis @ (values @ self.basis))

    def explains(self, values: Array) -> bool:
        centred = values - values.mean()
        residual = self.residual(centred)
        return bool(residual @ residual <= 1e-16 * (centred @ centred))
