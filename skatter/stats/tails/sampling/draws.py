"""Drawing the classes' residuals from a proposal, each draw with its exact importance weight."""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, tiny_kernel
from skatter.stats.tails.sampling.classes import BERNOULLI, NORMAL, Classes
from skatter.stats.tails.sampling.empirical import N_OUTLIERS, TILTS, TiltedLaws, level_of
from skatter.stats.tails.sampling.proposal import Directions, Proposal
from skatter.stats.tails.sampling.tilting import tilted_risk

# A rung this far below the others, in log density, is left out of their sum.
NEGLIGIBLE = 10.0
# Counts of cases repeat, so each direction remembers so many weighings of its rungs.
REMEMBERED = 32
NORMAL_FROM_VARIANCE = 25.0
# A sum of more residuals than the first has only about so many of its largest drawn one by one.
ONE_BY_ONE_UP_TO, LARGEST_DRAWN = 12, 3.0


@inner_kernel
def _skewed_normal(rng: np.random.Generator, mean: float, variance: float, third_cumulant: float) -> float:
    """Draw a normal variate, skewed by the first term of the Cornish-Fisher expansion."""
    if variance <= 1e-12:
        return mean
    z = rng.standard_normal()
    return mean + math.sqrt(variance) * z + third_cumulant / variance * (z * z - 1.0) / 6.0


@inner_kernel
def binomial(rng: np.random.Generator, size: float, chance: float) -> float:
    if chance <= 0.0 or chance >= 1.0:
        return size if chance >= 1.0 else 0.0
    variance = size * chance * (1.0 - chance)
    if variance > NORMAL_FROM_VARIANCE:
        count = _skewed_normal(rng, size * chance, variance - 1 / 12, variance * (1.0 - 2.0 * chance))
        return min(max(np.floor(count + 0.5), 0.0), size)
    rarer, left, count = min(chance, 1.0 - chance), rng.random(), 0.0
    if left > 1.0 - size * rarer:  # else the count is surely 0
        odds, mass = rarer / (1.0 - rarer), math.exp(size * math.log1p(-rarer))
        left -= mass
        while left > 0.0 and count < size:
            mass *= odds * (size - count) / (count + 1.0)
            left, count = left - mass, count + 1.0
    return count if chance <= 0.5 else size - count


@inner_kernel
def sum_of_bins(rng: np.random.Generator, values: Array, cumulative: Array, size: float) -> float:
    """The sum of `size` draws from the `values`, which are in order of size.

    Many small ones are nearly normal.
    """
    total, n_small, small_share = 0.0, 0, 0.0
    if size > ONE_BY_ONE_UP_TO:
        first = second = third = 0.0
        while size * (1.0 - small_share) > LARGEST_DRAWN:
            value, share = values[n_small], cumulative[n_small] - small_share
            first, second, third = first + share * value, second + share * value**2, third + share * value**3
            n_small, small_share = n_small + 1, cumulative[n_small]
        count = size - binomial(rng, size, 1.0 - small_share)
        mean, second, third = first / small_share, second / small_share, third / small_share
        third_cumulant = third - 3.0 * mean * second + 2.0 * mean**3
        total = _skewed_normal(rng, count * mean, count * (second - mean**2), count * third_cumulant)
        size -= count
    for _ in range(int(size)):
        uniform, chosen = small_share + (1.0 - small_share) * rng.random(), 0
        for k in range(len(cumulative) - 1):
            chosen += cumulative[k] <= uniform
        total += values[chosen]
    return total


class Draws(NamedTuple):
    scores: Array  # draws x scores
    totals: Array  # draws x populations: each one's sum of residuals
    log_weights: Array


class _Work(NamedTuple):
    """Room for one draw. Arrays have a value for each class, unless marked otherwise."""

    tilts: Array
    sums: Array  # of the residuals
    is_free: Array  # 1 until a direction has tilted it
    left: Array  # people who have no outlier
    prepared: Array  # the tilt that the next three are for
    levels: Array
    risks: Array
    log_mgfs: Array
    pulls: Array  # 2 x outliers
    rungs: Array  # directions
    logs: Array  # components
    weighed: Array  # components x directions x REMEMBERED x (a direction's sum, then `_weigh_rungs`)


def draw(
    rng: np.random.Generator,
    classes: Classes,
    laws: TiltedLaws,
    directions: Directions,
    proposal: Proposal,
    count: int,
) -> Draws:
    draws = Draws(
        np.zeros((count, classes.centring.shape[1])), np.zeros((count, len(classes.law))), np.empty(count)
    )
    tilts, sums, is_free, left, prepared, risks, log_mgfs = np.full((7, len(classes.size)), np.nan)
    levels, pulls = np.empty(len(tilts), np.int64), np.empty((2, N_OUTLIERS))
    rungs, logs = np.empty(proposal.chances.shape[1], np.int64), np.empty(len(proposal.shares))
    weighed = np.full((len(logs), len(rungs), REMEMBERED, 4), np.nan)
    work = _Work(tilts, sums, is_free, left, prepared, levels, risks, log_mgfs, pulls, rungs, logs, weighed)
    _draw(rng, classes, laws, directions, proposal, work, draws)
    return draws


@inner_kernel
def _deal(
    rng: np.random.Generator, laws: TiltedLaws, law: int, sizes: Array, span: range, work: _Work
) -> float:
    """Deal each outlier to one person of the classes in `span`, and the bulk to the rest.

    Returns the log weight.
    """
    attraction, levels, free, sums = laws.attraction[law], work.levels, work.left, work.sums
    pulls, at_first = work.pulls[0], work.pulls[1]
    people = log_weight = 0.0
    for i in range(N_OUTLIERS):
        pulls[i] = 0.0
    for k in span:
        if work.prepared[k] != work.tilts[k]:
            work.prepared[k], levels[k] = work.tilts[k], level_of(work.tilts[k])
        size, level_pulls = sizes[k], attraction[levels[k]]
        free[k], sums[k], people = size, 0.0, people + size
        for i in range(len(level_pulls)):
            pulls[i] += size * level_pulls[i]
    for i in range(N_OUTLIERS):
        at_first[i] = pulls[i]
    for i in range(laws.n_outliers[law]):
        if pulls[i] < 1e-6 * at_first[i]:  # subtraction has lost its digits
            pulls[i] = 0.0
            for k in span:
                pulls[i] += free[k] * attraction[levels[k], i]
        left, chosen = rng.random() * pulls[i], 0
        for k in span:
            if free[k] > 0.0:
                left, chosen = left - free[k] * attraction[levels[k], i], k
                if left < 0.0:
                    break
        log_weight += math.log(pulls[i] / ((people - i) * attraction[levels[chosen], i]))
        sums[chosen] += laws.outliers[law, i]
        free[chosen] -= 1.0
        for later in range(i + 1, N_OUTLIERS):
            pulls[later] -= attraction[levels[chosen], later]
    for k in span:
        tilt, noise = TILTS[levels[k]], free[k] * laws.spread[law]
        bulk = sum_of_bins(rng, laws.values[law], laws.cumulative[law, levels[k]], free[k])
        bulk += noise * tilt + math.sqrt(noise) * rng.standard_normal()
        log_weight += free[k] * laws.log_mgf[law, levels[k]] - tilt * bulk
        sums[k] += bulk
    return log_weight


@inner_kernel
def _draw_sums(rng: np.random.Generator, classes: Classes, laws: TiltedLaws, work: _Work) -> float:
    """Fills each class's sum of residuals.

    Returns the log of the null law's density over the tilted one's.
    """
    log_weight, sums = 0.0, work.sums
    for population, law in enumerate(classes.law):
        span = range(classes.bounds[population], classes.bounds[population + 1])
        if law >= 0:
            log_weight += _deal(rng, laws, law, classes.size, span, work)
        for k in span:
            size, tilt = classes.size[k], work.tilts[k]
            if law == NORMAL:
                sums[k] = size * tilt + math.sqrt(size) * rng.standard_normal()
                log_weight += tilt * (0.5 * size * tilt - sums[k])
            elif law == BERNOULLI:
                if work.prepared[k] != tilt:
                    work.prepared[k] = tilt
                    work.risks[k], work.log_mgfs[k] = tilted_risk(classes.risk[k], tilt)
                sums[k] = binomial(rng, size, work.risks[k]) - size * classes.risk[k]
                log_weight += size * work.log_mgfs[k] - tilt * sums[k]
    return log_weight


@inner_kernel
def _choose_tilts(
    rng: np.random.Generator, proposal: Proposal, directions: Directions, component: int, work: _Work
) -> None:
    """Fills each direction's rung and each class's tilt. A class follows only its first tilted direction."""
    for k in range(len(work.tilts)):
        work.tilts[k], work.is_free[k] = proposal.base[component, k], 1.0
    for j in range(len(work.rungs)):
        chances = proposal.chances[component, j]
        left, rung = (rng.random() if chances[0] < 1.0 else 0.0) - chances[0], 0
        while left > 0.0 and rung + 1 < len(chances) and proposal.steps[component, j, rung + 1] != 0.0:
            rung += 1
            left -= chances[rung]
        work.rungs[j] = rung
        for e in range(directions.offsets[j], directions.offsets[j + 1] if rung else 0):
            member = directions.members[e]
            work.tilts[member] += (
                work.is_free[member] * proposal.steps[component, j, rung] * directions.loadings[e]
            )
            work.is_free[member] = 0.0


@tiny_kernel
def _weigh_rungs(steps: Array, intercepts: Array, along: float) -> tuple[float, float, float]:
    """A sum of exponentials, as a total and the largest exponent, which it is relative to; and that rung."""
    total, largest, likeliest = 1.0, intercepts[0], 0.0
    for rung in range(1, len(steps)):
        if steps[rung] == 0.0:
            break
        exponent = intercepts[rung] + steps[rung] * along - largest
        if exponent > 0.0:
            total, largest, likeliest = total * math.exp(-exponent) + 1.0, largest + exponent, rung
        elif exponent > -NEGLIGIBLE:
            total += math.exp(exponent)
    return total, largest, likeliest


@inner_kernel
def _explain(
    proposal: Proposal, directions: Directions, component: int, work: _Work, as_drawn: bool
) -> float:
    """Weighs each direction's rungs in turn, as causes of the draw, and follows one of them.

    Following the likeliest, it gives about the log of the component's density over the null law's.
    Following those that were drawn, it gives their log chance given the draw, less that before it.
    """
    result, product = 0.0, 1.0
    for k in range(len(work.sums)):
        work.is_free[k] = 1.0
    for j in range(len(work.rungs)):
        steps, intercepts = proposal.steps[component, j], proposal.intercepts[component, j]
        if steps[1] == 0.0:
            continue
        span, along = range(directions.offsets[j], directions.offsets[j + 1]), 0.0
        for e in span:
            member = directions.members[e]
            along += directions.loadings[e] * work.sums[member] * work.is_free[member]
        known = work.weighed[component, j, np.uint64(np.int64(along * 1234567.0)) % np.uint64(REMEMBERED)]
        if known[0] != along:
            known[0] = along
            known[1], known[2], known[3] = _weigh_rungs(steps, intercepts, along)
        total, largest, followed = known[1], known[2], int(known[3])
        if as_drawn:
            followed = work.rungs[j]
            largest -= steps[followed] * along - proposal.log_steps[component, j, followed]
        result, product = result + largest, product * total
        if product > 1e100:
            result, product = result + math.log(product), 1.0
        if followed:
            for e in span:
                work.is_free[directions.members[e]] = 0.0
    result += math.log(product)
    return -result if as_drawn else result


@inner_kernel
def _log_credit(proposal: Proposal, directions: Directions, drawn: int, work: _Work) -> float:
    """The log of the chosen tilts' share of the credit for a draw, over their chance of being chosen.

    Any shares that add up to 1 leave the estimate unbiased. Those near the true posterior make it precise.
    """
    logs, highest, total = work.logs, -math.inf, 0.0
    for component in range(len(logs)):
        logs[component] = (
            _explain(proposal, directions, component, work, False) - proposal.log_base[component]
        )
        for k in range(len(work.sums)):
            logs[component] += proposal.base[component, k] * work.sums[k]
        highest = max(highest, logs[component])
    for component in range(len(logs)):
        total += proposal.shares[component] * math.exp(logs[component] - highest)
    return float(logs[drawn] - highest) - math.log(total) + _explain(proposal, directions, drawn, work, True)


@inner_kernel
def _draw(
    rng: np.random.Generator,
    classes: Classes,
    laws: TiltedLaws,
    directions: Directions,
    proposal: Proposal,
    work: _Work,
    draws: Draws,
) -> None:
    """Each component gets its share of the draws."""
    count, sums = len(draws.log_weights), work.sums
    component, covered, start = 0, proposal.shares[0], rng.random()
    for number in range(count):
        while (number + start) / count > covered and component + 1 < len(proposal.shares):
            component += 1
            covered += proposal.shares[component]
        _choose_tilts(rng, proposal, directions, component, work)
        log_weight = _draw_sums(rng, classes, laws, work)
        scores = draws.scores[number]
        for population in range(len(classes.law)):
            total = 0.0
            for k in range(classes.bounds[population], classes.bounds[population + 1]):
                total += sums[k]
                for e in range(classes.offsets[k], classes.offsets[k + 1]):
                    scores[classes.columns[e]] += classes.values[e] * sums[k]
            for j in range(len(scores)):
                scores[j] -= classes.centring[population, j] * total
            draws.totals[number, population] = total
        draws.log_weights[number] = log_weight + _log_credit(proposal, directions, component, work)
