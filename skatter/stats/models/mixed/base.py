"""What the mixed models share: Sigma^-1 takes the place of D."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.mixed.precision import Precision
from skatter.stats.models.model import Model, SampleWeights

MOST_PAIRS_IN_BLOCK = 2  # for each sample
COLUMNS_AT_ONCE = 512
NOT_CONVERGED = "the variance components did not settle, so their last estimates are used"


@dataclass(frozen=True, kw_only=True)
class MixedModel(Model):
    """Of one trait, whose residuals are r = Py."""

    shares_covariance = False

    precision: Precision
    components: dict[str, float]

    @property
    def variance_components(self) -> dict[str, float]:
        return self.components

    def to_arrays(self) -> dict[str, Array]:
        stored_apart = "covariates", "precision", "components"
        plain = [field.name for field in fields(self) if field.name not in stored_apart]
        named = {"component_names": list(self.components), "components": list(self.components.values())}
        given = {name: getattr(self, name) for name in plain} | named
        return {name: np.asarray(value) for name, value in given.items()} | self.precision.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], covariates: Covariates) -> Self:
        components = dict(zip(arrays["component_names"].tolist(), arrays["components"].tolist()))
        return cls._of(
            {**arrays, "precision": Precision.from_arrays(arrays), "components": components}, covariates
        )

    @property
    def residual_df(self) -> None:
        return None

    def project(self, columns: Columns) -> tuple[Array, Array]:
        low_rank = self.covariates.project(self.precision.in_dense_families(columns))
        if len(self.precision.large):
            low_rank += columns.restricted(self.precision.large).project(self._solved_covariates)
        return self._scores(columns), low_rank

    @cached_property
    def _solved_covariates(self) -> Array:
        """Sigma^-1 X, over the members of the large families."""
        return np.ascontiguousarray(self.precision.solved(self.covariates.of_samples(self.precision.large)))

    @property
    def sample_weights(self) -> SampleWeights | None:
        between = self.precision.between
        if len(self.precision.large) or between.nnz > MOST_PAIRS_IN_BLOCK * self.n_samples:
            return None
        return SampleWeights(self.precision.diagonal, between)

    def gram(self, columns: Columns) -> Array:
        return self.precision.gram(columns)

    def gram_diagonal(self, columns: Columns) -> Array:
        if self.precision.full is None:
            return super().gram_diagonal(columns)
        parts = np.array_split(np.arange(len(columns)), len(columns) // COLUMNS_AT_ONCE + 1)
        return np.concatenate(
            [np.einsum("ij,ij->i", *self.precision.in_full(columns.take(at))) for at in parts]
        )

    def gram_factors(self, columns: Columns) -> tuple[sparse.csr_array, sparse.csc_array]:
        return self.precision.times_columns(columns).T, columns.sparse()

    @cached_property
    def mean_variance(self) -> float:
        return float(self.precision.diagonal.mean())
