"""One mask of one set over all studies, and the calibrated scores that its tests are made from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.acat import POOLED_UP_TO_MAC
from skatter.stats.association.mask_scores import Weighable
from skatter.stats.distributions.covariance import BlockCovariance
from skatter.stats.distributions.tails import log_two_sided_each
from skatter.stats.genotypes.collapsing import Features
from skatter.stats.genotypes.weights import have_weight
from skatter.stats.meta.pooled_people import Block, PooledPeople
from skatter.stats.meta.pooling import (
    Contribution,
    counts_log_p,
    pooled_carriers,
    pooled_covariance,
    pooled_frequency,
    pooled_scores,
    pooled_variances,
)
from skatter.stats.outcome import Outcome
from skatter.stats.settings import Settings
from skatter.stats.tails.calibration import Scores
from skatter.stats.tails.carriers.sampled_scores import SampledScores
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS, NORMAL_WITHIN, SADDLEPOINT
from skatter.stats.tails.published.saddlepoint import CorrectedScores
from skatter.stats.tails.sampling.empirical import EmpiricalLaw
from skatter.stats.tails.sums import SumTails


@dataclass(frozen=True)
class MetaMask:
    """One mask of one set. `groups` lists the studies of each group."""

    studies: Sequence[Contribution]
    groups: Sequence[Sequence[int]]
    members: Array  # marks the mask's variants among those of all studies
    given_weights: Array
    settings: Settings
    calibration: str
    ranks: Array | None = None  # variants x scores

    def _weights(self, group: Sequence[int]) -> Array:
        if self.settings.weights.kind == "given":
            if np.isnan(self.given_weights[self.members]).any():
                raise Untestable("missing_weight")
            return np.where(self.members, self.given_weights, 0)
        frequency = pooled_frequency([self.studies[k] for k in group])
        return self.members * self.settings.weights.at(
            np.maximum(np.minimum(frequency, 1 - frequency), 1e-12)
        )

    def stacked(self, blocks: Sequence[tuple[Sequence[int], Array]]) -> Scores:
        """Add within each block's studies, under its weights, and stack the blocks."""
        parts = []
        for group, weights in blocks:
            studies = [self.studies[k] for k in group]
            varying = pooled_variances(studies) > 0
            if len(chosen := np.flatnonzero(varying & have_weight(np.abs(weights)))):
                parts.append(Block(studies, chosen, weights[chosen]))
        if not parts:
            raise Untestable("no_variants")
        values = np.concatenate([w * pooled_scores(studies)[chosen] for studies, chosen, w in parts])
        matrices = tuple(pooled_covariance(studies, chosen).scaled(w) for studies, chosen, w in parts)
        stacked = Scores(values, matrices[0] if len(parts) == 1 else BlockCovariance(matrices))
        if self.calibration == CARRIERS:
            people = PooledPeople(parts)
            return SampledScores.of(stacked, people, self.settings, people.normal_above)

        def tail(combination: Array, score: float, variance: float) -> float:
            pieces = np.split(combination, np.cumsum([len(chosen) for _, chosen, _ in parts[:-1]], dtype=int))
            terms = [
                (study, np.bincount(chosen, w * piece, len(self.members)))
                for (studies, chosen, w), piece in zip(parts, pieces)
                if piece.any()
                for study in studies
            ]
            return counts_log_p(terms, score, variance)

        def carriers() -> tuple[Array, Array]:
            counts, risks = np.concatenate(
                [pooled_carriers(studies)[:, chosen] for studies, chosen, _ in parts], axis=1
            )
            return counts, risks

        return CorrectedScores.of(stacked, tail, carriers) if self.calibration == SADDLEPOINT else stacked

    @cached_property
    def pooled_weights(self) -> Array:
        return self._weights(range(len(self.studies)))

    @cached_property
    def homogeneous(self) -> Scores:
        return self.stacked([(range(len(self.studies)), self.pooled_weights)])

    @cached_property
    def heterogeneous(self) -> Scores:
        return self.stacked([(group, self._weights(group)) for group in self.groups])

    def _each(self, test: Callable[[int], Outcome]) -> dict[int, Outcome]:
        found = {}
        for k in range(len(self.studies)):
            try:
                found[k] = test(k)
            except Untestable:
                continue
        return found

    @cached_property
    def burdens(self) -> dict[int, Outcome]:
        """Each study's burden test. They share the pooled weights, so that their effects are in one unit."""
        return self._each(lambda k: self.stacked([([k], self.pooled_weights)]).burden())

    @cached_property
    def skatos(self) -> dict[int, Outcome]:
        """Each study's SKAT-O, with the variants weighted and oriented as in its own scan."""
        return self._each(
            lambda k: self.stacked([([k], self._weights([k]) * self.studies[k].signs)]).skato(
                self.settings.grid
            )
        )

    @cached_property
    def as_one_study(self) -> "PooledScores":
        return PooledScores(self)


@dataclass(frozen=True, eq=False)
class PooledScores(Weighable):
    """The studies' summed scores. Its columns are the mask's variants that vary in any of them."""

    mask: MetaMask

    @cached_property
    def columns(self) -> Array:
        varies = pooled_variances(self.mask.studies) > 0
        if not len(columns := np.flatnonzero(self.mask.members & varies)):
            raise Untestable("no_variants")
        return columns

    @cached_property
    def features(self) -> Features:
        mask, at = self.mask, self.columns
        frequency, mac = (
            pooled_frequency(mask.studies)[at],
            np.sum([study.copies[at] for study in mask.studies], axis=0),
        )
        nothing = np.empty((len(at), 0))
        ranks = nothing if mask.ranks is None else mask.ranks[at]
        return Features(
            np.minimum(frequency, 1 - frequency), mac, mac, mask.pooled_weights[at], nothing, ranks
        )

    @cached_property
    def plain(self) -> Scores:
        values = pooled_scores(self.mask.studies)[self.columns]
        return Scores(values, pooled_covariance(self.mask.studies, self.columns))

    @property
    def method(self) -> str:
        return self.mask.calibration

    def _stacked(self, mask: MetaMask, weights: Array) -> Scores:
        return mask.stacked(
            [(range(len(mask.studies)), np.bincount(self.columns, weights, len(mask.members)))]
        )

    def weighted(self, weights: Array) -> Scores:
        return self._stacked(self.mask, weights)

    @cached_property
    def column_log_ps(self) -> Array:
        """Only the columns that ACAT-V takes alone are calibrated."""
        z = self.plain.values / np.sqrt(self.plain.covariance.diagonal)
        log_ps, in_doubt = (
            log_two_sided_each(z),
            (np.abs(z) > NORMAL_WITHIN) & (self.features.mac > POOLED_UP_TO_MAC),
        )
        for column in np.flatnonzero(in_doubt) if self.method != ASYMPTOTIC else ():
            log_ps[column] = self.of_one_sum(1.0 * (np.arange(len(z)) == column)).log_p
        return log_ps

    @property
    def sum_tails(self) -> SumTails | None:
        """The study that is furthest from normal stands for all."""
        study = max(self.mask.studies, key=lambda study: study.departure)
        if self.method == ASYMPTOTIC or not study.departure:
            return None
        return _sum_tails(study.law, study.n, study.n_cases or 0)

    @property
    def people(self) -> Array:
        return self.features.mac

    def by_carriers(self, weights: Array, *, is_quick: bool) -> Outcome:
        settings = replace(self.mask.settings, quick_sampling=is_quick)
        return self._stacked(replace(self.mask, calibration=CARRIERS, settings=settings), weights).burden()

    def with_effect(self, weights: Array, log_p: float) -> Outcome:
        if not (variance := float(weights @ self.plain.covariance.times(weights))) > 0:
            return Outcome(log_p)
        return Outcome(log_p, beta=float(weights @ self.plain.values) / variance, se=variance**-0.5)


@lru_cache(256)
def _sum_tails(law: EmpiricalLaw | None, n: int, n_cases: int) -> SumTails:
    return SumTails(*law.atoms(n)) if law else SumTails.of_risk(n_cases / n)
