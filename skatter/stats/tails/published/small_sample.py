"""The `small-sample` calibration of a binary trait (Lee et al. 2012)."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.distributions.skato_lee import LARGEST_RHO
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.calibration import Calibration
from skatter.stats.tails.choose import SMALL_SAMPLE
from skatter.stats.tails.laws import ResidualLaw
from skatter.stats.tails.published.moments import Moments, Resampled
from skatter.stats.tails.published.saddlepoint import Saddlepoint
from skatter.stats.tails.scores import Scores, skato_outcome

SECONDS_A_MASK, SECONDS_A_BOOTSTRAP_ENTRY = 3e-3, 1e-10


@dataclass(frozen=True, kw_only=True)
class AdjustedScores(Scores):
    moments: Moments

    def _log_ps(self, rhos: Array) -> Array:
        return self.moments.mixture_log_ps(
            self.squares, self.total, rhos if self.burden_variance else 0 * rhos
        )

    def burden(self) -> Outcome:
        if (variance := self.burden_variance) == 0:
            raise Untestable("no_variance")
        return self._burden_outcome(variance, float(self._log_ps(np.ones(1))[0]))

    def skat(self) -> Outcome:
        return Outcome(float(self._log_ps(np.zeros(1))[0]), self.squares, self.method)

    def skato(self, rhos: Array, *, published: bool = False) -> Outcome:
        grid = np.minimum(rhos, LARGEST_RHO)
        log_ps = self._log_ps(grid)
        least = float(log_ps.min())
        log_p = least if self._is_one_test(log_ps) else self.moments.skato_log_p(grid, least)
        return skato_outcome(log_p, log_ps, rhos, self.method)


@computed_once
def _resampled(mask: Mask, law: ResidualLaw) -> Resampled:
    return Resampled.of(mask.columns, mask.summary.low_rank, mask.model.covariates.matrix, law)


class SmallSample(Saddlepoint):
    """It adjusts quadratic forms. A single score's tail still comes from the saddlepoint."""

    name = SMALL_SAMPLE

    @classmethod
    def of(cls, mask: Mask, trait: int) -> Calibration:
        return (Saddlepoint if mask.summary.covariance.approximation else cls)(mask, trait)

    @classmethod
    def seconds(cls, entries: Array, bootstraps: int) -> Array:
        return np.asarray(SECONDS_A_MASK + entries * bootstraps * SECONDS_A_BOOTSTRAP_ENTRY)

    def _adjusted(self, plain: Scores, resampled: Resampled) -> Scores:
        assert isinstance(plain.covariance, DenseCovariance)
        return AdjustedScores(
            plain.values, plain.covariance, self.name, moments=Moments(resampled, plain.covariance)
        )

    def weighted(self, weights: Array) -> Scores:
        kept, _ = self.mask.weighted_covariance(weights)
        resampled = _resampled(self.mask, self.law).weighted(kept, weights[kept])
        return self._adjusted(Calibration.weighted(self, weights), resampled)

    def of_one_sum(self, weights: Array) -> Outcome:
        return Saddlepoint.weighted(self, weights).burden()

    def sums(self, mixing: Array) -> Scores:
        return self._adjusted(Calibration.sums(self, mixing), _resampled(self.mask, self.law).mixed(mixing))

    def chi_square(self, whitener: Array, mixing: Array | None = None) -> Outcome:
        return self.sums(whitener if mixing is None else mixing @ whitener).skat()
