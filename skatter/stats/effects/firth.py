"""Firth's estimate of a burden's odds or hazard ratio.

In a large cohort it is a problem in one unknown over the carriers, with the covariates moving as in Newton's
first step. A whole fit is over everyone. It is kept for hits, and for effects that move the covariates far.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.compiled.lanes import LANES, load, spread, where
from skatter.stats.distributions.elementary import exp, total_of
from skatter.stats.effects.logistic_refit import EXACT_UP_TO
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, fit_logistic
from skatter.stats.models.survival import RiskSets, evaluated, fit_cox
from skatter.stats.scores.mask import Mask

# Above this log p-value, the score's own estimate is kept.
FIRTH_BELOW = math.log(0.05)
# One unknown errs by up to about z times the covariates' move in log odds, in standard errors.
LARGEST_ERROR = 0.2
CONVERGED, MOST_STEPS = 1e-5, 100  # in standard errors

# From an effect to the first three cumulants of the cases' total burden, among the carriers.
Cumulants = Callable[[float], tuple[float, float, float]]
# In a large cohort, only a hazard ratio with a log p-value below the first is worth a whole fit.
WHOLE_FIT_BELOW, WHOLE_FIT = math.log(1e-5), -math.inf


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


def log_odds_ratio(mask: Mask, risks: Array, cases: Array, *, roughly: bool) -> tuple[float, float]:
    """Estimate the weighted burden's log odds ratio and standard error."""
    model, start = mask.model, None
    if model.n_samples > EXACT_UP_TO:
        burden = CarrierBurden.of(mask)
        beta, se = _in_one_unknown(burden, risks.take(burden.samples))
        covariates = -beta * mask.features.weights @ mask.summary.low_rank
        move = math.sqrt(covariates @ covariates / (model.n_samples * model.mean_variance))
        if roughly and move * abs(beta) / se <= LARGEST_ERROR:
            return beta, se
        start = np.append(covariates, beta)  # it saves half the steps
    offset = np.log(risks / (1 - risks))
    return fit_logistic(with_burden(mask).T, cases.astype(float), offset, firth=True, start=start).last_effect


def _in_one_unknown(burden: CarrierBurden, risks: Array) -> tuple[float, float]:
    """Estimate a log odds ratio and its standard error, from the carriers' `risks`."""
    adjusted, odds = np.zeros((2, -(-len(risks) // LANES) * LANES))
    adjusted[: len(risks)], odds[: len(risks)] = burden.adjusted, risks / (1 - risks)
    cumulants = partial(_cumulants, adjusted, odds)
    others = max(burden.variance - cumulants(0.0)[1], 0.0)
    return root_of_score(burden.score, others, cumulants, 2 / np.abs(adjusted).max())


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
    return total_of(first), total_of(second), total_of(third)


class HazardRatio(NamedTuple):
    beta: float  # its logarithm; NaN if the likelihood has no maximum
    se: float
    gain: float  # in log likelihood
    approximation: str


def _whole_fit(mask: Mask, sets: RiskSets, log_hazards: Array, firth: bool) -> HazardRatio:
    by_column = with_burden(mask)[1:]  # the intercept comes first, and Cox's model has none
    by_column[-1] -= by_column[-1].mean()
    fit = fit_cox(sets, by_column, log_hazards, firth=firth)
    gain = fit.log_likelihood - evaluated(sets, by_column[:0], log_hazards, np.empty(0)).log_likelihood
    if fit.diverged and not firth and np.ptp(by_column[-1]) * abs(fit.coefficients[-1]) > 10:
        return HazardRatio(math.nan, math.nan, gain, "")
    return HazardRatio(float(fit.coefficients[-1]), float(np.linalg.norm(fit.whitener[-1])), gain, "")


def _from_carriers(mask: Mask, cases: Array, firth: bool) -> HazardRatio:
    """Their events are Poisson. The baseline and the covariates move as in Newton's first step."""
    model, (samples, adjusted, score, variance) = mask.model, CarrierBurden.of(mask)
    powers = adjusted ** np.arange(4)[:, None] * (cases[samples] - model.residuals[samples, 0])
    others = max(variance - adjusted**2 @ model.variances[samples], 1e-9 * variance)

    def cumulants(beta: float) -> tuple[float, float, float]:
        return tuple(powers[1:] @ np.exp(beta * adjusted))

    beta, se = root_of_score(score, others, cumulants, 1 / np.abs(adjusted).max(), firth=firth)
    gain = beta * (score + powers[1].sum()) - powers[0] @ np.expm1(beta * adjusted) - others * beta**2 / 2
    if not firth and not cases[samples].any():
        beta = se = math.nan
    return HazardRatio(float(beta), float(se), float(gain), "+carrier-refit")


def hazard_ratio(mask: Mask, sets: RiskSets, log_hazards: Array, log_p: float, *, firth: bool) -> HazardRatio:
    """Estimate the hazard ratio of the weighted burden, whose score test has `log_p`.

    `log_hazards` are the null model's.
    """
    if mask.model.n_samples <= EXACT_UP_TO or log_p < WHOLE_FIT_BELOW:
        return _whole_fit(mask, sets, log_hazards, firth)
    return _from_carriers(mask, sets.cases, firth)
