"""What a BCF's header declares, as arrays that compiled code can look a record's numbers up in."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.readers.batch import has_passed
from skatter.io.readers.bcf_values import ANY, CHARACTER, FLOAT, INT32
from skatter.io.readers.call_filters import FIELDS
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.text.lines import TEXT
from skatter.options.common import CallFilters

# What a FORMAT key is needed for. The first three are in the order of CALL_FILTERS.
GQ, DP, AD, RGQ, FT, GT, DS, UNUSED, FOR_HTSLIB = range(9)
# What a FILTER's word says of its record.
UNDECLARED, FAILS, SAYS_NOTHING, PASSES = range(4)
PLAIN_NAME, PLAIN_INDEX = re.compile(r"[\w.*:+-]+"), re.compile(r"\d{1,6}")


class Declared(NamedTuple):
    """Each array but the limits has a value for each number that a record may hold."""

    is_contig: Array
    is_info: Array
    filters: Array
    formats: Array
    kinds: Array  # of the FORMAT fields that may be read; INT32 stands for any integer
    limits: Array  # of the call filters, for SNVs and then indels
    hard_calls: bool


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
    if name == "DS":
        return DS if kind == "Float" else UNUSED if hard_calls else FOR_HTSLIB
    return UNUSED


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
        hard_calls=bool(hard_calls),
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
