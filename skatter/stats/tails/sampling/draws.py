"""Drawing the classes' residuals from a proposal, eight draws at a time, with their importance weights."""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.compiled.lanes import LANES, Lanes, aligned, any_of, lane, load, spread, store, where
from skatter.stats.tails.sampling.classes import BERNOULLI, NORMAL, Classes
from skatter.stats.tails.sampling.credit import log_credit
from skatter.stats.tails.sampling.empirical import N_OUTLIERS, TILTS, TiltedLaws, levels_of
from skatter.stats.tails.sampling.proposal import BATCHES_A_ROUND, CHANCE, STEP, Directions, Proposal
from skatter.stats.tails.sampling.variates import (
    LANE_NUMBERS,
    binomials,
    first_chances,
    normals,
    sums_of_bins,
    uniforms,
)

# Each component has exactly its share of so many draws.
ROUND = BATCHES_A_ROUND * LANES


class Draws(NamedTuple):
    scores: Array  # scores x draws
    totals: Array  # populations x draws: each one's sum of residuals
    log_weights: Array


class _Work(NamedTuple):
    """Room for a batch of draws. Arrays are classes x lanes, unless marked otherwise."""

    tilts: Array
    sums: Array  # of the residuals
    left: Array  # for each stage's own use
    scores: Array  # scores x lanes
    chances: Array  # classes x (tilt, odds, chance of none, log weight) x lanes
    rungs: Array  # directions x (STEP, CHANCE, INTERCEPT) x lanes
    pulls: Array  # 2 x outliers
    places: Array  # outliers x lanes: uniform numbers, which say who gets each
    room: Array  # 6 x lanes


def draw(
    rng: np.random.Generator,
    classes: Classes,
    laws: TiltedLaws | None,
    directions: Directions,
    proposal: Proposal,
    count: int,
) -> Draws:
    """Make a whole number of batches of draws. Their weights hold only for a whole number of rounds."""
    (n_populations, n_scores), n_classes, n_batches = (
        classes.centring.shape,
        len(classes.size),
        count // LANES,
    )
    draws = Draws(np.empty((n_scores, count)), np.empty((n_populations, count)), np.empty(count))
    tilts, sums, left, scores = (aligned(rows, LANES) for rows in (n_classes, n_classes, n_classes, n_scores))
    rungs = np.empty((proposal.n_rungs.shape[1], 3, LANES))
    chances = np.full((n_classes, 4, LANES), np.inf)
    work = _Work(
        tilts,
        sums,
        left,
        scores,
        chances,
        rungs,
        np.empty((2, N_OUTLIERS)),
        np.empty((N_OUTLIERS, LANES)),
        np.empty((6, LANES)),
    )
    components = np.searchsorted(np.cumsum(proposal.shares), (np.arange(n_batches) + 0.5) / n_batches)
    _draw(rng, classes, laws, directions, proposal, components, work, draws)
    return draws


@inner_kernel
def _choose_tilts(
    rng: np.random.Generator, proposal: Proposal, directions: Directions, component: int, work: _Work
) -> None:
    """Fill in each direction's rung and each class's tilt.

    A class follows only its first tilted direction.
    """
    for k in range(len(work.tilts)):
        store(work.tilts, k * LANES, proposal.base[component, k])
        store(work.left, k * LANES, 1.0)
    for j in range(len(work.rungs)):
        n_rungs, rungs, chosen = proposal.n_rungs[component, j], proposal.rungs[component, j], work.rungs[j]
        if n_rungs == 1:
            continue
        for field in range(3):
            store(chosen, field * LANES, rungs[0, field])
        # Each lane's number is uniform, and together they are evenly spread.
        left = load(LANE_NUMBERS, 0) * (1.0 / LANES) + rng.random()
        left = where(left >= 1.0, left - 1.0, left) - rungs[0, CHANCE]
        if not any_of(left > 0.0):
            continue
        for rung in range(1, n_rungs):
            for field in range(3):
                store(
                    chosen, field * LANES, where(left > 0.0, rungs[rung, field], load(chosen, field * LANES))
                )
            left -= rungs[rung, CHANCE]
        steps = load(chosen, STEP * LANES)
        for e in range(directions.offsets[j], directions.offsets[j + 1]):
            at = directions.members[e] * LANES
            store(work.tilts, at, load(work.tilts, at) + load(work.left, at) * steps * directions.loadings[e])
            store(work.left, at, where(abs(steps) > 0.0, 0.0, load(work.left, at)))


@inner_kernel
def _deal_outliers(laws: TiltedLaws, law: int, span: range, lane_number: int, work: _Work) -> float:
    """Deal each outlier to one person of the classes in `span`, and return the log weight.

    `work.tilts` holds levels by now, and `work.left` the people who have no outlier.
    """
    attraction, pulls, at_first = laws.attraction[law], work.pulls[0], work.pulls[1]
    levels, free = work.tilts[:, lane_number], work.left[:, lane_number]
    first, second, third = spread(0.0), spread(0.0), spread(0.0)  # the outliers fill three rows of lanes
    people, log_weight, weight = 0.0, 0.0, 1.0
    for k in span:
        at, people = int(levels[k]) * N_OUTLIERS, people + free[k]
        first += free[k] * load(attraction, at)
        second += free[k] * load(attraction, at + LANES)
        third += free[k] * load(attraction, at + 2 * LANES)
    for kept in (pulls, at_first):
        store(kept, 0, first)
        store(kept, LANES, second)
        store(kept, 2 * LANES, third)
    for i in range(laws.n_outliers[law]):
        if pulls[i] < 1e-6 * at_first[i]:  # subtraction has lost its digits
            pulls[i] = 0.0
            for k in span:
                pulls[i] += free[k] * attraction[np.uint32(levels[k]), i]
        left, chosen = work.places[i, lane_number] * pulls[i], 0
        for k in span:
            if free[k] > 0.0:
                left, chosen = left - free[k] * attraction[np.uint32(levels[k]), i], k
                if left < 0.0:
                    break
        level = int(levels[chosen])
        weight *= pulls[i] / ((people - i) * attraction[level, i])
        if not 1e-100 < weight < 1e100:
            log_weight, weight = log_weight + math.log(weight), 1.0
        work.sums[chosen, lane_number] += laws.outliers[law, i]
        free[chosen] -= 1.0
        for at in range(0, N_OUTLIERS, LANES):
            store(pulls, at, load(pulls, at) - load(attraction, level * N_OUTLIERS + at))
    return log_weight + math.log(weight)


@inner_kernel
def _deal(
    rng: np.random.Generator, laws: TiltedLaws, law: int, sizes: Array, span: range, work: _Work
) -> Lanes:
    """Deal a trait's own residuals to the classes in `span`: the outliers, then the bulk.

    Return the log weights.
    """
    for k in span:
        store(work.tilts, k * LANES, levels_of(load(work.tilts, k * LANES)))
        store(work.left, k * LANES, sizes[k])
        store(work.sums, k * LANES, 0.0)
    for i in range(laws.n_outliers[law]):
        store(work.places, i * LANES, uniforms(rng))
    for number in range(LANES):
        work.room[0, number] = _deal_outliers(laws, law, span, number, work)
    log_weights = load(work.room, 0)
    for k in span:
        levels, free = load(work.tilts, k * LANES), load(work.left, k * LANES)
        bulk = sums_of_bins(rng, laws, law, levels, free, work.room)
        for number in range(LANES):
            level = int(lane(levels, number))
            work.room[0, number], work.room[1, number] = TILTS[level], laws.log_mgf[law, level]
        tilts = load(work.room, 0)
        bulk += free * laws.spread[law] * tilts  # a tilt moves the bins' noise too
        log_weights += free * load(work.room, LANES) - tilts * bulk
        store(work.sums, k * LANES, load(work.sums, k * LANES) + bulk)
    return log_weights


@inner_kernel
def _draw_cases(rng: np.random.Generator, classes: Classes, span: range, work: _Work) -> Lanes:
    """Draw the cases of the classes in `span`, and return the log weights.

    The chances are found first, since the processor can work ahead only where no branch is left to chance.
    Most classes have the tilts that they had in the last batch, and keep their chances.
    """
    for k in span:
        tilts, chances = load(work.tilts, k * LANES), work.chances[k]
        if any_of(abs(tilts - load(chances, 0)) > 0.0):
            odds, of_none, log_spared = first_chances(spread(classes.size[k]), classes.log_odds[k] + tilts)
            store(chances, 0, tilts)
            store(chances, LANES, odds)
            store(chances, 2 * LANES, of_none)
            store(chances, 3 * LANES, classes.size[k] * (classes.log_spared[k] - log_spared))
    log_weights = spread(0.0)
    for k in span:
        size, tilts, chances = classes.size[k], load(work.tilts, k * LANES), work.chances[k]
        counts = binomials(rng, spread(size), load(chances, LANES), load(chances, 2 * LANES))
        cases = where(classes.log_odds[k] + tilts > 0.0, size - counts, counts)
        store(work.sums, k * LANES, cases - size * classes.risk[k])
        log_weights += load(chances, 3 * LANES) - tilts * cases
    return log_weights


@inner_kernel
def _draw_sums(rng: np.random.Generator, classes: Classes, laws: TiltedLaws | None, work: _Work) -> Lanes:
    """Fill in each class's sum of residuals. Return the log of the null law's density over the tilted one."""
    log_weights = spread(0.0)
    for population, law in enumerate(classes.law):
        span = range(classes.bounds[population], classes.bounds[population + 1])
        if laws is not None and law >= 0:
            log_weights += _deal(rng, laws, law, classes.size, span, work)
        elif law == BERNOULLI:
            log_weights += _draw_cases(rng, classes, span, work)
        for k in span if law == NORMAL else range(0):
            size, tilts = classes.size[k], load(work.tilts, k * LANES)
            store(work.sums, k * LANES, size * tilts + math.sqrt(size) * normals(rng))
            log_weights += tilts * (0.5 * size * tilts - load(work.sums, k * LANES))
    return log_weights


@inner_kernel
def _add_up_scores(classes: Classes, work: _Work, draws: Draws, first: int) -> None:
    """Turn the classes' sums into the scores and totals of the eight draws from `first`."""
    scores, count = work.scores, len(draws.log_weights)
    for j in range(len(scores)):
        store(scores, j * LANES, 0.0)
    for population in range(len(classes.law)):
        total = spread(0.0)
        for k in range(classes.bounds[population], classes.bounds[population + 1]):
            sums = load(work.sums, k * LANES)
            total += sums
            for e in range(classes.offsets[k], classes.offsets[k + 1]):
                at = classes.columns[e] * LANES
                store(scores, at, load(scores, at) + classes.values[e] * sums)
        for j in range(len(scores)):
            store(scores, j * LANES, load(scores, j * LANES) - classes.centring[population, j] * total)
        store(draws.totals, population * count + first, total)
    for j in range(len(scores)):
        store(draws.scores, j * count + first, load(scores, j * LANES))


@inner_kernel
def _draw(
    rng: np.random.Generator,
    classes: Classes,
    laws: TiltedLaws | None,
    directions: Directions,
    proposal: Proposal,
    components: Array,
    work: _Work,
    draws: Draws,
) -> None:
    """`components` has each batch's."""
    for batch, component in enumerate(components):
        _choose_tilts(rng, proposal, directions, component, work)
        log_weights = _draw_sums(rng, classes, laws, work)
        _add_up_scores(classes, work, draws, batch * LANES)
        credit = log_credit(proposal, directions, component, work.sums, work.rungs, work.left)
        store(draws.log_weights, batch * LANES, log_weights + credit)
