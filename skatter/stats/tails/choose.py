"""Where the normal law is as near the truth as sampling would come, so that a p-value needs none."""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array

# The relative error of a sampled p-value above 0.001.
TOLERATED = 0.2
_Z = np.linspace(0.0, 4.0, 81)
_LOG_PS = np.log([math.erfc(z / math.sqrt(2)) for z in _Z])


class NormalRange(NamedTuple):
    """The bounds are log p. Each field is one trait's number, or an array of several traits'."""

    always_above: float | Array
    never_below: float | Array
    departure: float | Array = 0.0  # from `departure_of`

    def above(self, concentration: float | Array) -> Array:
        """The log p above which the normal law stands, for scores of this `concentration`.

        Its relative error at z is below about departure * concentration * z^4 / 24.
        """
        z = (24 * TOLERATED / np.maximum(self.departure * concentration, 1e-9)) ** 0.25
        return np.asarray(np.clip(np.interp(z, _Z, _LOG_PS), self.never_below, self.always_above))


def departure_of(skewness: float, kurtosis: float) -> float:
    """Measure how far one residual is from normal, from its skewness and excess kurtosis.

    Edgeworth's series for a two-sided tail has a term in the kurtosis and one in the squared skewness, of
    about one size down to p = 0.001. Either may vanish alone: with 21% cases the kurtosis is 0.
    """
    return max(abs(kurtosis), skewness**2)


def concentration(weights: Array, variances: Array, copies: Array) -> Array:
    """About one over the number of carriers behind those columns that decide SKAT. The burden has more.

    Arrays end with the columns. `variances` are in units of an average person's.
    """
    copies, variances = np.maximum(copies, 1e-9), np.maximum(variances, 1e-9)
    shares = (weights * weights * variances) ** 2
    # Carriers count for less where their risks are low, or where they have two copies.
    by_variant = np.maximum(1 / variances, variances / (copies * copies))
    return np.asarray((shares * by_variant).cumsum(axis=-1)[..., -1] / shares.cumsum(axis=-1)[..., -1])
