"""STAAR (Li et al. 2020): burden, SKAT and ACAT-V under each annotation's weights, combined by Cauchy."""

from collections.abc import Iterator, Sequence

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.acat import combine_variants
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.tails import cauchy, log_t_tails, log_two_sided_each
from skatter.stats.genotypes.weights import check_weights
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.choose import ASYMPTOTIC

BURDEN, SKAT, ACAT_V = "burden", "skat", "acat-v"


def _weightings(mask: Mask) -> Iterator[tuple[Array, Array]]:
    """Each annotation's ranks, and none at all; crossed with the user's weights, and flat ones."""
    features, flat = mask.features, np.ones(mask.n_columns)
    check_weights(features.weights)
    for weights in (features.weights, flat):
        yield from ((ranks, weights) for ranks in (flat, *features.ranks.T) if (ranks * weights).any())


@computed_once
def _column_log_ps(given: MaskScores) -> Array:
    """Test each column, by Student's t where that is exact."""
    z, df = given.z, given.mask.model.residual_df
    if df and given.marginal.calibration == ASYMPTOTIC:
        return log_t_tails(z * np.sqrt((df - 1) / np.maximum(df - z * z, 1e-12 * df)), df - 1)
    return log_two_sided_each(z)


def _acat_v(given: MaskScores, ranks: Array, weights: Array) -> Outcome:
    """The pooled burden has the mean of its columns' shares."""
    maf = given.mask.features.maf
    shares = ranks * weights**2 * maf * (1 - maf)
    log_p = combine_variants(
        given, _column_log_ps(given), ranks * weights, shares, lambda at: shares[at].mean()
    )
    return Outcome(log_p, method=given.marginal.calibration)


@computed_once
def _outcomes(given: MaskScores, form: str) -> list[Outcome]:
    found = []
    for ranks, weights in _weightings(given.mask):
        if form == ACAT_V:
            found.append(_acat_v(given, ranks, weights))
        elif form == SKAT:
            found.append(given.calibration.weighted(np.sqrt(ranks) * weights).skat())
        elif (scores := given.calibration.weighted(ranks * weights)).burden_variance:
            found.append(scores.burden())
    return found


def combined(given: MaskScores, forms: Sequence[str]) -> Outcome:
    if not (outcomes := [outcome for form in forms for outcome in _outcomes(given, form)]):
        raise Untestable("no_variance")
    return Outcome(
        cauchy([outcome.log_p for outcome in outcomes]),
        method=joint_method(outcome.method for outcome in outcomes),
    )
