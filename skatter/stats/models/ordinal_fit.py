"""The proportional-odds model, in which logit P(level <= j) = cut j - eta, and Newton's method for it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS

MOST_STEPS, CONVERGED = 100, 1e-10  # the last is a bound on the Newton decrement


class Moments(NamedTuple):
    """Each sample's derivatives of the log likelihood in eta."""

    residuals: Array  # the score: the chance of a lower level than its own, less that of a higher one
    variances: Array  # the expected information
    slopes: Array  # the derivative of that


def moments_of(levels: Array, cuts: Array, eta: Array) -> Moments:
    """`levels` count from 0."""
    below = special.expit(
        np.concatenate([[-np.inf], cuts, [np.inf]])[:, None] - eta.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
    )
    chances, scores = np.diff(below, axis=0), below[1:] + below[:-1] - 1
    variances, slopes = (
        np.sum(chances * scores * scores, axis=0),
        -np.sum(chances * chances * chances * scores, axis=0),
    )
    return Moments(scores[levels, np.arange(len(eta))], variances, slopes)


class OrdinalFit(NamedTuple):
    cuts: Array
    eta: Array
    last_move: float  # the largest change of an eta in the last step

    @property
    def diverged(self) -> bool:
        """Whether the fit ran off, since at a finite optimum the last step is tiny."""
        return self.last_move > 0.1


def _chances(levels: Array, cuts: Array, eta: Array) -> tuple[Array, Array, Array]:
    """Give each sample's chance of its own level, and the logistic function at its upper and lower cut."""
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    upper, lower = special.expit(edges[levels + 1] - eta), special.expit(edges[levels] - eta)
    return -upper * special.expit(eta - edges[levels]) * np.expm1(-np.diff(edges))[levels], upper, lower


def _log_likelihood(levels: Array, cuts: Array, eta: Array) -> float:
    if (np.diff(cuts) <= 0).any():
        return -np.inf
    return float(np.log(np.maximum(_chances(levels, cuts, eta)[0], 1e-300)).sum())


def _newton_step(levels: Array, covariates: Array, cuts: Array, eta: Array) -> tuple[Array, float]:
    """Give the step in the cuts and then the coefficients, and its decrement."""
    chances, upper, lower = _chances(levels, cuts, eta)
    chances, is_cut = np.maximum(chances, 1e-300), np.eye(len(cuts) + 2)[:, 1:-1]
    # A sample's likelihood depends on its distance to the cut above it, and to the one below.
    to_upper, to_lower = (np.hstack([is_cut[at], -covariates]) for at in (levels + 1, levels))
    by_upper, by_lower = upper * (1 - upper) / chances, -lower * (1 - lower) / chances
    scores = to_upper * by_upper[:, None] + to_lower * by_lower[:, None]
    information = scores.T @ scores
    information -= (to_upper.T * (by_upper * (1 - 2 * upper))) @ to_upper
    information -= (to_lower.T * (by_lower * (1 - 2 * lower))) @ to_lower
    information += 1e-12 * np.diag(information.diagonal() + 1e-9)
    step = np.linalg.solve(information, gradient := scores.sum(axis=0))
    return step, float(step @ gradient)


def fit_ordinal(levels: Array, covariates: Array, offset: Array, cuts: Array | None = None) -> OrdinalFit:
    """Maximise the likelihood, which is concave. `covariates` has no intercept, and `cuts` are a start."""
    if cuts is None:
        cuts = special.logit(np.cumsum(np.bincount(levels))[:-1] / len(levels)) + offset.mean()
    eta, value = offset, _log_likelihood(levels, cuts, offset)
    for _ in range(MOST_STEPS):
        step, decrement = _newton_step(levels, covariates, cuts, eta)
        of_cuts, of_eta = step[: len(cuts)], covariates @ step[len(cuts) :]
        share = min(1.0, 4 / max(np.abs(of_eta).max(), 1e-300))
        while (
            reached := _log_likelihood(levels, cuts + share * of_cuts, eta + share * of_eta)
        ) < value - 1e-12 * abs(value):
            share /= 2
        cuts, eta, value = cuts + share * of_cuts, eta + share * of_eta, reached
        if share * decrement < CONVERGED:
            return OrdinalFit(cuts, eta, float(np.abs(of_eta).max()))
    raise ArithmeticError("the proportional-odds model did not converge")
