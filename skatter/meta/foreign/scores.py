"""What every tool's files are read as: one trait's scores by variant, and the linkage within sets."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.excerpt import site_keys
from skatter.io.genome import chromosome
from skatter.io.text.index import TextIndex
from skatter.io.text.lines import TEXT
from skatter.meta.foreign.text_table import Rows

# A frequency must be this near to the one that the genotype counts give. Dosages make them differ a little.
FREQUENCY_SLACK = 0.25
SMALLEST_RISK = 1e-6


def chromosomes(labels: pa.Array) -> pa.Array:
    """Give each chromosome its one spelling. A dataframe may have saved 7 as 7.0."""
    encoded = labels.dictionary_encode()
    names = (re.sub(r"^(\d+)\.0$", r"\1", label) for label in encoded.dictionary.to_pylist())
    return pa.array(map(chromosome, names), TEXT).take(encoded.indices)


@dataclass(frozen=True)
class VariantScores:
    """Each array has a value for each variant. Counts and scores are of ALT."""

    chrom: pa.Array
    position: Array
    ref: pa.Array
    alt: pa.Array
    id: pa.Array
    n_called: Array
    frequency: Array
    n_heterozygous: Array
    n_homozygous: Array
    n_cases: Array  # of those called. This and the next are NaN for a quantitative trait
    case_copies: Array
    score: Array  # over its variance, it estimates the effect in the trait's units
    variance: Array  # 0 for a variant that was not tested
    file: pa.Array
    line: Array

    @classmethod
    def of(cls, rows: Rows, site: Sequence[str], ids: pa.Array | None, **numbers: Array) -> "VariantScores":
        """`site` names the columns of the chromosome, the position, REF and ALT."""
        chrom, position = chromosomes(rows[site[0]]), rows.positions(site[1])
        ref, alt = (pc.ascii_upper(rows[name]) for name in site[2:])
        ids = site_keys(chrom, position, ref, alt) if ids is None else ids
        file = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [rows.path])
        return cls(chrom, position, ref, alt, ids, file=file, line=rows.lines, **numbers)

    @classmethod
    def joined(cls, parts: Iterable["VariantScores"]) -> "VariantScores":
        """Join the blocks of one trait's files, and check the whole."""
        names = [column.name for column in fields(cls)]
        columns = zip(*([getattr(part, name) for name in names] for part in parts))
        whole = cls(
            *(pa.concat_arrays(c) if isinstance(c[0], pa.Array) else np.concatenate(c) for c in columns)
        )
        whole._check()
        return whole

    def __len__(self) -> int:
        return len(self.line)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.file[row].as_py()}, line {self.line[row]}: {cause}")

    def _check(self) -> None:
        if len(again := np.flatnonzero(self.by_site.first != np.arange(len(self)))):
            first = self.by_site.first[again[0]]
            raise self.error(
                again[0],
                f"variant {self.sites[first]} is also on line {self.line[first]} of "
                f"{self.file[first].as_py()}",
            )
        if len(other := np.flatnonzero(np.isnan(self.n_cases) == self.is_binary)):
            raise self.error(other[0], "the trait is binary in some of the study's rows but not in others")
        counted = (self.n_heterozygous + 2 * self.n_homozygous) / np.maximum(2 * self.n_called, 1)
        if len(odd := np.flatnonzero(np.abs(counted - self.frequency) > FREQUENCY_SLACK)):
            raise self.error(
                odd[0],
                f"the frequency is {self.frequency[odd[0]]:.3g} but the genotype counts give "
                f"{counted[odd[0]]:.3g}; were the alleles swapped in only some columns?",
            )

    @cached_property
    def sites(self) -> pa.Array:
        return site_keys(self.chrom, self.position, self.ref, self.alt)

    @cached_property
    def by_site(self) -> TextIndex:
        return TextIndex(self.sites)

    @property
    def is_binary(self) -> bool:
        return not np.isnan(self.n_cases[0])

    @cached_property
    def alt_is_minor(self) -> Array:
        return self.frequency <= 0.5

    @cached_property
    def minor_copies(self) -> Array:
        """A count that is whole but for the printed frequency's rounding is made whole."""
        copies = 2 * self.n_called * np.minimum(self.frequency, 1 - self.frequency)
        is_whole = np.abs(copies - np.round(copies)) <= 2e-5 * self.n_called * self.frequency
        return np.asarray(np.where(is_whole, np.round(copies), copies))

    @cached_property
    def minor_homozygous(self) -> Array:
        others = np.maximum(self.n_called - self.n_heterozygous - self.n_homozygous, 0)
        return np.where(self.alt_is_minor, self.n_homozygous, others)

    @cached_property
    def genotype_variance(self) -> Array:
        """That of one person's number of copies."""
        n_called = np.maximum(self.n_called, 1)
        mean = (self.n_heterozygous + 2 * self.minor_homozygous) / n_called
        return np.asarray((self.n_heterozygous + 4 * self.minor_homozygous) / n_called - mean**2)

    @cached_property
    def carrier_risk(self) -> Array:
        """The mean fitted risk of the minor allele's carriers: their cases, less their score.

        The share of cases stands in for it where the counts are rounded dosages.
        """
        expected = self.case_copies - self.score
        expected = np.where(self.alt_is_minor, expected, 2 * self.n_cases - expected)
        risk = expected / np.maximum(self.minor_copies, 1e-9)
        are_calls = np.abs(self.n_heterozygous + 2 * self.minor_homozygous - self.minor_copies) < 0.01
        is_known = are_calls & (risk > SMALLEST_RISK) & (risk < 1 - SMALLEST_RISK)
        return np.where(is_known, risk, self.n_cases / np.maximum(self.n_called, 1))


@dataclass(frozen=True)
class Correlations:
    """Those of some variants' ALT alleles: S + S' - diag(S) - low_rank low_rank', where S is in `pairs`."""

    source: str  # the file that they came from
    rows: Array  # each variant's row in the scores, or -1
    pairs: tuple[Array, Array, Array]  # places in `rows`, and values. Each pair stands once
    genotype_variance: Array | None = None  # of each variant, where the file gives it
    low_rank: Array = field(default_factory=lambda: np.empty((0, 0)))

    def of_rows(self, wanted: Array) -> "Correlations":
        """Take some distinct rows of the scores, in that order. One that is absent gets the row -1."""
        place = np.full(len(self.rows), -1)
        _, ours, theirs = np.intersect1d(self.rows, wanted, return_indices=True)
        place[ours] = theirs

        def moved(values: Array, absent: float) -> Array:
            result = np.full((len(wanted), *values.shape[1:]), absent, values.dtype)
            result[theirs] = values[ours]
            return result

        first, second = place[self.pairs[0]], place[self.pairs[1]]
        kept = (first >= 0) & (second >= 0)
        return replace(
            self,
            rows=moved(self.rows, -1),
            pairs=(first[kept], second[kept], self.pairs[2][kept]),
            genotype_variance=None
            if self.genotype_variance is None
            else moved(self.genotype_variance, np.nan),
            low_rank=moved(self.low_rank, 0) if len(self.low_rank) else np.empty((len(wanted), 0)),
        )


class Members(NamedTuple):
    rows: Array  # in the scores
    labels: Array


class Linkage(ABC):
    """A study's LD files, matched to one trait's scores."""

    @property
    def sets(self) -> dict[str, Array]:
        """The files' own sets, with their variants' rows in the scores, or -1."""
        return {}

    @abstractmethod
    def of_set(self, name: str, members: Array) -> Correlations | None:
        """Read the correlations of at least a set's members and of the chosen variants near it."""
