"""Scores whose tails, wherever they may be small, come from sampling the carriers' residuals."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Protocol, Self

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.skato import skat_log_p, skat_quantile, stretched
from skatter.stats.distributions.spectrum import Spectrum
from skatter.stats.distributions.tails import two_sided_z
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.settings import Settings
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.calibration import Scores, skato_outcome
from skatter.stats.tails.choose import (
    CARRIERS,
    CONVOLVED_ABOVE,
    FROM_BOTH_ENDS_ABOVE,
    NORMAL_ABOVE,
    SKATO_OVER_SKAT,
    SMALL,
    carriers_tail,
)
from skatter.stats.tails.sampling.estimates import Problem, Statistics, Tails, surest
from skatter.stats.tails.sampling.population import Population
from skatter.stats.tails.sampling.proposal import Proposal
from skatter.stats.tails.sampling.sampler import Sampler

# The drawn scores' covariance may differ from the true one by this share before that is allowed for.
CLOSE_ENOUGH = 0.03
# Statistics that agree to one part in this many share a random stream.
SEED_DIGITS = 10_000


class CarrierSource(Protocol):
    """Who carries the variants behind some scores, and the law of their residuals."""

    def behind_burden(self, is_far: bool) -> list[Population]:
        """Give the populations behind the scores' sum, taken as one score.

        `is_far` asks for what matters only far in the tail.
        """

    def behind_scores(self, is_far: bool) -> list[Population]: ...

    def as_binomials(self) -> Binomials | None:
        """Describe the scores as counts of cases, if they are nearly independent ones."""

    def lost_variance(self) -> float:
        """Say by how much the variance of S'S falls short of a normal law's; 0 if it does not."""


def _squares(scores: Array) -> Array:
    """Find S'S for each of draws x scores."""
    return np.asarray(np.einsum("ij,ij->i", scores, scores))


def _at_least(tails: Tails, log_p: float, normal_log_p: float) -> float:
    """A rough estimate is more often too small than too large, so it may not undercut the normal law's."""
    return max(log_p, normal_log_p) if tails.is_rough else log_p


@dataclass(frozen=True, kw_only=True)
class _GivenStatistics(Scores):
    statistics: tuple[float, float]

    @property
    def total(self) -> float:
        return self.statistics[0]

    @property
    def squares(self) -> float:
        return self.statistics[1]


@dataclass(frozen=True, kw_only=True)
class SampledScores(Scores):
    people: CarrierSource
    settings: Settings
    normal_above: float  # the log p above which the normal law stands

    @classmethod
    def of(cls, plain: Scores, people: CarrierSource, settings: Settings, normal_above: float) -> Self:
        parts = plain.values, plain.covariance, CARRIERS
        return cls(*parts, people=people, settings=settings, normal_above=normal_above)

    def _rng(self) -> np.random.Generator:
        """Make a stream from --seed and this row's own scores.

        Rows then err independently, and a p-value depends on nothing else in the run. The statistics are
        rounded, so that the order of the samples, and a trait's unit, do not matter.
        """
        statistics = np.array([self.squares, self.total**2]) / self.covariance.diagonal.sum()
        rounded = np.rint(SEED_DIGITS * np.log1p(statistics)).astype(int).tolist()
        return np.random.default_rng([self.settings.seed, len(self.values), *rounded])

    def _problem(self, sampler: Sampler, statistics: Statistics, observed: Array) -> Problem:
        return Problem(sampler, statistics, observed, self.settings.quick_sampling)

    @cached_property
    def _binomials(self) -> Binomials | None:
        return self.people.as_binomials()

    def burden(self) -> Outcome:
        return self._burden

    @cached_property
    def _burden(self) -> Outcome:
        normal = super().burden()

        def convolved() -> float:
            return self._binomials.burden_log_p(math.sqrt(normal.statistic)) if self._binomials else math.nan

        return carriers_tail(normal, self.normal_above, convolved, partial(self._sampled_burden, normal))

    def _sampled_burden(self, outcome: Outcome) -> Outcome:
        def estimate(sampler: Sampler) -> Tails:
            problem = self._problem(sampler, lambda scores: scores.T**2, np.array([self.total**2]))
            return problem.tails(sampler.aimed(abs(self.total), None), self._rng())

        populations = self.people.behind_burden(outcome.log_p < SMALL)
        tails = surest(estimate, Sampler(populations, np.array([self.burden_variance])))
        log_p = _at_least(tails, float(tails.log_ps[0]), outcome.log_p)
        return outcome._replace(log_p=log_p, method=self.calibration + tails.method)

    @cached_property
    def _sampler(self) -> Sampler:
        burden = super().burden().log_p if self.burden_variance else 0.0
        return Sampler(
            self.people.behind_scores(min(self._normal_log_p, burden) < SMALL), self.covariance.diagonal
        )

    @cached_property
    def _normal_log_p(self) -> float:
        return skat_log_p(self.covariance.spectrum, self.squares)

    @cached_property
    def screening_log_p(self) -> float:
        """SKAT's, with S'S scaled to its true variance where that is less than a normal law's."""
        if not (lost := self.people.lost_variance()):
            return self._normal_log_p
        mean, variance = self.covariance.diagonal.sum(), 2 * self.covariance.sum_of_squares()
        return skat_log_p(self.covariance.spectrum, stretched(self.squares, mean, variance, lost))

    @cached_property
    def _drawn_squares(self) -> float:
        """The observed S'S on the draws' scale: where it has the same tail if all is normal."""
        if self.covariance.approximation:
            return self.squares
        true, drawn = self.covariance.matrix, self._sampler.covariance
        if np.linalg.norm(true - drawn) < CLOSE_ENOUGH * np.linalg.norm(true) or self._normal_log_p > -0.1:
            return self.squares
        if not len((spectrum := Spectrum.of_matrix(drawn)).values):
            return spectrum.shift * two_sided_z(self._normal_log_p) ** 2
        return skat_quantile(spectrum, self._normal_log_p, self.squares)

    def like_squares(self, statistic: Statistics, observed: float, normal_log_p: float) -> Outcome:
        """Find the outcome of a statistic that grows with S'S."""

        def estimate(sampler: Sampler) -> Tails:
            problem = self._problem(sampler, statistic, np.array([observed]))
            return problem.tails(sampler.aimed(None, self._drawn_squares), self._rng())

        tails = surest(estimate, self._sampler)
        floor = normal_log_p + self.screening_log_p - self._normal_log_p
        return Outcome(_at_least(tails, float(tails.log_ps[0]), floor), observed, self.method + tails.method)

    @cached_property
    def _skat(self) -> Outcome:
        normal = Outcome(self.screening_log_p, self.squares, self.method)
        if (
            normal.log_p <= self.normal_above
            and not len(self.covariance.spectrum.values)
            and self.burden_variance
        ):
            return Outcome(self._burden.log_p, self.squares, self._burden.method)  # it is the burden test

        def convolved() -> float:
            return self._binomials.squares_log_p(self.squares) if self._binomials else math.nan

        return carriers_tail(normal, self.normal_above, convolved, self._sampled_skat)

    def _sampled_skat(self) -> Outcome:
        outcome = self.like_squares(
            lambda scores: _squares(scores)[None], self._drawn_squares, self._normal_log_p
        )
        return outcome._replace(statistic=self.squares)

    def skat(self) -> Outcome:
        return self._skat

    def skato(self, rhos: Array, *, published: bool = False) -> Outcome:
        normal = cache(partial(super().skato, rhos, published=published))
        if self.screening_log_p + SKATO_OVER_SKAT > self.normal_above and normal().log_p > self.normal_above:
            return normal()
        if not len(self.covariance.spectrum.values) or not self.burden_variance:
            return skato_outcome(
                self._skat.log_p, np.full(len(rhos), self._skat.log_p), rhos, str(self._skat.method)
            )
        near = self._as_normal.skato(rhos, published=published)
        if near.log_p > (CONVOLVED_ABOVE if self._binomials else FROM_BOTH_ENDS_ABOVE):
            return near._replace(method=joint_method([self._skat.method, self._burden.method]))
        tails = surest(partial(self._mixture_tails, rhos, -normal().statistic * math.log(10)), self._sampler)
        log_p = tails.log_p_of_least()
        if tails.is_rough:
            log_p = max(log_p, min(self.burden().log_p, self._skat.log_p))
        return skato_outcome(log_p, tails.log_ps, rhos, self.method + tails.method)

    @property
    def _as_normal(self) -> Scores:
        """Scores under the normal law whose burden and S'S have the p-values that these have."""
        squares = skat_quantile(self.covariance.spectrum, min(self._skat.log_p, -1e-3), self.squares)
        total = two_sided_z(self._burden.log_p) * math.sqrt(self.burden_variance)
        return _GivenStatistics(self.values, self.covariance, self.calibration, statistics=(total, squares))

    def _mixture_tails(self, rhos: Array, normal_least: float, sampler: Sampler) -> Tails:
        """The draws must show each mixture's tail as far out as the least p, so a pilot first finds where
        that is.
        """
        spectrum, rng = self.covariance.spectrum, self._rng()
        to_true = (
            self.squares / self._drawn_squares,
            self.burden_variance / max(sampler.burden_variance, 1e-300),
        )

        def problem(grid: Array) -> Problem:
            def mixtures(scores: Array) -> Array:
                squares = to_true[0] * _squares(scores)
                burdens = to_true[1] * scores.sum(axis=1) ** 2
                return np.asarray(np.outer(1 - grid, squares) + np.outer(grid, burdens))

            return self._problem(sampler, mixtures, (1 - grid) * self.squares + grid * self.total**2)

        def normal_goals(log_p: float) -> tuple[float, float]:
            return skat_quantile(spectrum, log_p, self.squares), self.burden_variance * two_sided_z(
                log_p
            ) ** 2

        def aimed(goals: tuple[float, ...]) -> Proposal:
            squares, burden = max(goals[0], self.squares), max(goals[1], self.total**2)
            return sampler.aimed(math.sqrt(burden / to_true[1]), squares / to_true[0])

        proposal = aimed(normal_goals(min(max(normal_least, SMALL), NORMAL_ABOVE)))
        for _ in range(3):
            pilot = problem(np.array([0.0, 1.0, *rhos])).tails(proposal, rng, pilot=True)
            reached = pilot.quantile(0), pilot.quantile(1)
            further = np.maximum(normal_goals(float(pilot.log_ps.min())), np.exp(pilot.reach[:2]))
            proposal = aimed(tuple(first or float(other) for first, other in zip(reached, further)))
            if all(reached):
                break
        return problem(rhos).tails(proposal, rng)
