"""The lines of a text VCF, in compiled code. It finds the few calls that are not 0/0."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW
from skatter.compiled.kernel import inner_kernel, kernel
from skatter.io.readers.batch import CALL_FILTERS, MOST_SPLIT_ENTRIES, Batch, TooManyEntries, sites_of_text
from skatter.io.readers.dosages import HAS_DOSAGE, NO_CALL, Calls, add_call, settle_record
from skatter.io.readers.vcf_calls import (
    COLON,
    COMMA,
    DOT,
    FAILED_AB,
    FAILED_DP,
    FAILED_GQ,
    FLOAT,
    INTEGER,
    KEPT,
    NEWLINE,
    NO_DOSAGES,
    ODD,
    RETURN,
    SEMICOLON,
    SPACE,
    STRING,
    TAB,
    TILDE,
    UNUSUAL,
    Layout,
    any_call,
    call_with_dosage,
    digits,
    packed,
    plain_reference_length,
)
from skatter.options.common import CallFilters
from skatter.stats.genotypes.columns import Columns

BLANK, PLAIN, FOR_HTSLIB = range(3)
MOST_KEYS, MOST_ALLELES = 64, 250
GT, GQ, RGQ, DP, AD, FT, DS = map(int.from_bytes, (b"GT", b"GQ", b"RGQ", b"DP", b"AD", b"FT", b"DS"))
CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, FORMAT = range(9)
HEADINGS = ["CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER"]
STAR, EQUALS, LESS = b"*=<"
# htslib declares an unknown contig, filter or key by writing it into the header, where other marks break.
IN_A_NAME = np.array([re.fullmatch(rb"[\w.+-]", bytes([code])) is not None for code in range(256)])


class Keys(NamedTuple):
    """The declared FORMAT keys, packed; their types; and the filters' limits, for SNVs and then indels."""

    codes: Array
    types: Array
    limits: Array
    hard_calls: bool

    @classmethod
    def of(cls, formats: dict[str, str], filters: CallFilters, hard_calls: bool) -> "Keys":
        limits = np.array([filters.limits(is_indel) for is_indel in (False, True)])
        numbered = {"Integer": INTEGER, "Float": FLOAT, "String": STRING, "Character": STRING}
        types = {
            name: numbered.get(declared, UNUSUAL)
            for name, declared in formats.items()
            if len(name.encode()) <= 7
        }
        expected = {name: INTEGER for name, limit in zip(("GQ", "DP", "AD"), limits.T) if limit.any()}
        expected |= {"RGQ": INTEGER} if "GQ" in expected else {}
        expected |= {"LAD": UNUSUAL} if "AD" in expected else {}
        expected |= {"GT": STRING, "FT": STRING} | ({} if hard_calls else {"DS": FLOAT})
        types = {
            name: declared if expected.get(name, declared) == declared else UNUSUAL
            for name, declared in types.items()
        }
        codes = [int.from_bytes(name.encode()) for name in types]
        return cls(
            np.array(codes, np.int64), np.array(list(types.values()), np.int64), limits, bool(hard_calls)
        )


class Found(NamedTuple):
    """Room for what some lines hold."""

    bounds: Array  # where each line begins
    kinds: Array
    ends: Array  # each plain line's end among the calls
    n_alleles: Array  # each plain line's
    calls: Calls
    sites: Array  # the plain lines' first seven columns, as text
    removed: Array


@inner_kernel
def _read_site(data: Array, at: int, starts: Array) -> bool:
    """Whether the columns before the calls are plain. It notes where each starts."""
    for column in range(FORMAT + 1):
        starts[column], in_value = at, False
        while SPACE < data[at] <= TILDE:
            byte = data[at]
            is_mark = (column == ALT and byte == COMMA) or (column in (FILTER, INFO) and byte == SEMICOLON)
            begins_item = at == starts[column] or (data[at - 1] == (COMMA if column == ALT else SEMICOLON))
            if is_mark or (column == INFO and byte == EQUALS and not in_value):
                if begins_item or (is_mark and data[at + 1] == TAB):
                    return False
                in_value = not is_mark
            elif (column in (CHROM, FILTER, INFO) and not in_value and not IN_A_NAME[byte]) or (
                column == REF and byte == COMMA
            ):
                return False
            at += 1
        if at == starts[column] or data[at] != TAB:
            return False
        at += 1
    starts[FORMAT + 1] = at
    position, end = digits(data, starts[POS])
    return bool(position > 0 and end == starts[ID] - 1)


@inner_kernel
def _alleles(data: Array, starts: Array) -> tuple[int, bool]:
    """Their number, and whether any ALT that is spelled out differs in length from REF."""
    count, is_indel, start = 1, False, starts[ALT]
    for at in range(start, starts[QUAL]):
        if data[at] == COMMA or data[at] == TAB:
            is_spelled = data[start] != STAR and data[start] != LESS and data[start] != DOT
            is_indel |= is_spelled and at - start != starts[ALT] - 1 - starts[REF]
            count, start = count + 1, at + 1
    return count, is_indel


@kernel
def _layout(data: Array, starts: Array, keys: Keys, codes: Array, types: Array) -> Layout:
    """Find where a line's calls hold each FORMAT key. An unusual line gets no keys."""
    n_alleles, is_indel = _alleles(data, starts)
    limits, start, is_plain = keys.limits[int(is_indel)], starts[FORMAT], n_alleles <= MOST_ALLELES
    count = gq = rgq = dp = ad = ft = 0
    ds = NO_DOSAGES
    for at in range(start, starts[FORMAT + 1]):
        if is_plain and (data[at] == COLON or data[at] == TAB):
            code, types[count] = packed(data, start, at), UNUSUAL
            for known in range(len(keys.codes)):
                types[count] = keys.types[known] if keys.codes[known] == code else types[count]
            ds = count if code == DS and types[count] == FLOAT and not (count and keys.hard_calls) else ds
            is_in_place = (code == GT) == (count == 0) or ds == count
            is_plain = types[count] != UNUSUAL and is_in_place and count < MOST_KEYS - 1
            for earlier in range(count):
                is_plain &= codes[earlier] != code
            gq = count if code == GQ and limits[0] > 0 else gq
            rgq = count if code == RGQ and limits[0] > 0 else rgq
            dp = count if code == DP and limits[1] > 0 else dp
            ad = count if code == AD and limits[2] > 0 else ad
            ft = count if code == FT else ft
            codes[count], count, start = code, count + 1, at + 1
    is_plain &= ds == NO_DOSAGES or (n_alleles == 2 and not (gq or rgq or dp or ad or ft))
    return Layout(
        types, count * is_plain, gq, rgq, dp, ad, ft, limits[0], limits[1], limits[2], n_alleles, ds
    )


@inner_kernel
def _read_calls(
    data: Array, at: int, n_samples: int, layout: Layout, found: Found, n_calls: int
) -> tuple[int, int]:
    """Where the next line begins, or -1 if this one is unusual; and the number of calls found so far."""
    failed_gq = failed_dp = failed_ab = 0
    for sample in range(n_samples):
        has_window = at + WINDOW <= len(data) and sample < n_samples - 1
        length = plain_reference_length(data, at, layout) if has_window else 0
        if length:
            at += length + 1
            continue
        verdict, first, second, at = any_call(data, at, layout)
        at += sample == n_samples - 1 and data[at] == RETURN
        if verdict == ODD or data[at] != (TAB if sample < n_samples - 1 else NEWLINE):
            return -1, n_calls
        at += 1
        failed_gq += verdict == FAILED_GQ
        failed_dp += verdict == FAILED_DP
        failed_ab += verdict == FAILED_AB
        if verdict != KEPT or first or second:
            found.calls.samples[n_calls], found.calls.alleles[n_calls, 1] = sample, second
            found.calls.alleles[n_calls, 0] = first if verdict == KEPT else NO_CALL
            n_calls += 1
    found.removed[FAILED_GQ] += failed_gq
    found.removed[FAILED_DP] += failed_dp
    found.removed[FAILED_AB] += failed_ab
    return at, n_calls


@inner_kernel
def _read_dosages(
    data: Array, at: int, n_samples: int, layout: Layout, hard_calls: bool, calls: Calls, n_calls: int
) -> tuple[int, int]:
    """Do the same for a line whose DS is read. Most of its calls are spelled just as the last one of 0."""
    before, zero_start, zero_length, has_haploids, has_dosages = n_calls, 0, 0, False, False
    for sample in range(n_samples):
        length = 0
        while length < zero_length and data[np.uint64(at + length)] == data[np.uint64(zero_start + length)]:
            length += 1
        if 0 < length == zero_length and sample < n_samples - 1:
            at += length
            continue
        first, second, is_single, has_dosage, dosage, end = call_with_dosage(data, at, layout)
        end += sample == n_samples - 1 and data[end] == RETURN
        if dosage < 0 or data[end] != (TAB if sample < n_samples - 1 else NEWLINE):
            return -1, before
        has_haploids, has_dosages = has_haploids or (is_single and first >= 0), has_dosages or has_dosage
        count = add_call(calls, n_calls, sample, first, second, is_single, dosage)
        if count == n_calls:
            zero_start, zero_length = at, end + 1 - at
        at, n_calls = end + 1, count
    return at if has_dosages and settle_record(
        calls, before, n_calls, has_haploids, hard_calls
    ) else -1, n_calls


@kernel
def _read_lines(data: Array, n_samples: int, keys: Keys, found: Found) -> tuple[int, int, int]:
    """The numbers of lines and of plain ones, and the length of their sites. `data` ends with a newline."""
    starts = np.empty(FORMAT + 2, np.int64)
    codes = np.empty(MOST_KEYS, np.int64)
    types = np.empty(MOST_KEYS, np.int64)
    found.bounds[0] = 0
    at = n_lines = n_plain = n_calls = n_bytes = found.bounds[0]  # a literal would compile each callee again
    while at < len(data):
        found.bounds[n_lines], end = at, -1
        if _read_site(data, at, starts):
            layout = _layout(data, starts, keys, codes, types)
            if layout.n_keys:
                start = starts[FORMAT + 1]
                if layout.ds == NO_DOSAGES:
                    end, more_calls = _read_calls(data, start, n_samples, layout, found, n_calls)
                else:
                    end, more_calls = _read_dosages(
                        data, start, n_samples, layout, keys.hard_calls, found.calls, n_calls
                    )
                found.n_alleles[n_plain], found.ends[n_plain] = layout.n_alleles, more_calls
        if end >= 0:
            for byte in range(at, starts[INFO]):
                found.sites[n_bytes + byte - at] = data[byte]
            n_bytes, n_calls, n_plain = n_bytes + starts[INFO] - at, found.ends[n_plain], n_plain + 1
            found.sites[n_bytes - 1], found.kinds[n_lines] = NEWLINE, PLAIN
        else:
            end = at
            while data[end] != NEWLINE:
                end += 1
            found.kinds[n_lines] = BLANK if end == at + (data[at] == RETURN) else FOR_HTSLIB
            end += 1
        at, n_lines = end, n_lines + 1
    found.bounds[n_lines] = at
    return n_lines, n_plain, n_bytes


@kernel
def columns_by_allele(
    ends: Array, n_alleles: Array, calls: Calls, most_entries: int
) -> tuple[Array, Array, Array]:
    """Make a column for each ALT, with its copies or dosages."""
    (samples, alleles, dosages), size, n_columns = calls, 1, 0
    for line in range(len(ends)):
        for call in range(ends[line - 1] if line else 0, ends[line]):
            size += n_alleles[line] - 1 if alleles[call, 0] < 0 else min(n_alleles[line] - 1, 2)
        n_columns += n_alleles[line] - 1
    if size > most_entries:
        raise TooManyEntries
    offsets, kept, values = np.zeros(n_columns + 1, np.int64), np.empty(size, np.int32), np.empty(size)
    column = count = 0
    for line in range(len(ends)):
        for allele in range(1, n_alleles[line]):
            for call in range(ends[line - 1] if line else 0, ends[line]):
                copies = int(alleles[call, 0] == allele) + int(alleles[call, 1] == allele)
                kept[count], values[count] = samples[call], copies if alleles[call, 0] >= 0 else -1
                if alleles[call, 0] == HAS_DOSAGE:
                    values[count] = dosages[call]
                count += values[count] != 0
            column += 1
            offsets[column] = count
    return offsets, kept[:count], values[:count]


def read_lines(text: bytes, n_samples: int, keys: Keys) -> tuple[Batch, Array, bytes]:
    """The plain lines' batch; which of the lines that are not blank they are; and the others' text."""
    most, most_plain = len(text) + 1, len(text) // (2 * n_samples + 16) + 1
    found = Found(
        np.empty(most, np.int64),
        np.empty(most, np.int8),
        np.empty(most_plain, np.int64),
        np.empty(most_plain, np.int64),
        Calls.room_for(most // 2 + 1),
        np.empty(most, np.uint8),
        np.zeros(len(CALL_FILTERS), np.int64),
    )
    n_lines, n_plain, n_bytes = _read_lines(np.frombuffer(text, np.uint8), n_samples, keys, found)
    calls = columns_by_allele(
        found.ends[:n_plain], found.n_alleles[:n_plain], found.calls, MOST_SPLIT_ENTRIES
    )
    records = sites_of_text(found.sites[:n_bytes].tobytes(), HEADINGS, "\t")
    assert records is not None
    kinds, bounds = found.kinds[:n_lines], found.bounds
    others = b"".join(text[bounds[line] : bounds[line + 1]] for line in np.flatnonzero(kinds == FOR_HTSLIB))
    batch = replace(Batch.of(records, Columns(n_samples, *calls)), removed=found.removed)
    return batch, kinds[kinds != BLANK] == PLAIN, others
