"""The `saddlepoint` calibration (Zhao et al. 2020), which rescales V to agree with the scores' true tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.bernoulli import two_sided_log_p
from skatter.stats.distributions.skato import skat_log_p, skat_quantile
from skatter.stats.distributions.tails import log_two_sided, two_sided_z
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.calibration import Calibration, Scores, Tail
from skatter.stats.tails.choose import NORMAL_ABOVE, NORMAL_WITHIN, SADDLEPOINT
from skatter.stats.tails.laws import ResidualLaw

# An entry this small beside the largest, such as an imputed call, joins the normal remainder.
NEGLIGIBLE = 0.021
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


@computed_once
def _effective_carriers(mask: Mask, law: ResidualLaw) -> tuple[Array, Array]:
    """The number of equal carriers that would give each column its skew, and their mean risk."""
    squared = mask.columns.with_values(mask.columns.values**2)
    second = squared.sums()
    third = squared.with_values(squared.values * mask.columns.values).sums()
    return second**3 / third**2, squared.sums(law.risks) / second


class Saddlepoint(Calibration):
    name = SADDLEPOINT

    def __init__(self, mask: Mask, trait: int) -> None:
        super().__init__(mask, trait)
        self._log_ps: dict[bytes, float] = {}

    def _log_p(self, weights: Array, score: float, variance: float) -> float:
        """Find the log p of one covariate-adjusted sum. Carriers are exact, and everyone else is normal."""
        model, (samples, values) = self.mask.model, self.mask.columns.combined(weights)
        exact = np.abs(values) > NEGLIGIBLE * np.abs(values).max()
        samples = samples[exact]
        adjusted = values[exact] - model.covariates.of_samples(samples) @ (
            weights @ self.mask.summary.low_rank
        )
        risks = self.law.risks[samples]
        of_carriers = adjusted**2 @ (risks * (1 - risks))
        if of_carriers > variance * (1 + 1e-6):  # relatives vary less than independent people would
            score *= math.sqrt(of_carriers / variance)
        rest = max(variance - of_carriers, 0.0)
        return two_sided_log_p(adjusted, risks, np.ones(len(samples)), rest, score)

    def _tail(self, column_weights: Callable[[Array], Array]) -> Tail:
        """`column_weights` takes weights on the scores at hand to the same sum's weights on the mask's
        columns.
        """

        def log_p(combination: Array, score: float, variance: float) -> float:
            weights = column_weights(combination)
            key = (weights / np.abs(weights).max()).tobytes()  # many tests ask about the same variant
            if key not in self._log_ps:
                self._log_ps[key] = self._log_p(weights, score, variance)
            return self._log_ps[key]

        return log_p

    def weighted(self, weights: Array) -> Scores:
        kept, _ = self.mask.weighted_covariance(weights)

        def carriers() -> tuple[Array, Array]:
            counts, risks = _effective_carriers(self.mask, self.law)
            return counts[kept], risks[kept]

        tail = self._tail(lambda values: weights * np.bincount(kept, values, len(weights)))
        return CorrectedScores.of(super().weighted(weights), tail, carriers)

    def sums(self, mixing: Array) -> Scores:
        return self.rescaled(mixing)

    def rescaled(self, mixing: Array | None = None) -> Scores:
        return rescaled(
            super().rescaled(mixing), self._tail(lambda values: values if mixing is None else mixing @ values)
        )
