"""Random VCF lines, often damaged, for which the compiled parser must agree with htslib.

`NUMBA_BOUNDSCHECK=1 python -m tests.importing.fuzzing CASES [SEED]` runs it.
"""

import random
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from skatter.errors import InputError
from skatter.io.readers.vcf import VcfReader
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.readers.vcf_lines import Keys, read_lines
from skatter.io.store.segments import stored_calls
from skatter.options.common import CallFilters
from tests.importing.reading import dense_calls

N_SAMPLES, LINES_AT_ONCE = 6, 200
TYPES = {"GT": "String", "GQ": "Integer", "DP": "Integer", "AD": "Integer", "PL": "Integer", "VAF": "Float"}
TYPES |= {"RGQ": "Integer", "FT": "String", "PID": "String", "RNC": "Character", "DS": "Float"}
NUMBERS = {"AD": "R", "PL": "G", "RNC": "2", "DS": "A"}
HEADER = "".join(
    [
        '##fileformat=VCFv4.2\n##contig=<ID=1>\n##INFO=<ID=AC,Number=A,Type=Integer,Description="">\n',
        *(
            f'##FORMAT=<ID={key},Number={NUMBERS.get(key, 1)},Type={kind},Description="">\n'
            for key, kind in TYPES.items()
        ),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *"abcdef"]) + "\n",
    ]
)
FILTERS = CallFilters(), CallFilters(20, 10), CallFilters(20, 7, 10, 0.15, 0.25), CallFilters(min_ab=0.2)
PIECES = [
    *(bytes([own]) for own in b'\t\t::,,..//|0129-+e;= *<\r\0\xff"A'),
    b"",
    b"",
    b"PASS",
    b"4294967297",
    b"./.",
]


def random_field(rng, key, n_alleles, share_of_reference):
    def number():
        return rng.choice([".", *(str(rng.randrange(size)) for size in (4, 40, 40, 40, 100, 3000))])

    if key == "GT":
        alleles = rng.choices([".", *map(str, range(n_alleles))], k=rng.choice([1, 2, 2, 2]))
        return rng.choice("/|").join("00" if rng.random() < share_of_reference else alleles)
    if key in ("AD", "PL"):
        count = rng.choice([1, 4 * n_alleles, *[n_alleles] * (20 if key == "AD" else 2)])
        return ",".join(number() for _ in range(count))
    words = {
        "FT": ["PASS", "PASS", "PASS", ".", "LowQual", "low;PASS", "TYPED"],
        "VAF": ["0", "0.25", "1e-3", "-2.5E+2", "."],
        "PID": [".", "100_A_G", "0|1"],
        "RNC": ["..", "II", "."],
    }
    if key == "DS":
        odd = [
            "1e-06",
            "9.9e-7",
            "1.5E+0",
            "1.005",
            "1.01",
            "2.004",
            "2.01",
            "1.",
            "-0",
            "0.5,1",
            "1.9999999",
        ]
        usual = [
            ".",
            "1",
            f"{rng.random():.{rng.randrange(14)}f}",
            f"{rng.random() * rng.choice([1, 1, 2]):.3f}",
        ]
        is_zero = rng.random() < share_of_reference
        return rng.choice(["0", "0", "0.000"] if is_zero else odd if rng.random() < 0.05 else usual)
    return rng.choice(words[key]) if key in words else number()


def sound_line(rng, n_samples, share_of_reference):
    alts = rng.choices(["G", "G", "T", "AT", "*", "<NON_REF>"], k=rng.choice([1, 1, 1, 2, 4]))
    keys = ["GT", *rng.sample(list(TYPES)[1 : 10 + (rng.random() < 0.05)], rng.randrange(7))]
    if rng.random() < 0.3:  # as imputation writes them
        alts, others = alts[:1], rng.sample(["VAF", "PID", "GQ"], rng.randrange(3))
        keys = rng.choice([["GT", "DS", *others], ["GT", *others, "DS"], ["DS", *others]])
    site = [
        rng.choice(["1", "chrX"]),
        str(rng.randrange(1, 10**9)),
        rng.choice([".", "rs1", "rs1;rs2"]),
        rng.choice(["A", "AC"]),
        ",".join(alts),
        rng.choice([".", "50.5"]),
        rng.choice([".", "PASS", "low;bad", "PASS;GENOTYPED"]),
        rng.choice([".", "AC=1", "DB;CSQ=a|b=c,d;END=9"]),
        ":".join(keys),
    ]
    calls = (
        ":".join(
            random_field(rng, key, 1 + len(alts), share_of_reference)
            for key in keys[: rng.choice([1, 3, 9, 9, 9])]
        )
        for _ in range(n_samples)
    )
    return "\t".join([*site, *calls]).encode()


def random_line(rng):
    line = sound_line(rng, N_SAMPLES, 0.6)
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        at = rng.randrange(len(line))
        line = line[:at] + rng.choice(PIECES) + line[at + rng.randrange(2) :]
    return line + b"\n"


def contents(batch):
    calls = np.nan_to_num(dense_calls(batch), nan=-1).tolist()
    return list(zip(batch.sites.to_pylist(), calls, batch.record.tolist())), batch.removed.tolist()


def check(reader, file, lines):
    """Returns how many of the lines the compiled parser took."""
    keys = Keys.of(file.formats, reader.filters, reader.hard_calls)
    batch, is_plain, others = read_lines(b"".join(lines), N_SAMPLES, keys)
    plain = [line for line, own in zip(lines, is_plain, strict=True) if own]
    assert others == b"".join(line for line, own in zip(lines, is_plain) if not own)
    try:
        assert not plain or contents(batch) == contents(reader.by_htslib(file, b"".join(plain)))
    except (AssertionError, InputError) as error:
        for line in lines if lines[1:] else ():
            check(reader, file, [line])
        raise AssertionError(f"{lines} under {reader.filters}") from error
    sound = []
    for line in others.split(b"\n")[:-1]:
        with suppress(InputError):
            for record in reader._records(file.parsed(line), np.zeros(3, int)):
                record.read()
            sound.append(line + b"\n")
    if sound:
        stored_calls(reader.read_batch(file, b"".join(sound)))
    return len(plain)


def fuzz(n_cases, seed=1):
    """Returns the share of lines that the compiled parser took."""
    rng, n_plain = random.Random(seed), 0
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "header.vcf")).write_text(HEADER)
        reader, file = VcfReader(str(path)), VcfFile(str(path))
        for _ in range(n_cases // LINES_AT_ONCE):
            reader.filters, reader.hard_calls = rng.choice(FILTERS), rng.random() < 0.3
            n_plain += check(reader, file, [random_line(rng) for _ in range(LINES_AT_ONCE)])
    return n_plain / n_cases


if __name__ == "__main__":
    print(f"No disagreement; the compiled parser took {fuzz(*map(int, sys.argv[1:])):.0%} of the lines")
