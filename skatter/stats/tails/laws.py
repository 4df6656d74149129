"""The law of one trait's residuals under the null hypothesis, which is what a calibration works from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.columns import Columns
from skatter.stats.tails.sampling.empirical import EmpiricalLaw

NO_BOOTSTRAPS = np.empty((0, 0), np.uint8)


@dataclass(frozen=True)
class NormalLaw:
    """Nothing is known beyond the covariance."""


@dataclass(frozen=True, eq=False)
class BernoulliLaw:
    """Each sample is a case, independently, with its own risk."""

    risks: Array  # samples
    bootstraps: Array = field(default_factory=lambda: NO_BOOTSTRAPS)  # samples x bytes of bits

    @cached_property
    def variances(self) -> Array:
        return np.asarray(self.risks * (1 - self.risks))

    @cached_property
    def expected_cases(self) -> float:
        return float(self.risks.sum())

    def mean_risks(self, carriers: Columns) -> Array:
        """Find each column's mean risk over its carriers, weighted by their copies."""
        return np.asarray(carriers.sums(self.risks) / np.maximum(carriers.sums(), 1e-300))

    @cached_property
    def skewness(self) -> float:
        """The skewness of a sum of the residuals, times the root of their number."""
        return float(np.mean(self.variances * np.abs(1 - 2 * self.risks)) / self.variances.mean() ** 1.5)

    @cached_property
    def kurtosis(self) -> float:
        """The excess kurtosis of a sum of the residuals, times their number."""
        return float(np.mean(self.variances * (1 - 6 * self.variances)) / self.variances.mean() ** 2)


ResidualLaw = NormalLaw | BernoulliLaw | EmpiricalLaw
