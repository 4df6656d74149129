"""A VCF's records without their calls: each one's site, and its INFO as text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skatter.io.readers.vcf_file import VcfFile

EIGHT_COLUMNS = re.compile(rb"([^\t]+)\t(\d+)\t[^\t]*\t([^\t]+)\t([^\t]+)\t[^\t]*\t[^\t]*\t([^\t\r\n]*)")


class Site(NamedTuple):
    chrom: str
    position: int
    ref: str
    alts: list[str]
    info: str  # as a VCF writes it, since htslib keeps only the first of a repeated key

    def __str__(self) -> str:
        return f"{self.chrom}:{self.position}"

    @property
    def end(self) -> int:
        return self.position + len(self.ref) - 1

    def variant(self, alt: str) -> str:
        return f"{self}:{self.ref}:{alt}"


def values_of(info: str, key: str) -> list[str]:
    """List a key's value each time that it stands in some INFO text. A flag's value is 1."""
    values = []
    for after in f";{info};".split(f";{key}")[1:]:
        if after[:1] in ("", ";", "="):
            values.append(after[1:].partition(";")[0] if after[:1] == "=" else "1")
    return values


def _as_text(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    if isinstance(value, float):  # single precision, in which 0.7 is a little less
        return str(np.float32(value))
    return "." if value is None else "1" if value is True else str(value).replace(";", ",")


def sites_of(vcf: VcfFile) -> Iterator[Site]:
    """Yield every record that has an ALT."""
    if vcf.is_bcf:
        for record in vcf.records(calls=False):
            if record.ALT:
                info = ";".join(f"{key}={_as_text(value)}" for key, value in record.INFO)
                yield Site(record.CHROM, record.POS, record.REF, record.ALT, info)
        return
    for batch in vcf.batches(vcf.first_record, None):
        bounds = vcf.record_bounds(batch).tolist()
        for number, (start, stop) in enumerate(zip(bounds, bounds[1:])):
            if columns := EIGHT_COLUMNS.match(batch, start, stop):
                chrom, position, ref, alts, info = (
                    part.decode(errors="replace") for part in columns.groups()
                )
                if alts != ".":
                    yield Site(chrom, int(position), ref, alts.split(","), info)
            elif batch[start:stop].strip():
                raise vcf.malformed(batch, number)
