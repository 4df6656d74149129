"""Random BCF records, often damaged, for which the compiled reader must agree with htslib.

`NUMBA_BOUNDSCHECK=1 python -m tests.importing.fuzzing_bcf CASES [SEED]` runs it.
"""

import random
import struct
import sys
import tempfile
from contextlib import closing, suppress
from itertools import compress, pairwise
from pathlib import Path

import cyvcf2

from skatter.errors import InputError
from skatter.io.readers.bcf_header import declared_in
from skatter.io.readers.bcf_records import read_records
from skatter.io.readers.vcf import VcfReader
from skatter.io.readers.vcf_file import VcfFile, bcf_bounds
from skatter.io.store.segments import stored_calls
from tests.importing.fuzzing import FILTERS, HEADER, LINES_AT_ONCE, contents, sound_line

N_SAMPLES = 70  # enough for whole windows of 0/0
DECLARATIONS = [
    "##contig=<ID=chrX>",
    *(f'##FILTER=<ID={name},Description="">' for name in ("low", "bad", "GENOTYPED")),
    *(
        f'##INFO=<ID={name},Number={number},Type={kind},Description="">'
        for name, number, kind in (("DB", 0, "Flag"), ("CSQ", ".", "String"), ("END", 1, "Integer"))
    ),
]
BYTES = [0, 1, 2, 3, 4, 6, 0x11, 0x12, 0x17, 0x21, 0x7F, 0x80, 0x81, 0x82, 0xF1, 0xFF, *b",;. *"]


def write_bcf(path, lines):
    """htslib encodes the lines."""
    top = HEADER.partition("#CHROM")[0] + "\n".join(DECLARATIONS)
    columns = "\t".join(
        ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map(str, range(N_SAMPLES))]
    )
    (text := path.with_suffix(".vcf")).write_bytes(f"{top}\n{columns}\n".encode() + b"".join(lines))
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    with closing(cyvcf2.VCF(text)) as vcf, closing(cyvcf2.Writer(path, vcf, "wb")) as writer:
        for record in vcf:
            writer.write_record(record)


def damaged(rng, record):
    """Its two lengths stay true, since a reader knows no other way to the next record."""
    n_shared = int.from_bytes(record[:4], "little")
    parts = [record[8 : 8 + n_shared], record[8 + n_shared :]]
    for _ in range(rng.choice([0, 1, 1, 2])):
        which = rng.randrange(2)
        at = rng.randrange(len(parts[which]) if rng.random() < 0.8 else 8)
        removed, added = rng.choice([(1, 1)] * 8 + [(0, 1), (1, 0)])
        parts[which] = parts[which][:at] + bytes(rng.sample(BYTES, added)) + parts[which][at + removed :]
    return struct.pack("<II", *map(len, parts)) + b"".join(parts)


def check(reader, file, records):
    """Returns how many of the records the compiled reader took."""
    declared = declared_in(file, reader.filters, reader.hard_calls)
    batch, is_plain, others = read_records(b"".join(records), N_SAMPLES, *declared)
    assert others == b"".join(compress(records, ~is_plain))
    try:
        assert contents(batch) == contents(reader.by_htslib(file, b"".join(compress(records, is_plain))))
    except (AssertionError, InputError) as error:
        for record in records if records[1:] else ():
            check(reader, file, [record])
        raise AssertionError(f"{records} under {reader.filters}") from error
    for record in compress(records, ~is_plain):
        with suppress(InputError):
            stored_calls(reader.read_batch(file, record))
    return int(is_plain.sum())


def fuzz(n_cases, seed=1):
    """Returns the share of records that the compiled reader took."""
    rng, n_plain = random.Random(seed), 0
    with tempfile.TemporaryDirectory() as folder:
        for number in range(n_cases // LINES_AT_ONCE):
            if number % 10 == 0:
                lines = [sound_line(rng, N_SAMPLES, rng.choice([0.6, 0.99])) for _ in range(LINES_AT_ONCE)]
                write_bcf(path := Path(folder, "calls.bcf"), [line + b"\n" for line in lines])
                content = b"".join((file := VcfFile(str(path))).batches(file.first_record, None))
            reader = VcfReader(str(path), hard_calls=rng.random() < 0.5)
            reader.filters = rng.choice(FILTERS)
            records = [damaged(rng, content[start:stop]) for start, stop in pairwise(bcf_bounds(content))]
            n_plain += check(reader, file, records)
    return n_plain / n_cases


if __name__ == "__main__":
    print(f"No disagreement; the compiled reader took {fuzz(*map(int, sys.argv[1:])):.0%} of the records")
