"""The records of a BCF, in compiled code. Whatever is not plainly right is left to htslib."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, lowest_one
from skatter.compiled.kernel import inner_kernel, kernel, tiny_kernel
from skatter.io.readers.batch import CALL_FILTERS, MOST_SPLIT_ENTRIES, SITE_COLUMNS, Batch
from skatter.io.readers.bcf_header import (
    AD,
    DP,
    DS,
    FAILS,
    FOR_HTSLIB,
    FT,
    GQ,
    GT,
    PASSES,
    RGQ,
    UNDECLARED,
    UNUSED,
    Declared,
)
from skatter.io.readers.bcf_values import (
    ABSENT,
    BAD,
    CHARACTER,
    CONTIG,
    FIXED_BYTES,
    FLOAT,
    INT8,
    INT32,
    N_ALLELES,
    N_FORMATS,
    N_INFO,
    NO_NUMBER,
    POSITION,
    REFERENCE,
    WIDTHS,
    calls_start,
    integer,
    n_samples_of,
    real,
    typed_integer,
    vector,
)
from skatter.io.readers.dosages import NO_CALL, Calls, add_call, settle_record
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
    """Room for what the plain records hold."""

    contigs: Array
    positions: Array
    passed: Array
    text: Array  # each one's ID, REF and ALT
    text_bounds: Array
    n_alleles: Array
    ends: Array  # each one's end among the calls
    calls: Calls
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
    found.contigs[row] = contig = integer(data, start + CONTIG, 4)
    found.positions[row] = integer(data, start + POSITION, 4) + 1
    found.n_alleles[row] = integer(data, start + N_ALLELES, 2)
    if not (_is_within(contig, declared.is_contig) and declared.is_contig[contig]):
        return False, False
    at, is_indel = _read_names(data, start + FIXED_BYTES, end, found, row)
    words = vector(data, end if at == BAD else at, end, 1)
    if words.kind == BAD or words.kind > INT32 or found.n_alleles[row] < 2 or found.positions[row] < 1:
        return False, False
    worst, best = PASSES, FAILS
    for k in range(words.size):
        word = integer(data, words.start + k * WIDTHS[words.kind], WIDTHS[words.kind])
        meaning = declared.filters[word] if _is_within(word, declared.filters) else UNDECLARED
        worst, best = min(worst, meaning), max(best, meaning)
    found.passed[row], at = best == PASSES or worst > FAILS, words.stop
    for _ in range(integer(data, start + N_INFO, 2) & 0xFFFF):
        key, at = typed_integer(data, at, end)
        value = vector(data, at, end, 1)
        if value.kind == BAD or not (_is_within(key, declared.is_info) and declared.is_info[key]):
            return False, False
        at = value.stop
    return at == end and worst != UNDECLARED, is_indel


@inner_kernel
def _find_fields(
    data: Array, at: int, end: int, n_formats: int, n_samples: int, uses: Array, fields: Array
) -> bool:
    """Whether the FORMAT fields are plain. `fields` gets a row for each use, of size 0 if none has it."""
    fields.fill(0)
    for _ in range(n_formats):
        key, at = typed_integer(data, at, end)
        field, use = vector(data, at, end, n_samples), uses[key] if _is_within(key, uses) else FOR_HTSLIB
        if use == FOR_HTSLIB or not field.size:
            return False
        if use != UNUSED:
            kind = CHARACTER if use == FT else FLOAT if use == DS else INT32
            if fields[use, SIZE] or max(field.kind, INT32) != kind:
                return False
            fields[use, KIND], fields[use, SIZE], fields[use, START] = field.kind, field.size, field.start
        at = field.stop
    has_plain_gt = fields[GT, KIND] == INT8 and fields[GT, SIZE] <= 2
    return bool(at == end and (has_plain_gt if fields[GT, SIZE] else fields[DS, SIZE] > 0))


@tiny_kernel
def _count(data: Array, fields: Array, use: int, sample: int, place: int) -> int:
    """One of a sample's integers. It is MISSING if it is that or past the list's end, and ODD if negative."""
    width = WIDTHS[fields[use, KIND]]
    value = integer(data, fields[use, START] + (sample * fields[use, SIZE] + place) * width, width)
    return value if value >= 0 else MISSING if value + (1 << 8 * width - 1) < 2 else ODD


@tiny_kernel
def _verdict_of_ft(data: Array, fields: Array, sample: int) -> int:
    start = stop = fields[FT, START] + sample * fields[FT, SIZE]
    for at in range(start, start + fields[FT, SIZE]):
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
    for allele in range(fields[AD, SIZE]):
        value = _count(data, fields, AD, sample, allele)
        if value == ODD or (value >= 0 and n_depths < allele):
            return ODD
        reads, n_depths = reads + max(value, 0), n_depths + (value >= 0)
        if value >= 0 and allele > 0 and allele in (first, second) and not 0 <= fewest < value:
            fewest = value
    if n_depths and not n_depths == n_alleles == fields[AD, SIZE]:
        return ODD
    return FAILED_AB if fewest >= 0 and reads > 0 and fewest / reads < least else KEPT


@tiny_kernel
def _alleles(data: Array, fields: Array, sample: int) -> tuple[int, int, bool]:
    """Give a call's two alleles, of which -1 is missing; and whether it has only one, given twice."""
    ploidy = fields[GT, SIZE]
    if not ploidy:
        return NO_CALL, NO_CALL, False
    at = fields[GT, START] + sample * ploidy
    first, second = np.int64(data[np.uint64(at)]), np.int64(data[np.uint64(at + ploidy - 1)])
    is_single = ploidy == 1 or second == ABSENT
    return int(first >> 1) - 1, int((first if is_single else second) >> 1) - 1, is_single


@tiny_kernel
def _call(data: Array, fields: Array, limits: Array, n_alleles: int, sample: int) -> tuple[int, int, int]:
    """What it comes to, and its two alleles. A haploid call has its allele twice."""
    first, second, _ = _alleles(data, fields, sample)
    if max(first, second) >= min(NO_NUMBER // 2 - 1, n_alleles):
        return ODD, 0, 0
    verdict = _verdict_of_ft(data, fields, sample) if fields[FT, SIZE] else KEPT
    verdict = min(verdict, MISSING) if min(first, second) < 0 else verdict
    for use in (GQ, DP):
        if verdict == KEPT:
            value = _count(data, fields, use, sample, 0) if fields[use, SIZE] else MISSING
            if use == GQ and value == MISSING and fields[RGQ, SIZE] and not (first or second):
                value = _count(data, fields, RGQ, sample, 0)
            verdict = ODD if value == ODD else use if 0 <= value < limits[use] else KEPT
    if verdict == KEPT and first != second and fields[AD, SIZE]:
        verdict = _verdict_of_reads(data, fields, sample, first, second, n_alleles, limits[AD])
    return verdict, first, second


@inner_kernel
def _read_calls(data: Array, n_samples: int, fields: Array, limits: Array, found: Found, row: int) -> bool:
    """Whether all are plain."""
    n_calls, sample, ploidy = found.ends[row - 1] if row else 0, 0, fields[GT, SIZE]
    may_skip = not (fields[GQ, SIZE] or fields[RGQ, SIZE] or fields[DP, SIZE] or fields[FT, SIZE])
    failed_gq = failed_dp = failed_ab = 0
    while sample < n_samples:
        if may_skip and (n_samples - sample) * ploidy >= WINDOW:
            marks = bytes_within(data, fields[GT, START] + sample * ploidy, REFERENCE, REFERENCE + 1)
            sample += lowest_one(~marks) >> ploidy - 1
            if not ~marks:
                continue
        verdict, first, second = _call(data, fields, limits, found.n_alleles[row], sample)
        if verdict == ODD:
            return False
        if verdict != KEPT or first or second:
            failed_gq += verdict == GQ
            failed_dp += verdict == DP
            failed_ab += verdict == AD
            found.calls.samples[n_calls], found.calls.alleles[n_calls, 1] = sample, second
            found.calls.alleles[n_calls, 0] = first if verdict == KEPT else NO_CALL
            n_calls += 1
        sample += 1
    found.removed[GQ] += failed_gq
    found.removed[DP] += failed_dp
    found.removed[AD] += failed_ab
    found.ends[row] = n_calls
    return True


@inner_kernel
def _read_dosages(
    data: Array, n_samples: int, fields: Array, hard_calls: bool, found: Found, row: int
) -> bool:
    """Do the same for a record whose DS is read. A missing one is a NaN."""
    if found.n_alleles[row] != 2 or fields[DS, SIZE] != 1 or fields[:GT, SIZE].any():
        return False
    before = found.ends[row - 1] if row else 0
    n_calls, has_haploids = before, False
    for sample in range(n_samples):
        first, second, is_single = _alleles(data, fields, sample)
        if max(first, second) > 1:
            return False
        has_haploids |= is_single and first >= 0
        dosage = real(data, fields[DS, START] + 4 * sample)
        if dosage != 0:
            n_calls = add_call(found.calls, n_calls, sample, first, second, is_single, dosage)
    found.ends[row] = n_calls
    return settle_record(found.calls, before, n_calls, has_haploids, hard_calls)


@kernel
def _read_records(data: Array, bounds: Array, n_samples: int, declared: Declared, found: Found) -> Array:
    """Which are plain."""
    is_plain, fields = np.zeros(len(bounds) - 1, np.bool_), np.empty((UNUSED, 3), np.int64)
    row = bounds[0]  # which is 0; a literal would compile each callee again
    for k in range(len(is_plain)):
        start, end = bounds[k], bounds[k + 1]
        middle = calls_start(data, start)
        if middle < start + FIXED_BYTES or n_samples_of(data, start) != n_samples:
            continue
        has_plain_site, is_indel = _read_site(data, start, middle, declared, found, row)
        n_formats = data[start + N_FORMATS]
        if not (
            has_plain_site and _find_fields(data, middle, end, n_formats, n_samples, declared.formats, fields)
        ):
            continue
        if fields[DS, SIZE] and not (declared.hard_calls and fields[GT, SIZE]):
            is_plain[k] = _read_dosages(data, n_samples, fields, declared.hard_calls, found, row)
        else:
            is_plain[k] = _read_calls(data, n_samples, fields, declared.limits[int(is_indel)], found, row)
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
        Calls.room_for(most_calls + 1),
        np.zeros(len(CALL_FILTERS), np.int64),
    )
    is_plain = _read_records(np.frombuffer(content, np.uint8), bounds, n_samples, declared, found)
    size = int(is_plain.sum())
    calls = columns_by_allele(found.ends[:size], found.n_alleles[:size], found.calls, MOST_SPLIT_ENTRIES)
    batch = Batch.of(_sites(found, size, contigs), Columns(n_samples, *calls))
    others = b"".join(content[bounds[record] : bounds[record + 1]] for record in np.flatnonzero(~is_plain))
    return replace(batch, removed=found.removed), is_plain, others
