"""Tests of several traits at once (Li et al. 2025). The mask's scores are columns x whitened traits."""

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.covariance import Covariance
from skatter.stats.distributions.skato import skat_log_p
from skatter.stats.distributions.spectrum import ROUNDING, Spectrum
from skatter.stats.distributions.tails import log_chi2_tail
from skatter.stats.models.joint import JointModel
from skatter.stats.outcome import Outcome
from skatter.stats.tails.calibration import Scores


def _weighted(given: MaskScores) -> tuple[JointModel, Array, Covariance]:
    mask, weights = given.mask, given.mask.features.weights
    assert isinstance(mask.model, JointModel)
    kept, covariance = mask.weighted_covariance(weights)
    return mask.model, mask.summary.scores[kept] * weights[kept, None], covariance


def burden(given: MaskScores) -> Outcome:
    """Test the traits' burdens jointly, on a degree of freedom for each.

    It does not depend on their units.
    """
    model, scores, covariance = _weighted(given)
    if not (variance := Scores(scores[:, 0], covariance).burden_variance):
        raise Untestable("no_variance")
    statistic = float(np.sum(scores.sum(axis=0) ** 2) / variance)
    return Outcome(log_chi2_tail(statistic, scores.shape[1]), statistic, model.method)


def skat(given: MaskScores, in_units: bool) -> Outcome:
    """`in_units`, a trait with less variance counts for more. Else every direction counts the same."""
    model, scores, covariance = _weighted(given)
    to_tested = model.whitener if in_units else np.eye(scores.shape[1])
    of_columns = given.mask.once("eigenvalues", lambda: np.linalg.eigvalsh(covariance.matrix))
    values = np.outer(of_columns, np.linalg.eigvalsh(to_tested) ** 2).ravel()
    values, statistic = values[values > ROUNDING * values.sum()], float(np.sum((scores @ to_tested) ** 2))
    return Outcome(skat_log_p(Spectrum(values, 0 * values, 0.0, 0.0), statistic), statistic, model.method)
