"""The published approximation to SKAT-O (Lee et al. 2012), asymptotic and small-sample."""

import math
from collections.abc import Callable

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.contour import central_tails
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.distributions.quadrature import integrate_under
from skatter.stats.distributions.skato import LOG_HALF_NORMAL, bounded
from skatter.stats.distributions.spectrum import Spectrum
from skatter.stats.distributions.tails import chi2_quantiles, log_two_sided

LARGEST_RHO = 0.999


def burden_slopes(spectrum: Spectrum, rhos: Array) -> Array:
    """The paper's tau: what each Q_rho gains for a unit of the burden's chi-square."""
    return np.asarray(rhos * spectrum.burden_variance + (1 - rhos) * (spectrum.shift + spectrum.loads.sum()))


def cross_variance(spectrum: Spectrum) -> float:
    return 4 * float(spectrum.values @ spectrum.loads)


def combine(
    least: float,
    rhos: Array,
    taus: Array,
    moments: tuple[Array, Array, Array],
    kappa_log_tails: Callable[[Array], Array],
    kappa_floor: float,
) -> float:
    """log p, from each Q_rho's mean, variance and df. kappa's tail is 1 below `kappa_floor`."""
    mean, variance, df = moments
    quantiles = mean + (chi2_quantiles(least, df) - df) * np.sqrt(variance / (2 * df))
    intercepts, slopes = quantiles / (1 - rhos), taus / (1 - rhos)
    end = math.sqrt(max(((intercepts - kappa_floor) / slopes).min(), 0))

    def integrand(x: Array, threshold: Array) -> Array:
        return np.asarray(
            np.exp(np.minimum(kappa_log_tails(threshold) + LOG_HALF_NORMAL - x * x / 2 - least, 100))
        )

    ratio = math.exp(min(log_two_sided(end) - least, 100))
    if end > 0 and ratio < len(rhos):
        ratio += integrate_under(integrand, intercepts, slopes, end)
    return bounded(least, ratio, len(rhos))


def asymptotic_log_p(covariance: DenseCovariance, rhos: Array, least: float) -> float:
    spectrum = covariance.spectrum
    values = spectrum.values
    mean = values.sum()
    variance = 2 * values @ values
    shrink = math.sqrt(variance / (variance + cross_variance(spectrum)))

    # tr((Phi R)^k), with R = (1 - rho) I + rho 11', from tr(Phi^k) and 1'Phi^k 1.
    square = covariance.matrix @ covariance.matrix
    row_sums = covariance.matrix.sum(axis=1)
    square_sums = square.sum(axis=1)
    g1 = row_sums.sum()
    g2 = square_sums.sum()
    g3 = row_sums @ square_sums
    g4 = square_sums @ square_sums
    a, b = 1 - rhos, rhos
    second = a**2 * np.trace(square) + 2 * a * b * g2 + b**2 * g1**2
    fourth = a**4 * np.vdot(square, square) + 4 * a**3 * b * g4 + a**2 * b**2 * (4 * g1 * g3 + 2 * g2**2)
    fourth += 4 * a * b**3 * g1**2 * g2 + b**4 * g1**4
    moments = a * covariance.diagonal.sum() + b * g1, 2 * second, second**2 / fourth

    def log_tails(points: Array) -> Array:
        return central_tails(values, mean + (points - mean) * shrink)[0]

    return combine(least, rhos, burden_slopes(spectrum, rhos), moments, log_tails, mean - mean / shrink)
