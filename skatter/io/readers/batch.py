"""Many variants at once: their sites as a table, and their calls as sparse columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.alleles import PLACEHOLDERS
from skatter.io.text.lines import TEXT, holds
from skatter.io.text.regular import RegularTable
from skatter.stats.genotypes.columns import Columns

SITE_COLUMNS = pa.schema(
    {"chrom": TEXT, "position": pa.int64(), "id": TEXT, "ref": TEXT, "alt": TEXT, "passed": pa.bool_()}
)
CALL_FILTERS = ("min_gq", "min_dp", "min_ab")
# Splitting sites by allele may make no more entries than this at one time, which is about a gigabyte.
MOST_SPLIT_ENTRIES = 1 << 26


class TooManyEntries(Exception):
    """Some records would take too much memory once split, since a missing call is an entry for each ALT."""


def too_many_alleles(place: str, n_alleles: int) -> InputError:
    return InputError(
        f"{place}: its {n_alleles:,} alleles would take too much memory to split among these samples. Remove "
        "the site, or its rarest alleles"
    )


def has_passed(filters: Iterable[str]) -> bool:
    """Whether the words of a FILTER or an FT mean a pass. Imputation servers add notes that do."""
    words = set(filters)
    return "PASS" in words or words <= {".", "", "GENOTYPED", "GENOTYPED_ONLY", "TYPED", "IMPUTED"}


def site_table(sites: Sequence[tuple[object, ...]]) -> pa.Table:
    return pa.table(list(zip(*sites)) or [()] * len(SITE_COLUMNS), schema=SITE_COLUMNS)


def sites_of_columns(columns: Mapping[str, pa.Array]) -> pa.Table:
    """Make a table of sites from a VCF's or a .pvar's columns, by their headings. POS is already numbers."""
    passed = np.ones(len(columns["POS"]), bool)
    if "FILTER" in columns:
        words = columns["FILTER"].dictionary_encode()
        passed = np.array([has_passed(text.split(";")) for text in words.dictionary.to_pylist()], bool)
        passed = passed[words.indices.to_numpy()]
    return pa.table(
        [*(columns[name] for name in ("CHROM", "POS", "ID", "REF", "ALT")), passed], schema=SITE_COLUMNS
    )


def sites_of_text(text: bytes, headings: list[str], separator: str) -> pa.Table | None:
    """Parse sites quickly, or return None unless the lines have just these columns and plain positions."""
    table = RegularTable.of(text, len(headings), separator)
    if table is None or (positions := table.whole_numbers(headings.index("POS"))).min(initial=0) < 0:
        return None
    wanted = [name for name in ("CHROM", "ID", "REF", "ALT", "FILTER") if name in headings]
    return sites_of_columns(
        {name: table.text(headings.index(name)) for name in wanted} | {"POS": pa.array(positions)}
    )


def by_allele(records: pa.Table) -> tuple[pa.Table, Array]:
    """A row for each ALT, and each row's record. A merged record may list one ID for each."""
    alts = records["alt"].combine_chunks()
    if not holds(alts, ","):
        return records, np.arange(len(records))
    lists, ids = pc.split_pattern(alts, ","), pc.split_pattern(records["id"].combine_chunks(), ";")
    bounds, id_bounds = lists.offsets.to_numpy(), ids.offsets.to_numpy()
    record = owners(bounds)
    sites, has_allele_id = records.take(record), (np.diff(bounds) == np.diff(id_bounds))[record]
    allele_ids = ids.values.take(
        id_bounds[record] + has_allele_id * (np.arange(len(record)) - bounds[record])
    )
    sites = sites.set_column(2, "id", pc.if_else(has_allele_id, allele_ids, sites["id"]))
    return sites.set_column(4, "alt", lists.values), record


def are_variants(sites: pa.Table) -> Array:
    """PLINK skips a negative position."""
    real = sites["position"].to_numpy() >= 0
    for alleles in (sites[name].combine_chunks() for name in ("ref", "alt")):
        if holds(alleles, "*") or holds(alleles, "<"):
            real &= ~pc.is_in(alleles, pa.array(PLACEHOLDERS, TEXT)).to_numpy(zero_copy_only=False)
    return np.asarray(real)


@dataclass(frozen=True)
class Batch:
    """A row and a column for each ALT allele of some records, even if it is no variant."""

    sites: pa.Table
    calls: Columns  # ascending samples that are not homozygous for REF; a negative value is missing
    counts_reference: Array  # marks the columns whose values count REF, and leave out those who have none
    record: Array  # each one's record, among the batch's
    n_records: int
    removed: Array = field(default_factory=lambda: np.zeros(len(CALL_FILTERS), np.int64))  # calls, by filter

    @classmethod
    def of(cls, records: pa.Table, calls: Columns) -> "Batch":
        sites, record = by_allele(records)
        return cls(sites, calls, np.zeros(len(sites), bool), record, len(records))

    def take(self, rows: Array) -> "Batch":
        parts = self.sites.take(rows), self.calls.take(rows), self.counts_reference[rows], self.record[rows]
        return Batch(*parts, self.n_records, self.removed)

    def merged(self, other: "Batch", is_from_self: Array) -> "Batch":
        """Interleave two batches' records. `is_from_self` marks the places of this one's."""
        record = np.append(
            np.flatnonzero(is_from_self)[self.record], np.flatnonzero(~is_from_self)[other.record]
        )
        sites, calls = pa.concat_tables([self.sites, other.sites]), Columns.join([self.calls, other.calls])
        marks = np.append(self.counts_reference, other.counts_reference)
        removed = self.removed + other.removed
        return Batch(sites, calls, marks, record, len(is_from_self), removed).take(
            np.argsort(record, kind="stable")
        )


def after(batches: Iterable[Batch], skipped: int) -> Iterator[Batch]:
    """Yield the batches that follow the first `skipped` records.

    For a reader that is quick to read them again.
    """
    for batch in batches:
        if (skipped := skipped - batch.n_records) < 0:
            yield batch
