"""Firth's estimate of a burden's effect in a large cohort, as a problem in one unknown."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.compiled.lanes import LANES, lane, load, spread, where
from skatter.stats.distributions.elementary import exp
from skatter.stats.effects.logistic_refit import EXACT_UP_TO
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS
from skatter.stats.scores.mask import Mask

FEW_OF_THE_CASES = 0.1
CONVERGED = 1e-5  # in standard errors
MOST_STEPS = 30


def firth_along_the_score(mask: Mask, risks: Array) -> tuple[float, float] | None:
    """The weighted burden's effect and standard error, with the covariates moving as in Newton's first step.

    It is None unless the carriers are so few of the cases that the covariates hardly move at all.
    """
    weights, summary, model = mask.features.weights, mask.summary, mask.model
    if model.n_samples <= EXACT_UP_TO:
        return None
    samples, values = mask.called().combined(mask.spread(weights))
    adjusted, odds = np.zeros((2, -(-len(samples) // LANES) * LANES))
    own_risks = risks.take(samples)
    if own_risks @ (1 - own_risks) > FEW_OF_THE_CASES * model.n_samples * model.mean_variance:
        return None
    odds[: len(samples)] = own_risks / (1 - own_risks)
    adjusted[: len(samples)] = values - model.covariates.combined(weights @ summary.low_rank, samples)
    score, variance = weights @ summary.scores[:, 0], weights @ summary.covariance.times(weights)
    return _solve(float(score), float(variance), adjusted, odds)


def _solve(score: float, variance: float, adjusted: Array, odds: Array) -> tuple[float, float] | None:
    """The root of Firth's modified score. Those who are not carriers add a straight line to it."""
    null_expected, null_information, skew = _cumulants(adjusted, odds, 0.0)
    others, longest_step = max(variance - null_information, 0.0), 2 / np.abs(adjusted).max()
    effect, expected, information = 0.0, null_expected, null_information + others
    low, high = -math.inf, math.inf
    for _ in range(MOST_STEPS):
        modified = score - (expected - null_expected) - others * effect + skew / (2 * information)
        step = modified / information
        if abs(step) * math.sqrt(information) < CONVERGED:
            return effect + step, information**-0.5
        low, high = (effect, high) if step > 0 else (low, effect)
        effect += min(max(step, -longest_step), longest_step)
        if not low < effect < high:
            effect = (low + high) / 2
        expected, information, skew = _cumulants(adjusted, odds, effect)
        information += others
    return None


@inner_kernel
def _cumulants(burdens: Array, odds: Array, effect: float) -> tuple[float, float, float]:
    """The first three of the cases' total burden, once `effect` has moved each carrier's odds."""
    first = second = third = spread(0.0)
    for at in range(0, len(burdens), LANES):
        burden = load(burdens, at)
        move = effect * burden
        move = where(move > MAX_LOG_ODDS, MAX_LOG_ODDS, where(move < -MAX_LOG_ODDS, -MAX_LOG_ODDS, move))
        spared = 1.0 / (1.0 + load(odds, at) * exp(move))
        variance = burden * burden * spared * (1.0 - spared)
        first, second = first + burden * (1.0 - spared), second + variance
        third = third + variance * burden * (2.0 * spared - 1.0)
    mean = information = skew = 0.0
    for k in range(LANES):
        mean, information, skew = mean + lane(first, k), information + lane(second, k), skew + lane(third, k)
    return mean, information, skew
