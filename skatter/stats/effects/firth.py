"""Firth's estimate of a weighted burden's effect. The smaller its p-value, the more exact the route.

In one unknown, the covariates move as in Newton's first step. In a refit, the carriers are exact and everyone
else is expanded about the null fit. A whole fit is over everyone, and is kept for hits.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.compiled.lanes import LANES, lane, load, spread, where
from skatter.stats.distributions.elementary import exp
from skatter.stats.effects.logistic_refit import EXACT_UP_TO, refit_of
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, fit_logistic
from skatter.stats.scores.mask import Mask

# Log p-values. Above the first, the score's own estimate is kept.
FIRTH_BELOW, REFITTED_BELOW, WHOLE_FIT = math.log(0.05), math.log(1e-3), -math.inf
# If the carriers are more than this share of the cases, the covariates move too far for one unknown.
FEW_OF_THE_CASES = 0.1
CONVERGED, MOST_STEPS = 1e-5, 100  # in standard errors

# From an effect to the first three cumulants of the cases' total burden, among the carriers.
Cumulants = Callable[[float], tuple[float, float, float]]


class CarrierBurden(NamedTuple):
    """A mask's weighted burden, as a problem in one unknown needs it."""

    samples: Array  # the carriers
    adjusted: Array  # their burdens, less what the covariates explain
    score: float
    variance: float

    @classmethod
    def of(cls, mask: Mask) -> "CarrierBurden":
        weights, summary = mask.features.weights, mask.summary
        samples, values = mask.called.combined(weights)
        adjusted = values - mask.model.covariates.combined(weights @ summary.low_rank, samples)
        score, variance = weights @ summary.scores[:, 0], weights @ summary.covariance.times(weights)
        return cls(samples, adjusted, float(score), float(variance))


def with_burden(mask: Mask) -> Array:
    """Make a whole fit's design, as columns x samples: the covariates, and then the weighted burden."""
    model = mask.model
    burden = np.bincount(*mask.columns.combined(mask.features.weights), model.n_samples)
    return np.vstack([model.covariates.of_samples(np.arange(model.n_samples)).T, burden])


def root_of_score(
    score: float, others: float, cumulants: Cumulants, longest_step: float, *, firth: bool = True
) -> tuple[float, float]:
    """Find the effect at which the score vanishes, with or without Firth's term, and its standard error.

    `others` is the information of those who are not carriers. They add a straight line to the score.
    """
    null_expected, information, skew = cumulants(0.0)
    effect, expected, low, high = 0.0, null_expected, -math.inf, math.inf
    for _ in range(MOST_STEPS):
        total = information + others
        step = (score - (expected - null_expected) - others * effect + firth * skew / (2 * total)) / total
        if abs(step) * math.sqrt(total) < CONVERGED:
            return effect + step, total**-0.5
        low, high = (effect, high) if step > 0 else (low, effect)
        effect += min(max(step, -longest_step), longest_step)
        if not low < effect < high:
            effect = (low + high) / 2
        expected, information, skew = cumulants(effect)
    return effect, (information + others) ** -0.5


def log_odds_ratio(mask: Mask, risks: Array, cases: Array, log_p: float) -> tuple[float, float]:
    """Estimate the weighted burden's log odds ratio and standard error. Its score test has `log_p`."""
    model = mask.model
    if log_p == WHOLE_FIT:
        offset = np.log(risks / (1 - risks))
        return fit_logistic(with_burden(mask).T, cases.astype(float), offset, firth=True).last_effect
    if log_p > REFITTED_BELOW and model.n_samples > EXACT_UP_TO:
        burden = CarrierBurden.of(mask)
        chances = risks.take(burden.samples)
        if chances @ (1 - chances) <= FEW_OF_THE_CASES * model.n_samples * model.mean_variance:
            adjusted, odds = np.zeros((2, -(-len(chances) // LANES) * LANES))
            adjusted[: len(chances)], odds[: len(chances)] = burden.adjusted, chances / (1 - chances)
            cumulants = partial(_cumulants, adjusted, odds)
            others = max(burden.variance - cumulants(0.0)[1], 0.0)
            return root_of_score(burden.score, others, cumulants, 2 / np.abs(adjusted).max())
    return refit_of(mask, risks, cases, mask.features.weights[:, None], firth=True).fit.last_effect


@inner_kernel
def _cumulants(burdens: Array, odds: Array, effect: float) -> tuple[float, float, float]:
    """Find the first three cumulants of the cases' total burden, once `effect` has moved the odds."""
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
