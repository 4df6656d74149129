"""Random counts of cases, and sums of binned residuals."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, tiny_kernel
from skatter.compiled.lanes import LANES, Lanes, any_of, lane, load, spread, store, where
from skatter.stats.distributions.elementary import exp, log
from skatter.stats.tails.sampling.empirical import N_GUIDES, TiltedLaws

# A count with a smaller variance than the first is found from its chances, and is far below the second.
NORMAL_FROM_VARIANCE, LARGEST_COUNT = 25.0, 200
# A sum of more residuals than the first has only about so many of its largest drawn one by one.
ONE_BY_ONE_UP_TO, LARGEST_DRAWN = 12, 3.0
_INVERSES = 1 / np.arange(1.0, LARGEST_COUNT + 1)


@tiny_kernel
def _skewed(z: float, variance: float, third_cumulant: float) -> float:
    """Scale a standard normal variate, and skew it by the first term of the Cornish-Fisher expansion."""
    return (
        math.sqrt(variance) * z + third_cumulant / variance * (z * z - 1.0) / 6.0 if variance > 1e-12 else 0.0
    )


@tiny_kernel
def first_chances(sizes: Lanes, log_odds: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Find the rarer outcome's odds, the chance that no trial has it, and the log chance of a failure."""
    odds = exp(-abs(log_odds))
    log_commoner = -log(1.0 + odds)
    return odds, exp(sizes * log_commoner), log_commoner - where(log_odds > 0.0, log_odds, 0.0)


@inner_kernel
def binomials(rng: np.random.Generator, sizes: Lanes, odds: Lanes, mass: Lanes, room: Array) -> Lanes:
    """Draw eight counts of the rarer outcome, from the first two of their `first_chances`."""
    for k in range(LANES):
        room[k] = rng.random()
    is_large = sizes * odds > NORMAL_FROM_VARIANCE * (1.0 + odds) * (1.0 + odds)
    left, counts = where(is_large, 0.0, load(room, 0) - mass), spread(0.0)
    for reached in range(LARGEST_COUNT):
        goes_on = (left > 0.0) & (sizes > reached)
        if not any_of(goes_on):
            break
        mass *= odds * (sizes - reached) * _INVERSES[reached]
        left, counts = left - mass, counts + where(goes_on, 1.0, 0.0)
    if not any_of(is_large):
        return counts
    store(room, 0, where(is_large, -1.0, counts))
    for k in range(LANES):
        if room[k] < 0.0:
            size, chance = lane(sizes, k), lane(odds, k) / (1.0 + lane(odds, k))
            variance = size * chance * (1.0 - chance)
            noise = _skewed(rng.standard_normal(), variance - 1 / 12, variance * (1.0 - 2.0 * chance))
            room[k] = min(max(np.floor(size * chance + noise + 0.5), 0.0), size)
    return load(room, 0)


@tiny_kernel
def _bin_at(guides: Array, cumulative: Array, share: float) -> int:
    """Find the first bin whose cumulative chance is above `share`, which is below 1."""
    found = np.uint32(guides[np.uint32(share * N_GUIDES)])
    while cumulative[found, 0] <= share:
        found = np.uint32(found + 1)
    return int(found)


@inner_kernel
def sums_of_bins(
    rng: np.random.Generator, laws: TiltedLaws, law: int, levels: Lanes, sizes: Lanes, room: Array
) -> Lanes:
    """Draw eight sums of a law's bulk, each at its own level of tilt. Many small residuals are nearly normal.

    `room` has three rows of lanes.
    """
    n_large, last_small, large_shares = sizes, room[1], room[2]
    for k in range(LANES):
        last_small[k], large_shares[k] = -1.0, 1.0
        if lane(sizes, k) > ONE_BY_ONE_UP_TO:
            level = int(lane(levels, k))
            last = _bin_at(
                laws.guides[law, level], laws.cumulative[law, level], 1.0 - LARGEST_DRAWN / lane(sizes, k)
            )
            last_small[k], large_shares[k] = last, 1.0 - laws.cumulative[law, level, last, 0]
    if any_of(sizes > ONE_BY_ONE_UP_TO):
        shares, is_split = load(large_shares, 0), sizes > ONE_BY_ONE_UP_TO
        odds = where(is_split, shares / (1.0 - shares), 0.0)
        n_large = where(is_split, binomials(rng, sizes, odds, exp(-sizes * log(1.0 + odds)), room[0]), sizes)
    for k in range(LANES):
        level, n_small = int(lane(levels, k)), lane(sizes, k) - lane(n_large, k)
        total, variance, third_cumulant = 0.0, lane(sizes, k) * laws.spread[law], 0.0
        guides, cumulative, values = laws.guides[law, level], laws.cumulative[law, level], laws.values[law]
        if n_small > 0.0:
            small = cumulative[int(last_small[k])]
            total, variance, third_cumulant = (
                n_small * small[1],
                variance + n_small * small[2],
                n_small * small[3],
            )
        for _ in range(int(lane(n_large, k))):
            share = min(1.0 - large_shares[k] * rng.random(), 1.0 - 1e-15)
            total += values[_bin_at(guides, cumulative, share)]
        room[0, k] = total + _skewed(rng.standard_normal(), variance, third_cumulant)
    return load(room, 0)
