"""Normal and chi-square tails on the log scale, and ways to combine p-values."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skatter.arrays import Array
from skatter.compiled.kernel import kernel

LOG_TINY = -600.0


@kernel
def log_two_sided(z: float) -> float:
    """log P(|Z| > |z|)."""
    x = abs(z) / math.sqrt(2.0)
    if x < 0.5:
        return math.log1p(-math.erf(x))
    if x < 25.0:
        return math.log(math.erfc(x))
    u = 0.5 / (x * x)
    return (
        -x * x - math.log(x * math.sqrt(math.pi)) + math.log1p(-u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u))))
    )


@kernel
def log_two_sided_each(z: Array) -> Array:
    return np.array([log_two_sided(score) for score in z])


@kernel
def two_sided_z(log_p: float) -> float:
    """The inverse of `log_two_sided`, which is concave, so Newton's method closes in from above."""
    z = min(math.sqrt(-2.0 * log_p), -log_p * math.sqrt(math.pi / 2))
    for _ in range(50):
        log_tail = log_two_sided(z)
        ratio = 1.0 / z if z > 1e4 else math.exp(log_tail + 0.5 * z * z) * math.sqrt(math.pi / 2)
        step = (log_p - log_tail) * ratio
        z -= step
        if not abs(step) > 1e-9 * z:
            break
    return z


def log_chi2_tails(points: ArrayLike, df: ArrayLike) -> Array:
    x, a = np.broadcast_arrays(np.maximum(np.atleast_1d(points), 0) / 2, np.asarray(df) / 2)
    upper = special.gammaincc(a, x)
    with np.errstate(divide="ignore"):
        result = np.where(upper > 0.5, np.log1p(-special.gammainc(a, x)), np.log(upper))
    far = result < LOG_TINY
    if far.any():
        x, a = x[far], a[far]
        fraction = x + 81 - a  # Legendre's continued fraction, from its 40th level upwards
        for level in range(40, 0, -1):
            fraction = x + 2 * level - 1 - a - level * (level - a) / fraction
        result[far] = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return np.asarray(result)


def log_chi2_tail(point: float, df: float) -> float:
    return float(log_chi2_tails(point, df)[0])


def chi2_quantiles(log_p: float, df: Array) -> Array:
    """The points whose upper tails are exp(log_p)."""
    points = 2 * special.gammainccinv(df / 2, math.exp(max(log_p, LOG_TINY)))
    if log_p < LOG_TINY:
        for _ in range(30):
            points = points + 2 * (log_chi2_tails(points, df) - log_p) / (1 - (df - 2) / points)
    return np.asarray(points)


def fisher(log_ps: ArrayLike) -> tuple[float, float]:
    """Fisher's statistic and log p for independent p-values."""
    statistic = -2 * float(np.sum(log_ps))
    return statistic, log_chi2_tail(statistic, 2 * np.size(log_ps))


def fisher_sums(z: Array) -> Array:
    """Fisher's statistic of the two-sided p-values of normal scores, along the last axis."""
    return np.asarray(-2 * np.sum(special.log_ndtr(-np.abs(z)) + math.log(2), axis=-1))


def tippett(log_ps: list[float]) -> float:
    """log p for the least of independent p-values."""
    least = min(log_ps)
    if least < LOG_TINY:
        return least + math.log(len(log_ps))
    return math.log(-math.expm1(len(log_ps) * float(special.log1p(-math.exp(least)))))


def cauchy(log_ps: ArrayLike, weights: ArrayLike | None = None) -> float:
    """log p of the Cauchy combination (Liu et al. 2019)."""
    logs = np.array(log_ps, float)
    shares = np.ones(len(logs)) if weights is None else np.array(weights, float)
    logs = logs[shares > 0]
    shares = shares[shares > 0] / shares.sum()
    if len(logs) == 1:
        return float(logs[0])
    if logs.min() < LOG_TINY:  # cot(pi p) = 1 / (pi p) for every term that matters
        return -float(special.logsumexp(-logs, b=shares))
    # A p of exactly 1 has an infinite term, which would hide any signal in the others.
    logs[logs > -1e-15] = math.log1p(-1 / len(logs))
    small = logs < -math.log(2)
    nearer_end = np.where(small, np.exp(logs), -np.expm1(logs))
    total = float(shares @ (np.where(small, 1, -1) / np.tan(np.pi * nearer_end)))
    share = math.atan2(1, abs(total)) / math.pi
    return math.log(share) if total > 0 else math.log1p(-share)


def log_t_tails(t: Array, df: float) -> Array:
    """Two-sided. Far out, it is the incomplete beta function's continued fraction, to its second level."""
    with np.errstate(divide="ignore"):
        log_ps = np.log(2 * special.stdtr(df, -np.abs(t)))
    if (far := log_ps < LOG_TINY).any():
        a, x = df / 2, df / (df + t[far] ** 2)
        fraction = 1 - (a + 0.5) * x / (a + 1) / (1 - 0.5 * x / ((a + 1) * (a + 2)))
        log_ps[far] = a * np.log(x) + np.log1p(-x) / 2 - special.betaln(a, 0.5) - np.log(a * fraction)
    return np.asarray(log_ps)
