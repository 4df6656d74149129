"""What every calibration offers, and the scores that it gives. The base classes take those to be normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.distributions import skato, skato_lee
from skatter.stats.distributions.covariance import BlockCovariance, Covariance, DenseCovariance
from skatter.stats.distributions.spectrum import NO_BURDEN
from skatter.stats.distributions.tails import fisher, log_chi2_tail, log_two_sided
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, NORMAL_EVERYWHERE, NORMAL_NOWHERE, NormalRange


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


class Calibration:
    """Gives one trait's scores for one mask the tails that they have under the null hypothesis.

    A `mixing` is columns x sums: each of its columns weights the mask's columns into one sum.
    """

    name: ClassVar[str] = ASYMPTOTIC

    def __init__(self, mask: Mask, trait: int) -> None:
        self.mask, self.trait = mask, trait
        self.raw, self.law = mask.scores(trait), mask.model.residual_law(trait)

    @classmethod
    def of(cls, mask: Mask, trait: int) -> "Calibration":
        """A calibration that does not suit a mask may give another in its place."""
        return cls(mask, trait)

    @classmethod
    def seconds(cls, entries: Array, bootstraps: int) -> Array:
        """The rough added cost of one mask of each set, from the sets' numbers of entries."""
        return np.zeros(len(entries))

    @classmethod
    def normal_range(cls, model: Model, trait: int) -> NormalRange:
        """Where the burden's, SKAT's and SKAT-O's p-values are the normal law's. For a subclass, nowhere."""
        return NORMAL_EVERYWHERE if cls is Calibration else NORMAL_NOWHERE

    def weighted(self, weights: Array) -> Scores:
        """The scores of the columns whose weight is positive, for the burden, SKAT and SKAT-O."""
        kept, covariance = self.mask.weighted_covariance(weights)
        return Scores(self.raw[kept] * weights[kept], covariance)

    def of_one_sum(self, weights: Array) -> Outcome:
        """Test one weighted sum of the columns, as a single variant is tested."""
        return self.weighted(weights).burden()

    def sums(self, mixing: Array) -> Scores:
        """The scores of some sums, for the same three tests."""
        return Scores(
            self.raw @ mixing, DenseCovariance(mixing.T @ self.mask.summary.covariance.times(mixing))
        )

    def rescaled(self, mixing: Array | None = None) -> Scores:
        """The scores of some sums, or of the columns, each with a variance at which it may be taken as
        normal.
        """
        if mixing is None:
            return Scores(self.raw, self.mask.summary.covariance)
        return Calibration.sums(self, mixing)

    def _whitened(self, whitener: Array, mixing: Array | None) -> tuple[Array, str]:
        """Rescaling rows and columns of V is the same as rescaling the scores."""
        plain, calibrated = Calibration.rescaled(self, mixing), self.rescaled(mixing)
        factors = np.sqrt(plain.covariance.diagonal / calibrated.covariance.diagonal)
        return calibrated.values * factors @ whitener, calibrated.calibration

    def chi_square(self, whitener: Array, mixing: Array | None = None) -> Outcome:
        """The score test of all the sums, or all the columns. `whitener` is those x their rank."""
        components, method = self._whitened(whitener, mixing)
        statistic = float(components @ components)
        return Outcome(log_chi2_tail(statistic, len(components)), statistic, method)

    def fisher(self, whitener: Array, axes: Array) -> Outcome:
        """Fisher's combination of the whitened columns' scores along some `axes`, which are rank x axes."""
        components, method = self._whitened(whitener, None)
        statistic, log_p = fisher([log_two_sided(z) for z in components @ axes])
        return Outcome(log_p, statistic, method)


# log p of one sum of some scores, from its weights, its value and its variance.
Tail = Callable[[Array, float, float], float]
