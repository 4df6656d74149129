"""Weighted scores S with their covariance, and the three tests that every other one builds on."""

import math
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.distributions import skato, skato_lee
from skatter.stats.distributions.covariance import BlockCovariance, Covariance, DenseCovariance
from skatter.stats.distributions.spectrum import NO_BURDEN
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.outcome import Outcome


@dataclass(frozen=True)
class Scores:
    """Scores that are taken to be normal. A calibration may give a subclass with other tails."""

    values: Array
    covariance: Covariance | BlockCovariance
    calibration: str = "asymptotic"

    @property
    def method(self) -> str:
        return self.calibration + self.covariance.approximation

    @property
    def total(self) -> float:
        return float(self.values.sum())

    @property
    def squares(self) -> float:
        return float(self.values @ self.values)

    @property
    def burden_variance(self) -> float:
        """0 where the weighted sum does not vary."""
        variance = float(self.covariance.times(np.ones(len(self.values))).sum())
        return variance if variance > NO_BURDEN * len(self.values) * self.covariance.diagonal.sum() else 0.0

    def burden(self) -> Outcome:
        """(1'S)^2 on one degree of freedom. The effect is in units of the model's residuals."""
        if (variance := self.burden_variance) == 0:
            raise Untestable("no_variance")
        return self._burden_outcome(variance, log_two_sided(self.total / math.sqrt(variance)))

    def _burden_outcome(self, variance: float, log_p: float) -> Outcome:
        total = self.total
        return Outcome(log_p, total**2 / variance, self.calibration, total / variance, variance**-0.5)

    def skat(self) -> Outcome:
        """S'S, which is Q of Lee et al. (2012) at rho = 0."""
        return Outcome(skato.skat_log_p(self.covariance.spectrum, self.squares), self.squares, self.method)

    def skato(self, rhos: Array, *, published: bool = False) -> Outcome:
        """The least p of (1 - rho) S'S + rho (1'S)^2 over the grid.

        It is exact, or else `published`: as Lee et al. (2012) approximate it.
        """
        spectrum = self.covariance.spectrum
        grid = np.minimum(rhos, skato_lee.LARGEST_RHO) if published else rhos
        log_ps = skato.mixture_log_ps(spectrum, self.squares, self.total, grid)
        if not published:
            log_p = skato.skato_log_p(spectrum, self.squares, self.total, rhos, log_ps)
            return skato_outcome(log_p, log_ps, rhos, self.method)
        if self._is_one_test(log_ps):
            return skato_outcome(float(log_ps.min()), log_ps, rhos, self.method)
        if not isinstance(self.covariance, DenseCovariance):
            raise Untestable("too_many_variants")
        log_p = skato_lee.asymptotic_log_p(self.covariance, grid, float(log_ps.min()))
        return skato_outcome(log_p, log_ps, rhos, self.method + "+moments")

    def _is_one_test(self, log_ps: Array) -> bool:
        """Whether the least p on the grid needs no correction for being the least."""
        spectrum = self.covariance.spectrum
        has_two_parts = len(spectrum.values) and spectrum.burden_variance
        return not (has_two_parts and len(log_ps) > 1 and log_ps.min() < 0)


def skato_outcome(log_p: float, log_ps: Array, rhos: Array, method: str) -> Outcome:
    """The statistic is -log10 of the least p on the grid, whose `log_ps` are given."""
    least, best = skato.least_of(log_ps)
    return Outcome(log_p, -least / math.log(10), method, rho=float(rhos[best]))
