"""Adding studies' scores and covariances, and the saddlepoint correction from their genotype counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.stats.distributions import covariance as covariances
from skatter.stats.distributions.bernoulli import two_sided_log_p
from skatter.stats.distributions.covariance import (
    Covariance,
    DenseCovariance,
    SparseCovariance,
)
from skatter.stats.meta.conditioning import LEAST_LEFT, Conditions, whitened
from skatter.stats.models.model import EXPLAINED
from skatter.stats.tails.choose import departure_of
from skatter.stats.tails.laws import BernoulliLaw
from skatter.stats.tails.sampling.empirical import EmpiricalLaw

# Above this ratio of a sum's variance to that of independent variants, carriers are taken to be shared.
SHARED_FROM_RATIO = 1.1
NORMAL_CARRIERS = 10_000
# Up to so many variants, each study's whole covariance is formed once for all masks.
WHOLE_UP_TO = 400


@dataclass(frozen=True)
class Contribution:
    """One study over the variants of all studies, counting the pooled minor allele. What it lacks is 0."""

    n: int
    frequency: Array
    copies: Array
    signs: Array  # -1 where the study's own minor allele is the other one
    scores: Array
    low_rank: Array
    pairs: tuple[Array, Array, Array]  # rows, columns and values of G'DG, each pair once
    # The next two count the study's own minor allele.
    counts: Array  # heterozygotes, homozygotes and their mean risk; no columns if unknown or quantitative
    genotypes: Array  # heterozygotes and homozygotes
    law: EmpiricalLaw | None = None  # of a quantitative trait's residuals, unless they are normal
    n_cases: int | None = None
    conditions: Conditions | None = None

    @classmethod
    def empty(cls, n: int, size: int) -> "Contribution":
        zeros = np.zeros(size)
        nowhere = np.empty(0, int)
        no_columns, no_pairs = np.empty((size, 0)), (nowhere, nowhere, np.empty(0))
        return cls(n, zeros, zeros, zeros, zeros, no_columns, no_pairs, no_columns, np.zeros((size, 2)))

    def given(self, variants: Array) -> "Contribution":
        """Condition on some of its variants."""
        (rows, columns, values), size = self.pairs, len(self.scores)
        half = sparse.csc_array(
            (np.where(rows == columns, values / 2, values), (rows, columns)), (size, size)
        )
        cross = (half + half.T)[:, variants].toarray() - self.low_rank @ self.low_rank[variants].T
        cross *= np.outer(self.variances > 0, self.variances[variants] > 0)
        return replace(self, conditions=Conditions(self.scores[variants], cross[variants], cross))

    @cached_property
    def squares(self) -> Array:
        """G'DG's diagonal."""
        rows, columns, values = self.pairs
        return np.bincount(rows[rows == columns], values[rows == columns], len(self.scores))

    @cached_property
    def variances(self) -> Array:
        """0 where the variant does not vary, or the covariates explain it."""
        variances = self.squares - np.sum(self.low_rank**2, axis=1)
        varies = (variances > EXPLAINED * self.squares) & (self.frequency > 0) & (self.frequency < 1)
        return np.where(varies, variances, 0)

    @cached_property
    def covariance(self) -> Array:
        return _dense(self.pairs, self.low_rank)

    @property
    def departure(self) -> float:
        """How far one residual is from normal."""
        if self.n_cases and self.n_cases < self.n and not self.law:
            return BernoulliLaw(np.array([self.n_cases / self.n])).departure
        return departure_of(self.law.skewness, self.law.kurtosis) if self.law else 0.0


def _dense(pairs: tuple[Array, Array, Array], low_rank: Array) -> Array:
    (rows, columns, values), size = pairs, len(low_rank)
    half = np.bincount(rows * size + columns, values, size * size).reshape(size, size)
    matrix: Array = np.add(half, half.T, dtype=float)
    matrix.flat[:: size + 1] /= 2
    matrix -= low_rank @ low_rank.T
    return matrix


def pooled_frequency(studies: Sequence[Contribution]) -> Array:
    return sum((study.n * study.frequency for study in studies), np.zeros(1)) / sum(
        study.n for study in studies
    )


def _explained(studies: Sequence[Contribution]) -> tuple[Array, Array] | None:
    conditions = [study.conditions for study in studies if study.conditions]
    return whitened(conditions) if conditions else None


def pooled_scores(studies: Sequence[Contribution]) -> Array:
    scores = sum((study.scores for study in studies[1:]), studies[0].scores)
    return scores - explained[0] @ explained[1] if (explained := _explained(studies)) else scores


def pooled_variances(studies: Sequence[Contribution]) -> Array:
    """0 where a variant varies in no study, or those that are conditioned on explain it."""
    variances = sum((study.variances for study in studies[1:]), studies[0].variances)
    if not (explained := _explained(studies)):
        return variances
    left = variances - np.sum(explained[0] ** 2, axis=1)
    return np.where(left > LEAST_LEFT * variances, left, 0)


def pooled_covariance(studies: Sequence[Contribution], chosen: Array) -> Covariance:
    size, explained = len(chosen), _explained(studies)
    if len(studies[0].scores) <= WHOLE_UP_TO and not explained:
        return DenseCovariance(sum((study.covariance for study in studies[1:]), studies[0].covariance)).take(
            chosen
        )
    place = np.full(len(studies[0].scores), -1)
    place[chosen] = np.arange(size)
    rows, columns, values = (np.concatenate(parts) for parts in zip(*(study.pairs for study in studies)))
    rows, columns = place[rows], place[columns]
    kept = (rows >= 0) & (columns >= 0)
    rows, columns, values = rows[kept], columns[kept], values[kept]
    factors = [study.low_rank for study in studies] + ([explained[0]] if explained else [])
    low_rank = np.concatenate([factor[chosen] for factor in factors], axis=1)
    if size > covariances.DENSE_LIMIT:
        half = sparse.csr_array(
            (np.where(rows == columns, values / 2, values), (rows, columns)), shape=(size, size)
        )
        return SparseCovariance.of((half + half.T).tocsr(), low_rank)
    return DenseCovariance(_dense((rows, columns, values), low_rank))


def pooled_carriers(studies: Sequence[Contribution]) -> Array:
    """Each variant's carriers, and their mean risk. Where unknown, ones that make its score normal."""
    counts, cases = np.zeros((2, len(studies[0].scores)))
    for study in studies:
        if study.counts.shape[1]:
            study_counts = study.counts[:, 0] + study.counts[:, 1]
            counts, cases = counts + study_counts, cases + study_counts * study.counts[:, 2]
    return np.where(
        counts > 0, np.array([counts, cases / np.maximum(counts, 1)]), np.array([[NORMAL_CARRIERS], [0.5]])
    )


def counts_log_p(terms: Sequence[tuple[Contribution, Array]], score: float, variance: float) -> float:
    """Two-sided log p of a weighted sum of scores, given each study's weights.

    A variant's heterozygotes and homozygotes are binomial at their mean risk, and the rest is normal.
    Counts say nothing of who carries two variants, so linkage is read from the sum's variance.
    """
    values = [np.empty(0)]
    means = [np.empty(0)]
    counts = [np.empty(0)]
    independent = 0.0
    for study, weights in terms:
        at = np.flatnonzero((weights != 0) & (study.variances > 0))
        independent += weights[at] ** 2 @ study.variances[at]
        if study.counts.shape[1]:
            frequency = np.where(study.signs[at] > 0, study.frequency[at], 1 - study.frequency[at])
            for copies in (1, 2):
                values.append(weights[at] * study.signs[at] * (copies - 2 * frequency))
                means.append(study.counts[at, 2])
                counts.append(study.counts[at, copies - 1])
    value, mean, count = (np.concatenate(parts) for parts in (values, means, counts))
    value, mean, count = value[count > 0], mean[count > 0], count[count > 0]
    binomial = float(value**2 * count @ (mean * (1 - mean)))  # too large where the carriers' risks differ
    rest = max(independent - binomial, 0.0)
    ratio = variance / max(independent, binomial)
    if ratio > SHARED_FROM_RATIO:
        return two_sided_log_p(value * ratio, mean, count / ratio, rest * ratio, score)
    return two_sided_log_p(value, mean, count, rest, score / math.sqrt(ratio))
