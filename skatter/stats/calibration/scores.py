"""Weighted scores with their calibration, and the three tests that every other one builds on."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.calibration.convolution import binomial_log_p
from skatter.stats.calibration.small_sample import SmallSample
from skatter.stats.distributions import skato as exact
from skatter.stats.distributions import skato_lee
from skatter.stats.distributions.covariance import BlockCovariance, Covariance, DenseCovariance
from skatter.stats.distributions.spectrum import NO_BURDEN
from skatter.stats.distributions.tails import log_two_sided, two_sided_z

NORMAL_WITHIN = 2.0
CONVOLVE_BELOW = math.log(0.05)
# log p of one linear combination of the scores: (its weights, its value, its variance).
Tail = Callable[[Array, float, float], float]
# Each score's effective number of carriers, and their mean risk.
Carriers = Callable[[], tuple[Array, Array]]


class Outcome(NamedTuple):
    log_p: float = math.nan
    statistic: float = math.nan
    method: str | None = None
    beta: float = math.nan
    se: float = math.nan
    rho: float = math.nan
    status: str = "ok"


@dataclass(frozen=True)
class Scores:
    values: Array
    covariance: Covariance | BlockCovariance
    calibration: str = "asymptotic"
    small_sample: SmallSample | None = None
    # Set by the saddlepoint correction: the burden's own variance and log p; and what was corrected.
    corrected_burden: tuple[float, float] | None = None
    uncorrected: "tuple[Scores, Carriers] | None" = None

    @property
    def method(self) -> str:
        return self.calibration + self.covariance.approximation

    @property
    def burden_variance(self) -> float:
        """0 where the weighted sum does not vary."""
        variance = float(self.covariance.times(np.ones(len(self.values))).sum())
        return variance if variance > NO_BURDEN * len(self.values) * self.covariance.diagonal.sum() else 0.0

    def rescaled(self, tail: Tail) -> "Scores":
        """Give each large score the variance at which a normal test agrees with its true tail."""
        variances = self.covariance.diagonal
        large = np.flatnonzero(self.values**2 >= NORMAL_WITHIN**2 * variances)
        if not len(large):
            return Scores(self.values, self.covariance, "saddlepoint")
        factors = np.ones(len(variances))
        for j in large.tolist():
            log_p = tail(np.eye(1, len(factors), j)[0], self.values[j], variances[j])
            factors[j] = abs(self.values[j]) / math.sqrt(variances[j]) / two_sided_z(min(log_p, -0.1))
        return Scores(self.values, self.covariance.scaled(factors), "saddlepoint")

    def corrected(self, tail: Tail, carriers: Carriers) -> "Scores":
        """The correction of Zhao et al. (2020): each variant, then the burden."""
        rescaled = self.rescaled(tail)
        total = float(self.values.sum())
        variance = self.burden_variance
        if variance == 0 or (rescaled_variance := rescaled.burden_variance) == 0:
            return replace(rescaled, uncorrected=(self, carriers))
        log_p = log_two_sided(total / math.sqrt(variance))
        implied = variance
        if total**2 >= NORMAL_WITHIN**2 * variance:
            log_p = tail(np.ones(len(self.values)), total, variance)
            implied = (total / two_sided_z(min(log_p, -0.1))) ** 2
        inflated = rescaled._inflated(max(implied / rescaled_variance, 1))
        return replace(inflated, corrected_burden=(variance, log_p), uncorrected=(self, carriers))

    def _inflated(self, ratio: float) -> "Scores":
        factors = np.full(len(self.values), math.sqrt(ratio))
        return self if ratio == 1 else replace(self, covariance=self.covariance.scaled(factors))

    @property
    def for_squares(self) -> "Scores":
        return self._widened or self

    @cached_property
    def _widened(self) -> "Scores | None":
        """Corrected scores, inflated further where the sum of squares has a heavier tail than they say."""
        if not self.uncorrected or not len((spectrum := self.covariance.spectrum).values):
            return None
        squares, (original, carriers) = float(self.values @ self.values), self.uncorrected
        if (log_p := exact.skat_log_p(spectrum, squares)) > CONVOLVE_BELOW:
            return None
        counts, risks = carriers()
        variances, means = original.covariance.components(np.column_stack([np.log(counts), risks]))
        kept = variances > 1e-8 * variances.sum()
        truer = binomial_log_p(variances[kept], np.exp(means[kept, 0]), means[kept, 1], squares, log_p)
        if truer <= log_p:
            return None
        inflated = self._inflated(squares / exact.skat_quantile(spectrum, min(truer, -0.1), squares))
        return replace(inflated, calibration="saddlepoint+convolution")

    def mixture_log_ps(self, rhos: Array) -> Array:
        squares = float(self.values @ self.values)
        total = float(self.values.sum())
        if self.small_sample:
            return self.small_sample.mixture_log_ps(
                squares, total, rhos if self.burden_variance else 0 * rhos
            )
        return exact.mixture_log_ps(self.covariance.spectrum, squares, total, rhos)


def joint_method(methods: Iterable[str | None]) -> str:
    """The method of a row that is made from others."""
    return "+".join(dict.fromkeys(part for method in methods for part in str(method).split("+")))


def burden(scores: Scores) -> Outcome:
    total = float(scores.values.sum())
    if scores.corrected_burden:
        variance, log_p = scores.corrected_burden
    elif (variance := scores.burden_variance) == 0:
        raise Untestable("no_variance")
    elif scores.small_sample:
        log_p = float(scores.mixture_log_ps(np.ones(1))[0])
    else:
        log_p = log_two_sided(total / math.sqrt(variance))
    return Outcome(log_p, total**2 / variance, scores.calibration, total / variance, variance**-0.5)


def skat(scores: Scores) -> Outcome:
    scores, squares = scores.for_squares, float(scores.values @ scores.values)
    if scores.small_sample:
        return Outcome(float(scores.mixture_log_ps(np.zeros(1))[0]), squares, scores.method)
    return Outcome(exact.skat_log_p(scores.covariance.spectrum, squares), squares, scores.method)


def skato(scores: Scores, rhos: Array, *, published: bool = False) -> Outcome:
    """The statistic is -log10 of the least p on the grid."""
    scores = scores.for_squares
    spectrum, method = scores.covariance.spectrum, scores.method
    approximate = published or scores.small_sample is not None
    grid = np.minimum(rhos, skato_lee.LARGEST_RHO) if approximate else rhos
    log_ps = scores.mixture_log_ps(grid)
    least = float(log_ps.min())
    if not approximate:
        squares = float(scores.values @ scores.values)
        total = float(scores.values.sum())
        log_p = exact.skato_log_p(spectrum, squares, total, rhos, log_ps)
    elif not len(spectrum.values) or spectrum.burden_variance == 0 or len(rhos) == 1 or not least < 0:
        log_p = least
    elif scores.small_sample:
        log_p = scores.small_sample.skato_log_p(grid, least)
    elif isinstance(scores.covariance, DenseCovariance):
        log_p = skato_lee.asymptotic_log_p(scores.covariance, grid, least)
        method = method + "+moments"
    else:
        raise Untestable("too_many_variants")
    best = int(np.argmax(log_ps <= least + 1e-9 * abs(least)))  # the smallest rho, among ties
    return Outcome(log_p, -least / math.log(10), method, rho=float(rhos[best]))
