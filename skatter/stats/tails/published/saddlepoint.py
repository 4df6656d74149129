"""The `saddlepoint` calibration of a binary trait."""

import math
from collections.abc import Callable

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.bernoulli import two_sided_log_p
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.calibration import Calibration, Tail
from skatter.stats.tails.choose import SADDLEPOINT
from skatter.stats.tails.laws import ResidualLaw
from skatter.stats.tails.published.rescaling import CorrectedScores, rescaled
from skatter.stats.tails.scores import Scores

# An entry this small beside the largest, such as an imputed call, joins the normal remainder.
NEGLIGIBLE = 0.021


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
