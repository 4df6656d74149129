"""Exact tails of quadratic forms in normal variables, by integration along a saddlepoint contour.

A form is  sum_k (sqrt(value_k) z_k + sqrt(load_k) x)^2 + shift x^2,  with z standard normal.
`x2` is a fixed x^2, or RANDOM where x is standard normal too. docs/methods.md derives it.
"""

import math

import numpy as np

from skatter.arrays import Array
from skatter.kernel import kernel

RANDOM = -1.0
# Steps of the trapezoid rule. Relative errors stay below about 1e-10 and 1e-5.
FINE, COARSE = 0.1, 0.2
BEND = 0.4
LANES = 16
RESCALE_EVERY = 64
LAST_NODE = 12.0


@kernel
def _cumulants(
    values: Array, loads: Array, shift: float, x2: float, t: float
) -> tuple[float, float, float, float]:
    """K'(t), K''(t), the exponent psi(t) of x^2, and 1 - 2 psi(t)."""
    first = second = curve = 0.0
    psi, slope = shift, shift
    for k in range(len(values)):
        inverse = 1.0 / (1.0 - 2.0 * t * values[k])
        tilted = values[k] * inverse
        first += tilted
        second += 2.0 * tilted * tilted
        load = loads[k] * inverse
        psi += load
        slope += load * inverse
        curve += 4.0 * load * inverse * tilted
    psi *= t
    if x2 >= 0.0:
        return first + x2 * slope, second + x2 * curve, psi, 1.0
    room = 1.0 - 2.0 * psi
    return first + slope / room, second + curve / room + 2.0 * (slope / room) ** 2, psi, room


@kernel
def moments(values: Array, loads: Array, shift: float, x2: float) -> tuple[float, float]:
    """The form's mean and variance."""
    mean, variance, _, _ = _cumulants(values, loads, shift, x2, 0.0)
    return mean, variance


@kernel
def _saddle(
    values: Array, loads: Array, shift: float, x2: float, q: float, mean: float, variance: float
) -> float:
    """Near the minimum of K(t) - t q - log|t|: positive above the mean, negative below it."""
    gap = q - mean
    root = math.sqrt(gap * gap + 4.0 * variance)
    if gap < 0.0:
        low, high, t = -math.inf, 0.0, (gap - root) / (2.0 * variance)
    else:
        largest = 0.0
        for value in values:
            largest = max(largest, value)
        low, high = 0.0, 0.5 / largest
        t = min((gap + root) / (2.0 * variance), 0.8 * high)
    for _ in range(2000):
        first, second, _, room = _cumulants(values, loads, shift, x2, t)
        if room <= 0.0:
            high, t = t, 0.5 * (low + t)
            continue
        excess, steepness = first - q - 1.0 / t, second + 1.0 / (t * t)
        if excess * excess < 1e-3 * steepness:
            return t
        if excess > 0.0:
            high = t
        else:
            low = t
        t -= excess / steepness
        if not low < t < high:
            t = 0.5 * (low + high)
    return math.nan


@kernel
def _multiply(rates: Array, pulls: Array, lanes: int, work: Array) -> None:
    """For each node d: the product of (1 - rate d), its root's sign, and the sum of pull / (1 - rate d).

    Every factor turns the product clockwise by less than half a turn, so the square root changes
    branch exactly when the product leaves the lower half-plane. That saves a logarithm a factor.
    """
    node_re, node_im, re, im, sign = work[0], work[1], work[2], work[3], work[4]
    sum_re, sum_im, log_scale = work[5], work[6], work[7]
    for j in range(lanes):
        re[j], im[j], sign[j], sum_re[j], sum_im[j], log_scale[j] = 1.0, 0.0, 1.0, 0.0, 0.0, 0.0
    for k in range(len(rates)):
        rate, pull = rates[k], pulls[k]
        for j in range(lanes):
            a, b = 1.0 - rate * node_re[j], -rate * node_im[j]
            old_re, old_im = re[j], im[j]
            new_im = old_re * b + old_im * a
            re[j], im[j] = old_re * a - old_im * b, new_im
            sign[j] *= -1.0 if (old_im < 0.0) & (new_im >= 0.0) else 1.0
            share = pull / (a * a + b * b)
            sum_re[j] += share * a
            sum_im[j] -= share * b
        if k % RESCALE_EVERY == RESCALE_EVERY - 1:
            for j in range(lanes):
                size = abs(re[j]) + abs(im[j])
                re[j] /= size
                im[j] /= size
                log_scale[j] += math.log(size)


@kernel
def _inverse_root(z: complex) -> complex:
    size = math.sqrt(z.real * z.real + z.imag * z.imag)
    large = math.sqrt(0.5 * (size + abs(z.real)))
    small = 0.5 * abs(z.imag) / large
    re, im = (large, small) if z.real >= 0.0 else (small, large)
    return complex(re / size, (im if z.imag < 0.0 else -im) / size)


@kernel
def log_tail(
    values: Array, loads: Array, shift: float, x2: float, q: float, step: float
) -> tuple[float, float]:
    """log P(form > q) and the log density at q. Some value must be positive."""
    if x2 >= 0.0:
        q, shift = q - shift * x2, 0.0
    mean, variance = moments(values, loads, shift, x2)
    if q <= 1e-100 * mean:
        return 0.0, -math.inf
    c = _saddle(values, loads, shift, x2, q, mean, variance)
    _, second, psi, room = _cumulants(values, loads, shift, x2, c)
    width = 1.0 / math.sqrt(second + 1.0 / (c * c))

    rates, pulls = np.empty(len(values)), np.empty(len(values))
    peak, product = max(x2, 0.0) * psi - c * q, room
    for k in range(len(values)):
        factor = 1.0 - 2.0 * c * values[k]
        rates[k], pulls[k] = 2.0 * values[k] / factor, loads[k] / (factor * factor)
        product *= factor
        if not 1e-100 < product < 1e100:
            peak = peak - 0.5 * math.log(product)
            product = 1.0
    peak -= 0.5 * math.log(product)

    work = np.empty((8, LANES))
    negligible = 1e-26 if step <= FINE else 1e-14
    growth, exp_u = math.exp(step), math.exp(0.5 * step)
    tail = density = 0.0
    for _ in range(int(LAST_NODE / (step * LANES)) + 1):
        for j in range(LANES):
            work[0, j] = width * BEND * (0.5 * (exp_u + 1.0 / exp_u) - 1.0)
            work[1, j] = width * 0.5 * (exp_u - 1.0 / exp_u)
            exp_u *= growth
        _multiply(rates, pulls, LANES, work)
        for j in range(LANES):
            node = complex(work[0, j], work[1, j])
            change = node * complex(work[5, j] + shift, work[6, j])
            exponent = max(x2, 0.0) * change - q * node - 0.5 * work[7, j]
            term = _inverse_root(complex(work[2, j], work[3, j])) * (work[4, j] * math.exp(exponent.real))
            if x2 < 0.0:
                term *= _inverse_root(1.0 - change * (2.0 / room))
            term *= complex(math.cos(exponent.imag), math.sin(exponent.imag))
            term *= complex(BEND * node.imag, node.real / BEND + width)
            if not term.real**2 + term.imag**2 > negligible * width * width:
                scale = step / math.pi
                log_density = peak + math.log(max(density * scale, 0.0))
                if c > 0.0:
                    return min(peak + math.log(tail * scale), 0.0), log_density
                return math.log1p(math.exp(peak) * tail * scale), log_density
            t = c + node
            density += term.imag
            tail += (term.imag * t.real - term.real * t.imag) / (t.real**2 + t.imag**2)
    return math.nan, math.nan


@kernel
def quantile(values: Array, loads: Array, shift: float, x2: float, log_p: float, start: float) -> float:
    """The q whose upper tail is exp(log_p).

    log(-log p) is nearly linear in log q in both tails, so Newton's method works on those scales.
    """
    low, high, q = 0.0, math.inf, start
    for _ in range(200):
        log_sf, log_density = log_tail(values, loads, shift, x2, q, COARSE)
        if log_sf > log_p:
            low = q
        else:
            high = q
        miss = math.log(log_p / log_sf) if log_sf < 0.0 else math.inf
        q *= math.exp(min(-miss * log_sf / (q * math.exp(log_density - log_sf)), 5.0))
        if abs(miss) * max(1.0, -log_p) < 2e-3:
            return q
        if not low < q < high:
            q = 2.0 * low if high == math.inf else 0.5 * (low + high)
        if high - low < 1e-12 * low:
            return q
    return math.nan


@kernel
def central_tails(values: Array, points: Array) -> tuple[Array, Array]:
    """Log tails and log densities of sum_k value_k z_k^2 at each point."""
    loads = np.zeros(len(values))
    tails, densities = np.empty(len(points)), np.empty(len(points))
    for i in range(len(points)):
        tails[i], densities[i] = log_tail(values, loads, 0.0, 0.0, points[i], COARSE)
    return tails, densities
