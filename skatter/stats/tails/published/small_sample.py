"""The `small-sample` calibration of a binary trait (Lee et al. 2012, Equations 10 and 11)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.errors import Untestable
from skatter.stats.distributions import skato_lee
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.distributions.skato_lee import LARGEST_RHO
from skatter.stats.distributions.tails import log_chi2_tails
from skatter.stats.genotypes.columns import Columns
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once
from skatter.stats.tails.calibration import Calibration, Scores, skato_outcome
from skatter.stats.tails.choose import SMALL_SAMPLE
from skatter.stats.tails.laws import ResidualLaw
from skatter.stats.tails.published.saddlepoint import Saddlepoint

SECONDS_A_MASK, SECONDS_A_BOOTSTRAP_ENTRY = 3e-3, 1e-10
NORMAL_DF = 1e5


def draw_phenotypes(mean: Array, n_cases: int, count: int, rng: np.random.Generator) -> Array:
    """Exact draws of independent cases given their number, as samples x bytes of `count` bits.

    Entry k + 1 of a sample's table is proportional to the chance of k cases among the later samples.
    Tables are rebuilt block by block, which bounds memory in large cohorts.
    """
    n, count = len(mean), -(-count // 8) * 8

    def tables(last: Array, start: int, stop: int) -> list[Array]:
        found = [last]
        for i in range(stop - 1, start - 1, -1):
            table = (1 - mean[i]) * found[-1]
            table[1:] += mean[i] * found[-1][:-1]
            found.append(table)
        return found[::-1]

    starts = range(0, n, 512)
    ends = {starts[-1]: np.eye(1, n_cases + 2, 1)[0]}
    for start in starts[:0:-1]:
        ends[start - starts.step] = tables(ends[start], start, min(start + starts.step, n))[0]
    bits = np.empty((n, count // 8), np.uint8)
    left = np.full(count, n_cases)
    for start in starts:
        block = tables(ends[start], start, min(start + starts.step, n))
        for i, (with_sample, later) in enumerate(zip(block, block[1:]), start):
            chance = mean[i] * later[:-1] / np.maximum(with_sample[1:], 1e-300)
            case = rng.random(count) < chance[left]
            left -= case
            bits[i] = np.packbits(case)
    return bits


@dataclass(frozen=True)
class Resampled:
    """Z = D^(1/2) G with the covariates projected out, and the scores of the bootstrap phenotypes.

    A non-carrier's row of Z is minus its row of `others` times low_rank', so it is never formed.
    """

    carriers: Array  # carriers x columns
    low_rank: Array  # columns x covariates
    others: Array  # non-carriers x covariates
    kurtosis: Array  # the excess kurtosis of each carrier's trait, then of each other's
    scores: Array  # columns x bootstraps, float32

    @classmethod
    def of(cls, columns: Columns, low_rank: Array, covariates: Array, law: ResidualLaw) -> "Resampled":
        """Gather the carriers' rows for the small-sample moments.

        `covariates` is samples x covariates, orthonormal in D's metric.
        """
        touched, rows = columns.dense_rows()
        untouched = np.ones(columns.n_samples, bool)
        untouched[touched] = False
        order = np.concatenate([touched, np.flatnonzero(untouched)])
        variances = (law.risks * (1 - law.risks))[order]
        root = np.sqrt(variances[:, None])
        basis = covariates[order] * root
        scores = np.empty((len(columns), 0), np.float32)
        if law.bootstraps.size:
            expected = columns.sums(law.risks)
            scores = _bootstrap_scores(
                columns.offsets, columns.samples, columns.values, law.bootstraps, expected
            )
        carriers = rows * root[: len(rows)] - basis[: len(rows)] @ low_rank.T
        return cls(carriers, low_rank, basis[len(rows) :], 1 / variances - 6, scores)

    def weighted(self, chosen: Array, weights: Array) -> "Resampled":
        scores = self.scores[chosen]
        scores *= weights[:, None].astype(np.float32)
        low_rank = self.low_rank[chosen] * weights[:, None]
        return Resampled(self.carriers[:, chosen] * weights, low_rank, self.others, self.kurtosis, scores)

    def mixed(self, mixing: Array) -> "Resampled":
        scores = mixing.T.astype(np.float32) @ self.scores
        return Resampled(self.carriers @ mixing, mixing.T @ self.low_rank, self.others, self.kurtosis, scores)

    def rows_times(self, vectors: Array) -> Array:
        return np.concatenate([self.carriers @ vectors, -self.others @ (self.low_rank.T @ vectors)])

    def row_squares(self) -> Array:
        others = np.einsum("ij,ij->i", self.others @ (self.low_rank.T @ self.low_rank), self.others)
        return np.concatenate([np.einsum("ij,ij->i", self.carriers, self.carriers), others])


@kernel
def _bootstrap_scores(offsets: Array, samples: Array, values: Array, bits: Array, expected: Array) -> Array:
    """G'(y* - mu). The bootstraps come out in bit-major order, which lets the inner loop vectorise."""
    width = bits.shape[1]
    scores = np.empty((len(expected), 8 * width), np.float32)
    for j in range(len(expected)):
        for k in range(8 * width):
            scores[j, k] = -expected[j]
        for e in range(offsets[j], offsets[j + 1]):
            row = bits[samples[e]]
            value = np.float32(values[e])
            for bit in range(8):
                target = scores[j, bit * width :]
                mask = np.uint8(1 << bit)
                for k in range(width):
                    target[k] += value if row[k] & mask else np.float32(0.0)
    return scores


@dataclass(frozen=True)
class Moments:
    """Three-moment null distributions for the quadratic forms of one set of scores."""

    resampled: Resampled
    covariance: DenseCovariance

    @cached_property
    def _row_sums(self) -> Array:
        return np.asarray(self.covariance.matrix.sum(axis=1))

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Each form here mixes |s|^2, (1's)^2 and (1's)(a's): those for s a row of Z, and a bootstrap."""
        directions = np.column_stack([np.ones(len(self._row_sums)), self._row_sums])
        scores = self.resampled.scores
        sums, along = self.resampled.rows_times(directions).T
        drawn_sums, drawn_along = (directions.T.astype(np.float32) @ scores).astype(float)
        return (
            np.array([self.resampled.row_squares(), sums**2, sums * along]),
            np.array([np.einsum("ij,ij->j", scores, scores), drawn_sums**2, drawn_sums * drawn_along]),
        )

    def _adjust(self, mixtures: Array, second_traces: Array) -> tuple[Array, Array]:
        """Variance and df of each form. df is NaN with no bootstraps."""
        of_rows, of_draws = self._parts
        variance = 2 * second_traces + (mixtures @ of_rows) ** 2 @ self.resampled.kurtosis
        variance = np.maximum(variance, 1e-8 * second_traces)
        if not of_draws.size:
            return variance, np.full(len(variance), np.nan)
        squares = (mixtures @ (of_draws - of_draws.mean(axis=1, keepdims=True))) ** 2
        second = squares.mean(axis=1)
        excess = (
            np.einsum("ij,ij->i", squares, squares) / squares.shape[1] / np.maximum(second**2, 1e-300) - 3
        )
        return variance, 12 / np.maximum(excess, 12 / NORMAL_DF)

    def _analytic_df(self, factor: Array) -> float:
        """The df of the form whose matrix is Z @ factor, from the variance of each component."""
        values, vectors = np.linalg.eigh(factor.T @ self.covariance.matrix @ factor)
        kept = values > 1e-10 * values[-1]
        units = self.resampled.rows_times(factor @ vectors[:, kept] / np.sqrt(values[kept]))
        squares = values[kept] ** 2 * np.maximum(1 + self.resampled.kurtosis @ (units**2) ** 2 / 2, 1e-8)
        return float(squares.sum() ** 2 / (squares @ squares))

    def mixture_log_ps(self, squares: float, burden: float, rhos: Array) -> Array:
        a = 1 - rhos
        b = rhos
        sums = self._row_sums
        size = len(self._row_sums)
        mean = a * self.covariance.diagonal.sum() + b * sums.sum()
        second = a**2 * self.covariance.sum_of_squares() + 2 * a * b * (sums @ sums) + (b * sums.sum()) ** 2
        variance, df = self._adjust(np.column_stack([a, b, 0 * a]), second)
        for j in np.flatnonzero(np.isnan(df)):
            root = np.sqrt(a[j])
            df[j] = self._analytic_df(root * np.eye(size) + (np.sqrt(a[j] + b[j] * size) - root) / size)
        return log_chi2_tails((a * squares + b * burden**2 - mean) * np.sqrt(2 * df / variance) + df, df)

    def skato_log_p(self, rhos: Array, least: float) -> float:
        spectrum, sums = self.covariance.spectrum, self._row_sums
        g, values = spectrum.burden_variance, spectrum.values
        (variance,), (df,) = self._adjust(
            np.array([[1, sums @ sums / g**2, -2 / g]]), np.array([values @ values])
        )
        if np.isnan(df):
            df = self._analytic_df(np.eye(len(sums)) - sums / g)
        variance += skato_lee.cross_variance(spectrum)
        taus = skato_lee.burden_slopes(spectrum, rhos)
        a = 1 - rhos
        variances = a**2 * variance + 2 * taus**2
        dfs = variances**2 / (a**4 * variance**2 / df + 4 * taus**4)
        moments = a * self.covariance.diagonal.sum() + rhos * g, variances, dfs
        mean = values.sum()
        scale = np.sqrt(2 * df / variance)

        def log_tails(points: Array) -> Array:
            return log_chi2_tails((points - mean) * scale + df, df)

        return skato_lee.combine(least, rhos, taus, moments, log_tails, mean - df / scale)


@dataclass(frozen=True, kw_only=True)
class AdjustedScores(Scores):
    moments: Moments

    def _log_ps(self, rhos: Array) -> Array:
        return self.moments.mixture_log_ps(
            self.squares, self.total, rhos if self.burden_variance else 0 * rhos
        )

    def burden(self) -> Outcome:
        if (variance := self.burden_variance) == 0:
            raise Untestable("no_variance")
        return self._burden_outcome(variance, float(self._log_ps(np.ones(1))[0]))

    def skat(self) -> Outcome:
        return Outcome(float(self._log_ps(np.zeros(1))[0]), self.squares, self.method)

    def skato(self, rhos: Array, *, published: bool = False) -> Outcome:
        grid = np.minimum(rhos, LARGEST_RHO)
        log_ps = self._log_ps(grid)
        least = float(log_ps.min())
        log_p = least if self._is_one_test(log_ps) else self.moments.skato_log_p(grid, least)
        return skato_outcome(log_p, log_ps, rhos, self.method)


@computed_once
def _resampled(mask: Mask, law: ResidualLaw) -> Resampled:
    return Resampled.of(mask.columns, mask.summary.low_rank, mask.model.covariates.matrix, law)


class SmallSample(Saddlepoint):
    """It adjusts quadratic forms. A single score's tail still comes from the saddlepoint."""

    name = SMALL_SAMPLE

    @classmethod
    def of(cls, mask: Mask, trait: int) -> Calibration:
        return (Saddlepoint if mask.summary.covariance.approximation else cls)(mask, trait)

    @classmethod
    def seconds(cls, entries: Array, bootstraps: int) -> Array:
        return np.asarray(SECONDS_A_MASK + entries * bootstraps * SECONDS_A_BOOTSTRAP_ENTRY)

    def _adjusted(self, plain: Scores, resampled: Resampled) -> Scores:
        assert isinstance(plain.covariance, DenseCovariance)
        return AdjustedScores(
            plain.values, plain.covariance, self.name, moments=Moments(resampled, plain.covariance)
        )

    def weighted(self, weights: Array) -> Scores:
        kept, _ = self.mask.weighted_covariance(weights)
        resampled = _resampled(self.mask, self.law).weighted(kept, weights[kept])
        return self._adjusted(Calibration.weighted(self, weights), resampled)

    def of_one_sum(self, weights: Array) -> Outcome:
        return Saddlepoint.weighted(self, weights).burden()

    def sums(self, mixing: Array) -> Scores:
        return self._adjusted(Calibration.sums(self, mixing), _resampled(self.mask, self.law).mixed(mixing))

    def chi_square(self, whitener: Array, mixing: Array | None = None) -> Outcome:
        return self.sums(whitener if mixing is None else mixing @ whitener).skat()
