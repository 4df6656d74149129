"""--min-gq, --min-dp and --min-ab, for a record that htslib has parsed. A missing number fails nothing."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.readers.batch import CALL_FILTERS
from skatter.io.readers.vcf_file import format_field
from skatter.options.common import CallFilters
from skatter.options.declaration import flag_of

if TYPE_CHECKING:
    import cyvcf2

FIELDS = ("GQ", "DP", "AD")
# htslib's codes for a missing integer, and for the end of a list, are below this.
LEAST_INTEGER = -(2**31) + 8
# The bits that follow a sample's last value, in a field of integers and in one of floats.
END_OF_LIST = {"i": -(2**31) + 1, "f": 0x7F800002}
MISFIT = "so --min-ab cannot tell which reads are whose. Filter the calls before splitting or merging sites"


def check_declared(formats: Collection[str], filters: CallFilters, path: str) -> None:
    for field, name, *limits in zip(FIELDS, CALL_FILTERS, filters.limits(False), filters.limits(True)):
        if any(limits) and field not in formats and not (field == "AD" and "LAD" in formats):
            raise InputError(
                f"{path}: {flag_of(name)} needs the FORMAT field {field}, which the header lacks"
            )


class _Lists(NamedTuple):
    """One FORMAT field of a record."""

    values: Array  # samples x the longest list, with NaN for a missing value
    lengths: Array

    @classmethod
    def of(cls, record: "cyvcf2.Variant", field: str, n_samples: int, place: str) -> "_Lists":
        if field not in record.FORMAT:
            return cls(np.full((n_samples, 1), np.nan), np.zeros(n_samples, int))
        values = format_field(record, field, place)
        if values.dtype.kind not in "if":
            raise InputError(f"{place}: the header must declare {field} as an Integer or a Float")
        lengths = np.sum(values.view(np.int32) != END_OF_LIST[values.dtype.kind], axis=1)
        with np.errstate(invalid="ignore"):  # a missing float is a signalling NaN
            return cls(np.where(values >= LEAST_INTEGER, values, np.nan), lengths)

    @property
    def is_given(self) -> Array:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    def take(self, samples: Array) -> "_Lists":
        return _Lists(self.values[samples], self.lengths[samples])


def _qualities(record: "cyvcf2.Variant", calls: Array | None, n_samples: int, place: str) -> Array:
    """Give each call's GQ. A reference call that has none takes its RGQ, which GATK writes in its place."""
    qualities = _Lists.of(record, "GQ", n_samples, place).values[:, 0]
    if calls is None or "RGQ" not in record.FORMAT:
        return qualities
    takes_rgq = np.isnan(qualities) & (calls <= 0).all(axis=1)
    return np.where(takes_rgq, _Lists.of(record, "RGQ", n_samples, place).values[:, 0], qualities)


def _is_unbalanced(reads: Array, alleles: Array, calls: Array, least: float) -> Array:
    """Mark the calls that have too small a share of their `reads` for an ALT that they carry.

    `alleles` says which allele each number of `reads` counts.
    """
    is_carried = (alleles > 0) & ((alleles == calls[:, :1]) | (alleles == calls[:, 1:2]))
    totals = np.nansum(reads, axis=1, keepdims=True)
    return np.asarray((is_carried & (reads / np.where(totals > 0, totals, np.nan) < least)).any(axis=1))


def _local_alleles(reads: _Lists, local: _Lists, n_alleles: int, place: str) -> Array:
    """Say which allele each number of LAD counts: REF, and then those that LAA lists (VCF 4.5)."""
    n_listed, width = np.sum(~np.isnan(local.values), axis=1), reads.values.shape[1]
    is_beyond = np.arange(width) > n_listed[:, None]
    is_short = reads.lengths <= n_listed
    if (
        is_short.any()
        or (is_beyond & ~np.isnan(reads.values)).any()
        or (local.values < 1).any()
        or (local.values >= n_alleles).any()
    ):
        raise InputError(f"{place}: a call's LAD and LAA do not fit each other or the alleles, {MISFIT}")
    return np.pad(local.values, ((0, 0), (1, width)))[:, :width]


def _unbalanced_calls(record: "cyvcf2.Variant", calls: Array, least: float, place: str) -> Array:
    """Mark the heterozygotes that fail --min-ab, by their AD, or else by their LAD."""
    failed, n_alleles = np.zeros(len(calls), bool), max(len(record.ALT) + 1, 2)
    if calls.shape[1] < 2:
        return failed
    waiting = (calls[:, :2] >= 0).all(axis=1) & (calls[:, 0] != calls[:, 1])
    for field in ("AD", "LAD"):
        every = _Lists.of(record, field, len(calls), place)
        if not len(samples := np.flatnonzero(waiting & every.is_given)):
            continue
        reads = every.take(samples)
        if field == "LAD":
            alleles = _local_alleles(
                reads, _Lists.of(record, "LAA", len(calls), place).take(samples), n_alleles, place
            )
        elif len(misfits := np.flatnonzero(reads.lengths != n_alleles)):
            count = reads.lengths[misfits[0]]
            raise InputError(f"{place}: a call's AD has {count} numbers for {n_alleles} alleles, {MISFIT}")
        else:
            alleles = np.arange(reads.values.shape[1])
        failed[samples] = _is_unbalanced(reads.values, alleles, calls[samples], least)
        waiting[samples] = False
    return failed


def failures(
    record: "cyvcf2.Variant", calls: Array | None, n_samples: int, filters: CallFilters, place: str
) -> Iterator[tuple[int, Array]]:
    """Yield each filter's place in CALL_FILTERS, and the samples that fail it."""
    is_indel = any(len(alt) != len(record.REF) and alt[:1] not in "*<." for alt in record.ALT)
    min_gq, min_dp, min_ab = filters.limits(is_indel)
    if min_gq:
        yield 0, _qualities(record, calls, n_samples, place) < min_gq
    if min_dp:
        yield 1, _Lists.of(record, "DP", n_samples, place).values[:, 0] < min_dp
    if min_ab and calls is not None:
        yield 2, _unbalanced_calls(record, calls, min_ab, place)
