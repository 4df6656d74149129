"""The groups of samples that covariates show: a category's levels, the sexes, and clusters of ancestry."""

from collections.abc import Iterator

import numpy as np

from skatter.arrays import Array

# A stratum's law is tabled from its own residuals, and each stratum adds to the sampler's work.
FEWEST_IN_A_STRATUM, MOST_STRATA = 200, 12
# A gap is three of so many bins, which hold at most this share of the smaller side.
N_BINS, NEARLY_EMPTY = 64, 0.05


def beyond_gap(values: Array, fewest: int) -> Array | None:
    """Mark the values on the smaller side of a clear gap, with `fewest` or more on each side, if any."""
    if not (span := np.ptp(values)):
        return None
    bins = np.minimum(((values - values.min()) * (N_BINS / span)).astype(int), N_BINS - 1)
    counts = np.bincount(bins, minlength=N_BINS)
    below = np.cumsum(counts)
    smaller = np.minimum(below, len(values) - below)
    smaller[np.convolve(counts, np.ones(3), "same") > NEARLY_EMPTY * smaller] = 0
    if smaller[cut := smaller.argmax()] < fewest:
        return None
    return np.asarray(bins <= cut if 2 * below[cut] < len(values) else bins > cut)


def _splits(members: Array, covariates: Array, features: Array) -> Iterator[tuple[float, Array]]:
    """Yield the smaller side of each gap among some samples, after a chi-square for how far it differs."""
    centred = features[:, members] - features[:, members].mean(axis=1, keepdims=True)
    variances = centred.var(axis=1) + 1e-12
    for values in covariates if len(members) >= 2 * FEWEST_IN_A_STRATUM else ():
        if (side := beyond_gap(values[members], FEWEST_IN_A_STRATUM)) is not None:
            yield float(np.sum((centred @ side) ** 2 / variances) / (len(side) * side.var())), members[side]


def find_strata(covariates: Array, features: Array) -> Array:
    """Number each sample's stratum. Both arrays are rows x samples.

    Any gap in a covariate splits a stratum, since rare variants may be private to either side. Those across
    which the residuals' `features` differ most come first, in case there are too many.
    """
    strata = np.zeros(covariates.shape[1], np.int8)

    def best_split(stratum: int) -> tuple[float, Array]:
        splits = _splits(np.flatnonzero(strata == stratum), covariates, features)
        return max(splits, key=lambda split: split[0], default=(-1.0, np.empty(0, int)))

    best = [best_split(0)]
    while len(best) < MOST_STRATA and len(best[chosen := int(np.argmax([gain for gain, _ in best]))][1]):
        strata[best[chosen][1]] = len(best)
        best.append(best_split(len(best)))
        best[chosen] = best_split(chosen)
    return strata
