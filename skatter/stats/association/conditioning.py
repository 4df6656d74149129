"""Choosing the independent signals among some variants."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_chi2_tails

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
