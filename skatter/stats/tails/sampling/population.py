"""People whose residuals have one law, in classes of equal genotypes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.stats.distributions.covariance import BlockCovariance, Covariance
from skatter.stats.tails.sampling.empirical import EmpiricalLaw
from skatter.stats.tails.sampling.tilting import tilted_risk

SMALLEST_RISK = 1e-12
# With so few cases, or controls, it matters that their number is fixed.
FEW_CASES, FEW_CASES_A_SCORE, VERY_FEW_CASES = 200, 2, 30
LEANING_TILTS = np.geomspace(0.01, 12, 100)


@dataclass(frozen=True)
class Population:
    """Without `law` or `risks` it is normal, and `sizes` are variances."""

    sizes: Array  # classes
    offsets: Array  # each class's weights in the scores, as sparse rows
    columns: Array
    values: Array
    law: EmpiricalLaw | None = None
    risks: Array | None = None  # classes: their mean
    is_whole: bool = False  # the first class is everyone else, and the residuals add up to 0
    may_fix_cases: bool = True

    @property
    def is_normal(self) -> bool:
        return self.law is None and self.risks is None

    @cached_property
    def mean_and_variance(self) -> tuple[float, float]:
        """Those of one residual, if there are no `risks`.

        Where people stand in several classes, the outliers are dealt among more of them, which moves both.
        """
        if self.law is None or self.is_whole:
            return 0.0, self.law.variance if self.law else 1.0
        n_people = int(self.sizes.sum())
        values, counts = self.law.atoms(n_people)
        mean = float(values @ counts) / n_people
        return mean, float((values - mean) ** 2 @ counts) / n_people + self.law.spread

    @property
    def fixed_share(self) -> float:
        """The share of the variance whose residuals have a fixed total: all, or the outliers, or none."""
        if self.is_whole or self.law is None:
            return float(self.is_whole)
        return min(float(np.sum(np.square(self.law.outliers)) / self.variances.sum()), 1.0)

    @cached_property
    def variances(self) -> Array:
        if self.risks is not None:
            return np.asarray(self.sizes * self.risks * (1 - self.risks))
        return self.sizes * self.mean_and_variance[1]

    @cached_property
    def has_few_cases(self) -> bool:
        """Whether cases are few, in all or for each score.

        If so, everyone else is not drawn, but has whatever cases are left.
        """
        if self.risks is None or not self.is_whole or not self.may_fix_cases:
            return False
        n_cases, n_scores = self.variances.sum(), np.count_nonzero(np.bincount(self.columns))
        is_sparse = self.variances[1:].sum() < FEW_CASES_A_SCORE * n_scores
        # Where most people are carriers, too few are left to make up the number, and the tail would be
        # missed. Letting the number vary errs on the safe side.
        needs_few_others = (n_scores == 1 or is_sparse) and n_cases > VERY_FEW_CASES
        has_others = self.variances[0] > (0.1 if needs_few_others else 0.5) * n_cases
        return bool(has_others and (n_cases <= FEW_CASES or is_sparse))

    @property
    def least_log_chance(self) -> float:
        """The least log chance of any one way to deal the residuals to the classes.

        The bins' noise must not outdo it.
        """
        if self.law is None:
            return -math.inf
        return float(special.gammaln(self.sizes + 1).sum() - special.gammaln(self.sizes.sum() + 1))

    def further_shift(self, shift: float, excess: float) -> float:
        """Find the further shift in log odds, once `shift` leaves this `excess` of cases; 0 if none."""
        if not self.has_few_cases:
            return 0.0
        assert self.risks is not None
        surplus = excess + self.sizes[0] * (tilted_risk(self.risks[0], shift)[0] - self.risks[0])
        variance = float(self.variances.sum())
        if surplus**2 < 0.5 * variance:
            return 0.0
        return -math.copysign(math.log1p(abs(surplus) / variance), surplus)

    def leanings(self, lengths: Array, wanted: Array) -> Array:
        """Find tilts that move the cases to people who carry many variants, and so add `wanted` to S'S.

        `lengths` has each class's sum of squared weights. The expected number of cases stays as it is.
        """
        if not self.has_few_cases:
            return np.zeros((len(wanted), len(lengths)))
        assert self.risks is not None
        side = 1.0 if self.sizes @ self.risks < self.sizes.sum() / 2 else -1.0
        total = self.variances.sum()
        tilts = LEANING_TILTS[:, None] * lengths / max(lengths.max(), 1e-300)
        odds = np.exp(tilts)
        means = odds @ self.variances / total
        gains = odds @ (self.variances * lengths) / means - self.variances @ lengths
        chosen = np.minimum(np.searchsorted(gains, wanted), len(gains) - 1)
        return np.asarray(side * (tilts[chosen] - np.log(means[chosen, None])))

    def log_chance_of_the_rest(self, excess: Array) -> Array:
        """Find the log chance that everyone else has `excess` fewer cases, over that of the cases' total."""
        assert self.risks is not None
        n_people, n_cases = self.sizes.sum(), self.sizes @ self.risks
        rest = _log_binomial(self.sizes[0] * self.risks[0] - excess, self.sizes[0], self.risks[0])
        return rest - _log_binomial(np.array(n_cases), n_people, n_cases / n_people)


def _log_binomial(count: Array, size: float, risk: float) -> Array:
    possible = (count > -0.5) & (count < size + 0.5)
    count = np.clip(count, 0, size)
    ways = special.gammaln(size + 1) - special.gammaln(count + 1) - special.gammaln(size - count + 1)
    return np.where(possible, ways + count * np.log(risk) + (size - count) * np.log1p(-risk), -np.inf)


def normal_population(covariance: Covariance | BlockCovariance, chosen: Array) -> Population:
    """Stands for the chosen scores, with their covariance among themselves."""
    if covariance.approximation:
        return Population(
            covariance.diagonal[chosen], np.arange(len(chosen) + 1), chosen, np.ones(len(chosen))
        )
    variances, vectors = np.linalg.eigh(covariance.matrix[np.ix_(chosen, chosen)])
    vectors *= np.where(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(chosen))] < 0, -1, 1)
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])
    offsets = len(chosen) * np.arange(len(kept) + 1)
    return Population(variances[kept], offsets, np.tile(chosen, len(kept)), vectors.T[kept].ravel())
