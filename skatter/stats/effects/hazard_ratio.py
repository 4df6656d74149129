"""A burden's log hazard ratio: from a whole fit where that matters, and else from its carriers."""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.effects.firth import CarrierBurden, root_of_score, with_burden
from skatter.stats.effects.logistic_refit import EXACT_UP_TO
from skatter.stats.models.survival.fit import evaluated, fit_cox
from skatter.stats.models.survival.risk_sets import RiskSets
from skatter.stats.scores.mask import Mask

# In a large cohort, only a p-value below this is worth a fit over everyone.
WHOLE_FIT_BELOW = math.log(1e-5)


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
