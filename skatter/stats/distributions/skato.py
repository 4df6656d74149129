"""Exact p-values for SKAT, for its mixtures with the burden, and for SKAT-O."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.compiled.lanes import LANES, load, spread, store
from skatter.stats.distributions.contour import (
    COARSE,
    FINE,
    RANDOM,
    log_tail,
    log_tails,
    moments,
    padded,
    quantile,
    quantiles,
)
from skatter.stats.distributions.elementary import exp
from skatter.stats.distributions.quadrature import envelope, nodes_of, pieces_under, refine
from skatter.stats.distributions.spectrum import Spectrum
from skatter.stats.distributions.tails import log_two_sided, two_sided_z

LOG_HALF_NORMAL = 0.5 * math.log(2 / math.pi)


@kernel
def skat_log_p(spectrum: Spectrum, squares: float) -> float:
    if not len(spectrum.values):
        return log_two_sided(math.sqrt(squares / spectrum.shift))
    return log_tail(spectrum.values, spectrum.loads, spectrum.shift, RANDOM, squares, FINE)[0]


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
    if not len(values) or variance == 0:
        return np.full(len(rhos), skat_log_p(spectrum, squares))
    log_ps = padded(rhos)
    for j in range(len(log_ps)):
        log_ps[j] = log_ps[j] / (1.0 - log_ps[j]) if log_ps[j] < 1.0 else 0.0
    for at in range(0, len(log_ps), LANES):
        odds = load(log_ps, at)
        shifts, statistics = shift + odds * variance, squares + odds * burden * burden
        store(log_ps, at, log_tails(values, loads, shifts, spread(RANDOM), statistics, FINE)[0])
    for j in range(len(rhos)):
        if rhos[j] == 1.0:
            log_ps[j] = log_two_sided(burden / math.sqrt(variance))
    return log_ps[: len(rhos)]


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
    n_mixed = len(rhos) - (rhos[-1] == 1.0)
    slopes, observed = np.empty(n_mixed), np.empty(n_mixed)
    for j in range(n_mixed):
        slopes[j] = variance * rhos[j] / (1.0 - rhos[j])
        observed[j] = squares + slopes[j] * (burden * burden / variance)
    limit = math.inf if n_mixed == len(rhos) else two_sided_z(least)
    return bounded(least, _ratio_to_least(values, loads, shift, slopes, observed, least, limit), len(rhos))


@kernel
def bounded(least: float, ratio: float, grid_size: int) -> float:
    """log p from p / (least p), which lies between 1 and Bonferroni's factor."""
    if math.isnan(ratio):
        return math.nan
    return min(least + math.log(min(max(ratio, 1.0), grid_size)), 0.0)


@kernel
def _ratio_to_least(
    values: Array, loads: Array, shift: float, slopes: Array, observed: Array, least: float, end: float
) -> float:
    """Integrate, over the standardised burden x, the chance that the squares pass any quantile."""
    base, _ = moments(values, loads, shift, 0.0)
    growth = moments(values, loads, shift, 1.0)[0] - base
    bounds, all_slopes = padded(observed), padded(slopes)
    for j in range(len(bounds) if least < -1.0 else 0):
        bounds[j] = max(bounds[j], base + growth + all_slopes[j])
    for at in range(0, len(bounds), LANES):
        shifts = shift + load(all_slopes, at)
        store(bounds, at, quantiles(values, loads, shifts, spread(RANDOM), least, load(bounds, at)))
    centre = math.inf
    for j in range(len(slopes)):
        if not bounds[j] > 0.0:
            return math.nan
        end = min(end, math.sqrt(bounds[j] / (shift + slopes[j])))  # beyond it the chance is 1
        centre = min(centre, math.sqrt(max(bounds[j] - base, 0.0) / (growth + slopes[j])))

    # The chance rises through a half where the envelope meets the conditional mean.
    deviation = math.sqrt(moments(values, loads, shift, centre * centre)[1])
    rise = math.inf
    for j in range(len(slopes)):
        rise = min(rise, math.sqrt(max(bounds[j] - base + deviation, 0.0) / (growth + slopes[j])) - centre)
    pieces = pieces_under(bounds, slopes, end, centre, rise)
    ratio = math.exp(log_two_sided(end) - least)
    while len(pieces):
        nodes = padded(nodes_of(pieces))
        heights = np.empty(len(nodes))
        for i in range(len(nodes)):
            heights[i] = envelope(bounds, slopes, nodes[i] ** 2)
        for at in range(0, len(nodes), LANES):
            x2 = load(nodes, at) * load(nodes, at)
            log_chance, _ = log_tails(values, loads, spread(shift), x2, load(heights, at), COARSE)
            store(heights, at, exp(log_chance + LOG_HALF_NORMAL - 0.5 * x2 - least))
        part, pieces = refine(pieces, heights)
        ratio += part
    return ratio
