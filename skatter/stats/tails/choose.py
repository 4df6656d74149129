"""The choice of a p-value's tail: every threshold, and what set it.

Each trait first gets a calibration. Under `carriers`, each row then takes the cheapest tail that is sound:

    the normal law  ->  a convolution of binomials  ->  importance sampling

Both back ends and meta-analysis ask here. Thresholds on a p-value are natural logarithms. docs/methods.md
has the methods, and docs/calibration.md the error rates that were measured with these values.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.outcome import Outcome

ASYMPTOTIC, CARRIERS, SMALL_SAMPLE, SADDLEPOINT = "asymptotic", "carriers", "small-sample", "saddlepoint"

# A trait's calibration

# R SKAT applies the adjustment of Lee et al. (2012) below this many samples, and users compare with it.
SMALL_SAMPLE_BELOW = 2000
ONE_STRATUM = np.empty(0, int)


def departure_from_normal(residuals: Array, strata: Array = ONE_STRATUM) -> str | None:
    """Describe any departure that matters at the genome-wide threshold, and is more than chance.

    The limits in standard errors keep a normal trait asymptotic about 999 times in 1,000.
    """
    for stratum in np.flatnonzero(np.bincount(strata.astype(int))):
        if found := departure_from_normal(residuals[strata == stratum]):
            return found
    n = len(residuals)
    z = (residuals - residuals.mean()) / max(residuals.std(), 1e-300)
    squares = z * z
    skewness, kurtosis, largest = squares @ z / n, squares @ squares / n - 3, math.sqrt(squares.max())
    is_skewed = abs(skewness) > max(0.1, 4.5 * math.sqrt(6 / n))
    has_other_tails = abs(kurtosis) > max(0.2, 6 * math.sqrt(24 / n))
    has_outlier = log_two_sided(largest) + math.log(n) < math.log(5e-4)
    if is_skewed or has_other_tails or has_outlier:
        return f"skewness {skewness:.2f}, excess kurtosis {kurtosis:.1f}, and a largest of {largest:.1f} SD"
    return None


def quantitative_calibration(residuals: Array, asked: str, strata: Array = ONE_STRATUM) -> str:
    """Choose by the residuals, unless --calibration names one that suits a quantitative trait."""
    if asked in (ASYMPTOTIC, CARRIERS):
        return asked
    return CARRIERS if departure_from_normal(residuals, strata) else ASYMPTOTIC


def binary_calibration(n_samples: int, asked: str, *, has_relatives: bool = False) -> str:
    """Choose by the cohort's size. The small-sample moments hold only for unrelated samples."""
    if asked == "auto":
        asked = SMALL_SAMPLE if n_samples < SMALL_SAMPLE_BELOW else CARRIERS
    return CARRIERS if asked == SMALL_SAMPLE and has_relatives else asked


def pooled_calibration(studies: Collection[str]) -> str:
    """Choose a meta-analysis's from its studies'. Summaries hold too little for the small-sample one."""
    if CARRIERS in studies:
        return CARRIERS
    return SADDLEPOINT if any(study != ASYMPTOTIC for study in studies) else ASYMPTOTIC


# A row's tail under `carriers`

# No decision rests on a larger p-value, so the normal law's is always kept.
NORMAL_ABOVE = math.log(0.05)
# Edgeworth's series is checked down to here (tests/stats/test_carriers.py). It is never relied on below.
SMALL = math.log(1e-3)
# Between the two, it stands if its relative error is no more than a sampled p-value's would be.
TOLERATED = 0.2
# A convolution is within 20% of simulation (tests/stats/test_binomials.py). This keeps it a factor of two
# from p = 2e-4, where the sampler starts to be more precise than that.
CONVOLVED_ABOVE = math.log(4e-4)
# Above twice SMALL, SKAT-O follows from the burden's and SKAT's p-values as well as from draws of its own.
FROM_BOTH_ENDS_ABOVE = math.log(2e-3)
# SKAT-O's normal p-value is in doubt too if twice SKAT's is, as Bonferroni's bound over its two ends has it.
SKATO_OVER_SKAT = math.log(2)

_Z = np.linspace(0.0, 4.0, 81)
_LOG_PS = np.log([math.erfc(z / math.sqrt(2)) for z in _Z])


class NormalRange(NamedTuple):
    """The bounds are log p. Each field is one trait's number, or an array of several traits'."""

    always_above: float | Array = NORMAL_ABOVE
    never_below: float | Array = SMALL
    departure: float | Array = 0.0  # from `departure_of`

    def above(self, weights: Array, variances: Array, copies: Array) -> Array:
        """Find the log p above which the normal law stands, for some columns.

        Its relative error at z is below about departure * concentration * z^4 / 24.
        """
        z = (
            24 * TOLERATED / np.maximum(self.departure * _concentration(weights, variances, copies), 1e-9)
        ) ** 0.25
        return np.asarray(
            np.minimum(np.maximum(np.interp(z, _Z, _LOG_PS), self.never_below), self.always_above)
        )

    def of_lanes(self, lanes: Array) -> "NormalRange":
        return NormalRange(*(np.asarray(field)[lanes] for field in self))


NORMAL_EVERYWHERE, NORMAL_NOWHERE = NormalRange(-math.inf, -math.inf), NormalRange(0.0, 0.0)


def departure_of(skewness: float, kurtosis: float) -> float:
    """Measure how far one residual is from normal, from its skewness and excess kurtosis.

    Edgeworth's series for a two-sided tail has a term in the kurtosis and one in the squared skewness, of
    about one size down to p = 0.001. Either may vanish alone: with 21% cases the kurtosis is 0.
    """
    return max(abs(kurtosis), skewness**2)


def _concentration(weights: Array, variances: Array, copies: Array) -> Array:
    """About one over the number of carriers behind those columns that decide SKAT. The burden has more.

    Arrays end with the columns. `variances` are in units of an average person's.
    """
    copies, variances = np.maximum(copies, 1e-9), np.maximum(variances, 1e-9)
    shares = (weights * weights * variances) ** 2
    # Carriers count for less where their risks are low, or where they have two copies.
    by_variant = np.maximum(1 / variances, variances / (copies * copies))
    return np.asarray((shares * by_variant).cumsum(axis=-1)[..., -1] / shares.cumsum(axis=-1)[..., -1])


def carriers_tail(
    normal: Outcome, normal_above: float, convolved: Callable[[], float], sampled: Callable[[], Outcome]
) -> Outcome:
    """Give the burden's or SKAT's outcome by the cheapest sound route. `convolved` may give NaN."""
    if normal.log_p > normal_above:
        return normal
    if (log_p := convolved()) > CONVOLVED_ABOVE:
        return normal._replace(log_p=log_p, method=f"{normal.method}+convolution")
    return sampled()


# A row's tail under `saddlepoint`

# Zhao et al. (2020) keep the normal law for a score within this many standard deviations.
NORMAL_WITHIN = 2.0
