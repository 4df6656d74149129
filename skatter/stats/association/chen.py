"""The tests of Chen et al. (2017), which give every principal component the same weight."""

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.kernels import under_kernel
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.covariance import whitening
from skatter.stats.genotypes.weights import check_weights
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once


@computed_once
def _whitening(mask: Mask) -> Array:
    return whitening(mask.summary.covariance.matrix)


def score_test(given: MaskScores, mixing: Array) -> Outcome:
    """The chi-square test of some weighted sums. `mixing` is columns x sums."""
    return given.calibration.chi_square(
        whitening(mixing.T @ given.mask.summary.covariance.times(mixing)), mixing
    )


def chen_c(given: MaskScores) -> Outcome:
    """U'V^+U, on as many degrees of freedom as V has rank."""
    given = under_kernel(given, given.mask.settings.kernel)
    return given.calibration.chi_square(_whitening(given.mask))


@computed_once
def _principal_axes(mask: Mask) -> Array:
    """The rotation from whitened scores to the principal components of the weighted genotypes."""
    weights = mask.features.weights
    check_weights(weights)
    loadings = weights[:, None] * mask.summary.covariance.times(_whitening(mask))
    _, sizes, axes = np.linalg.svd(loadings, full_matrices=False)
    return np.asarray(axes[sizes > 1e-12 * sizes[0]].T)


def chen_fisher(given: MaskScores) -> Outcome:
    given = under_kernel(given, given.mask.settings.kernel)
    return given.calibration.fisher(_whitening(given.mask), _principal_axes(given.mask))
