"""From weighted draws to p-values, with more draws where a p-value is small or still uncertain."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.tails.choose import TOLERATED
from skatter.stats.tails.sampling.draws import ROUND
from skatter.stats.tails.sampling.proposal import Proposal
from skatter.stats.tails.sampling.sampler import Sampler

FIRST_DRAWS, MOST_DRAWS = ROUND, 20_000
# This is about a tenth of a second. A p-value that is still rough gets five times as long.
MOST_CLASS_DRAWS = 3_000_000
# The relative standard error to reach is FINE between these two p-values, where decisions are made.
DECISIVE, TINY = math.log(2e-4), math.log(1e-12)
ROUGH, FINE = TOLERATED, 0.07
# A statistic within this share of the observed one is a tie, and counts half.
TIES = 0.05
FEWEST_BEYOND = 5
# A p-value whose relative standard error stays above this is marked as rough.
UNSURE = 0.35
# From draws x scores to statistics x draws.
Statistics = Callable[[Array], Array]


class Tails:
    """The upper tails of some statistics, from statistics x draws and the draws' log weights."""

    def __init__(self, statistics: Array, log_weights: Array, observed: Array, least_log_p: float) -> None:
        self._least_log_p = least_log_p
        self.fallbacks = ""  # for `method`: how the law that was drawn from falls short of the true one
        self.count = len(log_weights)
        if not (is_possible := log_weights > -np.inf).all():
            statistics, log_weights = statistics[:, is_possible], log_weights[is_possible]
        self.logs = np.log(np.maximum(statistics, 1e-300))
        # An observation beyond what the draws reach gets the tail that they do show, which is too large.
        self.reach = np.partition(self.logs, -FEWEST_BEYOND, axis=1)[:, -FEWEST_BEYOND]
        self.observed = np.minimum(np.log(np.maximum(observed, 1e-300)), self.reach)
        # A draw may equal the observation but for rounding.
        is_beyond = self.logs >= self.observed[:, None] - 1e-9
        scale = np.where(is_beyond, log_weights, -np.inf).max(axis=1).min()
        self.weights = np.exp(np.minimum(log_weights - scale, 300.0))
        least = float((is_beyond @ self.weights).min())
        self.unit, self.weights = float(scale) + math.log(least), self.weights / least
        # Ties must be narrow where the tail is steep, or they would enlarge it.
        self.width = min(TIES, 0.6 / max(math.log(self.count) - self.unit, 1.0))
        self._shares = np.clip(0.5 + (self.logs - self.observed[:, None]) / (2 * self.width), 0.0, 1.0)
        self._totals = self._shares @ self.weights

    def _log_p(self, total: Array) -> Array:
        return np.asarray(np.clip(np.log(total) + self.unit - math.log(self.count), self._least_log_p, 0.0))

    @cached_property
    def log_ps(self) -> Array:
        return self._log_p(self._totals)

    @cached_property
    def error(self) -> float:
        """The relative standard error of the least p."""
        terms = self._shares[np.argmin(self.log_ps)] * self.weights
        return math.sqrt(max(terms @ terms / terms.sum() ** 2 - 1 / self.count, 0.0))

    @property
    def is_rough(self) -> bool:
        return self.error > UNSURE

    @property
    def method(self) -> str:
        return "+sampled" + self.fallbacks + "+rough" * self.is_rough

    def _of_draws(self, statistic: int) -> Array:
        """Each draw's own tail, with ties counted as they are for the observed statistic."""
        order = np.argsort(-self.logs[statistic])
        # Only tails up to a few times the least p are ever compared, so the lesser draws' are left infinite.
        far_enough = np.searchsorted(np.cumsum(self.weights[order]), 3 * self._totals.min()) + 1
        least = self.logs[statistic, order[:far_enough][-1]] - 2 * self.width
        order = order[: np.count_nonzero(self.logs[statistic] >= least)]
        falling, weights = self.logs[statistic, order] - self.observed[statistic], self.weights[order]
        mass, moment = (np.append(0.0, np.cumsum(terms)) for terms in (weights, weights * falling))
        above, near = (np.searchsorted(-falling, -falling - offset) for offset in (self.width, -self.width))
        tied, tails = mass[near] - mass[above], np.full(len(self.weights), np.inf)
        tails[order] = (
            mass[above] + tied / 2 + (moment[near] - moment[above] - falling * tied) / (2 * self.width)
        )
        return tails

    def log_p_of_least(self) -> float:
        """The log chance that any of the statistics is as extreme as the most extreme observed one."""
        totals = self._totals
        least = np.min([self._of_draws(k) for k in range(len(totals))], axis=0)
        shares = np.clip(0.5 + np.log(totals.min() / least.clip(1e-300, 1e300)) / 0.2, 0.0, 1.0)
        return float(self._log_p(np.clip(shares @ self.weights, totals.min(), len(totals) * totals.min())))

    def quantile(self, statistic: int) -> float | None:
        """The statistic's value whose tail is the least p; None if the draws do not reach it."""
        beyond = self._of_draws(statistic) <= self._totals.min()
        return math.exp(self.logs[statistic, beyond].min()) if beyond.sum() >= FEWEST_BEYOND else None


def surest(estimate: Callable[[Sampler], Tails], sampler: Sampler) -> Tails:
    """Estimate the tails, and try again if a fixed number of cases defeats the sampler.

    The second try lets that number vary, which gives larger p-values.
    """
    if not sampler.fixes_cases:
        return estimate(sampler)
    with suppress(ArithmeticError):
        if not (tails := estimate(sampler)).is_rough:
            return tails
    tails = estimate(sampler.with_cases_free())
    tails.fallbacks += "+free-cases"
    return tails


class Problem(NamedTuple):
    sampler: Sampler
    statistics: Statistics
    observed: Array
    is_quick: bool  # a rough p-value will do

    def tails(self, proposal: Proposal, rng: np.random.Generator, *, pilot: bool = False) -> Tails:
        """Draws until the least p is precise enough; or only a few times, for a `pilot`."""
        most = max(min(MOST_DRAWS, MOST_CLASS_DRAWS // len(self.sampler.classes.size)), 4 * FIRST_DRAWS)
        statistics, log_weights, wanted = np.empty((len(self.observed), 0)), np.empty(0), FIRST_DRAWS
        least_log_p = sum(population.least_log_chance for population in self.sampler.populations) - math.log(
            2
        )
        while True:
            scores, _, more = self.sampler.draw(proposal, wanted - len(log_weights), rng)
            statistics = np.hstack([statistics, self.statistics(scores.T)])
            log_weights = np.append(log_weights, more)
            if np.sum(log_weights > -np.inf) < FEWEST_BEYOND:
                raise ArithmeticError("the sampler drew nothing possible")
            tails = Tails(statistics, log_weights, self.observed, least_log_p)
            tails.fallbacks = "+part-normal" * any(
                population.is_normal for population in self.sampler.populations
            )
            is_fine = TINY < tails.log_ps.min() < DECISIVE and not self.is_quick
            excess = (tails.error / (FINE if is_fine else ROUGH)) ** 2
            limit = 4 * FIRST_DRAWS if self.is_quick else most * (5 if is_fine and tails.error > ROUGH else 1)
            if excess <= 1 or wanted >= limit or pilot:
                return tails
            # The error is itself uncertain, so the draws grow by a margin, and by no more than four times.
            wanted = ROUND * math.ceil(min(wanted * min(1.1 * excess, 4), limit) / ROUND)
