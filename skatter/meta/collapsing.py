"""Adding up a set's rarest variants, in each study's scores and covariance.

A scan takes each person's largest count, which summaries cannot tell. The sum differs from it only for the
few who carry two of these variants.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.meta.alignment import Aligned
from skatter.stats.meta.pooling import Contribution
from skatter.stats.scores.block.products import triangle


@kernel
def _collapsed_pairs(
    rows: Array, columns: Array, values: Array, offsets: Array, targets: Array, size: int
) -> Array:
    """G'DG's lower triangle, packed. Variant j is in the columns targets[offsets[j] : offsets[j + 1]]."""
    lower = np.zeros(triangle(size, 0))
    for e in range(len(values)):
        for i in range(offsets[rows[e]], offsets[rows[e] + 1]):
            for j in range(offsets[columns[e]], offsets[columns[e] + 1]):
                first, second = max(targets[i], targets[j]), min(targets[i], targets[j])
                times = 1.0 + (first == second) if rows[e] != columns[e] else 1.0 * (i >= j)
                lower[triangle(first, second)] += times * values[e]
    return lower


@cache
def _triangle(size: int) -> tuple[Array, Array]:
    return np.tril_indices(size)


def _collapsed(
    study: Contribution, single: Array, groups: Array, offsets: Array, targets: Array
) -> Contribution:
    def added(values: Array) -> Array:
        return np.concatenate([values[single], groups @ values])

    size, genotypes = len(single) + len(groups), added(study.genotypes)
    counts = np.empty((size, 0))
    if study.counts.shape[1]:
        cases = added(study.genotypes.sum(axis=1) * study.counts[:, 2])
        counts = np.column_stack([genotypes, cases / np.maximum(genotypes.sum(axis=1), 1)])
    lower = _collapsed_pairs(*study.pairs, offsets, targets, size)
    rows, columns = _triangle(size) if size <= 300 else np.tril_indices(size)
    return replace(
        study,
        frequency=np.append(study.frequency[single], np.minimum(groups @ study.frequency, 0.5)),
        copies=added(study.copies),
        signs=np.append(study.signs[single], np.ones(len(groups))),
        scores=added(study.scores),
        low_rank=added(study.low_rank),
        pairs=(rows, columns, lower),
        counts=counts,
        genotypes=genotypes,
        conditions=study.conditions and study.conditions._replace(cross=added(study.conditions.cross)),
    )


def collapsed(
    aligned: Aligned, masks: Sequence[Array], is_rare: Array
) -> tuple[list[Contribution], Array, Array, list[Array]]:
    """The studies, given weights, ranks and masks, over the other variants and a sum for each mask."""
    single, groups = np.flatnonzero(np.logical_or.reduce(masks) & ~is_rare), np.array(masks) & is_rare
    is_part = np.vstack([np.arange(len(is_rare)) == single[:, None], groups])
    variants, targets = np.nonzero(is_part.T)
    offsets, targets = np.searchsorted(variants, np.arange(len(is_rare) + 1)), targets.copy()
    studies = [
        _collapsed(contribution, single, 1.0 * groups, offsets, targets)
        for contribution in aligned.contributions
    ]

    def by_column(values: Array) -> Array:
        totals = np.where(groups, aligned.mac * values, 0.0).sum(axis=1)
        return np.append(values[single], totals / np.maximum(groups @ aligned.mac, 1e-300))

    ranks = np.column_stack([np.empty((len(is_part), 0)), *map(by_column, aligned.ranks.T)])
    columns = [
        np.append(mask[single], is_group) for mask, is_group in zip(masks, np.diag(groups.any(axis=1)))
    ]
    return studies, by_column(aligned.weights), ranks, columns
