"""The tests of Chen et al. (2017), which give every principal component the same weight."""

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.kernels import under_kernel
from skatter.stats.calibration import scores
from skatter.stats.calibration.scores import Outcome, Scores
from skatter.stats.distributions.covariance import whitening
from skatter.stats.distributions.tails import fisher, log_chi2_tail, log_two_sided
from skatter.stats.models.mask import Region, Trial, shared


@shared
def _whitening(region: Region) -> Array:
    return whitening(region.summary.covariance.matrix)


def _whitened(calibrated: Scores, raw_variances: Array, whitener: Array) -> Array:
    """Calibration rescales rows and columns of V, which is the same as rescaling the scores."""
    return calibrated.values * np.sqrt(raw_variances / calibrated.covariance.diagonal) @ whitener


def _chi_square(components: Array, method: str) -> Outcome:
    statistic = float(components @ components)
    return Outcome(log_chi2_tail(statistic, len(components)), statistic, method)


def score_test(trial: Trial, mixing: Array) -> Outcome:
    """The chi-square test of the weighted sums in `mixing`'s columns."""
    covariance = mixing.T @ trial.region.summary.covariance.times(mixing)
    whitener = whitening(covariance)
    if trial.region.calibration == "small-sample":
        return scores.skat(trial.sums(mixing @ whitener))
    calibrated = trial.sums(mixing)
    return _chi_square(_whitened(calibrated, covariance.diagonal(), whitener), calibrated.calibration)


def chen_c(trial: Trial) -> Outcome:
    trial = under_kernel(trial, trial.region.settings.kernel)
    whitener = _whitening(trial.region)
    variances = trial.region.summary.covariance.diagonal
    if trial.region.calibration == "small-sample":
        return scores.skat(trial.sums(whitener))
    return _chi_square(_whitened(trial.marginal, variances, whitener), trial.marginal.calibration)


@shared
def _principal_axes(region: Region) -> Array:
    """The rotation from whitened scores to the principal components of the weighted genotypes."""
    weights = region.features.weights
    region.weighted_covariance(weights)  # refuses missing and all-zero weights
    loadings = weights[:, None] * region.summary.covariance.times(_whitening(region))
    _, sizes, axes = np.linalg.svd(loadings, full_matrices=False)
    return axes[sizes > 1e-12 * sizes[0]].T


def chen_fisher(trial: Trial) -> Outcome:
    trial = under_kernel(trial, trial.region.settings.kernel)
    region = trial.region
    whitened = _whitened(trial.marginal, region.summary.covariance.diagonal, _whitening(region))
    statistic, log_p = fisher([log_two_sided(z) for z in whitened @ _principal_axes(region)])
    return Outcome(log_p, statistic, trial.marginal.calibration)
