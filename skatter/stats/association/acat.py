"""The Cauchy combinations of Liu et al. (2019)."""

from collections.abc import Callable

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.mask_scores import MaskScores, Weighable
from skatter.stats.distributions.tails import cauchy, log_two_sided_each
from skatter.stats.genotypes.weights import Weights, check_weights
from skatter.stats.outcome import Outcome, joint_method

POOLED_UP_TO_MAC = 10


def combine_variants(
    given: Weighable, log_ps: Array, weights: Array, shares: Array, pooled_share: Callable[[Array], float]
) -> float:
    """Combine the columns' own `log_ps` by their `shares`. The rarest enter as one burden under `weights`.

    `pooled_share` is given the marks of those, and says what share their burden has.
    """
    is_pooled = given.features.mac <= POOLED_UP_TO_MAC
    if not weights[is_pooled].any():
        return cauchy(log_ps[~is_pooled], shares[~is_pooled])
    pooled = given.of_one_sum(np.where(is_pooled, weights, 0))
    return cauchy([*log_ps[~is_pooled], pooled.log_p], [*shares[~is_pooled], pooled_share(is_pooled)])


def _acat_v(given: MaskScores, rule: Weights, weights: Array) -> float:
    """The pooled burden has the share of a variant at its columns' mean frequency."""
    maf = given.mask.features.maf

    def pooled_share(is_pooled: Array) -> float:
        mean = maf[is_pooled].mean()
        weight = weights[is_pooled].mean() if rule.uses_given else rule.at(mean)
        return float(weight**2 * mean * (1 - mean))

    check_weights(weights)
    return combine_variants(
        given, log_two_sided_each(given.z), weights, weights**2 * maf * (1 - maf), pooled_share
    )


def acat_v(given: MaskScores) -> Outcome:
    log_p = _acat_v(given, given.mask.settings.weights, given.mask.features.weights)
    return Outcome(log_p, method=given.marginal.calibration)


def acat_o(given: MaskScores) -> Outcome:
    """Burden, SKAT and ACAT-V, each under the user's weights and under flat ones."""
    weights, log_ps = given.mask.features.weights, []
    flat = np.ones(len(weights))
    for rule, values, weighted in (
        (given.mask.settings.weights, weights, given.scores),
        (Weights("flat"), flat, given.calibration.weighted(flat)),
    ):
        log_ps += [weighted.skat().log_p, _acat_v(given, rule, values)]
        if weighted.burden_variance:
            log_ps.append(weighted.burden().log_p)
    return Outcome(cauchy(log_ps), method=joint_method([given.scores.method, given.marginal.calibration]))
