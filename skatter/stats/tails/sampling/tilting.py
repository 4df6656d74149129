"""What tilting the classes' residuals does to a weighted sum of them."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel
from skatter.stats.tails.sampling.classes import BERNOULLI, NORMAL, Classes
from skatter.stats.tails.sampling.empirical import N_OUTLIERS, TILTS, TiltedLaws, level_of

# Tilts grow by this factor until a residual is tilted this far.
GROWTH, LARGEST_TILT = 1.4, 40.0
RUNGS_A_SIDE = 10
# The least distance between rungs, in the standard deviations of a normal sum.
RUNG_SPACING = 1.1


@inner_kernel
def tilted_risk(risk: float, tilt: float) -> tuple[float, float]:
    """A person's risk under a tilt, and the log of their residual's generating function there."""
    if tilt > 0.0:
        total = risk + (1.0 - risk) * math.exp(-tilt)
        return risk / total, math.log(total) + tilt * (1.0 - risk)
    odds = risk * math.exp(tilt)
    return odds / (1.0 - risk + odds), math.log(1.0 - risk + odds) - tilt * risk


@kernel
def attractions(classes: Classes, laws: TiltedLaws | None, members: Array, tilts: Array) -> Array:
    """Populations x outliers: how strongly these classes, under their `tilts`, together draw each outlier."""
    found = np.zeros((len(classes.law), N_OUTLIERS))
    if laws is None:
        return found
    population = 0
    for member in members:
        while member >= classes.bounds[population + 1]:
            population += 1
        if classes.law[population] >= 0:
            pulls = laws.attraction[classes.law[population], level_of(tilts[member])]
            for i in range(len(pulls)):
                found[population, i] += classes.size[member] * pulls[i]
    return found


@inner_kernel
def _moments(
    classes: Classes,
    laws: TiltedLaws | None,
    members: Array,
    loadings: Array,
    base: Array,
    step: float,
    outside: Array,
    room: Array,
) -> tuple[float, float, float]:
    """The log normaliser, and the mean and variance of loadings'R, under the tilts base + step loadings.

    `outside` is the other classes' `attractions`. Outliers take their places in turn, each as its average.
    """
    log_total, mean, variance, product = 0.0, 0.0, 0.0, 1.0
    levels, free = room[0], room[1]
    first = 0
    for population, law in enumerate(classes.law):
        last = first
        while last < len(members) and members[last] < classes.bounds[population + 1]:
            member, loading = members[last], loadings[last]
            size, tilt = classes.size[member], base[member] + step * loading
            log_mgf, class_mean, class_variance = 0.5 * tilt * tilt, tilt, 1.0  # if it is normal
            if law == BERNOULLI:
                risk, log_mgf = tilted_risk(classes.risk[member], tilt)
                class_mean, class_variance = risk - classes.risk[member], risk * (1.0 - risk)
            elif laws is not None and law >= 0:
                level = levels[last] = level_of(tilt)
                class_mean, class_variance, free[last] = (
                    laws.mean[law, level],
                    laws.variance[law, level],
                    size,
                )
                log_mgf = laws.log_mgf[law, level] + (tilt - TILTS[level]) * class_mean
            log_total += size * log_mgf
            mean += size * loading * class_mean
            variance += size * loading * loading * class_variance
            last += 1
        if laws is not None and law >= 0 and last > first:
            for i in range(laws.n_outliers[law]):
                total, shift, square = outside[population, i], 0.0, 0.0
                most = 0.0
                for k in range(first, last):
                    attraction = laws.attraction[law, int(levels[k]), i]
                    pull, most = free[k] * attraction, max(most, attraction)
                    gain = loadings[k] * (laws.outliers[law, i] - laws.mean[law, int(levels[k])])
                    total, shift, square = total + pull, shift + pull * gain, square + pull * gain * gain
                for k in range(first, last if most > 0.01 * total else first):
                    free[k] -= free[k] * min(laws.attraction[law, int(levels[k]), i] / total, 1.0)
                inverse, product = 1.0 / total, product * total
                mean += shift * inverse
                variance += square * inverse - (shift * inverse) ** 2
                if not 1e-100 < product < 1e100:
                    log_total, product = log_total + math.log(product), 1.0
        first = last
    return log_total + math.log(product), mean, variance


def log_normalisers(classes: Classes, laws: TiltedLaws | None, tilts: Array) -> Array:
    """Find the log normaliser of each row of `tilts`, which has one for every class."""
    members, nowhere = np.arange(tilts.shape[1]), np.zeros((len(classes.law), N_OUTLIERS))
    none, room = np.zeros(len(members)), np.empty((2, len(members)))
    logs = np.array(
        [_moments(classes, laws, members, row, none, 1.0, nowhere, room)[0] for row in (none, *tilts)]
    )
    return np.asarray(logs[1:] - logs[0])


@kernel
def ladder(
    classes: Classes,
    laws: TiltedLaws | None,
    members: Array,
    loadings: Array,
    base: Array,
    outside: Array,
    goal: float,
) -> Array:
    """Ever stronger tilts along `loadings`, until the mean of loadings'R reaches `goal` or can go no further.

    A row is a rung: its tilt, its log normaliser and its divergence from `base`, and the sum's mean and
    variance. The first is `base` itself.
    """
    rungs, room = np.zeros((RUNGS_A_SIDE + 1, 5)), np.empty((2, len(members)))
    log_start, start, variance = _moments(classes, laws, members, loadings, base, 0.0, outside, room)
    rungs[0, 3], rungs[0, 4] = start, variance
    side, largest, extreme = math.copysign(1.0, goal), 1e-300, 1e-3
    population = 0
    for k in range(len(members)):
        while members[k] >= classes.bounds[population + 1]:
            population += 1
        if classes.law[population] != NORMAL:
            largest = max(largest, abs(loadings[k]))
    for law in classes.law:
        if law == BERNOULLI:
            extreme = max(extreme, 1.0)
        elif laws is not None and law >= 0:
            extreme = max(extreme, abs(laws.outliers[law, 0]))
    if not side * (goal - start) > 0.0 or not variance > 0.0:
        return rungs[:1]
    step = side * min(0.8 / math.sqrt(variance), 2.0 / (largest * extreme))
    count, earlier, short, beyond = 1, start, 0.0, math.nan
    for _ in range(80):
        log_total, mean, variance = _moments(classes, laws, members, loadings, base, step, outside, room)
        divergence = max(step * mean - (log_total - log_start), 0.0)
        distance = math.sqrt(2.0 * divergence) - math.sqrt(2.0 * rungs[count - 1, 2])
        is_near = abs(mean - goal) < 0.1 * math.sqrt(max(variance, 0.0)) or abs(beyond - short) < 0.02 * abs(
            step
        )
        is_one_person = len(members) == 1 and classes.size[members[0]] == 1.0
        is_stuck = abs(step) * largest > LARGEST_TILT or (
            is_one_person and abs(mean - earlier) < 1e-3 * abs(mean)
        )
        is_past = side * (mean - goal) > 0.0
        if is_near or is_stuck or (distance > RUNG_SPACING and not is_past):
            count = min(count - (distance < 0.3 and count > 1), RUNGS_A_SIDE)
            for k, value in enumerate((step, log_total - log_start, divergence, mean, variance)):
                rungs[count, k] = value
            count += 1
        if is_near or is_stuck:
            break
        short, beyond, earlier = (short, step, mean) if is_past else (step, beyond, mean)
        step = step * GROWTH if math.isnan(beyond) else 0.5 * (short + beyond)
    return rungs[:count]
