"""Matching one set's variants across studies, and turning each to the pooled minor allele."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array, owners
from skatter.io.alleles import trimmed
from skatter.io.genome import chromosome
from skatter.io.runs.summaries import SetSummary, StudyTrait
from skatter.stats.association.pooling import Contribution, pooled_frequency
from skatter.stats.genotypes.variants import LIMIT_SLACK

UNKNOWN_ALLELES = ("0", ".")
Key = tuple[Hashable, ...]


@dataclass(frozen=True)
class Aligned:
    contributions: list[Contribution]
    labels: Array
    weights: Array

    def within(self, max_maf: float | None) -> Array:
        """The variants that vary and are this rare over all studies. None asks for singletons."""
        studies = self.contributions
        varying = np.logical_or.reduce([study.variances > 0 for study in studies])
        if max_maf is None:
            return np.asarray(varying & (np.abs(sum(study.copies for study in studies) - 1) < 0.5))
        return np.asarray(varying & (pooled_frequency(studies) <= max_maf * LIMIT_SLACK))


def _keys(summary: SetSummary, by_id: bool, knows_reference: bool) -> tuple[list[Key], Array]:
    """(site, earlier allele, later allele), and whether the study counts the later one.

    REF is added for an indel where it is known, or where a study has both A:AT and AT:A.
    """
    keys: list[Key] = []
    counts_later = np.empty(len(summary.id), bool)
    chroms = {label: chromosome(label) for label in set(summary.chrom)}
    for k, pair in enumerate(zip(summary.position.tolist(), summary.allele, summary.other_allele)):
        position, counted, other = trimmed(*pair)
        site = summary.id[k] if by_id else (chroms[summary.chrom[k]], position)
        ref = (
            [other if summary.is_alt[k] else counted]
            if knows_reference and len(counted) != len(other)
            else []
        )
        keys.append((site, *sorted((counted, other)), *ref))
        counts_later[k] = counted >= other
    if len(set(keys)) < len(keys):
        counts = Counter(keys)
        seen = Counter[Key]()
        for k, key in enumerate(keys):
            if counts[key] > 1:
                key = (*key, summary.other_allele[k] if summary.is_alt[k] else summary.allele[k])
                keys[k] = (*key, seen[key])
                seen[key] += 1
    return keys, counts_later


def align(
    studies: Sequence[tuple[SetSummary | None, StudyTrait]],
    by_id: bool,
    knows_reference: bool,
    tally: Counter[str],
) -> Aligned:
    """Each study is its summary of the set, if any, and its entry for the trait."""
    number: dict[Key, int] = {}
    places, later = [], []
    for summary, _ in studies:
        keys, counts_later = _keys(summary, by_id, knows_reference) if summary else ([], np.empty(0, bool))
        places.append(np.array([number.setdefault(key, len(number)) for key in keys], int))
        later.append(counts_later)
    size = len(number)
    labels = np.full(size, "NULL", object)
    weights = np.full(size, np.nan)
    first_order = np.full(size, -1)
    copies = np.zeros(size)
    called = np.zeros(size)
    holders = np.zeros(size, int)
    reordered = np.zeros(size, bool)
    by_site: dict[Hashable, set[int]] = {}
    sites = [key[0] if not set(key[1:3]) & set(UNKNOWN_ALLELES) else None for key in number]
    for study, ((summary, _), at, counts_later) in enumerate(zip(studies, places, later)):
        if summary is None:
            continue
        copies[at] += np.where(counts_later, summary.copies, 2 * summary.n_called - summary.copies)
        called[at] += summary.n_called
        holders[at] += 1
        order = counts_later == summary.is_alt
        first_order[at] = np.where(first_order[at] < 0, order, first_order[at])
        reordered[at] |= first_order[at] != order
        labels[at] = np.where(labels[at] == "NULL", summary.label, labels[at])
        weights[at] = np.where(np.isnan(weights[at]), summary.weight, weights[at])
        for variant in at.tolist():
            by_site.setdefault(sites[variant], set()).add(study)
    alone = np.flatnonzero(holders == 1).tolist()
    conflicted = sum(sites[variant] is not None and len(by_site[sites[variant]]) > 1 for variant in alone)
    tally.update(
        matched=size - len(alone),
        flipped=int(reordered.sum()),
        conflicted=conflicted,
        single=len(alone) - conflicted,
    )
    later_is_minor = copies <= called
    contributions = [
        _contribution(summary, entry, size, at, np.where(counts_later == later_is_minor[at], 1.0, -1.0))
        for (summary, entry), at, counts_later in zip(studies, places, later)
    ]
    return Aligned(contributions, labels, weights)


def _contribution(
    summary: SetSummary | None, entry: StudyTrait, size: int, at: Array, signs: Array
) -> Contribution:
    def spread(values: Array) -> Array:
        full = np.zeros((size, *values.shape[1:]))
        full[at] = values
        return full

    if summary is None or not len(at):
        return Contribution.empty(entry.n, size)
    scale = summary.scales[entry.column]
    rows = owners(summary.pair_offsets)
    columns = summary.pair_columns
    frequency = summary.copies / (2 * summary.n_called)
    counts = np.empty((size, 0))
    genotypes = np.zeros((size, 2))
    if len(summary.n_carriers):  # MetaSKAT's files have no counts
        genotypes[at] = np.column_stack([summary.n_carriers - summary.n_homozygous, summary.n_homozygous])
    if len(summary.carrier_risk):
        counts = np.column_stack([genotypes, spread(summary.carrier_risk)])
    return Contribution(
        entry.n,
        spread(np.where(signs > 0, frequency, 1 - frequency)),
        spread(np.where(signs > 0, summary.copies, 2 * summary.n_called - summary.copies)),
        spread(signs),
        spread(signs * summary.scores.reshape(len(at), -1)[:, entry.column] / scale),
        spread(signs[:, None] * summary.low_rank.reshape(len(at), -1) / scale),
        (at[rows], at[columns], signs[rows] * signs[columns] * summary.pair_values / scale**2),
        counts,
        genotypes,
        entry.residuals,
        entry.n_cases,
    )
