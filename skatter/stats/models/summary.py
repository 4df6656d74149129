"""From columns and a null model to scores and their covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions import covariance as covariances
from skatter.stats.distributions.covariance import Covariance, DenseCovariance, ImplicitCovariance
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.design import Null

EXPLAINED = 1e-9


@dataclass(frozen=True)
class Summary:
    scores: Array  # columns x traits
    low_rank: Array  # columns x covariates: V = G'DG - low_rank low_rank'
    covariance: Covariance
    informative: Array  # False for a column that the covariates explain

    def take(self, chosen: Array) -> "Summary":
        if len(chosen) == len(self.scores):
            return self
        parts = self.scores[chosen], self.low_rank[chosen], self.covariance.take(chosen)
        return Summary(*parts, self.informative[chosen])


def sparse_factors(columns: Columns, null: Null) -> tuple[Any, Any]:
    """G'D and G, as SciPy arrays."""
    weighted = (
        columns.with_values(columns.values * null.variance[columns.samples]) if null.binary else columns
    )
    return weighted.sparse().T, columns.sparse()


def summarise(columns: Columns, null: Null) -> Summary:
    products = columns.project(null.rows, null.rank, null.variance)
    low_rank = np.ascontiguousarray(products[:, : null.rank])
    covariance: Covariance
    if len(columns) > covariances.DENSE_LIMIT:
        covariance = ImplicitCovariance(*sparse_factors(columns, null), low_rank, np.ones(len(columns)))
    else:
        gram = columns.gram(null.variance)
        gram -= low_rank @ low_rank.T
        covariance = DenseCovariance(gram)
    size = columns.with_values(columns.values**2).sums() * null.mean_variance
    return Summary(products[:, null.rank :], low_rank, covariance, covariance.diagonal > EXPLAINED * size)
