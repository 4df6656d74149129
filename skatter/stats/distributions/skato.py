"""Exact p-values for SKAT, for its mixtures with the burden, and for SKAT-O."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.kernel import kernel
from skatter.stats.distributions.contour import COARSE, FINE, RANDOM, log_tail, moments, quantile
from skatter.stats.distributions.quadrature import envelope, nodes_of, pieces_under, refine
from skatter.stats.distributions.spectrum import Spectrum
from skatter.stats.distributions.tails import log_two_sided, two_sided_z

LOG_HALF_NORMAL = 0.5 * math.log(2 / math.pi)


def skat_log_p(spectrum: Spectrum, squares: float) -> float:
    if not len(spectrum.values):
        return log_two_sided(math.sqrt(squares / spectrum.shift))
    return log_tail(spectrum.values, spectrum.loads, spectrum.shift, RANDOM, squares, FINE)[0]


def skat_quantile(spectrum: Spectrum, log_p: float, near: float) -> float:
    return quantile(spectrum.values, spectrum.loads, spectrum.shift, RANDOM, log_p, near)


def mixture_log_ps(spectrum: Spectrum, squares: float, burden: float, rhos: Array) -> Array:
    """log p of (1 - rho) * squares + rho * burden^2, for each rho."""
    if not len(spectrum.values) or spectrum.burden_variance == 0:
        return np.full(len(rhos), skat_log_p(spectrum, squares))
    return _mixture_log_ps(
        spectrum.values, spectrum.loads, spectrum.shift, spectrum.burden_variance, squares, burden, rhos
    )


def skato_log_p(spectrum: Spectrum, squares: float, burden: float, rhos: Array, log_ps: Array) -> float:
    """log P(the least p on the grid is at most the one observed)."""
    least = float(log_ps.min())
    if not len(spectrum.values) or spectrum.burden_variance == 0 or len(rhos) == 1 or not least < -1e-12:
        return least
    mixed = rhos < 1
    slopes = spectrum.burden_variance * rhos[mixed] / (1 - rhos[mixed])
    observed = squares + slopes * (burden**2 / spectrum.burden_variance)
    limit = math.inf if mixed.all() else two_sided_z(least)
    ratio = _ratio_to_least(spectrum.values, spectrum.loads, spectrum.shift, slopes, observed, least, limit)
    return bounded(least, ratio, len(rhos))


def bounded(least: float, ratio: float, grid_size: int) -> float:
    """log p from p / (least p), which lies between 1 and Bonferroni's factor."""
    if math.isnan(ratio):
        return math.nan
    return min(least + math.log(min(max(ratio, 1.0), grid_size)), 0.0)


@kernel
def _mixture_log_ps(
    values: Array, loads: Array, shift: float, variance: float, squares: float, burden: float, rhos: Array
) -> Array:
    log_ps = np.empty(len(rhos))
    for j in range(len(rhos)):
        if rhos[j] == 1.0:
            log_ps[j] = log_two_sided(burden / math.sqrt(variance))
        else:
            odds = rhos[j] / (1.0 - rhos[j])
            statistic = squares + odds * burden * burden
            log_ps[j] = log_tail(values, loads, shift + odds * variance, RANDOM, statistic, FINE)[0]
    return log_ps


@kernel
def _ratio_to_least(
    values: Array, loads: Array, shift: float, slopes: Array, observed: Array, least: float, end: float
) -> float:
    """Integrate, over the standardised burden x, the chance that the squares pass any quantile."""
    base, _ = moments(values, loads, shift, 0.0)
    growth = moments(values, loads, shift, 1.0)[0] - base
    quantiles = np.empty(len(slopes))
    centre = math.inf
    for j in range(len(slopes)):
        start = max(observed[j], base + growth + slopes[j]) if least < -1.0 else observed[j]
        quantiles[j] = quantile(values, loads, shift + slopes[j], RANDOM, least, start)
        if not quantiles[j] > 0.0:
            return math.nan
        end = min(end, math.sqrt(quantiles[j] / (shift + slopes[j])))  # beyond it the chance is 1
        centre = min(centre, math.sqrt(max(quantiles[j] - base, 0.0) / (growth + slopes[j])))

    # The chance rises through a half where the envelope meets the conditional mean.
    spread = math.sqrt(moments(values, loads, shift, centre * centre)[1])
    rise = math.inf
    for j in range(len(slopes)):
        rise = min(rise, math.sqrt(max(quantiles[j] - base + spread, 0.0) / (growth + slopes[j])) - centre)
    pieces = pieces_under(quantiles, slopes, end, centre, rise)
    ratio = math.exp(log_two_sided(end) - least)
    while len(pieces):
        heights = nodes_of(pieces)
        for i in range(len(heights)):
            x2 = heights[i] ** 2
            log_chance, _ = log_tail(values, loads, shift, x2, envelope(quantiles, slopes, x2), COARSE)
            heights[i] = math.exp(log_chance + LOG_HALF_NORMAL - 0.5 * x2 - least)
        part, pieces = refine(pieces, heights)
        ratio += part
    return ratio
