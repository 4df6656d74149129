"""The law of one trait's residuals under the null hypothesis, which is what a calibration works from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skatter.arrays import Array


@dataclass(frozen=True)
class NormalLaw:
    """Nothing is known beyond the covariance."""


@dataclass(frozen=True, eq=False)
class BernoulliLaw:
    """Each sample is a case, independently, with its own risk."""

    risks: Array  # samples
    bootstraps: Array = field(default_factory=lambda: np.empty((0, 0), np.uint8))  # samples x bytes of bits

    @cached_property
    def variances(self) -> Array:
        return np.asarray(self.risks * (1 - self.risks))


ResidualLaw = NormalLaw | BernoulliLaw
