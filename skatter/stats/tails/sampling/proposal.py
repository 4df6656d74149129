"""The mixture of tilted laws that the sampler draws from, aimed so that about half of its draws are extreme.

A component tilts everyone along the burden, by a fixed amount. To make the sum of squares large, it also
tilts each direction (a column, with those in linkage with it) by a rung drawn at random from its ladder.
"""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel
from skatter.stats.tails.sampling.classes import Classes
from skatter.stats.tails.sampling.empirical import N_OUTLIERS, TiltedLaws
from skatter.stats.tails.sampling.tilting import RUNGS_A_SIDE, attractions, ladder, log_normalisers

N_RUNGS = 1 + 2 * RUNGS_A_SIDE
# A rung's tilt, its chance, and the log of that chance less that of the tilt's normaliser.
STEP, CHANCE, INTERCEPT = range(3)
# A less likely rung would hardly ever be drawn.
LEAST_CHANCE = 1e-6
# Draws are made eight at a time, each batch from one component. One batch of a round has no aim.
BATCHES_A_ROUND = 20
# Between the burden and SKAT, SKAT-O's mixtures are extreme at about these shares of each one's own goal.
MIXED_TILT, MIXED_SQUARES = 0.6, 0.85


class Directions(NamedTuple):
    """Sparse sums of the classes' residuals, whose squares add up to about S'S."""

    offsets: Array
    members: Array
    loadings: Array
    rest: float  # the mean of what they leave of S'S


class Proposal(NamedTuple):
    """Each component has a ladder for each direction. A ladder's first rung is no tilt."""

    shares: Array  # components: whole numbers of a round's batches, over their number
    base: Array  # components x classes: the fixed tilts
    log_base: Array  # components: their log normalisers
    n_rungs: Array  # components x directions
    rungs: Array  # components x directions x rungs x (STEP, CHANCE, INTERCEPT)


@inner_kernel
def _rung_chances(gains: Array, divergences: Array, strength: float, chances: Array) -> float:
    """Mimic a tilt by exp(strength S'S). Fills `chances`, and returns what that adds to the mean of S'S."""
    added = 0.0
    for j in range(len(gains)):
        highest = 0.0
        for k in range(1, gains.shape[1]):
            if gains[j, k] > 0.0:
                highest = max(highest, strength * gains[j, k] - divergences[j, k])
        total = chances[j, 0] = math.exp(-highest)
        for k in range(1, gains.shape[1]):
            if gains[j, k] <= 0.0:
                break
            exponent = strength * gains[j, k]
            chances[j, k] = (
                0.5 * math.exp(exponent - divergences[j, k] - highest) * exponent / (1.0 + exponent)
            )
            total += chances[j, k]
        for k in range(gains.shape[1]):
            if k and gains[j, k] <= 0.0:
                break
            chances[j, k] /= total
            added += chances[j, k] * gains[j, k]
    return added


@inner_kernel
def _keep_likely(chances: Array, rungs: Array, n_rungs: Array) -> None:
    """Give a ladder's rungs their chances. Those of the unlikely ones go to the first."""
    count, untilted = 1, chances[0]
    for k in range(1, len(chances)):
        if chances[k] < LEAST_CHANCE:
            untilted += chances[k]
            continue
        rungs[count, STEP], rungs[count, CHANCE] = rungs[k, STEP], chances[k]
        rungs[count, INTERCEPT], count = rungs[k, INTERCEPT] + math.log(chances[k]), count + 1
    rungs[0, CHANCE], rungs[0, INTERCEPT], n_rungs[0] = untilted, math.log(max(untilted, 1e-300)), count


@kernel
def _aim_at_squares(
    classes: Classes,
    laws: TiltedLaws | None,
    directions: Directions,
    base: Array,
    goal: float,
    rungs: Array,
    n_rungs: Array,
) -> None:
    """Fill in one component's ladders."""
    offsets, members, loadings, expected = directions
    size = len(offsets) - 1
    everyone = attractions(classes, laws, np.arange(len(base)), base)
    outside, expected_squares = np.empty((size, *everyone.shape)), np.empty(size)
    for j in range(size):
        span = slice(offsets[j], offsets[j + 1])
        inside = attractions(classes, laws, members[span], base)
        for population in range(len(everyone)):
            for i in range(everyone.shape[1]):
                outside[j, population, i] = max(everyone[population, i] - inside[population, i], 1e-9)
        _, _, _, mean, variance = ladder(
            classes, laws, members[span], loadings[span], base, outside[j], np.nan
        )[0]
        expected_squares[j] = mean * mean + variance
        expected += expected_squares[j]
    if expected >= goal:
        expected = 0.7 * goal  # with outliers, most draws fall well short of the mean
    gains, divergences, chances = (
        np.zeros((size, N_RUNGS)),
        np.zeros((size, N_RUNGS)),
        np.zeros((size, N_RUNGS)),
    )
    for j in range(size):
        span, count = slice(offsets[j], offsets[j + 1]), 1
        alone = math.sqrt(min(goal, max(goal - expected + expected_squares[j], 0.5 * goal)))
        for side in (1.0, -1.0):
            climbed = ladder(classes, laws, members[span], loadings[span], base, outside[j], side * alone)
            for k in range(1, len(climbed)):
                step, log_total, divergence, mean, variance = climbed[k]
                if mean * mean + variance > expected_squares[j]:
                    rungs[j, count, STEP], rungs[j, count, INTERCEPT] = step, -log_total
                    gains[j, count] = mean * mean + variance - expected_squares[j]
                    divergences[j, count] = divergence
                    count += 1
    low, high = math.log(1e-2 / goal), math.log(1e5 / goal)
    for _ in range(11):
        middle = 0.5 * (low + high)
        is_short = expected + _rung_chances(gains, divergences, math.exp(middle), chances) < goal
        low, high = (middle, high) if is_short else (low, middle)
    for j in range(size):
        _keep_likely(chances[j], rungs[j], n_rungs[j:])


def _burden_tilts(
    classes: Classes, laws: TiltedLaws | None, burdens: Array, floor: Array, goal: float
) -> list[tuple[float, float]]:
    """Find the tilt and the share of each side on which the burden reaches `goal`."""
    members, nowhere = np.arange(len(burdens)), np.zeros((len(classes.law), N_OUTLIERS))
    tops = [ladder(classes, laws, members, burdens, floor, nowhere, side * goal)[-1] for side in (1.0, -1.0)]
    reach = [abs(top[3]) + 2 * math.sqrt(max(top[4], 0)) for top in tops]
    tops = [top for top, distance in zip(tops, reach) if distance >= min(0.9 * goal, max(reach))]
    least = min(top[2] for top in tops)
    chances = [math.exp((least - top[2]) / 2) for top in tops]
    return [(top[0], chance / sum(chances)) for top, chance in zip(tops, chances) if chance > 0.03]


def aimed(
    classes: Classes,
    laws: TiltedLaws | None,
    burdens: Array,
    floor: Array,
    leanings: list[Array],
    directions: Directions,
    burden: float | None,
    squares: float | None,
) -> Proposal:
    """Make a proposal under which the burden's size, or S'S, or a mixture, is about as given.

    `burdens` has each class's weight in the burden, and `floor` a tilt that every component adds to its own.
    `leanings` are further tilts that each take S'S part of the way.
    """
    sides = _burden_tilts(classes, laws, burdens, floor, burden) if burden else []
    # A component's share, its fixed tilts, and its goal for S'S.
    wanted: list[tuple[float, Array, float | None]] = [(share, tilt * burdens, None) for tilt, share in sides]
    if squares:
        wanted += [(1.0, tilts, squares) for tilts in (0 * burdens, *leanings)]
        wanted += [
            (share, MIXED_TILT * tilt * burdens, MIXED_SQUARES * squares)
            for tilt, share in sides
            if share > 0.25
        ]
    wanted = wanted or [(1.0, 0 * burdens, None)]
    ends = np.cumsum([share for share, _, _ in wanted])
    batches = 1 + np.diff(np.rint(ends / ends[-1] * (BATCHES_A_ROUND - 1 - len(wanted))), prepend=0)
    wanted.append((0.0, 0 * burdens, None))
    base = floor + np.array([tilts for _, tilts, _ in wanted])
    n_rungs = np.ones((len(wanted), len(directions.offsets) - 1 if squares else 0), np.int64)
    rungs = np.zeros((*n_rungs.shape, N_RUNGS, 3))
    for component, (_, _, goal) in enumerate(wanted):
        if goal:
            _aim_at_squares(
                classes, laws, directions, base[component], goal, rungs[component], n_rungs[component]
            )
    shares = np.append(batches, 1) / BATCHES_A_ROUND
    return Proposal(shares, base, log_normalisers(classes, laws, base), n_rungs, rungs)
