"""STAAR (Li et al. 2020): burden, SKAT and ACAT-V under each annotation's weights, combined by Cauchy."""

from collections.abc import Iterator, Sequence

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.acat import POOLED_UP_TO_MAC
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.student import log_t_tails
from skatter.stats.distributions.tails import cauchy, log_two_sided
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.choose import ASYMPTOTIC

BURDEN, SKAT, ACAT_V = "burden", "skat", "acat-v"


def _weightings(mask: Mask) -> Iterator[tuple[Array, Array]]:
    """Each annotation's ranks, and none at all; crossed with the user's weights, and flat ones."""
    features, flat = mask.features, np.ones(mask.n_columns)
    mask.weighted_covariance(features.weights)  # refuses missing and all-zero weights
    for weights in (features.weights, flat):
        yield from ((ranks, weights) for ranks in (flat, *features.ranks.T) if (ranks * weights).any())


@computed_once
def _own_log_ps(given: MaskScores) -> Array:
    """Each column's. It is a t test where that is exact."""
    marginal, df = given.marginal, given.mask.model.residual_df
    z = marginal.values / np.sqrt(marginal.covariance.diagonal)
    if df and marginal.calibration == ASYMPTOTIC:
        return log_t_tails(z * np.sqrt((df - 1) / np.maximum(df - z * z, 1e-12 * df)), df - 1)
    return np.array([log_two_sided(score) for score in z])


def _acat_v(given: MaskScores, ranks: Array, weights: Array) -> Outcome:
    """The rarest columns enter as one burden, with the mean of their shares."""
    features = given.mask.features
    single, shares = features.mac > POOLED_UP_TO_MAC, ranks * weights**2 * features.maf * (1 - features.maf)
    log_ps, own_shares = _own_log_ps(given)[single], shares[single]
    if shares[~single].any():
        pooled = given.calibration.weighted(np.where(single, 0, ranks * weights)).burden()
        log_ps, own_shares = np.append(log_ps, pooled.log_p), np.append(own_shares, shares[~single].mean())
    return Outcome(cauchy(log_ps, own_shares), method=given.marginal.calibration)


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
