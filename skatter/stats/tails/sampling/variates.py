"""Random counts of cases, and sums of binned residuals."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, tiny_kernel
from skatter.compiled.lanes import LANES, Lanes, any_of, load, rounded, spread, sqrt, store, where
from skatter.stats.distributions.elementary import cos_and_sin, exp, larger, log
from skatter.stats.tails.sampling.empirical import N_GUIDES, TiltedLaws

# A count with a smaller variance than the first is found from its chances, and is far below the second.
NORMAL_FROM_VARIANCE, LARGEST_COUNT = 25.0, 200
# A sum of more residuals than the first has only about so many of its largest drawn one by one.
ONE_BY_ONE_UP_TO, LARGEST_DRAWN = 12, 3.0
LANE_NUMBERS = np.arange(float(LANES))
_INVERSES = 1 / np.arange(1.0, LARGEST_COUNT + 1)


@tiny_kernel
def uniforms(rng: np.random.Generator) -> Lanes:
    """Make eight uniform numbers from two, as steps of one random length round a circle.

    Any two of them are independent, which is all that a mean's variance depends on.
    """
    turns = rng.random() + load(LANE_NUMBERS, 0) * rng.random()
    return turns - rounded(turns) + 0.5


@inner_kernel
def normals(rng: np.random.Generator) -> Lanes:
    """Make eight standard normal numbers, by Box and Muller's method."""
    radius = sqrt(-2.0 * log(larger(uniforms(rng), spread(1e-300))))
    return radius * cos_and_sin(math.pi * uniforms(rng))[0]


@tiny_kernel
def _skewed(z: Lanes, variances: Lanes, third_cumulants: Lanes) -> Lanes:
    """Scale standard normal variates, and skew them by the first term of the Cornish-Fisher expansion."""
    skewed = sqrt(variances) * z + third_cumulants / variances * (z * z - 1.0) * (1.0 / 6.0)
    return where(variances > 1e-12, skewed, 0.0)


@tiny_kernel
def first_chances(sizes: Lanes, log_odds: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Find the rarer outcome's odds, the chance that no trial has it, and the log chance of a failure."""
    odds = exp(-abs(log_odds))
    log_commoner = -log(1.0 + odds)
    return odds, exp(sizes * log_commoner), log_commoner - where(log_odds > 0.0, log_odds, 0.0)


@inner_kernel
def binomials(rng: np.random.Generator, sizes: Lanes, odds: Lanes, mass: Lanes) -> Lanes:
    """Draw eight counts of the rarer outcome, from the first two of their `first_chances`."""
    is_large = sizes * odds > NORMAL_FROM_VARIANCE * (1.0 + odds) * (1.0 + odds)
    left, counts = where(is_large, 0.0, uniforms(rng) - mass), spread(0.0)
    # Four steps at a time cost less than a branch after each, which the processor could not foresee.
    for first in range(0, LARGEST_COUNT, 4):
        for reached in range(first, first + 4):
            counts += where((left > 0.0) & (sizes > reached), 1.0, 0.0)
            mass *= odds * (sizes - reached) * _INVERSES[reached]
            left -= mass
        if not any_of((left > 0.0) & (sizes > first + 4)):
            break
    if not any_of(is_large):
        return counts
    chances = odds / (1.0 + odds)
    variances = sizes * chances * (1.0 - chances)
    noise = _skewed(normals(rng), variances - 1 / 12, variances * (1.0 - 2.0 * chances))
    large = larger(rounded(sizes * chances + noise), spread(0.0))
    return where(is_large, where(large < sizes, large, sizes), counts)


@tiny_kernel
def _bin_at(guides: Array, cumulative: Array, level: np.uint32, share: float) -> np.uint32:
    """Find the first bin whose cumulative chance is above `share`, which is below 1.

    Unsigned places spare Numba its check for negative ones.
    """
    found = np.uint32(guides[level, np.uint32(share * N_GUIDES)])
    while cumulative[level, found, 0] <= share:
        found = np.uint32(found + 1)
    return found


@inner_kernel
def sums_of_bins(
    rng: np.random.Generator, laws: TiltedLaws, law: int, levels: Lanes, sizes: Lanes, room: Array
) -> Lanes:
    """Draw eight sums of a law's bulk, each at its own level of tilt. Many small residuals are nearly normal.

    `room` has six rows of lanes: the levels, a share or its bin's value, and the small bins' chance and
    cumulants.
    """
    guides, cumulative, values = laws.guides[law], laws.cumulative[law], laws.values[law]
    n_large, large_shares, is_split = sizes, spread(1.0), sizes > ONE_BY_ONE_UP_TO
    store(room, 0, levels)
    for field in range(4):
        store(room, (2 + field) * LANES, 0.0)
    if any_of(is_split):
        store(room, LANES, where(is_split, 1.0 - LARGEST_DRAWN / sizes, 0.0))
        for k in range(LANES):
            level = np.uint32(room[0, k])
            last_small = _bin_at(guides, cumulative, level, room[1, k])
            for field in range(4):
                room[2 + field, k] = cumulative[level, last_small, field]
        large_shares = where(is_split, 1.0 - load(room, 2 * LANES), 1.0)
        odds = where(is_split, large_shares / (1.0 - large_shares), 0.0)
        n_large = where(is_split, binomials(rng, sizes, odds, exp(-sizes * log(1.0 + odds))), sizes)
    n_small = sizes - n_large
    variances = n_small * load(room, 4 * LANES) + sizes * laws.spread[law]
    total = n_small * load(room, 3 * LANES) + _skewed(
        normals(rng), variances, n_small * load(room, 5 * LANES)
    )
    while any_of(n_large > 0.0):
        store(room, LANES, (1.0 - large_shares * uniforms(rng)) * (1.0 - 1e-15))
        for k in range(LANES):
            room[1, k] = values[_bin_at(guides, cumulative, np.uint32(room[0, k]), room[1, k])]
        total, n_large = total + where(n_large > 0.0, load(room, LANES), 0.0), n_large - 1.0
    return total
