"""Two-sided tails of a score that is a sum of binary residuals and a normal remainder."""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.stats.distributions.tails import log_two_sided

ENUMERATE_UP_TO = 12


def two_sided_log_p(values: Array, means: Array, counts: Array, rest: float, score: float) -> float:
    """log P(|sum| >= |score|), for `counts` samples at each value and mean, and normal variance `rest`."""
    scale = math.sqrt(rest + float(values**2 * counts @ (means * (1 - means))))
    values = values / scale
    rest = max(rest / scale**2, 1e-10)
    score = abs(score) / scale
    if counts.sum() <= ENUMERATE_UP_TO and not (counts % 1).any():
        each = counts.astype(int)
        chance = _enumerate(values.repeat(each), means.repeat(each), rest, score)
        if chance > 1e-280:
            return min(math.log(chance), 0.0)
    upper, lower = (_log_upper_tail(side * values, means, counts, rest, score) for side in (1.0, -1.0))
    return min(float(np.logaddexp(upper, lower)), 0.0)


@kernel
def _enumerate(values: Array, means: Array, rest: float, score: float) -> float:
    sums = np.zeros(1 << len(values))
    chances = np.ones(1 << len(values))
    for i in range(len(values)):
        for k in range(1 << i):
            sums[k + (1 << i)] = sums[k] + values[i] * (1.0 - means[i])
            chances[k + (1 << i)] = chances[k] * means[i]
            sums[k] -= values[i] * means[i]
            chances[k] *= 1.0 - means[i]
    total, scale = 0.0, 1.0 / math.sqrt(2.0 * rest)
    for k in range(len(sums)):
        total += (
            0.5 * chances[k] * (math.erfc((score - sums[k]) * scale) + math.erfc((score + sums[k]) * scale))
        )
    return total


@kernel
def _log_upper_tail(values: Array, means: Array, counts: Array, rest: float, score: float) -> float:
    """Barndorff-Nielsen's formula, for a sum of variance 1."""
    low, high, t = 0.0, math.inf, min(score, 2.0)
    for _ in range(300):
        first, second = rest * t, rest
        for i in range(len(values)):
            odds = means[i] * math.exp(min(t * values[i], 300.0))
            inverse = 1.0 / (1.0 - means[i] + odds)
            first += counts[i] * values[i] * (odds * inverse - means[i])
            second += counts[i] * values[i] ** 2 * odds * inverse * (1.0 - means[i]) * inverse
        if abs(first - score) < 1e-7 * math.sqrt(second):
            break
        if first > score:
            high = t
        else:
            low = t
        t = min(t + (score - first) / second, 4.0 * t)
        if not low < t < high:
            t = 0.5 * (low + high)
    exponent = t * score - 0.5 * rest * t * t
    for i in range(len(values)):
        tilt = t * values[i]
        log_mgf = math.log1p(means[i] * math.expm1(tilt)) if tilt < 300.0 else tilt + math.log(means[i])
        exponent -= counts[i] * (log_mgf - tilt * means[i])
    w = math.sqrt(2.0 * exponent)
    z = w + math.log(t * math.sqrt(second) / w) / w
    # Chernoff's bound guards the edge of the support, where the formula breaks down.
    return min(log_two_sided(max(z, 0.0)) - math.log(2.0), -exponent)
