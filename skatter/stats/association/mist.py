"""MiST (Sun et al. 2013): a test of variant characteristics, and an independent test of what is left."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.chen import score_test
from skatter.stats.association.kernels import under_kernel
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.covariance import RANK_TOLERANCE
from skatter.stats.distributions.tails import fisher, tippett
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.weights import check_weights
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.scores.mask import Mask, computed_once


@computed_once
def _characteristics(mask: Mask) -> Array:
    """Z, which is columns x characteristics: the weights, then each characteristic that adds to the earlier
    ones.
    """
    features, covariance = mask.features, mask.summary.covariance
    check_weights(features.weights)
    if np.isnan(features.characteristics).any():
        raise Untestable("missing_score")
    candidates = np.column_stack([features.weights, features.characteristics])
    left = candidates.T @ covariance.times(candidates)
    kept = []
    for j, size in enumerate(covariance.diagonal @ candidates**2):
        if left[j, j] > RANK_TOLERANCE * size:
            kept.append(j)
            left = left - np.outer(left[j], left[j] / left[j, j])
    if not kept:
        raise Untestable("no_variance")
    return candidates[:, kept]


@computed_once
def mean(given: MaskScores) -> Outcome:
    return score_test(given, _characteristics(given.mask))


def characteristic(given: MaskScores, name: str) -> Outcome:
    """One characteristic's own score test."""
    mask = given.mask
    values = mask.features.characteristics[:, [mask.settings.characteristics.index(name)]]
    if np.isnan(values).any():
        raise Untestable("missing_score")
    if not values.any():
        raise Untestable("no_variants")
    return score_test(given, values)


@computed_once
def _link(mask: Mask, tested: Mask) -> Array:
    """The covariance of the tested scores with those of the characteristics."""
    z = _characteristics(mask)
    size = tested.n_columns
    if tested is mask:
        return mask.summary.covariance.times(z)
    sums = Columns.of_entries(mask.model.n_samples, [mask.columns.combined(weights) for weights in z.T])
    return mask.model.summarise(Columns.join([tested.columns, sums])).covariance.matrix[:size, size:]


@computed_once
def variance(given: MaskScores) -> Outcome:
    """SKAT, once the null model has been refitted with the characteristics' sums."""
    mask = given.mask
    tested = under_kernel(given, mask.settings.kernel).mask
    sums = _characteristics(mask)
    refitted, approximation = mask.model.refitted(mask, given.trait, sums, tested, _link(mask, tested))
    outcome = MaskScores(refitted, given.trait).scores.skat()
    return outcome._replace(method=f"{outcome.method}{approximation}")


def combined(given: MaskScores, by: str) -> Outcome:
    first = mean(given)
    try:
        second = variance(given)
    except Untestable as reason:
        if reason.args[0] != "no_variance":
            raise
        # The characteristics already account for every variant.
        return first._replace(method=f"{first.method}+mean-only")
    log_ps = [first.log_p, second.log_p]
    statistic, log_p = fisher(log_ps) if by == "fisher" else (-min(log_ps) / math.log(10), tippett(log_ps))
    return Outcome(log_p, statistic, joint_method([first.method, second.method]))
