"""BCF's typed values, and the numbers by which its records name the header's lines."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.kernel import kernel, tiny_kernel
from skatter.errors import InputError
from skatter.io.readers.batch import has_passed
from skatter.io.readers.call_filters import FIELDS
from skatter.io.readers.vcf_file import VcfFile, bcf_bounds
from skatter.io.text.lines import TEXT
from skatter.options.common import CallFilters

# Where a record's fixed fields are, and where the others begin.
CONTIG, POSITION, N_INFO, N_ALLELES, N_SAMPLES, N_FORMATS, FIXED_BYTES = 8, 12, 24, 26, 28, 31, 32
# A vector's types, and the bytes of one value of each. BAD marks a vector that is not plainly right.
BAD, ANY, INT8, INT16, INT32, FLOAT, CHARACTER = -1, 0, 1, 2, 3, 5, 7
WIDTHS = np.array([0, 1, 2, 4, BAD, 4, BAD, 1, *[BAD] * 8])
LONG_VECTOR = 15  # in place of a size, which then follows as an integer
# A GT's byte is twice (allele + 1), plus 1 if it is phased. A shorter call is filled up with ABSENT.
REFERENCE, NO_NUMBER, ABSENT = 2, 0x80, 0x81
# What a FORMAT key is needed for. The first three are in the order of CALL_FILTERS.
GQ, DP, AD, RGQ, FT, GT, UNUSED, FOR_HTSLIB = range(8)
# What a FILTER's word says of its record.
UNDECLARED, FAILS, SAYS_NOTHING, PASSES = range(4)
PLAIN_NAME, PLAIN_INDEX = re.compile(r"[\w.*:+-]+"), re.compile(r"\d{1,6}")


class Vector(NamedTuple):
    kind: int
    size: int  # values; in a FORMAT field, for each sample
    start: int
    stop: int


@tiny_kernel
def integer(data: Array, at: int, width: int) -> int:
    """Signed, with its least byte first."""
    value = int(np.int8(data[np.uint64(at + width - 1)]))
    for byte in range(width - 2, -1, -1):
        value = value << 8 | data[np.uint64(at + byte)]
    return value


@tiny_kernel
def calls_start(data: Array, start: int) -> int:
    """Find where the calls begin, in the record that has this start."""
    return start + CONTIG + (integer(data, start, 4) & 0xFFFFFFFF)


@tiny_kernel
def n_samples_of(data: Array, start: int) -> int:
    return integer(data, start + N_SAMPLES, 3) & 0xFFFFFF


@tiny_kernel
def typed_integer(data: Array, at: int, end: int) -> tuple[int, int]:
    """A lone integer, or BAD if there is none before `end`; and where it stops."""
    kind = data[at] - (1 << 4) if at < end else BAD
    if not INT8 <= kind <= INT32 or at + 1 + WIDTHS[kind] > end:
        return BAD, end
    return integer(data, at + 1, WIDTHS[kind]), at + 1 + WIDTHS[kind]


@tiny_kernel
def vector(data: Array, at: int, end: int, copies: int) -> Vector:
    """A BAD one stops at `end`, so that any after it is BAD too."""
    descriptor = data[at] if at < end else 0
    kind, size, start = descriptor & 15, descriptor >> 4, at + 1
    if size == LONG_VECTOR:
        size, start = typed_integer(data, start, end)
    stop = start + size * WIDTHS[kind] * copies
    if size < 0 or WIDTHS[kind] == BAD or (size and not WIDTHS[kind]) or stop > end:
        kind, size, start, stop = BAD, 0, end, end
    return Vector(kind, size, start, stop)


@kernel
def _fit_the_header(data: Array, bounds: Array, n_samples: int, kinds: Array) -> bool:
    for k in range(len(bounds) - 1):
        start, end = bounds[k], bounds[k + 1]
        at = calls_start(data, start)
        if at < start + FIXED_BYTES or n_samples_of(data, start) != n_samples:
            return False
        for _ in range(data[start + N_FORMATS]):
            key, at = typed_integer(data, at, end)
            field = vector(data, at, end, n_samples)
            wanted, at = kinds[key] if 0 <= key < len(kinds) else ANY, field.stop
            if wanted != ANY and (not field.size or max(field.kind, INT32) != wanted):
                return False
    return True


def fit_the_header(content: bytes, n_samples: int, kinds: Array) -> bool:
    """Whether the records' samples and types of field do. If not, htslib may end the process."""
    return _fit_the_header(np.frombuffer(content, np.uint8), bcf_bounds(content), n_samples, kinds)


@kernel
def _refill_calls(data: Array, bounds: Array, n_samples: int, uses: Array) -> None:
    for k in range(len(bounds) - 1):
        start, end = bounds[k], bounds[k + 1]
        at = calls_start(data, start)
        for _ in range(data[start + N_FORMATS] if start + FIXED_BYTES <= at <= end else 0):
            key, at = typed_integer(data, at, end)
            field = vector(data, at, end, n_samples)
            if 0 <= key < len(uses) and uses[key] == GT and field.kind == INT8:
                for byte in range(field.start, field.stop):
                    if data[byte] == NO_NUMBER:
                        data[byte] = ABSENT if (byte - field.start) % field.size else 0
            at = field.stop


def as_version_2_2(content: bytes, file: VcfFile, uses: Array) -> bytes:
    """Rewrite the records of a BCF 2.1, which fills up a haploid call with the code for a missing number."""
    if "GT" in file.formats and GT not in uses:
        raise InputError(
            f"{file.path}: this BCF 2.1's header is unusual; convert it to VCF with its own tool"
        )
    data = np.frombuffer(content, np.uint8).copy()
    _refill_calls(data, bcf_bounds(content), file.n_samples, uses)
    return data.tobytes()


class Declared(NamedTuple):
    """Each array but the last has a value for each number that a record may hold."""

    is_contig: Array
    is_info: Array
    filters: Array
    formats: Array
    kinds: Array  # of the FORMAT fields that may be read; INT32 stands for any integer
    limits: Array  # of the call filters, for SNVs and then indels


def _numbered_lines(file: VcfFile) -> list[tuple[str, str, int]]:
    """List each header line's kind, name and number; or none, unless the numbers are plain and agree.

    A header that states no numbers counts its names in order: contigs apart, and the others from PASS.
    """
    lines = [("FILTER", "PASS", "0"), *((line.kind, line.name, line.idx) for line in file.declarations)]
    if not any(line.idx for line in file.declarations):
        numbers: dict[bool, dict[str, str]] = {True: {}, False: {}}
        for row, (kind, name, _) in enumerate(lines):
            known = numbers[kind == "contig"]
            lines[row] = kind, name, known.setdefault(name, str(len(known)))
    pairs = {((kind == "contig", name), (kind == "contig", number)) for kind, name, number in lines}
    is_plain = all(PLAIN_NAME.fullmatch(name) and PLAIN_INDEX.fullmatch(number) for _, name, number in lines)
    if not is_plain or any(len(set(side)) < len(pairs) for side in zip(*pairs)):
        return []
    return [(kind, name, int(number)) for kind, name, number in lines]


def _use_of(name: str, kind: str | None, limits: Array, hard_calls: bool) -> int:
    if name in ("GT", "FT"):
        return {"GT": GT, "FT": FT}[name] if kind == "String" else FOR_HTSLIB
    if name in FIELDS and limits[:, FIELDS.index(name)].any():
        return FIELDS.index(name) if kind == "Integer" else FOR_HTSLIB
    if name == "RGQ" and limits[:, GQ].any():
        return RGQ if kind == "Integer" else FOR_HTSLIB
    if name == "LAD" and limits[:, AD].any():
        return FOR_HTSLIB
    return FOR_HTSLIB if name == "DS" and not hard_calls else UNUSED


def _kind_of(name: str, kind: str | None) -> int:
    if name not in ("GT", "DS", "FT", "RGQ", "LAD", "LAA", *FIELDS):
        return ANY
    return INT32 if name == "GT" or kind == "Integer" else FLOAT if kind == "Float" else CHARACTER


def declared_in(file: VcfFile, filters: CallFilters, hard_calls: bool) -> tuple[Declared, pa.Array]:
    """Read what a BCF's header declares, and the contigs' names."""
    lines = _numbered_lines(file)
    size = 1 + max((number for *_, number in lines), default=0)
    limits, contigs = np.array([filters.limits(is_indel) for is_indel in (False, True)], float), [""] * size
    declared = Declared(
        is_contig=np.zeros(size, bool),
        is_info=np.zeros(size, bool),
        filters=np.full(size, UNDECLARED),
        formats=np.full(size, FOR_HTSLIB),
        kinds=np.full(size, ANY),
        limits=limits,
    )
    for kind, name, number in lines:
        if kind == "contig":
            declared.is_contig[number], contigs[number] = True, name
        elif kind == "INFO":
            declared.is_info[number] = True
        elif kind == "FILTER":
            declared.filters[number] = (
                PASSES if name == "PASS" else SAYS_NOTHING if has_passed([name]) else FAILS
            )
        else:
            declared.formats[number] = _use_of(name, file.formats.get(name), limits, hard_calls)
            declared.kinds[number] = _kind_of(name, file.formats.get(name))
    return declared, pa.array(contigs, TEXT)
