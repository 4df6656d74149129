"""Exact tails of quadratic forms in normal variables, by integration along a saddlepoint contour.

A form is  sum_k (sqrt(value_k) z_k + sqrt(load_k) x)^2 + shift x^2,  with z standard normal.
`x2` is a fixed x^2, or RANDOM where x is standard normal too. docs/methods.md derives it.

All that the values and loads give to the integrand is tabled at a contour's nodes. So the forms that differ
only in `shift` and `x2` share one contour, for as long as it is accurate for them.
"""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.compiled.lanes import (
    LANES,
    Lanes,
    aligned,
    any_of,
    flags_of,
    lane,
    load,
    spread,
    store,
    where,
)
from skatter.stats.distributions.elementary import cos_and_sin, exp, inverse_root, log, times, total_of

RANDOM = -1.0
# Steps of the trapezoid rule. Through a tail's own saddle, relative errors stay below about 1e-10 and 1e-7.
FINE, COARSE = 0.1, 0.14
# A contour serves another tail if the estimate of its relative error is below this.
TOLERATED = 1e-6
ROUNDING = 1e-12  # relative to the sizes of an integral's terms
BEND = 0.4
RESCALE_EVERY = 16
N_NODES = 128
NO_FLOOR = -math.inf
_COUNTING = np.arange(float(LANES))
# These weights on the nodes give the errors of the rule with twice the step, and with four times.
_DOUBLED, _QUADRUPLED = np.tile([1.0, -1.0], LANES // 2), np.tile([2.0, 0.0, -2.0, 0.0], LANES // 4)

# The rows of a contour's table, with the real part of each complex number before its imaginary one: a node's
# distance d from the crossing; the determinant's part, times the rule's weight; the log of a scale for that;
# and how much the exponent of x^2 has grown.
NODE, WEIGHT, LOG_SCALE, GROWTH, N_ROWS = 0, 2, 4, 5, 7
# Its facts: where it crosses the real axis; its width, which is 0 until it has a place; at the crossing, the
# log of the determinant's part and the exponent of x^2, each with its slope; and how many nodes are tabled.
CROSSING, WIDTH, LOG_PEAK, PEAK_SLOPE, EXPONENT, EXPONENT_SLOPE, N_TABLED, N_FACTS = range(8)


class Contour(NamedTuple):
    values: Array
    loads: Array
    step: float
    facts: Array
    table: Array  # rows x nodes


@kernel
def contour_for(values: Array, loads: Array, step: float) -> Contour:
    """Make a contour, which its first tail will place. Some value must be positive."""
    return Contour(values, loads, step, np.zeros(N_FACTS), aligned(N_ROWS, N_NODES))


@inner_kernel
def cumulants(contour: Contour, shift: float, x2: float, t: float) -> tuple[float, float, float]:
    """Find K'(t) and K''(t), which at 0 are the mean and variance.

    The third number is positive only if K(t) exists.
    """
    first = second = curve = 0.0
    psi = slope = shift
    for k in range(len(contour.values)):
        inverse = 1.0 / (1.0 - 2.0 * t * contour.values[k])
        tilted, weight = contour.values[k] * inverse, contour.loads[k] * inverse
        first += tilted
        second += 2.0 * tilted * tilted
        psi += weight
        slope += weight * inverse
        curve += 4.0 * weight * inverse * tilted
    if x2 >= 0.0:
        return first + x2 * slope, second + x2 * curve, 1.0
    room = 1.0 - 2.0 * psi * t
    return first + slope / room, second + curve / room + 2.0 * (slope / room) * (slope / room), room


@inner_kernel
def _move_to_saddle(contour: Contour, shift: float, x2: float, q: float) -> None:
    """Cross near the t that minimises K(t) - t q - log|t|. It has the sign of q less the mean."""
    largest = 0.0
    for value in contour.values:
        largest = max(largest, value)
    mean, variance, _ = cumulants(contour, shift, x2, 0.0)
    gap, width = q - mean, math.nan
    low, high = (-math.inf, 0.0) if gap < 0.0 else (0.0, 0.5 / largest)
    t = min((gap + math.copysign(math.sqrt(gap * gap + 4.0 * variance), gap)) / (2.0 * variance), 0.8 * high)
    for _ in range(2000):
        first, second, room = cumulants(contour, shift, x2, t)
        excess, steepness = first - q - 1.0 / t, second + 1.0 / (t * t)
        if room > 0.0 and not excess * excess >= 1e-3 * steepness:
            width = 1.0 / math.sqrt(steepness)
            break
        low, high = (low, t) if room <= 0.0 or excess > 0.0 else (t, high)
        newton = t - excess / steepness
        t = newton if room > 0.0 and low < newton < high else 0.5 * (low + high)
    facts, product = contour.facts, 1.0
    for fact in range(N_FACTS):
        facts[fact] = 0.0
    facts[CROSSING], facts[WIDTH] = t, width
    for k in range(len(contour.values)):
        inverse = 1.0 / (1.0 - 2.0 * t * contour.values[k])
        facts[PEAK_SLOPE] += contour.values[k] * inverse
        facts[EXPONENT] += t * contour.loads[k] * inverse
        facts[EXPONENT_SLOPE] += contour.loads[k] * inverse * inverse
        product *= inverse
        if not 1e-100 < product < 1e100 or k + 1 == len(contour.values):
            facts[LOG_PEAK], product = facts[LOG_PEAK] + 0.5 * math.log(product), 1.0


@tiny_kernel
def _pair(contour: Contour, row: int, at: int) -> tuple[Lanes, Lanes]:
    """Read a complex number of the table, at the eight nodes from `at`."""
    return load(contour.table, row * N_NODES + at), load(contour.table, (row + 1) * N_NODES + at)


@inner_kernel
def _table_nodes(contour: Contour, at: int) -> None:
    """Table the eight nodes from `at`. The contour is a hyperbola, and its nodes are ever further apart.

    With d a node's distance, it needs the product of (1 - rate d)^(-1/2), and the sum of pull / (1 - rate d).
    Every factor turns the product clockwise by less than half a turn, so the square root changes branch
    exactly when it leaves the lower half-plane. That saves a logarithm a factor.
    """
    crossing, width, numbers = contour.facts[CROSSING], contour.facts[WIDTH], load(_COUNTING, 0) + at
    rising = exp(contour.step * numbers)
    node_re, node_im = (
        width * BEND * (0.5 * (rising + 1.0 / rising) - 1.0),
        width * 0.5 * (rising - 1.0 / rising),
    )
    re, is_turned = spread(1.0), flags_of(0)
    im = sum_re = sum_im = log_scale = spread(0.0)  # the sum is kept times the product, to save divisions
    for k in range(len(contour.values)):
        inverse, was_below = 1.0 / (1.0 - 2.0 * crossing * contour.values[k]), im < 0.0
        rate, pull = 2.0 * contour.values[k] * inverse, contour.loads[k] * inverse * inverse
        a, b = 1.0 - rate * node_re, -rate * node_im
        sum_re, sum_im = pull * re + sum_re * a - sum_im * b, pull * im + sum_re * b + sum_im * a
        re, im = times(re, im, a, b)
        is_turned = is_turned ^ (was_below & (im >= 0.0))
        if (k + 1) % RESCALE_EVERY == 0:
            size = abs(re) + abs(im)
            if any_of((size > 1e30) | (size < 1e-30)):
                re, im, sum_re, sum_im = re / size, im / size, sum_re / size, sum_im / size
                log_scale += log(size)
    scale = 1.0 / (re * re + im * im)
    sum_re, sum_im = times(sum_re, sum_im, re * scale, -im * scale)
    growth_re, growth_im = times(node_re, node_im, sum_re, sum_im)
    re, im = inverse_root(re, im)
    weight = where(is_turned, -1.0, 1.0) * where(numbers > 0.0, 1.0, 0.5) * (contour.step / math.pi)
    re, im = times(weight * re, weight * im, BEND * node_im, node_re * (1.0 / BEND) + width)
    rows = node_re, node_im, re, im, -0.5 * log_scale, growth_re, growth_im
    for row in range(N_ROWS):
        store(contour.table, row * N_NODES + at, rows[row])
    contour.facts[N_TABLED] = at + LANES


@inner_kernel
def _integral(
    contour: Contour, shift: float, x2: float, q: float, log_floor: float
) -> tuple[float, float, bool]:
    """Find the log tail and the log density along the contour as it lies, and whether that is accurate.

    Halving the rule's step about squares its error. Two coarser rules are tried, as one may be right by
    chance.
    """
    facts, fixed = contour.facts, max(x2, 0.0)
    crossing, width = facts[CROSSING], facts[WIDTH]
    room = 1.0 - 2.0 * (facts[EXPONENT] + crossing * shift) if x2 < 0.0 else 1.0
    # An integrand that turns too fast between the first nodes could look smooth to every rule.
    turning = facts[PEAK_SLOPE] + (facts[EXPONENT_SLOPE] + shift) * (1.0 / room if x2 < 0.0 else x2) - q
    if not (room > 0.0 and width > 0.0 and abs(turning) * width * contour.step < 1.0):
        return math.nan, math.nan, False
    peak = facts[LOG_PEAK] + (-0.5 * math.log(room) if x2 < 0.0 else x2 * facts[EXPONENT]) - crossing * q
    floor = math.exp(log_floor - peak)
    negligible = max(
        (1e-14 if contour.step <= FINE else 1e-9) * width, 0.1 * TOLERATED * floor * abs(crossing)
    )
    tails = densities = sizes = spread(0.0)
    for at in range(0, N_NODES, LANES):
        if at >= facts[N_TABLED]:
            _table_nodes(contour, at)
        (node_re, node_im), (re, im) = _pair(contour, NODE, at), _pair(contour, WEIGHT, at)
        growth_re, growth_im = _pair(contour, GROWTH, at)
        if x2 < 0.0:
            pace = 2.0 / room
            root_re, root_im = inverse_root(
                1.0 - pace * (growth_re + shift * node_re), -pace * (growth_im + shift * node_im)
            )
            re, im = times(re, im, root_re, root_im)
        size = exp(fixed * growth_re - q * node_re + load(contour.table, LOG_SCALE * N_NODES + at))
        cosine, sine = cos_and_sin(fixed * growth_im - q * node_im)
        re, im = times(re, im, size * cosine, size * sine)
        t = crossing + node_re
        terms = (im * t - re * node_im) / (t * t + node_im * node_im)
        tails, densities, sizes = tails + terms, densities + im, sizes + abs(terms)
        last = lane(abs(re) + abs(im), LANES - 1)
        if last < negligible:
            break
    else:
        return math.nan, math.nan, False
    tail, density = math.copysign(1.0, crossing) * total_of(tails), total_of(densities)
    whole = total_of(sizes)
    doubled, quadrupled = (
        total_of(tails * load(_DOUBLED, 0)) / whole,
        total_of(tails * load(_QUADRUPLED, 0)) / whole,
    )
    error = whole * (max(abs(doubled), 0.25 * quadrupled * quadrupled) ** 2 + ROUNDING) + last / abs(crossing)
    log_side = peak + math.log(tail)  # the upper tail; or the lower one, where the crossing is negative
    side = math.exp(min(log_side, 0.0))
    is_accurate = tail > 0.0 and error < TOLERATED * max(tail * (1.0 - side), floor)
    log_p = min(log_side, 0.0) if crossing > 0.0 else math.log1p(-side)
    return log_p, peak + math.log(max(density, 0.0)), is_accurate


@inner_kernel
def log_tail_on(contour: Contour, shift: float, x2: float, q: float, log_floor: float) -> tuple[float, float]:
    """Find log P(form > q) and the log density at q, and move the contour if that needs it.

    A tail below exp(`log_floor`) needs only the absolute accuracy of one of that size.
    """
    if x2 >= 0.0:
        q, shift = q - shift * x2, 0.0
    if q <= 1e-100 * contour.values[0]:
        return 0.0, -math.inf
    log_p, log_density, is_accurate = _integral(contour, shift, x2, q, log_floor)
    if not is_accurate:
        _move_to_saddle(contour, shift, x2, q)
        log_p, log_density, _ = _integral(contour, shift, x2, q, NO_FLOOR)
    return log_p, log_density


@inner_kernel
def quantile_on(contour: Contour, shift: float, x2: float, log_p: float, start: float) -> float:
    """Find the q whose upper tail is exp(log_p).

    log(-log p) is nearly linear in log q in both tails, so Newton's method works on those scales.
    """
    low, high, q = 0.0, math.inf, start
    for _ in range(200):
        log_sf, log_density = log_tail_on(contour, shift, x2, q, NO_FLOOR)
        low, high = (q, high) if log_sf > log_p else (low, q)
        miss = math.log(log_p / log_sf) if log_sf < 0.0 else math.inf
        change = -miss * log_sf / (q * math.exp(log_density - log_sf))
        moved = q * math.exp(5.0 if change > 5.0 else change)
        if abs(miss) * max(1.0, -log_p) < 2e-3:
            return moved
        q = moved if low < moved < high else 0.5 * (low + high) if high < math.inf else 2.0 * low
        if high - low < 1e-12 * low:
            return q
    return math.nan


@kernel
def quantile(values: Array, loads: Array, shift: float, x2: float, log_p: float, start: float) -> float:
    """Find one quantile, on a contour of its own."""
    return quantile_on(contour_for(values, loads, COARSE), shift, x2, log_p, start)


@kernel
def central_tails(values: Array, points: Array) -> tuple[Array, Array]:
    """Find the log tails and log densities of sum_k value_k z_k^2 at each point."""
    contour = contour_for(values, np.zeros(len(values)), COARSE)
    tails, densities = np.empty(len(points)), np.empty(len(points))
    for k in range(len(points)):
        tails[k], densities[k] = log_tail_on(contour, 0.0, 0.0, points[k], NO_FLOOR)
    return tails, densities
