"""Cox's partial likelihood: who is at risk at each event time, sums over those, and Newton's method."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, longest_move, whitener_of

# The follow-up that an event cut short is averaged over this many of its quantiles.
FOLLOW_UP_QUANTILES = 8
MOST_STEPS = 200
# A bound on the Newton decrement. The step that meets it is still taken.
CONVERGED = 1e-9


class FollowUp(NamedTuple):
    """A sample is at risk after its entry, up to and including its exit."""

    exit: Array
    entry: Array | None = None


@dataclass(frozen=True)
class RiskSets:
    """Times are known by their ranks: how many distinct event times are at or before them."""

    cases: Array  # samples: 1 for an event
    exit: Array  # samples, int32
    entry: Array  # samples, int32; empty if everyone is there from the start

    @classmethod
    def of(cls, cases: Array, follow_up: FollowUp) -> "RiskSets":
        times = np.unique(follow_up.exit[cases > 0])
        entry = np.empty(0) if follow_up.entry is None else follow_up.entry
        ranks = (
            np.searchsorted(times, moments, "right").astype(np.int32) for moments in (follow_up.exit, entry)
        )
        return cls(cases.astype(np.int8), *ranks)

    @cached_property
    def events(self) -> Array:
        """The number of events at each event time."""
        return np.bincount(self.exit, self.cases)[1:]

    def at_risk(self, values: Array) -> Array:
        """Sum `values`, which is samples or columns x samples, over those at risk at each event time."""
        if values.ndim > 1:
            return np.array([self.at_risk(row) for row in values]).reshape(len(values), len(self.events))
        leaving = np.bincount(self.exit, values)
        if len(self.entry):
            leaving -= np.bincount(self.entry, values, len(leaving))
        return np.cumsum(leaving[:0:-1])[::-1]

    def over_follow_up(self, increments: Array) -> Array:
        """Sum `increments` over each sample's times at risk. `increments` ends with the event times."""
        totals = running_totals(increments)
        return np.asarray(
            totals.take(self.exit, -1) - (totals.take(self.entry, -1) if len(self.entry) else 0)
        )

    def expected(self, log_hazards: Array) -> Array:
        """Give each sample's expected events, under Breslow's baseline for these log hazards."""
        hazards = np.exp(log_hazards)
        return np.asarray(hazards * self.over_follow_up(self.events / self.at_risk(hazards)))

    def by_time(self, columns: Columns) -> Columns:
        """Put the ranks of exits in place of the columns' samples.

        An entry is an exit with the opposite sign.
        """
        ranks, values = self.exit[columns.samples], columns.values
        if not len(self.entry):
            return Columns(len(self.events) + 1, columns.offsets, ranks, values)
        ranks = np.column_stack([ranks, self.entry[columns.samples]])
        values = np.column_stack([values, -values])
        return Columns(len(self.events) + 1, 2 * columns.offsets, ranks.ravel(), values.ravel())


def running_totals(increments: Array) -> Array:
    """Accumulate increments by rank, from 0, along the last axis."""
    return np.concatenate([np.zeros((*increments.shape[:-1], 1)), increments.cumsum(axis=-1)], axis=-1)


def event_risks(sets: RiskSets, follow_up: FollowUp, hazards: Array) -> Array:
    """Each sample's chance of an event, had it been followed until it was censored.

    For a sample with an event that time is unknown, and comes from the Kaplan-Meier curve of censoring.
    """
    increments, is_case = sets.events / sets.at_risk(hazards), sets.cases > 0
    risks = -np.expm1(-hazards * sets.over_follow_up(increments))
    entry = np.zeros(len(hazards)) if follow_up.entry is None else follow_up.entry
    order = np.lexsort((~is_case, follow_up.exit - entry))
    durations = np.append((follow_up.exit - entry)[order], np.inf)
    uncensored = np.cumprod(1 - ~is_case[order] / np.arange(len(order), 0, -1))
    cases, shares = order[is_case[order]], (np.arange(FOLLOW_UP_QUANTILES) + 0.5) / FOLLOW_UP_QUANTILES
    ends = (
        entry[cases] + durations[np.searchsorted(-uncensored, -np.outer(shares, uncensored[is_case[order]]))]
    )
    totals = running_totals(increments)
    exposures = totals[np.searchsorted(np.unique(follow_up.exit[is_case]), ends, "right")]
    exposures -= totals[sets.entry[cases]] if len(sets.entry) else 0
    risks[cases] = -np.expm1(-hazards[cases] * exposures).mean(axis=0)
    return np.asarray(risks)


@kernel
def shared_time_products(offsets: Array, ranks: Array, values: Array, totals: Array) -> Array:
    """Columns x columns: over pairs of entries, their values times `totals` at the earlier rank."""
    size = len(offsets) - 1
    column = np.empty(len(ranks), np.int64)
    for j in range(size):
        column[offsets[j] : offsets[j + 1]] = j
    half, earlier = np.zeros((size, size)), np.zeros(size)
    for e in np.argsort(ranks, kind="mergesort"):
        row, term = half[column[e]], values[e] * totals[ranks[e]]
        for k in range(size):
            row[k] += values[e] * earlier[k]
        row[column[e]] += 0.5 * values[e] * term
        earlier[column[e]] += term
    for j in range(size):
        for k in range(j + 1):
            half[j, k] = half[k, j] = half[j, k] + half[k, j]
    return half


class CoxFit(NamedTuple):
    coefficients: Array
    log_hazards: Array  # samples
    expected: Array  # samples: events over each one's follow-up
    means: Array  # covariates x event times: among those at risk, weighted by their hazards
    whitener: Array  # W such that W' information W is the identity
    log_likelihood: float
    last_move: float = 0.0  # the largest change of a log hazard in the last step

    @property
    def diverged(self) -> bool:
        """Whether the fit ran off, since at a finite optimum the last step is tiny."""
        return self.last_move > 0.1


def evaluated(sets: RiskSets, by_column: Array, offset: Array, coefficients: Array) -> CoxFit:
    """Evaluate the partial likelihood at these coefficients. `by_column` is covariates x samples."""
    log_hazards = (offset + coefficients @ by_column).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
    hazards = np.exp(log_hazards)
    totals = sets.at_risk(hazards)
    expected = hazards * sets.over_follow_up(sets.events / totals)
    means = sets.at_risk(by_column * hazards) / totals
    information = (by_column * expected) @ by_column.T
    # A covariate that is constant within each risk set has no information, and gets no step.
    information += 1e-12 * np.diag(information.diagonal() + 1e-9) - (means * sets.events) @ means.T
    whitener = whitener_of(information) if len(information) else information
    log_likelihood = float(sets.cases @ log_hazards - sets.events @ np.log(totals))
    return CoxFit(coefficients, log_hazards, expected, means, whitener, log_likelihood)


def _penalty_gradient(sets: RiskSets, by_column: Array, fit: CoxFit) -> Array:
    """Find the gradient of half the information's log determinant, from the risk sets' third moments.

    It is in whitened coordinates.
    """
    z, means, hazards = fit.whitener.T @ by_column, fit.whitener.T @ fit.means, np.exp(fit.log_hazards)
    mean_sums = hazards * sets.over_follow_up(means * sets.events / sets.at_risk(hazards))
    squares = np.sum(z * z, axis=0)
    third = z @ (fit.expected * squares - 2 * np.sum(z * mean_sums, axis=0)) - mean_sums @ squares
    return np.asarray(third / 2 + means @ (sets.events * np.sum(means * means, axis=0)))


def fit_cox(sets: RiskSets, by_column: Array, offset: Array, *, firth: bool = False) -> CoxFit:
    """Where the likelihood has no maximum, the coefficients grow until it stops changing."""

    def value(fit: CoxFit) -> float:
        return fit.log_likelihood - (float(np.linalg.slogdet(fit.whitener)[1]) if firth else 0.0)

    fit = evaluated(sets, by_column, offset, np.zeros(len(by_column)))
    for _ in range(MOST_STEPS):
        gradient = by_column @ (sets.cases - fit.expected) @ fit.whitener
        gradient += _penalty_gradient(sets, by_column, fit) if firth else 0.0
        step = fit.whitener @ gradient
        change = step @ by_column
        # A rare column's first step overshoots.
        share = min(1.0, 4 / longest_move(fit.log_hazards, change))
        for _ in range(30):
            attempt = evaluated(sets, by_column, offset, fit.coefficients + share * step)
            if value(attempt) >= value(fit) - 1e-12 * (1 + abs(value(fit))):
                break
            share /= 2
        fit = attempt._replace(last_move=float(np.abs(change).max()))
        if share * gradient @ gradient < CONVERGED:
            return fit
    raise ArithmeticError("Cox's model did not converge")
