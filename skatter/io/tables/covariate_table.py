"""Covariates as one table of numbers that all traits share, and each trait's design from it."""

from collections.abc import Mapping, Sequence

import numpy as np

from skatter.arrays import Array
from skatter.io.tables.covariates import Covariate
from skatter.stats.models.covariates import Covariates, padded_table
from skatter.stats.models.design import Design


def _columns_of(covariate: Covariate) -> list[Array]:
    values = covariate.values
    if covariate.levels is not None:
        return [values == level for level in range(len(covariate.levels))]
    is_missing = np.isnan(values)
    if covariate.is_imputed:
        return [np.where(is_missing, 0.0, values), is_missing]
    present = values[~is_missing]
    centre = np.median(present[:: len(present) // 1000 + 1]) if len(present) else 0.0
    return [np.where(is_missing, 0.0, values - centre)]


class CovariateTable:
    """The intercept comes first, and then the covariates in the order of their keys.

    So two covariates stand in the same order, and are added in it, whatever others there are.
    """

    def __init__(self, covariates: Mapping[str, Covariate], n_people: int) -> None:
        self._covariates, self._spans, columns = covariates, {}, [np.ones(n_people)]
        for key in sorted(covariates):
            added = _columns_of(covariates[key])
            self._spans[key] = range(len(columns), len(columns) + len(added))
            columns += added
        self.table = padded_table(columns)

    def columns_of(self, keys: Sequence[str]) -> Array:
        return np.array([0, *(column for key in sorted(keys) for column in self._spans[key])])

    def design(self, keys: Sequence[str], people: Array, names: Sequence[str] = ()) -> Design:
        """Make the design of some covariates over some rows.

        `names` are shown for the keys. A category's commonest level is its baseline.
        """
        terms: dict[str, dict[int, float]] = {}
        for key, name in zip(keys, names or keys):
            covariate, span = self._covariates[key], self._spans[key]
            if covariate.levels is not None:
                counts = np.bincount(covariate.values[people].astype(int))
                levels = [level for level in np.flatnonzero(counts) if level != counts.argmax()]
                terms |= {f"{name}={covariate.levels[k]}": {span[k]: 1.0} for k in levels} or {name: {}}
            elif covariate.is_imputed:
                called = covariate.values[people][~np.isnan(covariate.values[people])]
                terms[name] = {span[0]: 1.0, span[1]: float(called.sum()) / max(len(called), 1)}
            else:
                terms[name] = {span[0]: 1.0}
        columns, mixing = self.columns_of(keys), np.zeros((self.table.shape[1], 1 + len(terms)))
        for number, weights in enumerate([{0: 1.0}, *terms.values()]):
            mixing[list(weights), number] = list(weights.values())
        return Design.of_recipe(
            Covariates(self.table, people.astype(np.int32), columns, mixing[columns]), list(terms)
        )
