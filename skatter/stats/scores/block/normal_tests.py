"""The burden test, SKAT and SKAT-O under the normal law, for many masks and traits in one call."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.compiled.lanes import LANES, aligned_zeros
from skatter.stats.distributions.skato import least_of, mixture_log_ps, skato_log_p, squares_log_p, stretched
from skatter.stats.distributions.spectrum import NO_BURDEN, Spectrum, condition_on_first, spectrum_in_lane
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.distributions.tridiagonal import reduce_in_place, room_for
from skatter.stats.scores.block.products import Products, triangle

TESTS = ("burden", "skat", "skato")
BURDEN, SKAT, SKATO = range(3)
NUMBERS = ("log_p", "statistic", "beta", "se", "rho")
LOG_P, STATISTIC, BETA, SE, RHO = range(5)


@kernel
def _weighted_matrix(
    products: Products, fourths: Array, weights: Array, lane_number: int, found: Array
) -> tuple[Array, int, float, float]:
    """Make one lane's weighted V, in room for `reduce_in_place`, and fill in the burden and SKAT's statistic.

    It also returns the number of columns with weight, their scores' sum, and S'S as `stretched` gives it.
    """
    columns, size = np.empty(len(weights), np.int64), 0
    for column in range(len(weights)):
        columns[size] = column
        size += weights[column] > 0.0
    room = room_for(size)
    total = squares = variance = trace = 0.0
    for i in range(size):
        row, weight, row_sum = triangle(columns[i], 0), weights[columns[i]], 0.0
        for j in range(i + 1):
            covariance = products.covariance[row + columns[j], lane_number]
            room[i, j] = room[j, i] = covariance * weight * weights[columns[j]]
            row_sum += room[i, j]
        score = weight * products.scores[columns[i], lane_number]
        total, squares = total + score, squares + score * score
        variance, trace = variance + 2.0 * row_sum - room[i, i], trace + room[i, i]
    if variance > NO_BURDEN * size * trace:
        found[BURDEN, LOG_P] = log_two_sided(total / math.sqrt(variance))
        found[BURDEN, STATISTIC] = total * total / variance
        found[BURDEN, BETA], found[BURDEN, SE] = total / variance, 1.0 / math.sqrt(variance)
    found[SKAT, STATISTIC] = squares
    of_squares = lost = 0.0
    for i in range(size if len(fourths) else 0):
        for j in range(i + 1):
            times, both = 1.0 + (j < i), weights[columns[i]] * weights[columns[j]]
            of_squares += 2.0 * times * room[i, j] ** 2
            lost -= times * both * both * fourths[triangle(columns[i], columns[j]), lane_number]
    return room, size, total, stretched(squares, trace, of_squares, lost) if lost > 0.0 else squares


@kernel
def _quadratic_tests(spectrum: Spectrum, total: float, screened: float, rhos: Array, found: Array) -> None:
    squares = found[SKAT, STATISTIC]
    if not len(rhos):
        found[SKAT, LOG_P] = squares_log_p(spectrum, screened)
        return
    log_ps = mixture_log_ps(spectrum, squares, total, rhos)
    least, best = least_of(log_ps)
    found[SKAT, LOG_P] = (
        log_ps[0] if rhos[0] == 0.0 and screened == squares else squares_log_p(spectrum, screened)
    )
    found[SKATO, LOG_P] = skato_log_p(spectrum, squares, total, rhos, log_ps)
    found[SKATO, STATISTIC], found[SKATO, RHO] = -least / math.log(10.0), rhos[best]


@kernel
def normal_tests(
    products: Products, fourths: Array, weights: Array, lanes: Array, with_skat: bool, rhos: Array
) -> Array:
    """Test some problems, to give problems x TESTS x NUMBERS. Without `rhos`, there is no SKAT-O.

    A problem is one mask of one trait: its lane, and its row of `weights`, with 0 for the other columns.
    `fourths` is packed like the covariance, and gives the variance that S'S loses. It may have no rows.
    """
    found = np.full((len(lanes), len(TESTS), len(NUMBERS)), math.nan)
    totals, screened, sizes = np.empty(LANES), np.empty(LANES), np.empty(LANES, np.int64)
    diagonal, beside = np.empty(weights.shape[1]), np.empty(weights.shape[1])
    for first in range(0, len(lanes), LANES):
        count, largest = min(LANES, len(lanes) - first), 0
        diagonals, besides = aligned_zeros(len(diagonal) + 1, LANES), aligned_zeros(len(diagonal) + 1, LANES)
        for k in range(count):
            room, sizes[k], totals[k], screened[k] = _weighted_matrix(
                products, fourths, weights[first + k], lanes[first + k], found[first + k]
            )
            if with_skat:
                largest = max(largest, sizes[k])
                reduce_in_place(room, sizes[k], diagonal, beside)
                for i in range(sizes[k]):
                    diagonals[i, k], besides[i, k] = diagonal[i], beside[i] if i + 1 < sizes[k] else 0.0
        if with_skat:
            variances, coordinates, traces = condition_on_first(
                diagonals[: largest + 1], besides[: largest + 1]
            )
            for k in range(count):
                spectrum = spectrum_in_lane(variances, coordinates, traces, k, sizes[k])
                _quadratic_tests(spectrum, totals[k], screened[k], rhos, found[first + k])
    return found
