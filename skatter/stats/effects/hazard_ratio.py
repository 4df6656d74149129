"""A burden's log hazard ratio: from a whole fit where that matters, and else from its carriers."""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.effects.logistic_refit import EXACT_UP_TO
from skatter.stats.models.survival.fit import evaluated, fit_cox
from skatter.stats.models.survival.risk_sets import RiskSets
from skatter.stats.scores.mask import Mask

# In a large cohort, only a p-value below this is worth a fit over everyone.
WHOLE_FIT_BELOW = math.log(1e-5)
MOST_STEPS, CONVERGED = 100, 1e-6


class HazardRatio(NamedTuple):
    beta: float  # its logarithm; NaN if the likelihood has no maximum
    se: float
    gain: float  # in log likelihood
    approximation: str


def _whole_fit(mask: Mask, sets: RiskSets, log_hazards: Array, firth: bool) -> HazardRatio:
    model, (samples, values) = mask.model, mask.combination(mask.features.weights)
    burden = np.bincount(samples, values, model.n_samples)
    # The intercept comes first, and Cox's model has none.
    by_column = np.vstack([model.covariates.of_samples(np.arange(len(burden))).T[1:], burden - burden.mean()])
    fit = fit_cox(sets, by_column, log_hazards, firth=firth)
    gain = fit.log_likelihood - evaluated(sets, by_column[:0], log_hazards, np.empty(0)).log_likelihood
    if fit.diverged and not firth and np.ptp(burden) * abs(fit.coefficients[-1]) > 10:
        return HazardRatio(math.nan, math.nan, gain, "")
    return HazardRatio(float(fit.coefficients[-1]), float(np.linalg.norm(fit.whitener[-1])), gain, "")


def _from_carriers(mask: Mask, cases: Array, firth: bool) -> HazardRatio:
    """Their events are Poisson. The baseline and the covariates move as in Newton's first step."""
    model, weights, summary = mask.model, mask.features.weights, mask.summary
    samples, values = mask.called().combined(mask.spread(weights))
    adjusted = values - model.covariates.combined(weights @ summary.low_rank, samples)
    expected = cases[samples] - model.residuals[samples, 0]
    score, variance = weights @ summary.scores[:, 0], weights @ summary.covariance.times(weights)
    others = max(variance - adjusted**2 @ model.variances[samples], 1e-9 * variance)
    powers, longest_step, beta = adjusted ** np.arange(4)[:, None] * expected, 1 / np.abs(adjusted).max(), 0.0
    null_total, null_mean = powers[:2].sum(axis=1)
    for _ in range(MOST_STEPS):
        total, mean, information, skew = powers @ np.exp(beta * adjusted)
        information += others
        step = (score - (mean - null_mean) - others * beta + firth * skew / (2 * information)) / information
        if abs(step) * math.sqrt(information) < CONVERGED:
            break
        beta += min(max(step, -longest_step), longest_step)
    gain = beta * (score + null_mean) - (total - null_total) - others * beta**2 / 2
    if not firth and not cases[samples].any():
        return HazardRatio(math.nan, math.nan, float(gain), "+carrier-refit")
    return HazardRatio(float(beta), float(information**-0.5), float(gain), "+carrier-refit")


def hazard_ratio(mask: Mask, sets: RiskSets, log_hazards: Array, log_p: float, *, firth: bool) -> HazardRatio:
    """Estimate the hazard ratio of the weighted burden, whose score test has `log_p`.

    `log_hazards` are the null model's.
    """
    if mask.model.n_samples <= EXACT_UP_TO or log_p < WHOLE_FIT_BELOW:
        return _whole_fit(mask, sets, log_hazards, firth)
    return _from_carriers(mask, sets.cases, firth)
