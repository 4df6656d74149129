"""The correction of Zhao et al. (2020): rescale V so that normal tests agree with scores' true tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.skato import skat_log_p, skat_quantile
from skatter.stats.distributions.tails import log_two_sided, two_sided_z
from skatter.stats.outcome import Outcome
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.calibration import Tail
from skatter.stats.tails.choose import NORMAL_ABOVE, NORMAL_WITHIN, SADDLEPOINT
from skatter.stats.tails.scores import Scores

# Gives each score's effective number of carriers, and their mean risk.
Carriers = Callable[[], tuple[Array, Array]]


def rescaled(scores: Scores, tail: Tail, calibration: str = SADDLEPOINT) -> Scores:
    """Give each large score the variance at which a normal test agrees with its true tail."""
    values, variances = scores.values, scores.covariance.diagonal
    large = np.flatnonzero(values**2 >= NORMAL_WITHIN**2 * variances)
    if not len(large):
        return Scores(values, scores.covariance, calibration)
    factors = np.ones(len(variances))
    for j in large.tolist():
        log_p = tail(np.eye(1, len(factors), j)[0], values[j], variances[j])
        factors[j] = abs(values[j]) / math.sqrt(variances[j]) / two_sided_z(min(log_p, -0.1))
    return Scores(values, scores.covariance.scaled(factors), calibration)


def _inflated(scores: Scores, ratio: float, calibration: str) -> Scores:
    factors = np.full(len(scores.values), math.sqrt(ratio))
    return Scores(
        scores.values, scores.covariance if ratio == 1 else scores.covariance.scaled(factors), calibration
    )


@dataclass(frozen=True, kw_only=True)
class CorrectedScores(Scores):
    original: Scores
    carriers: Carriers
    burden_tail: tuple[float, float] | None = None  # the burden's own variance, and its true log p

    @classmethod
    def of(cls, scores: Scores, tail: Tail, carriers: Carriers) -> "CorrectedScores":
        """Each variant is corrected, and then the burden."""
        result, burden_tail = rescaled(scores, tail), None
        total, variance = scores.total, scores.burden_variance
        if variance and (rescaled_variance := result.burden_variance):
            log_p, implied = log_two_sided(total / math.sqrt(variance)), variance
            if total**2 >= NORMAL_WITHIN**2 * variance:
                log_p = tail(np.ones(len(scores.values)), total, variance)
                implied = (total / two_sided_z(min(log_p, -0.1))) ** 2
            result = _inflated(result, max(implied / rescaled_variance, 1), SADDLEPOINT)
            burden_tail = (variance, log_p)
        values, covariance = scores.values, result.covariance
        return cls(
            values, covariance, SADDLEPOINT, original=scores, carriers=carriers, burden_tail=burden_tail
        )

    def burden(self) -> Outcome:
        return self._burden_outcome(*self.burden_tail) if self.burden_tail else super().burden()

    def skat(self) -> Outcome:
        return self._widened.skat()

    def skato(self, rhos: Array, *, published: bool = False) -> Outcome:
        return self._widened.skato(rhos, published=published)

    @cached_property
    def _widened(self) -> Scores:
        """Inflated further where the sum of squares has a heavier tail than these scores say.

        Rescaling the variants that happen to be extreme leaves out that any other rare variant could have
        been. With 1% cases that makes p up to four times too small at 1e-4.
        """
        spectrum, squares = self.covariance.spectrum, self.squares
        if not len(spectrum.values) or (log_p := skat_log_p(spectrum, squares)) > NORMAL_ABOVE:
            return _inflated(self, 1, SADDLEPOINT)
        counts, risks = self.carriers()
        variances, means = self.original.covariance.components(np.column_stack([np.log(counts), risks]))
        kept = variances > 1e-8 * variances.sum()
        sizes, risks = np.maximum(np.rint(np.exp(means[kept, 0])), 1), means[kept, 1].clip(1e-12, 1 - 1e-12)
        truer = Binomials.with_variances(sizes, risks, variances[kept]).far_squares_log_p(squares, log_p)
        if truer <= log_p:
            return _inflated(self, 1, SADDLEPOINT)
        ratio = squares / skat_quantile(spectrum, min(truer, -0.1), squares)
        return _inflated(self, ratio, f"{SADDLEPOINT}+convolution")
