"""The covariates over one trait's samples, made orthonormal for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.errors import InputError
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.logistic_fit import whitener_of

COLLINEAR = 1e-10
# A covariate with less than this share of its size to itself loses digits, which a second pass restores.
NEARLY_COLLINEAR = 1e-3


@dataclass(frozen=True)
class Design:
    """An orthonormal basis of the intercept and the covariates that add to it."""

    covariates: Covariates  # the basis, in the form that a model keeps
    names: list[str]
    dropped: list[str]
    to_covariates: Array  # from coefficients of the basis to those of the standardised covariates
    _by_column: Array  # columns x samples
    _to_basis: Array  # those columns x rank

    @classmethod
    def of(cls, covariates: Array, names: Sequence[str]) -> "Design":
        """Make a design from samples x covariates, without an intercept."""
        table = np.column_stack([np.ones(len(covariates)), covariates - covariates[:1]])
        return cls.of_recipe(Covariates.of_matrix(table), names)

    @classmethod
    def of_recipe(cls, raw: Covariates, names: Sequence[str]) -> "Design":
        """The intercept comes first in `raw`, and has no name."""
        n = len(raw.people)
        by_column = np.empty((len(raw.columns), n))
        _gather(raw.table, raw.people, raw.columns, by_column)
        from_shifted = np.eye(len(by_column))
        from_shifted[0, 1:] = -raw.table[raw.people[0], raw.columns[1:]]
        mixing = raw.mixing.copy()
        mixing[0, 1:] = 0.0  # shifting a covariate changes nothing
        products = by_column @ by_column.T
        gram = mixing.T @ products @ mixing
        centred = gram - np.outer(gram[0], gram[0]) / n
        centred[0, 0] = n
        # A mixed column may be constant only through cancellation.
        sizes = (np.abs(mixing).T @ np.sqrt(products.diagonal())) ** 2
        lengths = np.sqrt(np.where(centred.diagonal() > 1e-13 * sizes, centred.diagonal(), np.inf))
        left, kept = centred / np.outer(lengths, lengths), []
        for j in range(len(left)):
            if left[j, j] > COLLINEAR:
                kept.append(j)
                left -= np.outer(left[j], left[j] / left[j, j])
        if len(kept) + 2 > n:
            raise InputError(f"{n} samples are too few for {len(names)} covariate columns")
        centring = np.eye(len(gram))
        centring[0, 1:] = -gram[0, 1:] / n
        whitener = whitener_of(centred[np.ix_(kept, kept)])
        to_basis = (mixing @ centring)[:, kept] @ whitener
        recipe = from_shifted @ to_basis
        if np.max(whitener.diagonal() ** 2 * sizes[kept]) > 1 / NEARLY_COLLINEAR:
            by_column = to_basis.T @ by_column
            to_basis = whitener_of(by_column @ by_column.T)
            recipe, whitener = recipe @ to_basis, whitener @ to_basis
        labels = ["intercept", *names]
        dropped = [name for j, name in enumerate(labels) if j not in kept]
        basis, to_covariates = replace(raw, mixing=recipe), lengths[kept, None] * whitener
        return cls(basis, [labels[j] for j in kept], dropped, to_covariates, by_column, to_basis)

    @property
    def n_samples(self) -> int:
        return len(self.covariates.people)

    @property
    def rank(self) -> int:
        return len(self.names)

    @cached_property
    def basis(self) -> Array:
        """Samples x rank."""
        return np.asarray((self._to_basis.T @ self._by_column).T)

    def residual(self, values: Array) -> Array:
        coefficients = self._to_basis @ (self._by_column @ values @ self._to_basis)
        return np.asarray(values - coefficients @ self._by_column)

    @property
    def columns(self) -> Array:
        """The covariates as they were given, but for a shift, as columns x samples. A level has its own."""
        return self._by_column[1:]

    def explained(self, values: Array) -> float:
        """Find the sum of squares that the covariates explain."""
        coefficients = self._by_column @ values @ self._to_basis
        return float(coefficients @ coefficients)

    def explains(self, values: Array) -> bool:
        centred = values - values.mean()
        if self.explained(centred) < 0.99 * (centred @ centred):
            return False
        residual = self.residual(centred)
        return bool(residual @ residual <= 1e-16 * (centred @ centred))


@inner_kernel
def _gather(table: Array, people: Array, columns: Array, by_column: Array) -> None:
    """All but the first column less their first value, which makes a constant exactly 0."""
    for start in range(0, len(people), 128):
        rows = people[start : start + 128]
        for k in range(len(columns)):
            source, target = table[:, columns[k]], by_column[k, start:]
            first = source[people[0]] if k else 0.0
            for i in range(len(rows)):
                target[i] = source[np.uint32(rows[i])] - first
