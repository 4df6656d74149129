"""Exact p-values for SKAT, for its mixtures with the burden, and for SKAT-O."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.stats.distributions.contour import (
    COARSE,
    FINE,
    NO_FLOOR,
    RANDOM,
    Contour,
    contour_for,
    cumulants,
    log_tail_on,
    quantile,
    quantile_on,
)
from skatter.stats.distributions.quadrature import envelope, nodes_of, pieces_under, refine
from skatter.stats.distributions.spectrum import Spectrum
from skatter.stats.distributions.tails import log_two_sided, two_sided_z

LOG_HALF_NORMAL = 0.5 * math.log(2 / math.pi)
NO_MIXTURE = np.zeros(1)


def skat_log_p(spectrum: Spectrum, squares: float) -> float:
    """Find SKAT's log p as the mixture with no burden, which leaves one kernel fewer to compile."""
    return float(mixture_log_ps(spectrum, squares, 0.0, NO_MIXTURE)[0])


@kernel
def squares_log_p(spectrum: Spectrum, squares: float) -> float:
    """Find SKAT's log p, for other kernels."""
    if not len(spectrum.values):
        return log_two_sided(math.sqrt(squares / spectrum.shift))
    contour = contour_for(spectrum.values, spectrum.loads, FINE)
    return log_tail_on(contour, spectrum.shift, RANDOM, squares, NO_FLOOR)[0]


@kernel
def stretched(squares: float, mean: float, variance: float, lost: float) -> float:
    """Move S'S to where the normal law has its tail, if its true variance is `lost` short of that law's."""
    moved = mean + (squares - mean) * math.sqrt(variance / max(variance - lost, 0.01 * variance))
    return moved if lost > 0.0 and moved > mean else squares


def skat_quantile(spectrum: Spectrum, log_p: float, near: float) -> float:
    return quantile(spectrum.values, spectrum.loads, spectrum.shift, RANDOM, log_p, near)


@kernel
def mixture_log_ps(spectrum: Spectrum, squares: float, burden: float, rhos: Array) -> Array:
    """log p of (1 - rho) * squares + rho * burden^2, for each rho."""
    values, loads, shift, variance = spectrum
    contour, log_ps = contour_for(values, loads, COARSE), np.empty(len(rhos))
    for j in range(len(rhos) - 1, -1, -1):  # the widest law first, whose contour suits the others
        if rhos[j] == 0.0 or not len(values) or variance == 0:
            log_ps[j] = squares_log_p(spectrum, squares)
        elif rhos[j] == 1.0:
            log_ps[j] = log_two_sided(burden / math.sqrt(variance))
        else:
            odds = rhos[j] / (1.0 - rhos[j])
            statistic = squares + odds * burden * burden
            log_ps[j] = log_tail_on(contour, shift + odds * variance, RANDOM, statistic, NO_FLOOR)[0]
    return log_ps


@kernel
def least_of(log_ps: Array) -> tuple[float, int]:
    """The least, which is NaN if any is; and the first of those that tie with it."""
    least = 0.0
    for log_p in log_ps:
        least = log_p if log_p < least or math.isnan(log_p) else least
    for j in range(len(log_ps)):
        if log_ps[j] <= least + 1e-9 * abs(least):
            return least, j
    return least, 0


@kernel
def skato_log_p(spectrum: Spectrum, squares: float, burden: float, rhos: Array, log_ps: Array) -> float:
    """log P(the least p on the grid is at most the one observed). The grid is ascending."""
    values, loads, shift, variance = spectrum
    least, _ = least_of(log_ps)
    if not len(values) or variance == 0 or len(rhos) == 1 or not least < -1e-12:
        return least
    contour, n_mixed = contour_for(values, loads, COARSE), len(rhos) - (rhos[-1] == 1.0)
    slopes, bounds = np.empty(n_mixed), np.empty(n_mixed)
    deviations = math.nan  # how far the last quantile lay above its mean, which says where to seek the next
    for j in range(n_mixed - 1, -1, -1):
        slopes[j] = variance * rhos[j] / (1.0 - rhos[j])
        bounds[j] = observed = squares + slopes[j] * (burden * burden / variance)
        mean, spread, _ = cumulants(contour, shift + slopes[j], RANDOM, 0.0)
        if log_ps[j] > least:
            start = max(observed, mean if least < -1.0 else 0.0)
            start = max(start, mean + deviations * math.sqrt(spread)) if j + 1 < n_mixed else start
            bounds[j] = quantile_on(contour, shift + slopes[j], RANDOM, least, start)
        if not bounds[j] > 0.0:
            return math.nan
        deviations = (bounds[j] - mean) / math.sqrt(spread)
    limit = math.inf if n_mixed == len(rhos) else two_sided_z(least)
    return bounded(least, _ratio_to_least(contour, shift, slopes, bounds, least, limit), len(rhos))


@kernel
def bounded(least: float, ratio: float, grid_size: int) -> float:
    """log p from p / (least p), which lies between 1 and Bonferroni's factor."""
    if math.isnan(ratio):
        return math.nan
    return min(least + math.log(min(max(ratio, 1.0), grid_size)), 0.0)


@kernel
def _ratio_to_least(
    contour: Contour, shift: float, slopes: Array, bounds: Array, least: float, end: float
) -> float:
    """Integrate, over the standardised burden x, the chance that the squares pass any of their `bounds`."""
    base = cumulants(contour, shift, 0.0, 0.0)[0]
    growth, centre = cumulants(contour, shift, 1.0, 0.0)[0] - base, math.inf
    for j in range(len(slopes)):
        end = min(end, math.sqrt(bounds[j] / (shift + slopes[j])))  # beyond it the chance is 1
        centre = min(centre, math.sqrt(max(bounds[j] - base, 0.0) / (growth + slopes[j])))

    # The chance rises through a half where the envelope meets the conditional mean.
    deviation = math.sqrt(cumulants(contour, shift, centre * centre, 0.0)[1])
    rise = math.inf
    for j in range(len(slopes)):
        rise = min(rise, math.sqrt(max(bounds[j] - base + deviation, 0.0) / (growth + slopes[j])) - centre)
    pieces = pieces_under(bounds, slopes, end, centre, rise)
    ratio = math.exp(log_two_sided(end) - least)
    while len(pieces):
        nodes = nodes_of(pieces)
        heights = np.empty(len(nodes))
        for i, x in enumerate(nodes):
            log_unit = least - LOG_HALF_NORMAL + 0.5 * x * x  # the chance that would give a height of 1
            log_chance, _ = log_tail_on(contour, shift, x * x, envelope(bounds, slopes, x * x), log_unit)
            heights[i] = math.exp(log_chance - log_unit)
        part, pieces = refine(pieces, heights)
        ratio += part
    return ratio
