"""STAAR (Li et al. 2020): burden, SKAT and ACAT-V under each annotation's weights, combined by Cauchy."""

from collections.abc import Iterator, Sequence

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.acat import combine_variants
from skatter.stats.association.mask_scores import Weighable
from skatter.stats.distributions.tails import cauchy
from skatter.stats.genotypes.collapsing import Features
from skatter.stats.genotypes.weights import check_weights
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.scores.mask import computed_once

BURDEN, SKAT, ACAT_V = "burden", "skat", "acat-v"


def _weightings(features: Features) -> Iterator[tuple[Array, Array]]:
    """Each annotation's ranks, and none at all; crossed with the user's weights, and flat ones."""
    flat = np.ones(len(features.weights))
    check_weights(features.weights)
    for weights in (features.weights, flat):
        yield from ((ranks, weights) for ranks in (flat, *features.ranks.T) if (ranks * weights).any())


def _acat_v(given: Weighable, ranks: Array, weights: Array) -> Outcome:
    """The pooled burden has the mean of its columns' shares."""
    maf = given.features.maf
    shares = ranks * weights**2 * maf * (1 - maf)
    log_p = combine_variants(
        given, given.column_log_ps, ranks * weights, shares, lambda at: shares[at].mean()
    )
    return Outcome(log_p, method=given.column_method)


@computed_once
def _outcomes(given: Weighable, form: str) -> list[Outcome]:
    found = []
    for ranks, weights in _weightings(given.features):
        if form == ACAT_V:
            found.append(_acat_v(given, ranks, weights))
        elif form == SKAT:
            found.append(given.weighted(np.sqrt(ranks) * weights).skat())
        elif (scores := given.weighted(ranks * weights)).burden_variance:
            found.append(scores.burden())
    return found


def combined(given: Weighable, forms: Sequence[str]) -> Outcome:
    if not (outcomes := [outcome for form in forms for outcome in _outcomes(given, form)]):
        raise Untestable("no_variance")
    return Outcome(
        cauchy([outcome.log_p for outcome in outcomes]),
        method=joint_method(outcome.method for outcome in outcomes),
    )
