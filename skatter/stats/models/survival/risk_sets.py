"""Who is at risk at each event time, and sums over those people or those times."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.columns import Columns

# The follow-up that an event cut short is averaged over this many of its quantiles.
FOLLOW_UP_QUANTILES = 8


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
