"""Tails of scores that are nearly independent counts of cases, by convolution on a grid.

A binomial matches only the mean and variance of a variant's count, so `carriers` uses this for modest
p-values. There it is both quicker and more precise than sampling. `saddlepoint` uses it as a check at any
depth.
"""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, prefetch
from skatter.stats.genotypes.columns import Columns
from skatter.stats.tails.sampling.estimates import TIES

# Limits on a pair's squared correlation, and on all pairs' share in the variance of S'S.
UNLINKED_UP_TO_R2, SHARED = 0.1, 0.01
# A limit on sum(g) sum(g^3) / sum(g^2)^2, which is 1 if all carriers have the same dosage g.
UNEVEN = 1.05
# The grid grows with the number of scores, since each one is rounded to it.
LEAST_POINTS, POINTS_A_SCORE = 256, 4
RARE = 1e-7
# Far in the tail the grid is finer. A count there is blurred this far either way, so that a tie counts half.
MOST_POINTS, BLUR = 4096, 0.25


class _Grid(NamedTuple):
    """The points 0 to `n_points` - 1, for the law of start + sum(unit (count - its mean)^power)."""

    n_points: int
    power: int
    start: int = 0
    least_count: float = RARE / 100  # a count that is less likely is left out
    least_move: float = RARE  # as is a move along the grid
    blur: float = 0.0


class Binomials(NamedTuple):
    """Score j is units[j] times a centred binomial count."""

    sizes: Array
    risks: Array
    units: Array

    @classmethod
    def of(cls, columns: Columns, weights: Array, risks: Array, covariance: Array) -> "Binomials | None":
        """Describe some columns, whose weighted scores have this covariance, as binomial counts.

        None if they are not such counts.
        """
        first, second, third, cases = _sums(columns.offsets, columns.samples, columns.values, risks)
        if not _are_unlinked(covariance) or not np.all((first > 0) & (first * third < UNEVEN * second**2)):
            return None
        dosages, variances = second / first, covariance.diagonal()
        means = cases / dosages
        # Unequal risks lessen a count's variance. Fewer trials match that, and leave its values in place.
        chances = np.maximum(1 - variances / (means * (weights * dosages) ** 2), cases / first)
        sizes = np.maximum(np.rint(means / chances), 1)
        if not np.all((chances := means / sizes) < 0.5):
            return None
        return cls.with_variances(sizes, chances, variances)

    @classmethod
    def with_variances(cls, sizes: Array, risks: Array, variances: Array) -> "Binomials":
        return cls(sizes, risks, np.sqrt(variances / (sizes * risks * (1 - risks))))

    @property
    def variances(self) -> Array:
        return np.asarray(self.units**2 * self.sizes * self.risks * (1 - self.risks))

    @property
    def _n_points(self) -> int:
        return LEAST_POINTS + POINTS_A_SCORE * len(self.sizes)

    def squares_log_p(self, squares: float) -> float:
        """The mid-p of S'S."""
        step = (1 + 2 * TIES) * squares / self._n_points
        masses, _ = _convolved(self.sizes, self.risks, self.units**2 / step, _Grid(self._n_points, 2))
        return _log_mid_p(masses, step * np.arange(len(masses)) / squares)

    def far_squares_log_p(self, squares: float, floor: float) -> float:
        """The p of S'S, however small. Chances below exp(`floor`) may be left out."""
        # Rounding to the grid adds variance, which this many steps keep to a few percent of the true one.
        variances = self.variances
        steps = int(
            np.clip(16 * squares * variances.sum() / (variances @ variances), LEAST_POINTS, MOST_POINTS)
        )
        grid = _Grid(steps + 1, 2, 0, max(math.exp(floor) * 1e-3 / len(variances), 1e-300), 0.0, BLUR)
        masses, beyond = _convolved(self.sizes, self.risks, self.units**2 * steps / squares, grid)
        return math.log(min(chance, 1.0)) if (chance := beyond + masses[-1] / 2) > 0 else -math.inf

    def burden_log_p(self, z: float) -> float:
        """The two-sided mid-p of the scores' sum, in standard deviations."""
        deviation = math.sqrt(self.variances.sum())
        half = self._n_points
        step = (abs(z) + 4) / half  # a partial sum may go beyond z and come back
        masses, _ = _convolved(
            self.sizes, self.risks, self.units / (deviation * step), _Grid(2 * half, 1, half)
        )
        return _log_mid_p(masses, (step * (np.arange(len(masses)) - half) / z) ** 2)


def _log_mid_p(masses: Array, ratios: Array) -> float:
    """Find the log of the mid-p-value on a grid.

    `ratios` are the grid's statistics over the observed one. What has left the grid is beyond that.
    """
    shares_below = np.clip(0.5 - (ratios - 1) / (2 * TIES), 0.0, 1.0)
    return math.log(max(1 - float(masses @ shares_below), RARE))


@inner_kernel
def _are_unlinked(covariance: Array) -> bool:
    on_diagonal = shared = 0.0
    for j in range(len(covariance)):
        on_diagonal += covariance[j, j] ** 2
        for k in range(j):
            if covariance[j, k] ** 2 > UNLINKED_UP_TO_R2 * covariance[j, j] * covariance[k, k]:
                return False
            shared += 2.0 * covariance[j, k] ** 2
    return shared <= SHARED * on_diagonal


@kernel
def _sums(offsets: Array, samples: Array, values: Array, risks: Array) -> Array:
    """4 x columns: the sums of g, g^2, g^3 and g times the risk."""
    sums = np.empty((4, len(offsets) - 1))
    for j in range(len(offsets) - 1):
        first = second = third = cases = 0.0
        for e in range(offsets[j], offsets[j + 1]):
            prefetch(risks, samples[min(e + 24, len(samples) - 1)])
            size = abs(values[e])
            first, second, third = first + values[e], second + size * size, third + size * size * size
            cases += values[e] * risks[samples[e]]
        sums[0, j], sums[1, j], sums[2, j], sums[3, j] = first, second, third, cases
    return sums


@inner_kernel
def _fill_moves(size: float, risk: float, unit: float, grid: _Grid, moves: Array) -> None:
    """Find the law of unit (count - its mean)^power, with 0 in the middle of `moves`.

    A value is shared between its two neighbours, which keeps the mean. Each end takes all that is beyond it.
    """
    mode, odds, middle = math.floor((size + 1.0) * risk), risk / (1.0 - risk), len(moves) // 2
    ways = math.lgamma(size + 1.0) - math.lgamma(mode + 1.0) - math.lgamma(size - mode + 1.0)
    at_mode = math.exp(ways + mode * math.log(odds) + size * math.log1p(-risk))
    for side in (1, -1):
        count, mass = mode, at_mode
        while mass > grid.least_count:
            distance = count - size * risk
            pieces = 8 if grid.blur and distance * distance > 4.0 * size * risk * (1.0 - risk) else 1
            for piece in range(pieces if side > 0 or count < mode else 0):
                blurred = distance + grid.blur * ((2 * piece + 1) / pieces - 1.0)
                place = min(max(middle + unit * blurred**grid.power, 0.0), 2.0 * middle)
                below = min(int(place), 2 * middle - 1)
                moves[below] += mass / pieces * (below + 1 - place)
                moves[below + 1] += mass / pieces * (place - below)
            mass *= odds * (size - count) / (count + 1.0) if side > 0 else count / (odds * (size - count + 1))
            count += side


@inner_kernel
def _move(masses: Array, moves: Array, least_move: float, moved: Array) -> float:
    """Convolve `masses` with `moves` into `moved`, and return the chance of leaving the grid at its top."""
    n_points, at_the_top, beyond = len(masses), 0.0, 0.0
    for move in range(1 - n_points, n_points + 1):
        chance = moves[n_points + move]
        at_the_top += masses[n_points - move] if move > 0 else 0.0
        if chance > least_move:
            beyond += chance * at_the_top
            source, target = np.uint64(max(-move, 0)), np.uint64(max(move, 0))
            for i in range(np.uint64(n_points - abs(move))):
                moved[target + i] += chance * masses[source + i]
    return beyond


@kernel
def _convolved(sizes: Array, risks: Array, units: Array, grid: _Grid) -> tuple[Array, float]:
    """Find the law on a grid, and the chance above it. All terms are positive, so tiny ones stay accurate."""
    masses, beyond = np.zeros(grid.n_points), 0.0
    masses[grid.start] = 1.0
    for j in range(len(sizes)):
        moves, moved = np.zeros(2 * grid.n_points + 1), np.zeros(grid.n_points)
        _fill_moves(sizes[j], risks[j], units[j], grid, moves)
        beyond += _move(masses, moves, grid.least_move, moved)
        masses = moved
    return masses, beyond
