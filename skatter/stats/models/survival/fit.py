"""Cox's partial likelihood, maximised by Newton's method, with or without Firth's penalty."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, longest_move, whitener_of
from skatter.stats.models.survival.risk_sets import RiskSets

MOST_STEPS = 200
# A bound on the Newton decrement. The step that meets it is still taken.
CONVERGED = 1e-9


class CoxFit(NamedTuple):
    coefficients: Array
    log_hazards: Array  # samples
    expected: Array  # samples: events over each one's follow-up
    means: Array  # covariates x event times: among those at risk, weighted by their hazards
    whitener: Array  # W such that W' information W is the identity
    log_likelihood: float
    last_move: float = 0.0  # the largest change of a log hazard in the last step

    @property
    def diverged(self) -> bool:
        """Whether the fit ran off, since at a finite optimum the last step is tiny."""
        return self.last_move > 0.1


def evaluated(sets: RiskSets, by_column: Array, offset: Array, coefficients: Array) -> CoxFit:
    """Evaluate the partial likelihood at these coefficients. `by_column` is covariates x samples."""
    log_hazards = (offset + coefficients @ by_column).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
    hazards = np.exp(log_hazards)
    totals = sets.at_risk(hazards)
    expected = hazards * sets.over_follow_up(sets.events / totals)
    means = sets.at_risk(by_column * hazards) / totals
    information = (by_column * expected) @ by_column.T
    # A covariate that is constant within each risk set has no information, and gets no step.
    information += 1e-12 * np.diag(information.diagonal() + 1e-9) - (means * sets.events) @ means.T
    whitener = whitener_of(information) if len(information) else information
    log_likelihood = float(sets.cases @ log_hazards - sets.events @ np.log(totals))
    return CoxFit(coefficients, log_hazards, expected, means, whitener, log_likelihood)


def _penalty_gradient(sets: RiskSets, by_column: Array, fit: CoxFit) -> Array:
    """Find the gradient of half the information's log determinant, from the risk sets' third moments.

    It is in whitened coordinates.
    """
    z, means, hazards = fit.whitener.T @ by_column, fit.whitener.T @ fit.means, np.exp(fit.log_hazards)
    mean_sums = hazards * sets.over_follow_up(means * sets.events / sets.at_risk(hazards))
    squares = np.sum(z * z, axis=0)
    third = z @ (fit.expected * squares - 2 * np.sum(z * mean_sums, axis=0)) - mean_sums @ squares
    return np.asarray(third / 2 + means @ (sets.events * np.sum(means * means, axis=0)))


def fit_cox(sets: RiskSets, by_column: Array, offset: Array, *, firth: bool = False) -> CoxFit:
    """Where the likelihood has no maximum, the coefficients grow until it stops changing."""

    def value(fit: CoxFit) -> float:
        return fit.log_likelihood - (float(np.linalg.slogdet(fit.whitener)[1]) if firth else 0.0)

    fit = evaluated(sets, by_column, offset, np.zeros(len(by_column)))
    for _ in range(MOST_STEPS):
        gradient = by_column @ (sets.cases - fit.expected) @ fit.whitener
        gradient += _penalty_gradient(sets, by_column, fit) if firth else 0.0
        step = fit.whitener @ gradient
        change = step @ by_column
        # A rare column's first step overshoots.
        share = min(1.0, 4 / longest_move(fit.log_hazards, change))
        for _ in range(30):
            attempt = evaluated(sets, by_column, offset, fit.coefficients + share * step)
            if value(attempt) >= value(fit) - 1e-12 * (1 + abs(value(fit))):
                break
            share /= 2
        fit = attempt._replace(last_move=float(np.abs(change).max()))
        if share * gradient @ gradient < CONVERGED:
            return fit
    raise ArithmeticError("Cox's model did not converge")
