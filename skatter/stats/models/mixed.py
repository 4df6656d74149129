"""What the mixed models share: V = G'Sigma^-1 G - (G'H)(G'H)', with H in place of the covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.stats.genotypes.columns import Columns
from skatter.stats.mixed.precision import Precision
from skatter.stats.models.model import Model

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
        plain = [own.name for own in fields(self) if own.name not in ("precision", "components")]
        named = {"component_names": list(self.components), "components": list(self.components.values())}
        given = {name: getattr(self, name) for name in plain} | named
        return {name: np.asarray(own) for name, own in given.items()} | self.precision.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        components = dict(zip(arrays["component_names"].tolist(), arrays["components"].tolist()))
        return cls._of({**arrays, "precision": Precision.from_arrays(arrays), "components": components})

    def project(self, columns: Columns) -> tuple[Array, Array]:
        products = columns.project(self.rows, self.rank, np.empty(0))
        return products[:, self.rank :], np.ascontiguousarray(products[:, : self.rank])

    def gram(self, columns: Columns) -> Array:
        return self.precision.gram(columns)

    def gram_factors(self, columns: Columns) -> tuple[sparse.csr_array, sparse.csc_array]:
        return self.precision.times_columns(columns).T, columns.sparse()

    @cached_property
    def mean_variance(self) -> float:
        return float(self.precision.diagonal.mean())

    def covariates_of(self, samples: Array) -> Array:
        """Nearly: each sample's relatives are left out of Sigma H."""
        return np.asarray(super().covariates_of(samples) / self.precision.diagonal[samples, None])
