"""Choosing the independent signals among some variants, and testing others given them."""

import copy
import math

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.covariance import DenseCovariance, whitening
from skatter.stats.distributions.tails import log_chi2_tails
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.model import Model, Summary

# A signal must reach this p, given those before it. Of its variance, they must leave it this share.
SIGNAL_BELOW, LEAST_LEFT, MOST_SIGNALS = math.log(1e-6), 0.1, 10


def log_ps_of(scores: Array, variances: Array) -> Array:
    """Test each column by the normal law, jointly over the traits of `scores`, which is columns x traits."""
    statistics = np.sum(scores**2, axis=1) / np.where(variances > 0, variances, np.inf)
    return log_chi2_tails(statistics, scores.shape[1])


def independent_signals(scores: Array, covariance: Array) -> list[int]:
    """Choose columns one at a time, each the strongest given those before it."""
    chosen: list[int] = []
    floor = LEAST_LEFT * covariance.diagonal()
    while len(chosen) < min(MOST_SIGNALS, len(scores)):
        left = covariance.diagonal()
        log_ps = log_ps_of(scores, np.where(left > floor, left, 0))
        if log_ps[best := int(log_ps.argmin())] > SIGNAL_BELOW:
            break
        chosen.append(best)
        slopes = covariance[:, [best]] / left[best]
        scores, covariance = scores - slopes * scores[best], covariance - slopes * covariance[best]
    return chosen


def conditioned(model: Model, given: Columns) -> Model:
    """Copy a model of any kind, so that its scores and their covariance are conditional on some columns.

    A logistic model is fitted again, since a strong variant changes people's variances. Any other takes one
    step of its working linear model. For a quantitative trait that is exact, but for the residual variance.
    """
    if type(model) is LogisticModel:
        summary = model.summarise(given)
        independent = whitening(summary.covariance.matrix)
        return model.with_covariates(given.sparse() @ independent)

    def summarise(columns: Columns) -> Summary:
        both, n = model.summarise(Columns.join([columns, given])), len(columns)
        matrix = both.covariance.matrix
        slopes = matrix[:n, n:] @ np.linalg.pinv(matrix[n:, n:], hermitian=True, rcond=1e-9)
        covariance = DenseCovariance(matrix[:n, :n] - slopes @ matrix[n:, :n])
        scores = both.scores[:n] - slopes @ both.scores[n:]
        return Summary(
            scores, both.low_rank[:n], covariance, model.is_informative(columns, covariance.diagonal)
        )

    copied = copy.copy(model)
    vars(copied)["summarise"] = summarise
    return copied
