"""A trait's own residuals as a law to draw from, plainly or tilted by exp(t r)."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, tiny_kernel
from skatter.compiled.lanes import Lanes, rounded, sqrt, where
from skatter.stats.distributions.elementary import log

N_OUTLIERS, N_BINS = 24, 32
# A search for a bin starts from the nearest of so many guides.
N_GUIDES = 256
# Tilts are rounded to a grid whose steps are 5% of the tilt, and 2e-4 near 0. It reaches 64.
TILT_UNIT, TILT_STEP, TILTS_A_SIDE = 0.004, 0.05, 208
TILTS = TILT_UNIT * np.sinh(TILT_STEP * np.arange(-TILTS_A_SIDE, TILTS_A_SIDE + 1))
LARGEST_EXPONENT = 200.0


@inner_kernel
def level_of(tilt: float) -> int:
    """The nearest place in TILTS."""
    size = abs(tilt) / TILT_UNIT
    steps = min(int(math.log(size + math.sqrt(size * size + 1.0)) / TILT_STEP + 0.5), TILTS_A_SIDE)
    return TILTS_A_SIDE + (steps if tilt > 0.0 else -steps)


@tiny_kernel
def levels_of(tilts: Lanes) -> Lanes:
    """Find `level_of` in each lane."""
    sizes = abs(tilts) * (1.0 / TILT_UNIT)
    steps = rounded(log(sizes + sqrt(sizes * sizes + 1.0)) * (1.0 / TILT_STEP))
    steps = where(steps < TILTS_A_SIDE, steps, TILTS_A_SIDE)
    return TILTS_A_SIDE + where(tilts > 0.0, steps, -steps)


class TiltedLaws(NamedTuple):
    """Some `EmpiricalLaw`s under every tilt. Arrays are laws x tilts, unless marked otherwise."""

    log_mgf: Array  # of the bulk, as are the next three
    mean: Array
    variance: Array
    cumulative: Array  # laws x tilts x bins x 4: the chance of the bins up to each, and their three cumulants
    guides: Array  # laws x tilts x N_GUIDES: the bin at each of some evenly spaced chances
    attraction: Array  # laws x tilts x outliers: the odds of an outlier over the bulk, relative to no tilt
    values: Array  # laws x bins
    spread: Array  # laws
    outliers: Array  # laws x outliers
    n_outliers: Array  # laws

    @classmethod
    @lru_cache(16)  # one trait's strata come up again and again
    def of(cls, laws: tuple["EmpiricalLaw", ...]) -> "TiltedLaws | None":
        """Join some laws' tables. With None for no law, kernels are compiled without the code for them."""
        if len(laws) < 2:
            return laws[0].tilted if laws else None
        return cls(*map(np.concatenate, zip(*(law.tilted for law in laws))))


def _cumulative(values: Array, shares: Array) -> tuple[Array, Array]:
    """Make one law's `cumulative` and `guides`, from its bins' values and their tilts x bins shares."""
    chances = np.cumsum(shares, axis=1)
    mean, second, third = (
        np.cumsum(shares * values**k, axis=1) / np.maximum(chances, 1e-300) for k in (1, 2, 3)
    )
    chances /= chances[:, -1:]
    cumulants = mean, np.maximum(second - mean**2, 0.0), third - 3 * mean * second + 2 * mean**3
    # A guide is the number of bins whose cumulative chances are no more than its own.
    passed_at = np.ceil(chances * N_GUIDES).astype(int) + (N_GUIDES + 1) * np.arange(len(chances))[:, None]
    passed = np.bincount(passed_at.ravel()).reshape(len(chances), N_GUIDES + 1)
    guides = passed[:, :N_GUIDES].cumsum(axis=1).astype(np.uint8)
    return np.stack([chances, *cumulants], axis=2), guides


@dataclass(frozen=True, eq=False)
class EmpiricalLaw:
    """The most extreme residuals, each of which one person has; and the others, the bulk, in bins.

    A bulk residual is its bin's value plus a little normal noise, which restores what binning lost.
    """

    outliers: list[float]  # largest in size first
    values: list[float]  # smallest in size first
    shares: list[float]
    spread: float  # the noise's variance
    variance: float  # of all the residuals
    kurtosis: float  # their excess

    @classmethod
    def of(cls, residuals: Array) -> "EmpiricalLaw":
        residuals = residuals - residuals.mean()
        count = min(N_OUTLIERS, len(residuals) // 20)
        order = np.argpartition(-np.abs(residuals), count)
        outliers, bulk = residuals[order[:count]], residuals[order[count:]]
        scale = np.arcsinh(bulk)  # narrow bins where most residuals are
        bins = np.minimum((N_BINS * (scale - scale.min()) / max(np.ptp(scale), 1e-9)).astype(int), N_BINS - 1)
        counts = np.bincount(bins, minlength=N_BINS)
        values = np.bincount(bins, bulk, N_BINS) / np.maximum(counts, 1)
        squares, by_size = residuals * residuals, np.argsort(np.abs(values), kind="stable")
        return cls(
            outliers[np.lexsort((outliers, -np.abs(outliers)))].tolist(),
            values[by_size].tolist(),
            (counts[by_size] / len(bulk)).tolist(),
            float(np.mean((bulk - values[bins]) ** 2)),
            float(squares.mean()),
            float(squares @ squares / len(squares) / squares.mean() ** 2 - 3),
        )

    def atoms(self, n_samples: int) -> tuple[Array, Array]:
        """Give the values of so many residuals, and how many have each."""
        counts = np.array(self.shares) * (n_samples - len(self.outliers))
        return np.append(self.values, self.outliers), np.append(counts, np.ones(len(self.outliers)))

    @cached_property
    def skewness(self) -> float:
        """The skewness of the bulk. Outliers show in the kurtosis."""
        return float(np.array(self.shares) @ np.array(self.values) ** 3 / self.variance**1.5)

    @cached_property
    def tilted(self) -> TiltedLaws:
        values, outliers = np.array(self.values), np.zeros(N_OUTLIERS)
        outliers[: len(self.outliers)] = self.outliers
        with np.errstate(divide="ignore"):
            logs = np.log(self.shares) + TILTS[:, None] * values
        log_sums = special.logsumexp(logs, axis=1)
        shares = np.exp(logs - log_sums[:, None])
        means = shares @ values
        log_mgf = log_sums + self.spread * TILTS**2 / 2
        variances = np.sum(shares * (values - means[:, None]) ** 2, axis=1) + self.spread
        exponents = np.clip(TILTS[:, None] * outliers - log_mgf[:, None], -LARGEST_EXPONENT, LARGEST_EXPONENT)
        means = means + self.spread * TILTS
        tables = log_mgf, means, variances, *_cumulative(values, shares), np.exp(exponents)
        return TiltedLaws(
            *(np.array([part]) for part in (*tables, values, self.spread, outliers, len(self.outliers)))
        )
