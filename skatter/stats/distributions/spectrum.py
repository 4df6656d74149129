"""One decomposition of a covariance that serves the burden, SKAT and every mixture of the two.

With x the standardised burden, the sum of squared scores is
sum_k (sqrt(value_k) z_k + sqrt(load_k) x)^2 + shift x^2.
"""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.compiled.lanes import LANES, aligned_zeros, load, spread
from skatter.stats.distributions.elementary import total_of
from skatter.stats.distributions.tridiagonal import diagonalise, in_first_lane, tridiagonalise

ROUNDING = 1e-13
NO_BURDEN = 1e-10


class Spectrum(NamedTuple):
    values: Array
    loads: Array
    shift: float
    burden_variance: float

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Spectrum":
        return cls.of_tridiagonal(*tridiagonalise(matrix), len(matrix))

    @classmethod
    def of_tridiagonal(cls, diagonal: Array, beside: Array, size: int) -> "Spectrum":
        """Find the spectrum from the covariance in a basis whose first vector is along (1, ..., 1)."""
        lanes = (in_first_lane(values, len(diagonal) + 1) for values in (diagonal, beside))
        return spectrum_in_lane(*condition_on_first(*lanes), 0, size)


@kernel
def condition_on_first(diagonals: Array, besides: Array) -> tuple[Array, Array, Array]:
    """Decompose eight tridiagonal covariances, which are size x lanes and end with zeros. They are used up.

    Returns, for `spectrum_in_lane`: the first variance and then the eigenvalues given the first coordinate;
    that coordinate's covariances with the eigenvectors, over its deviation; and the traces.
    """
    loads, traces = aligned_zeros(len(diagonals) - 1, LANES), np.zeros(LANES)
    for lane_number in range(LANES):
        for k in range(len(diagonals)):
            traces[lane_number] += diagonals[k, lane_number]
        if diagonals[0, lane_number] > NO_BURDEN * traces[lane_number]:
            loads[0, lane_number] = besides[0, lane_number] / math.sqrt(diagonals[0, lane_number])
            diagonals[1, lane_number] -= loads[0, lane_number] ** 2
        else:
            diagonals[0, lane_number] = 0.0
    diagonalise(diagonals[1:], besides[1:], loads)
    return diagonals, loads, traces


@kernel
def spectrum_in_lane(
    variances: Array, coordinates: Array, traces: Array, lane_number: int, size: int
) -> Spectrum:
    """Take one lane's spectrum. `size` is the number of scores."""
    values, loads = np.empty(len(coordinates)), np.empty(len(coordinates))
    kept, shift = 0, variances[0, lane_number]
    for k in range(len(coordinates)):
        if variances[k + 1, lane_number] > ROUNDING * traces[lane_number]:
            values[kept], loads[kept] = variances[k + 1, lane_number], coordinates[k, lane_number] ** 2
            kept += 1
        else:
            shift += coordinates[k, lane_number] ** 2
    return Spectrum(values[:kept], loads[:kept], shift, variances[0, lane_number] * size)


@tiny_kernel
def _pulls(values: Array, shares: Array, pole: float, offset: float) -> tuple[float, float, float]:
    """Sum shares / d, shares / d^2 and shares values / d^2, for d = values - pole - offset."""
    first = second = weighted = spread(0.0)
    for at in range(0, len(values), LANES):
        inverse = 1.0 / ((load(values, at) - pole) - offset)
        pull = load(shares, at) * inverse
        first = first + pull
        second = second + pull * inverse
        weighted = weighted + pull * inverse * load(values, at)
    return total_of(first), total_of(second), total_of(weighted)


@inner_kernel
def _root_between(values: Array, shares: Array, lower: int) -> tuple[float, float]:
    """The m between two neighbours at which the sum of shares / (values - m) is 0; and its load.

    It is sought as an offset from the nearer one, so that it keeps its digits however near that is.
    """
    half = 0.5 * (values[lower + 1] - values[lower])
    nearer = lower if _pulls(values, shares, values[lower], half)[0] > 0.0 else lower + 1
    side = 1.0 if nearer == lower else -1.0
    low, high, distance = 0.0, half, half
    for _ in range(200):
        total, slope, weighted = _pulls(values, shares, values[nearer], side * distance)
        low, high = (low, distance) if side * total > 0.0 else (distance, high)
        # Near a pole, the sum is almost linear in one over the distance.
        step = distance / (1.0 + side * total / (slope * distance))
        if abs(step - distance) <= 1e-11 * distance or high - low <= 1e-14 * high:
            break
        distance = step if low < step < high else 0.5 * (low + high)
    return values[nearer] + side * distance, 1.0 / weighted


@kernel
def _given_the_burden(variances: Array, shares: Array) -> tuple[Array, Array]:
    """The values and loads of independent components, whose `variances` ascend, given a sum of them.

    `shares` are theirs in that sum's variance. The values are the roots of a secular equation.
    """
    values, loads = np.empty(len(variances)), np.zeros(len(variances))
    poles, pulls = np.full(len(variances) + LANES, -1.0), np.zeros(len(variances) + LANES)
    count = n_poles = 0
    for variance, share in zip(variances, shares):
        if share < 1e-28 or (n_poles and variance - poles[n_poles - 1] < 1e-14 * variances[-1]):
            values[count], count = variance, count + 1  # the sum does not involve it
            pulls[max(n_poles - 1, 0)] += share
        else:
            poles[n_poles], pulls[n_poles], n_poles = variance, share, n_poles + 1
    for lower in range(n_poles - 1):
        values[count], loads[count] = _root_between(poles[:n_poles], pulls[:n_poles], lower)
        count += 1
    return values[:count], loads[:count]


def spectrum_of_blocks(blocks: list[Array]) -> Spectrum:
    """The spectrum of a block-diagonal covariance, at the cost of its blocks alone."""
    values, coordinates = [], []
    for first in range(0, len(blocks), LANES):
        together = blocks[first : first + LANES]
        diagonals, besides, ones = np.zeros((3, max(map(len, together)), LANES))
        for lane_number, block in enumerate(together):
            diagonals[: len(block), lane_number], besides[: len(block) - 1, lane_number] = tridiagonalise(
                block
            )
            ones[0, lane_number] = math.sqrt(len(block))
        diagonalise(diagonals, besides, ones)
        values += [diagonals[: len(block), lane_number] for lane_number, block in enumerate(together)]
        coordinates += [ones[: len(block), lane_number] for lane_number, block in enumerate(together)]
    variances, along = np.concatenate(values), np.concatenate(coordinates)
    kept = np.argsort(variances)[np.count_nonzero(variances <= ROUNDING * variances.sum()) :]
    size = len(variances)
    variances, parts = variances[kept], along[kept] ** 2 * variances[kept]
    if (burden_variance := float(parts.sum())) <= NO_BURDEN * size * variances.sum():
        return Spectrum(variances, 0 * variances, 0.0, 0.0)
    given, loads = _given_the_burden(variances, parts / burden_variance)
    shift = 1 / float(parts / burden_variance @ (1 / variances))
    return Spectrum(given, loads, shift, burden_variance)
