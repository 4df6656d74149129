"""Exact tails of quadratic forms in normal variables, by integration along a saddlepoint contour.

A form is  sum_k (sqrt(value_k) z_k + sqrt(load_k) x)^2 + shift x^2,  with z standard normal.
`x2` is a fixed x^2, or RANDOM where x is standard normal too. docs/methods.md derives it.
Eight tails with the same values and loads cost as much as one, so `shift`, `x2` and `q` come as lanes.
"""

import math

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
    log,
    spread,
    sqrt,
    store,
    where,
)
from skatter.stats.distributions.elementary import cos_and_sin, exp, inverse_root, larger, log1p, times

RANDOM = -1.0
# Steps of the trapezoid rule. Relative errors stay below about 1e-10 and 1e-5.
FINE, COARSE = 0.1, 0.2
BEND = 0.4
RESCALE_EVERY = 16
LAST_NODE = 12.8
ALL, NONE = 255, 0


@inner_kernel
def _cumulants(values: Array, loads: Array, shift: Lanes, x2: Lanes, t: Lanes) -> tuple[Lanes, ...]:
    """K'(t), K''(t), the exponent psi(t) of x^2, and 1 - 2 psi(t)."""
    first = second = curve = spread(0.0)
    psi, slope = shift, shift
    for k in range(len(values)):
        inverse = 1.0 / (1.0 - 2.0 * t * values[k])
        tilted, weight = values[k] * inverse, loads[k] * inverse
        first += tilted
        second += 2.0 * tilted * tilted
        psi += weight
        slope += weight * inverse
        curve += 4.0 * weight * inverse * tilted
    psi *= t
    is_fixed, room = x2 >= 0.0, 1.0 - 2.0 * psi
    first += where(is_fixed, x2 * slope, slope / room)
    second += where(is_fixed, x2 * curve, curve / room + 2.0 * (slope / room) * (slope / room))
    return first, second, psi, where(is_fixed, 1.0, room)


@inner_kernel
def moments(values: Array, loads: Array, shift: float, x2: float) -> tuple[float, float]:
    """The form's mean and variance."""
    mean, variance, _, _ = _cumulants(values, loads, spread(shift), spread(x2), spread(0.0))
    return lane(mean, 0), lane(variance, 0)


@inner_kernel
def _saddle(
    values: Array, loads: Array, shift: Lanes, x2: Lanes, q: Lanes, mean: Lanes, variance: Lanes
) -> tuple[Lanes, ...]:
    """A t near the minimum of K(t) - t q - log|t|, which is positive above the mean and negative below it.

    With it come the last three of its `_cumulants`.
    """
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    gap = q - mean
    root, is_below = sqrt(gap * gap + 4.0 * variance), gap < 0.0
    low, high = where(is_below, -math.inf, 0.0), where(is_below, 0.0, 0.5 / largest)
    t = where(is_below, gap - root, gap + root) / (2.0 * variance)
    t = where(t > 0.8 * high, 0.8 * high, t)
    for _ in range(2000):
        first, second, psi, room = _cumulants(values, loads, shift, x2, t)
        excess, steepness = first - q - 1.0 / t, second + 1.0 / (t * t)
        is_outside = room <= 0.0
        is_far = is_outside | (excess * excess >= 1e-3 * steepness)
        if not any_of(is_far):
            return t, second, psi, room
        is_past = is_outside | (excess > 0.0)
        low, high = where(is_past, low, t), where(is_past, t, high)
        step = t - excess / steepness
        t = where(is_far, where((low < step) & (step < high) & ~is_outside, step, 0.5 * (low + high)), t)
    return where(is_far, math.nan, t), second, psi, room


@tiny_kernel
def _at_node(factors: Array, node_re: Lanes, node_im: Lanes) -> tuple[Lanes, ...]:
    """Find at a node d the product of (1 - rate d)^(-1/2), and the sum of pull / (1 - rate d).

    `factors` is values x (rates, then pulls). The product is returned as a complex number and
    the log of a scale. Every factor turns it clockwise by less than half a turn, so the square root changes
    branch exactly when it leaves the lower half-plane. That saves a logarithm a factor.
    """
    re, is_turned = spread(1.0), flags_of(NONE)
    im = sum_re = sum_im = log_scale = spread(0.0)  # the sum is kept times the product, to save divisions
    k, is_below = 0, flags_of(NONE)
    while k < len(factors):
        rate, pull = load(factors, 2 * LANES * k), load(factors, 2 * LANES * k + LANES)
        a, b, k = 1.0 - rate * node_re, -node_im * rate, k + 1
        sum_re, sum_im = pull * re + sum_re * a - sum_im * b, pull * im + sum_re * b + sum_im * a
        re, im = times(re, im, a, b)
        is_turned, is_below = is_turned ^ (is_below & ~(im < 0.0)), im < 0.0
        if k % RESCALE_EVERY == 0:
            size = abs(re) + abs(im)
            is_extreme = (size > 1e30) | (size < 1e-30)
            if any_of(is_extreme):
                size = where(is_extreme, size, 1.0)
                re, im, sum_re, sum_im = re / size, im / size, sum_re / size, sum_im / size
                log_scale += log(size)
    scale = 1.0 / (re * re + im * im)
    sum_re, sum_im = times(sum_re, sum_im, re * scale, -im * scale)
    re, im = inverse_root(re, im)
    return where(is_turned, -re, re), where(is_turned, -im, im), -0.5 * log_scale, sum_re, sum_im


@inner_kernel
def _factors_at(values: Array, loads: Array, c: Lanes, room: Lanes, factors: Array) -> Lanes:
    """Fills `factors` for nodes that are measured from c. Returns the log of the determinants' part there."""
    peak, product = spread(0.0), room
    for k in range(len(values)):
        factor = 1.0 - 2.0 * c * values[k]
        inverse = 1.0 / factor
        store(factors, 2 * LANES * k, 2.0 * values[k] * inverse)
        store(factors, 2 * LANES * k + LANES, loads[k] * inverse * inverse)
        product *= factor
        is_extreme = (product < 1e-100) | (product > 1e100)
        if any_of(is_extreme):
            peak -= where(is_extreme, 0.5 * log(product), 0.0)
            product = where(is_extreme, 1.0, product)
    return peak - 0.5 * log(product)


@kernel
def log_tails(
    values: Array, loads: Array, shift: Lanes, x2: Lanes, q: Lanes, step: float
) -> tuple[Lanes, Lanes]:
    """log P(form > q) and the log density at q. Some value must be positive."""
    is_random, fixed = x2 < 0.0, larger(x2, spread(0.0))
    q, shift = q - shift * fixed, where(is_random, shift, 0.0)
    mean, variance, _, _ = _cumulants(values, loads, shift, x2, spread(0.0))
    is_certain = q <= 1e-100 * mean
    q = where(is_certain, mean, q)
    c, second, psi, room = _saddle(values, loads, shift, x2, q, mean, variance)
    width = 1.0 / sqrt(second + 1.0 / (c * c))
    factors = aligned(len(values), 2 * LANES)
    peak = fixed * psi - c * q + _factors_at(values, loads, c, room, factors)

    negligible = (1e-26 if step <= FINE else 1e-14) * width * width
    growth, exp_u, pace = math.exp(step), math.exp(0.5 * step), 2.0 / room
    tail = density = spread(0.0)
    goes_on = ~is_certain
    for _ in range(int(LAST_NODE / step)):
        node_re = width * (BEND * (0.5 * (exp_u + 1.0 / exp_u) - 1.0))
        node_im = width * (0.5 * (exp_u - 1.0 / exp_u))
        exp_u *= growth
        re, im, log_scale, sum_re, sum_im = _at_node(factors, node_re, node_im)
        change_re, change_im = times(node_re, node_im, sum_re + shift, sum_im)
        if any_of(is_random):
            root_re, root_im = inverse_root(1.0 - change_re * pace, -change_im * pace)
            re, im = times(re, im, where(is_random, root_re, 1.0), where(is_random, root_im, 0.0))
        size = exp(fixed * change_re - q * node_re + log_scale)
        cosine, sine = cos_and_sin(fixed * change_im - q * node_im)
        re, im = times(re, im, size * cosine, size * sine)
        re, im = times(re, im, BEND * node_im, node_re * (1.0 / BEND) + width)
        goes_on = goes_on & (re * re + im * im > negligible)
        if not any_of(goes_on):
            break
        t = c + node_re
        density += where(goes_on, im, 0.0)
        tail += where(goes_on, (im * t - re * node_im) / (t * t + node_im * node_im), 0.0)
    tail, density = where(goes_on, math.nan, tail * (step / math.pi)), density * (step / math.pi)
    upper = peak + log(abs(tail))
    log_p = where(tail > 0.0, where(upper > 0.0, 0.0, upper), math.nan)
    if any_of(c < 0.0):
        log_p = where(c < 0.0, log1p(exp(peak) * tail), log_p)
    log_density = peak + log(larger(density, spread(0.0)))
    return where(is_certain, 0.0, log_p), where(is_certain, -math.inf, log_density)


@kernel
def quantiles(values: Array, loads: Array, shift: Lanes, x2: Lanes, log_p: float, start: Lanes) -> Lanes:
    """The q whose upper tail is exp(log_p).

    log(-log p) is nearly linear in log q in both tails, so Newton's method works on those scales.
    """
    low, high, q, goes_on = spread(0.0), spread(math.inf), start, flags_of(ALL)
    for _ in range(200):
        log_sf, log_density = log_tails(values, loads, shift, x2, q, COARSE)
        low, high = where(log_sf > log_p, q, low), where(log_sf > log_p, high, q)
        miss = where(log_sf < 0.0, log(log_p / log_sf), math.inf)
        change = -miss * log_sf / (q * exp(log_density - log_sf))
        moved = q * exp(where(change > 5.0, 5.0, change))
        is_near = abs(miss) * max(1.0, -log_p) < 2e-3
        halved = where(high < math.inf, 0.5 * (low + high), 2.0 * low)
        q = where(goes_on, where(is_near | ((low < moved) & (moved < high)), moved, halved), q)
        goes_on = goes_on & ~is_near & ~(high - low < 1e-12 * low)
        if not any_of(goes_on):
            break
    return where(goes_on, math.nan, q)


@kernel
def padded(numbers: Array) -> Array:
    """Repeat the last number until they fill their lanes."""
    result = np.empty(-(-len(numbers) // LANES) * LANES)
    for k in range(len(result)):
        result[k] = numbers[min(k, len(numbers) - 1)]
    return result


@kernel
def log_tail(
    values: Array, loads: Array, shift: float, x2: float, q: float, step: float
) -> tuple[float, float]:
    """`log_tails` at one point."""
    log_p, log_density = log_tails(values, loads, spread(shift), spread(x2), spread(q), step)
    return lane(log_p, 0), lane(log_density, 0)


@kernel
def quantile(values: Array, loads: Array, shift: float, x2: float, log_p: float, start: float) -> float:
    """`quantiles` of one form."""
    return float(lane(quantiles(values, loads, spread(shift), spread(x2), log_p, spread(start)), 0))


@kernel
def central_tails(values: Array, points: Array) -> tuple[Array, Array]:
    """Log tails and log densities of sum_k value_k z_k^2 at each point."""
    loads, tails, densities, zero = np.zeros(len(values)), padded(points), padded(points), spread(0.0)
    for at in range(0, len(tails), LANES):
        log_p, log_density = log_tails(values, loads, zero, zero, load(tails, at), COARSE)
        store(tails, at, log_p)
        store(densities, at, log_density)
    return tails[: len(points)], densities[: len(points)]
