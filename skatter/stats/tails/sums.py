"""A quick tail for any weighted sum of residuals, which says which of many sums need a calibration.

The sum is taken for that of so many equally weighted residuals as give it the same kurtosis. Its tail is then
a saddlepoint's (Barndorff-Nielsen 1986), read from one table of the residuals' law.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_two_sided_each
from skatter.stats.tails.choose import NORMAL_WITHIN

TILTS = np.geomspace(1e-4, 30, 200)
# Where a tilt leaves less of the variance than this, the law is near its end and the saddlepoint fails.
LEAST_VARIANCE = 0.1


class _Side(NamedTuple):
    """One residual's law, scaled to variance 1, under ever larger tilts."""

    means: Array
    roots: Array  # of twice the rate function
    corrections: Array  # the logarithm of the saddlepoint's ratio

    @classmethod
    def of(cls, values: Array, shares: Array) -> "_Side":
        logs = np.log(shares) + TILTS[:, None] * values
        log_mgf = special.logsumexp(logs, axis=1)
        tilted = np.exp(logs - log_mgf[:, None])
        means = tilted @ values
        variances = np.sum(tilted * (values - means[:, None]) ** 2, axis=1)
        kept = slice(max(int(np.count_nonzero(np.minimum.accumulate(variances) > LEAST_VARIANCE)), 1))
        roots = np.sqrt(2 * (TILTS * means - log_mgf)[kept])
        return cls(means[kept], roots, np.log(TILTS[kept] * np.sqrt(variances[kept]) / roots))

    def log_tails(self, z: Array, sizes: Array) -> Array:
        means = z / np.sqrt(sizes)
        roots = z * np.interp(means, self.means, self.roots / self.means)
        return np.asarray(special.log_ndtr(-roots - np.interp(means, self.means, self.corrections) / roots))


class SumTails:
    def __init__(self, values: Array, shares: Array) -> None:
        """One residual has these values, with these chances."""
        values, shares = values[shares > 0], shares[shares > 0] / shares.sum()
        values = (values - shares @ values) / math.sqrt(shares @ (values - shares @ values) ** 2)
        self._sides = _Side.of(values, shares), _Side.of(-values, shares)

    @classmethod
    def of_risk(cls, risk: float) -> "SumTails":
        return cls(np.array([0.0, 1.0]), np.array([1 - risk, risk]))

    def log_ps(self, z: Array, sizes: Array) -> Array:
        """Give the two-sided log p of sums that are `z` SDs out, each of `sizes` residuals."""
        log_ps, far = log_two_sided_each(z), np.abs(z) > NORMAL_WITHIN
        tails = (side.log_tails(np.abs(z[far]), np.maximum(sizes[far], 1)) for side in self._sides)
        log_ps[far] = np.minimum(np.logaddexp(*tails), -math.log(2))
        return log_ps
