"""Random sums of residuals."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel

NORMAL_FROM_VARIANCE = 25.0
# A sum of more residuals than the first has only about so many of its largest drawn one by one.
ONE_BY_ONE_UP_TO, LARGEST_DRAWN = 12, 3.0


@inner_kernel
def _skewed_normal(rng: np.random.Generator, mean: float, variance: float, third_cumulant: float) -> float:
    """Draw a normal variate, skewed by the first term of the Cornish-Fisher expansion."""
    if variance <= 1e-12:
        return mean
    z = rng.standard_normal()
    return mean + math.sqrt(variance) * z + third_cumulant / variance * (z * z - 1.0) / 6.0


@inner_kernel
def binomial(rng: np.random.Generator, size: float, chance: float) -> float:
    if chance <= 0.0 or chance >= 1.0:
        return size if chance >= 1.0 else 0.0
    variance = size * chance * (1.0 - chance)
    if variance > NORMAL_FROM_VARIANCE:
        count = _skewed_normal(rng, size * chance, variance - 1 / 12, variance * (1.0 - 2.0 * chance))
        return min(max(np.floor(count + 0.5), 0.0), size)
    rarer, left, count = min(chance, 1.0 - chance), rng.random(), 0.0
    if left > 1.0 - size * rarer:  # else the count is surely 0
        odds, mass = rarer / (1.0 - rarer), math.exp(size * math.log1p(-rarer))
        left -= mass
        while left > 0.0 and count < size:
            mass *= odds * (size - count) / (count + 1.0)
            left, count = left - mass, count + 1.0
    return count if chance <= 0.5 else size - count


@inner_kernel
def sum_of_bins(rng: np.random.Generator, values: Array, cumulative: Array, size: float) -> float:
    """The sum of `size` draws from the `values`, which are in order of size.

    Many small ones are nearly normal.
    """
    total, n_small, small_share = 0.0, 0, 0.0
    if size > ONE_BY_ONE_UP_TO:
        first = second = third = 0.0
        while size * (1.0 - small_share) > LARGEST_DRAWN:
            value, share = values[n_small], cumulative[n_small] - small_share
            first, second, third = first + share * value, second + share * value**2, third + share * value**3
            n_small, small_share = n_small + 1, cumulative[n_small]
        count = size - binomial(rng, size, 1.0 - small_share)
        mean, second, third = first / small_share, second / small_share, third / small_share
        third_cumulant = third - 3.0 * mean * second + 2.0 * mean**3
        total = _skewed_normal(rng, count * mean, count * (second - mean**2), count * third_cumulant)
        size -= count
    for _ in range(int(size)):
        uniform, chosen = small_share + (1.0 - small_share) * rng.random(), 0
        for k in range(len(cumulative) - 1):
            chosen += cumulative[k] <= uniform
        total += values[chosen]
    return total
