"""The law of one trait's residuals under the null hypothesis, which is what a calibration works from."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_two_sided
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


def departure_from_normal(residuals: Array) -> str | None:
    """Describe any departure that matters at the genome-wide threshold, and is more than chance."""
    n = len(residuals)
    z = (residuals - residuals.mean()) / residuals.std()
    squares = z * z
    skewness, kurtosis, largest = squares @ z / n, squares @ squares / n - 3, math.sqrt(squares.max())
    is_skewed = abs(skewness) > max(0.1, 4.5 * math.sqrt(6 / n))
    has_other_tails = abs(kurtosis) > max(0.2, 6 * math.sqrt(24 / n))
    has_outlier = log_two_sided(largest) + math.log(n) < math.log(5e-4)
    if is_skewed or has_other_tails or has_outlier:
        return f"skewness {skewness:.2f}, excess kurtosis {kurtosis:.1f}, and a largest of {largest:.1f} SD"
    return None
