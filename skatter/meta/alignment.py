"""Matching one set's variants across studies, and turning each to the pooled minor allele."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array, owners
from skatter.io.alleles import trimmed
from skatter.io.genome import chromosome
from skatter.meta.chosen import CONDITIONED, FOUND, LACKING, ChosenVariants
from skatter.runs.summaries import NEIGHBOUR, SetSummary, StudyTrait
from skatter.stats.genotypes.variants import LIMIT_SLACK, ranks_of
from skatter.stats.meta.pooling import Contribution, pooled_frequency, pooled_variances

UNKNOWN_ALLELES = ("0", ".")
MIXER = 0x2545F4914F6CDD1D


@dataclass(frozen=True)
class Aligned:
    contributions: list[Contribution]
    labels: Array
    weights: Array
    ids: Array
    ranks: Array  # variants x scores, from 0 to 1
    is_member: Array  # false for a variant that is there only to be conditioned on
    conditioned_on: list[str]

    @cached_property
    def mac(self) -> Array:
        return np.asarray(np.sum([study.copies for study in self.contributions], axis=0))

    @cached_property
    def _frequency(self) -> Array:
        """NaN for a variant that is not to be tested, or varies in no study."""
        varying = self.is_member & (pooled_variances(self.contributions) > 0)
        return np.where(varying, pooled_frequency(self.contributions), np.nan)

    def labelled(self, wanted: Sequence[str] | None) -> Array | bool:
        return wanted is None or np.fromiter(
            map(set(wanted).__contains__, self.labels), bool, len(self.labels)
        )

    def within(self, max_maf: float | None) -> Array:
        """The variants that vary and are this rare over all studies. None asks for singletons."""
        if max_maf is None:
            return np.asarray(~np.isnan(self._frequency) & (np.abs(self.mac - 1) < 0.5))
        return np.asarray(self._frequency <= max_maf * LIMIT_SLACK)


def _hashes(texts: Array) -> Array:
    return np.fromiter(map(hash, texts), np.int64, len(texts))


def _mixed(*codes: Array) -> Array:
    """One 64-bit code for each row of some. Two rows that differ will not meet by chance."""
    mixed = codes[0] * MIXER
    for code in codes[1:]:
        mixed = ((mixed ^ (mixed >> 29)) + code) * MIXER
    return mixed


class _Keys(NamedTuple):
    """Codes that are equal where variants, or their sites, are."""

    variant: Array
    site: Array  # 0 where an allele is unknown
    counts_later: Array  # whether the study counts the allele that is later in the alphabet

    @classmethod
    def of(cls, summary: SetSummary, by_id: bool, knows_reference: bool) -> "_Keys":
        """REF is part of an indel's key where it is known, or where a study has both A:AT and AT:A."""
        positions, counted, other = summary.position, summary.allele, summary.other_allele
        lengths = [np.fromiter(map(len, alleles), np.int64, len(alleles)) for alleles in (counted, other)]
        letters = "".join([*counted, *other])
        if len(padded := np.flatnonzero(np.minimum(*lengths) > (1 if letters == letters.upper() else 0))):
            positions, counted, other = positions.copy(), counted.copy(), other.copy()
            for k in padded.tolist():
                positions[k], counted[k], other[k] = trimmed(int(positions[k]), counted[k], other[k])
        if by_id:
            sites = _hashes(summary.id)
        else:
            chroms = summary.chrom.tolist()
            codes = {label: hash(chromosome(label)) for label in set(chroms)}
            sites = _mixed(np.fromiter(map(codes.get, chroms), np.int64, len(chroms)), positions)
        counts_later, ours, theirs = np.asarray(counted >= other, bool), _hashes(counted), _hashes(other)
        reference = np.where(summary.is_alt, theirs, ours)
        is_oriented = knows_reference & (lengths[0] != lengths[1])
        keys = _mixed(sites, np.minimum(ours, theirs), np.maximum(ours, theirs), reference * is_oriented)
        if len(set(listed := keys.tolist())) < len(keys):
            counts, seen = Counter(listed), Counter[tuple[int, int]]()
            for k, key in enumerate(zip(listed, reference.tolist())):
                if counts[key[0]] > 1:
                    keys[k] = hash((*key, seen[key]))
                    seen[key] += 1
        is_unknown = np.logical_or.reduce(
            [hashes == hash(allele) for hashes in (ours, theirs) for allele in UNKNOWN_ALLELES]
        )
        return cls(keys, sites * ~is_unknown, counts_later)


def variant_keys(summary: SetSummary, by_id: bool) -> Array:
    """Give each variant a code that it has in any study, whichever allele is REF there."""
    return _Keys.of(summary, by_id, False).variant


def _count_matches(keys: list[_Keys], places: list[Array], orders: list[Array], tally: Counter[str]) -> None:
    """Count how the studies' variants matched.

    `orders` says, for each study's variants, whether ALT is the later allele.
    """
    everywhere = np.concatenate(places)
    holders, later = np.bincount(everywhere), np.bincount(everywhere, np.concatenate(orders))
    n_alone, conflicted = int(np.count_nonzero(holders == 1)), 0
    if n_alone and len(keys) > 1:
        sites, n_studies = np.unique(
            np.concatenate([np.unique(key.site) for key in keys]), return_counts=True
        )
        alone = np.concatenate([key.site for key in keys])[holders[everywhere] == 1]
        conflicted = int(np.count_nonzero((n_studies[np.searchsorted(sites, alone)] > 1) & (alone != 0)))
    flipped = int(np.count_nonzero((later > 0) & (later < holders)))
    tally.update(
        matched=len(holders) - n_alone, flipped=flipped, conflicted=conflicted, single=n_alone - conflicted
    )


def align(
    studies: Sequence[tuple[tuple[SetSummary, int] | None, StudyTrait]],
    by_id: bool,
    knows_reference: bool,
    tally: Counter[str] | None = None,
    n_scores: int = 0,
    chosen: ChosenVariants | None = None,
) -> Aligned:
    """Each study is its summary of the set with the trait's column, if any; and its entry for the trait."""
    summaries = {k: given[0] for k, (given, _) in enumerate(studies) if given and len(given[0].position)}
    keys = {k: _Keys.of(summary, by_id, knows_reference) for k, summary in summaries.items()}
    number: dict[int, int] = {}  # in the order of first appearance
    places = {
        k: np.array([number.setdefault(key, len(number)) for key in study_keys.variant.tolist()])
        for k, study_keys in keys.items()
    }
    size = len(number)
    labels, weights = np.full(size, "NULL", object), np.full(size, np.nan)
    ids, copies, called = np.empty(size, object), np.zeros(size), np.zeros(size)
    phred, is_member, names = np.zeros((size, n_scores)), np.zeros(size, bool), np.full(size, "", object)
    for k, summary in reversed(summaries.items()):  # so that the first study's label and weight stay
        at, is_in_set = places[k], summary.label != NEIGHBOUR
        is_labelled, has_weight = is_in_set & (summary.label != "NULL"), is_in_set & ~np.isnan(summary.weight)
        is_member[at] |= is_in_set
        if chosen:
            names[at] = np.maximum(names[at], chosen.names_in(summary))
        copies[at] += np.where(keys[k].counts_later, summary.copies, 2 * summary.n_called - summary.copies)
        called[at] += summary.n_called
        ids[at] = summary.id
        if len(summary.phred):
            phred[at] = np.maximum(phred[at], summary.phred.reshape(len(at), n_scores))
        labels[at[is_labelled]] = summary.label[is_labelled]
        weights[at[has_weight]] = summary.weight[has_weight]
    if tally is not None and summaries:
        orders = [keys[k].counts_later == summary.is_alt for k, summary in summaries.items()]
        _count_matches(list(keys.values()), list(places.values()), orders, tally)
    later_is_minor = copies <= called
    contributions = []
    for k, (given, entry) in enumerate(studies):
        if given and k in places:
            signs = np.where(keys[k].counts_later == later_is_minor[places[k]], 1.0, -1.0)
            contributions.append(_contribution(*given, entry, size, places[k], signs))
        else:
            contributions.append(Contribution.empty(entry.n, size))
    if len(given_at := np.flatnonzero(names != "")):
        contributions = [study.given(given_at) for study in contributions]
        if tally is not None:
            lacking = any((contributions[k].variances[given_at] == 0).any() for k in places)
            tally.update([CONDITIONED, *(FOUND + name for name in names[given_at]), *[LACKING] * lacking])
    return Aligned(contributions, labels, weights, ids, ranks_of(phred), is_member, list(names[given_at]))


def _contribution(
    summary: SetSummary, column: int, entry: StudyTrait, size: int, at: Array, signs: Array
) -> Contribution:
    def spread(values: Array) -> Array:
        full = np.zeros((size, *values.shape[1:]))
        full[at] = values
        return full

    scale = summary.scales[column]
    rows, columns = owners(summary.pair_offsets), summary.pair_columns.astype(np.int64)
    pair_values = summary.pair_values / scale**2
    if (signs < 0).any():
        pair_values *= signs[rows] * signs[columns]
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
        spread(signs * summary.scores.reshape(len(at), -1)[:, column] / scale),
        spread(signs[:, None] * summary.low_rank.reshape(len(at), -1) / scale),
        (at[rows], at[columns], pair_values),
        counts,
        genotypes,
        entry.residuals,
        entry.n_cases,
    )
