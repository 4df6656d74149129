"""The Cauchy combinations of Liu et al. (2019)."""

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.tails import cauchy, log_two_sided
from skatter.stats.genotypes.weights import Weights
from skatter.stats.outcome import Outcome, joint_method

POOLED_UP_TO_MAC = 10


def _variant_combination(given: MaskScores, rule: Weights, weights: Array) -> float:
    features, marginal = given.mask.features, given.marginal
    given.mask.weighted_covariance(weights)  # refuses missing and all-zero weights
    single = features.mac > POOLED_UP_TO_MAC
    log_ps = [log_two_sided(z) for z in (marginal.values / np.sqrt(marginal.covariance.diagonal))[single]]
    maf, sizes = features.maf[single], weights[single]
    if weights[~single].any():
        pooled = given.calibration.rescaled(np.where(single, 0, weights)[:, None])
        log_ps.append(pooled.burden().log_p)
        maf = np.append(maf, features.maf[~single].mean())
        sizes = np.append(sizes, weights[~single].mean() if rule.uses_given else rule.at(maf[-1:]))
    return cauchy(log_ps, sizes**2 * maf * (1 - maf))


def acat_v(given: MaskScores) -> Outcome:
    log_p = _variant_combination(given, given.mask.settings.weights, given.mask.features.weights)
    return Outcome(log_p, method=given.marginal.calibration)


def acat_o(given: MaskScores) -> Outcome:
    """Burden, SKAT and ACAT-V, each under the user's weights and under flat ones."""
    weights, log_ps = given.mask.features.weights, []
    flat = np.ones(len(weights))
    for rule, values, weighted in (
        (given.mask.settings.weights, weights, given.scores),
        (Weights("flat"), flat, given.calibration.weighted(flat)),
    ):
        log_ps += [weighted.skat().log_p, _variant_combination(given, rule, values)]
        if weighted.burden_variance:
            log_ps.append(weighted.burden().log_p)
    return Outcome(cauchy(log_ps), method=joint_method([given.scores.method, given.marginal.calibration]))
