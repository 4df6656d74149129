"""The carriers behind a meta-analysis's scores, rebuilt from each study's genotype counts and covariances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array, offsets_of, owners
from skatter.stats.meta.pooling import Contribution, pooled_covariance, pooled_variances
from skatter.stats.tails.choose import NormalRange
from skatter.stats.tails.sampling.population import SMALLEST_RISK, Population, normal_population

# A variant with more carriers than both this share of a study and this number has a normal score.
COMMON_SHARE, COMMON_CARRIERS = 0.1, 100
# Two variants are linked if this share of the rarer one's carriers have both. Less is taken for chance.
LINKED_SHARE = 0.25
# While fewer than this share of people are carriers, few carry two variants by chance.
SELDOM_SHARED = 0.1


class Block(NamedTuple):
    """Scores that are added over some studies."""

    studies: list[Contribution]
    chosen: Array  # variants
    weights: Array


def haplotypes(carriers: Array, shared: dict[int, dict[int, int]]) -> list[tuple[list[int], float]]:
    """Sets of variants, each with its number of people, that give these carriers and shared carriers.

    `shared` has each linked pair under both its variants, and is used up. Rarer variants choose first.
    """
    left, found = carriers.tolist(), []
    for rarest in np.argsort(carriers, kind="stable").tolist():
        partners = shared.get(rarest, {})
        while left[rarest] > 0:
            together, count = [rarest], left[rarest]
            for other in sorted(partners, key=lambda variant: -partners[variant]):
                if (both := min(left[other], *(shared[other].get(variant, 0) for variant in together))) > 0:
                    together, count = [*together, other], min(count, both)
            for variant in together:
                left[variant] -= count
                for other in set(together) - {variant}:
                    shared[variant][other] -= count
            found.append((together, count))
    return found


def _shared_carriers(study: Contribution, variants: Array, units: Array) -> dict[int, dict[int, int]]:
    """Estimate how many carriers each pair of variants shares, by place in `variants`.

    `units` is the square root of what one heterozygote adds to each one's G'DG.
    """
    place = np.full(len(study.scores), -1)
    place[variants] = np.arange(len(variants))
    rows, columns, values = place[study.pairs[0]], place[study.pairs[1]], study.pairs[2]
    kept = (rows >= 0) & (columns >= 0) & (rows != columns)
    rows, columns, carriers = rows[kept], columns[kept], study.genotypes[variants].sum(axis=1)
    counts = np.round(np.abs(values[kept]) / (units[rows] * units[columns])).astype(int)
    linked = counts >= LINKED_SHARE * np.minimum(carriers[rows], carriers[columns])
    shared: dict[int, dict[int, int]] = {}
    for row, column, count in zip(*(column[linked].tolist() for column in (rows, columns, counts))):
        shared.setdefault(row, {})[column] = shared.setdefault(column, {})[row] = count
    return shared


def _carriers(study: Contribution, variants: Array, weights: Array) -> Population:
    """Rebuild a study's carriers as a population, whose scores are numbered as `variants` is."""
    single, double = study.genotypes[variants].T
    units = np.sqrt(study.squares[variants] / (single + 4 * double))
    classes = haplotypes(single, _shared_carriers(study, variants, units))
    homozygous = np.flatnonzero(double)
    columns = np.array(
        [variant for together, _ in classes for variant in together] + homozygous.tolist(), int
    )
    offsets = offsets_of([0] + [len(together) for together, _ in classes] + [1] * len(homozygous))
    sizes = np.array([0.0] + [count for _, count in classes] + double[homozygous].tolist())
    sizes[0] = max(study.n - sizes.sum(), study.n // 10)
    values = (weights * study.signs[variants] * units)[columns]
    values[len(values) - len(homozygous) :] *= 2
    if study.law:
        return Population(sizes, offsets, columns, values / study.law.variance**0.5, study.law, is_whole=True)
    risks = np.append(
        0, study.counts[variants[columns[offsets[1:-1]]], 2]
    )  # those of each one's rarest variant
    risks[0] = (study.n_cases or 0) / study.n
    risks = risks.clip(SMALLEST_RISK, 1 - SMALLEST_RISK)
    case_shares = study.counts[variants, 2].clip(SMALLEST_RISK, 1 - SMALLEST_RISK)
    # Where many people carry, one case may count in several classes, so the classes' total is not fixed.
    is_whole = bool(sizes[0] > (1 - SELDOM_SHARED) * study.n)
    values /= np.sqrt(case_shares * (1 - case_shares))[columns]
    return Population(sizes, offsets, columns, values, risks=risks, is_whole=is_whole)


def _populations(study: Contribution, chosen: Array, weights: Array) -> Iterator[Population]:
    """Their scores are numbered as `chosen` is."""
    carriers, varies = study.genotypes[chosen].sum(axis=1), pooled_variances([study])[chosen] > 0
    is_rare = varies & (carriers > 0) & (carriers <= max(COMMON_SHARE * study.n, COMMON_CARRIERS))
    is_rare &= bool(study.law or study.counts.shape[1])
    if len(rare := np.flatnonzero(is_rare)):
        population = _carriers(study, chosen[rare], weights[rare])
        yield replace(population, columns=rare[population.columns])
    if len(others := np.flatnonzero(varies & ~is_rare)):
        covariance = pooled_covariance([study], chosen[others]).scaled(weights[others])
        population = normal_population(covariance, np.arange(len(others)))
        yield replace(population, columns=others[population.columns])


def _summed(population: Population) -> Population:
    """Behind one score, the sum of the others. Normal classes become one."""
    count = len(population.sizes)
    sums = np.bincount(owners(population.offsets), population.values, count)
    if population.is_normal:
        return Population(np.array([population.sizes @ sums**2]), np.arange(2), np.zeros(1, int), np.ones(1))
    return replace(population, offsets=np.arange(count + 1), columns=np.zeros(count, int), values=sums)


@dataclass(frozen=True)
class PooledPeople:
    """The blocks' scores are stacked."""

    blocks: Sequence[Block]

    @cached_property
    def _all(self) -> list[Population]:
        return [
            replace(population, columns=population.columns + first)
            for block, first in zip(self.blocks, offsets_of([len(block.chosen) for block in self.blocks]))
            for study in block.studies
            for population in _populations(study, block.chosen, block.weights)
        ]

    @property
    def normal_above(self) -> float:
        departure = max(study.departure for block in self.blocks for study in block.studies)
        copies = np.concatenate(
            [sum(study.copies[block.chosen] for study in block.studies) for block in self.blocks]
        )
        weights = np.concatenate([block.weights for block in self.blocks])
        return float(NormalRange(departure=departure).above(weights, copies, copies))

    def behind_scores(self, is_far: bool) -> list[Population]:
        return self._all

    def behind_burden(self, is_far: bool) -> list[Population]:
        return [group for group in map(_summed, self._all) if group.sizes.any()]

    def as_binomials(self) -> None:
        return None

    def lost_variance(self) -> float:
        return 0.0
