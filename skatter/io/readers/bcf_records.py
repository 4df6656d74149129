"""The records of a BCF, in compiled code. Whatever is not plainly right is left to htslib."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, lowest_one
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.io.readers import bcf_values as bcf
from skatter.io.readers.batch import CALL_FILTERS, MOST_SPLIT_ENTRIES, SITE_COLUMNS, Batch
from skatter.io.readers.bcf_values import (
    ABSENT,
    BAD,
    CHARACTER,
    INT8,
    INT32,
    NO_NUMBER,
    REFERENCE,
    WIDTHS,
    Declared,
    integer,
    vector,
)
from skatter.io.readers.vcf_calls import (
    COMMA,
    DOT,
    FAILED_AB,
    KEPT,
    MAY_PASS,
    MISSING,
    ODD,
    PASS,
    SEMICOLON,
    SPACE,
    TILDE,
    packed,
)
from skatter.io.readers.vcf_file import bcf_bounds
from skatter.io.readers.vcf_lines import LESS, STAR, columns_by_allele
from skatter.io.text.lines import TEXT
from skatter.stats.genotypes.columns import Columns

KIND, SIZE, START = range(3)


class Found(NamedTuple):
    """Room for what the plain records hold. An allele of -1 marks a missing call."""

    contigs: Array
    positions: Array
    passed: Array
    text: Array  # each one's ID, REF and ALT
    text_bounds: Array
    n_alleles: Array
    ends: Array  # each one's end among the calls
    samples: Array
    alleles: Array  # calls x 2
    removed: Array


@tiny_kernel
def _is_within(number: int, array: Array) -> bool:
    return 0 <= number < len(array)


@inner_kernel
def _read_names(data: Array, at: int, end: int, found: Found, row: int) -> tuple[int, bool]:
    """The ID and alleles. Gives where they stop, or BAD; and whether any ALT makes an indel."""
    length, reference_size, is_indel = found.text_bounds[3 * row], 0, False
    for number in range(found.n_alleles[row] + 1):
        name = vector(data, at, end, 1)
        if name.kind != CHARACTER or (number and not name.size):
            return BAD, False
        if number > 2 or not name.size:
            found.text[length], length = COMMA if name.size else DOT, length + 1
        for byte in data[name.start : name.stop]:
            if not SPACE < byte <= TILDE or (number and byte == COMMA):
                return BAD, False
            found.text[length], length = byte, length + 1
        if number == 1:
            reference_size = name.size
        elif number and name.size != reference_size:
            is_indel |= data[name.start] != STAR and data[name.start] != LESS and data[name.start] != DOT
        found.text_bounds[3 * row + min(number, 2) + 1], at = length, name.stop
    return at, is_indel


@inner_kernel
def _read_site(
    data: Array, start: int, end: int, declared: Declared, found: Found, row: int
) -> tuple[bool, bool]:
    """Whether all before the calls is plain, and whether the site is an indel."""
    found.contigs[row] = contig = integer(data, start + bcf.CONTIG, 4)
    found.positions[row] = integer(data, start + bcf.POSITION, 4) + 1
    found.n_alleles[row] = integer(data, start + bcf.N_ALLELES, 2)
    if not (_is_within(contig, declared.is_contig) and declared.is_contig[contig]):
        return False, False
    at, is_indel = _read_names(data, start + bcf.FIXED_BYTES, end, found, row)
    words = vector(data, end if at == BAD else at, end, 1)
    if words.kind == BAD or words.kind > INT32 or found.n_alleles[row] < 2 or found.positions[row] < 1:
        return False, False
    worst, best = bcf.PASSES, bcf.FAILS
    for k in range(words.size):
        word = integer(data, words.start + k * WIDTHS[words.kind], WIDTHS[words.kind])
        meaning = declared.filters[word] if _is_within(word, declared.filters) else bcf.UNDECLARED
        worst, best = min(worst, meaning), max(best, meaning)
    found.passed[row], at = best == bcf.PASSES or worst > bcf.FAILS, words.stop
    for _ in range(integer(data, start + bcf.N_INFO, 2) & 0xFFFF):
        key, at = bcf.typed_integer(data, at, end)
        value = vector(data, at, end, 1)
        if value.kind == BAD or not (_is_within(key, declared.is_info) and declared.is_info[key]):
            return False, False
        at = value.stop
    return at == end and worst != bcf.UNDECLARED, is_indel


@inner_kernel
def _find_fields(
    data: Array, at: int, end: int, n_formats: int, n_samples: int, uses: Array, fields: Array
) -> bool:
    """Whether the FORMAT fields are plain. `fields` gets a row for each use, of size 0 if none has it."""
    fields.fill(0)
    for _ in range(n_formats):
        key, at = bcf.typed_integer(data, at, end)
        field, use = vector(data, at, end, n_samples), uses[key] if _is_within(key, uses) else bcf.FOR_HTSLIB
        if use == bcf.FOR_HTSLIB or not field.size:
            return False
        if use != bcf.UNUSED:
            if fields[use, SIZE] or (field.kind != CHARACTER if use == bcf.FT else field.kind > INT32):
                return False
            fields[use, KIND], fields[use, SIZE], fields[use, START] = field.kind, field.size, field.start
        at = field.stop
    return bool(at == end and fields[bcf.GT, KIND] == INT8 and fields[bcf.GT, SIZE] <= 2)


@tiny_kernel
def _count(data: Array, fields: Array, use: int, sample: int, place: int) -> int:
    """One of a sample's integers. It is MISSING if it is that or past the list's end, and ODD if negative."""
    width = WIDTHS[fields[use, KIND]]
    value = integer(data, fields[use, START] + (sample * fields[use, SIZE] + place) * width, width)
    return value if value >= 0 else MISSING if value + (1 << 8 * width - 1) < 2 else ODD


@tiny_kernel
def _verdict_of_ft(data: Array, fields: Array, sample: int) -> int:
    start = stop = fields[bcf.FT, START] + sample * fields[bcf.FT, SIZE]
    for at in range(start, start + fields[bcf.FT, SIZE]):
        if data[at] and (at > stop or data[at] == SEMICOLON or not SPACE < data[at] <= TILDE):
            return ODD
        stop += data[at] != 0
    if stop == start or packed(data, start, stop) in (PASS, DOT):
        return KEPT
    return ODD if data[start] in MAY_PASS else MISSING


@tiny_kernel
def _verdict_of_reads(
    data: Array, fields: Array, sample: int, first: int, second: int, n_alleles: int, least: float
) -> int:
    reads, fewest, n_depths = 0, -1, 0  # of all alleles, and of the call's rarer ALT; and how many are given
    for allele in range(fields[bcf.AD, SIZE]):
        value = _count(data, fields, bcf.AD, sample, allele)
        if value == ODD or (value >= 0 and n_depths < allele):
            return ODD
        reads, n_depths = reads + max(value, 0), n_depths + (value >= 0)
        if value >= 0 and allele > 0 and allele in (first, second) and not 0 <= fewest < value:
            fewest = value
    if n_depths and not n_depths == n_alleles == fields[bcf.AD, SIZE]:
        return ODD
    return FAILED_AB if fewest >= 0 and reads > 0 and fewest / reads < least else KEPT


@tiny_kernel
def _call(data: Array, fields: Array, limits: Array, n_alleles: int, sample: int) -> tuple[int, int, int]:
    """What it comes to, and its two alleles. A haploid call has its allele twice."""
    at = fields[bcf.GT, START] + sample * fields[bcf.GT, SIZE]
    first, second = int(data[np.uint64(at)]), int(data[np.uint64(at + fields[bcf.GT, SIZE] - 1)])
    second = first if second == ABSENT else second
    if max(first, second) >= min(NO_NUMBER, 2 * (n_alleles + 1)):
        return ODD, 0, 0
    first, second = (first >> 1) - 1, (second >> 1) - 1
    verdict = _verdict_of_ft(data, fields, sample) if fields[bcf.FT, SIZE] else KEPT
    verdict = min(verdict, MISSING) if min(first, second) < 0 else verdict
    for use in (bcf.GQ, bcf.DP):
        if verdict == KEPT:
            value = _count(data, fields, use, sample, 0) if fields[use, SIZE] else MISSING
            if use == bcf.GQ and value == MISSING and fields[bcf.RGQ, SIZE] and not (first or second):
                value = _count(data, fields, bcf.RGQ, sample, 0)
            verdict = ODD if value == ODD else use if 0 <= value < limits[use] else KEPT
    if verdict == KEPT and first != second and fields[bcf.AD, SIZE]:
        verdict = _verdict_of_reads(data, fields, sample, first, second, n_alleles, limits[bcf.AD])
    return verdict, first, second


@inner_kernel
def _read_calls(data: Array, n_samples: int, fields: Array, limits: Array, found: Found, row: int) -> bool:
    """Whether all are plain."""
    n_calls, sample, ploidy = found.ends[row - 1] if row else 0, 0, fields[bcf.GT, SIZE]
    may_skip = not (
        fields[bcf.GQ, SIZE] or fields[bcf.RGQ, SIZE] or fields[bcf.DP, SIZE] or fields[bcf.FT, SIZE]
    )
    failed_gq = failed_dp = failed_ab = 0
    while sample < n_samples:
        if may_skip and (n_samples - sample) * ploidy >= WINDOW:
            marks = bytes_within(data, fields[bcf.GT, START] + sample * ploidy, REFERENCE, REFERENCE + 1)
            sample += lowest_one(~marks) >> ploidy - 1
            if not ~marks:
                continue
        verdict, first, second = _call(data, fields, limits, found.n_alleles[row], sample)
        if verdict == ODD:
            return False
        if verdict != KEPT or first or second:
            failed_gq += verdict == bcf.GQ
            failed_dp += verdict == bcf.DP
            failed_ab += verdict == bcf.AD
            found.samples[n_calls] = sample
            found.alleles[n_calls, 0], found.alleles[n_calls, 1] = first if verdict == KEPT else -1, second
            n_calls += 1
        sample += 1
    found.removed[bcf.GQ] += failed_gq
    found.removed[bcf.DP] += failed_dp
    found.removed[bcf.AD] += failed_ab
    found.ends[row] = n_calls
    return True


@kernel
def _read_records(data: Array, bounds: Array, n_samples: int, declared: Declared, found: Found) -> Array:
    """Which are plain."""
    is_plain, fields, row = np.zeros(len(bounds) - 1, np.bool_), np.empty((bcf.UNUSED, 3), np.int64), 0
    for k in range(len(is_plain)):
        start, end = bounds[k], bounds[k + 1]
        middle = bcf.calls_start(data, start)
        if middle < start + bcf.FIXED_BYTES or bcf.n_samples_of(data, start) != n_samples:
            continue
        has_plain_site, is_indel = _read_site(data, start, middle, declared, found, row)
        is_plain[k] = (
            has_plain_site
            and _find_fields(
                data, middle, end, data[start + bcf.N_FORMATS], n_samples, declared.formats, fields
            )
            and _read_calls(data, n_samples, fields, declared.limits[int(is_indel)], found, row)
        )
        row += is_plain[k]
    return is_plain


def _sites(found: Found, size: int, contigs: pa.Array) -> pa.Table:
    bounds = found.text_bounds[: 3 * size + 1]
    names = pa.Array.from_buffers(TEXT, 3 * size, [None, pa.py_buffer(bounds), pa.py_buffer(found.text)])
    ids, refs, alts = (names.take(np.arange(first, len(names), 3)) for first in range(3))
    columns = contigs.take(found.contigs[:size]), found.positions[:size], ids, refs, alts, found.passed[:size]
    return pa.table(list(columns), schema=SITE_COLUMNS)


def read_records(
    content: bytes, n_samples: int, declared: Declared, contigs: pa.Array
) -> tuple[Batch, Array, bytes]:
    """The plain records' batch; which of the records they are; and the others' bytes."""
    bounds = bcf_bounds(content)
    most, most_calls = len(bounds) - 1, min(len(content), len(bounds) * n_samples)
    found = Found(
        np.empty(most, np.int64),
        np.empty(most, np.int64),
        np.empty(most, bool),
        np.empty(len(content), np.uint8),
        np.zeros(3 * most + 1, np.int64),
        np.empty(most, np.int64),
        np.empty(most, np.int64),
        np.empty(most_calls, np.int32),
        np.empty((most_calls, 2), np.int16),
        np.zeros(len(CALL_FILTERS), np.int64),
    )
    is_plain = _read_records(np.frombuffer(content, np.uint8), bounds, n_samples, declared, found)
    size = int(is_plain.sum())
    calls = columns_by_allele(
        found.ends[:size], found.n_alleles[:size], found.samples, found.alleles, MOST_SPLIT_ENTRIES
    )
    batch = Batch.of(_sites(found, size, contigs), Columns(n_samples, *calls))
    others = b"".join(content[bounds[record] : bounds[record + 1]] for record in np.flatnonzero(~is_plain))
    return replace(batch, removed=found.removed), is_plain, others
