"""Random BGEN files, for which the kernels must agree with the `bgen` library, and never crash if damaged.

`NUMBA_BOUNDSCHECK=1 python -m tests.importing.fuzzing_bgen FILES [SEED]` runs it.
"""

import itertools
import logging
import struct
import sys
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import bgen
import numpy as np
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.readers.dosages import checked_dosages
from tests.importing.reading import read_calls

COMPRESSORS = bytes, zlib.compress, lambda data: pa.compress(data, "zstd", asbytes=True)


def prefixed(text, width=2):
    return len(text).to_bytes(width, "little") + text


def random_probabilities(rng, count, whole, usual):
    """All but the last of a call's."""
    if rng.random() < 0.85:
        return [whole * (k == usual % count) for k in range(count - 1)]
    if rng.random() < 0.01:
        return rng.integers(whole + 1, size=count - 1).tolist()  # which may sum to more than 1
    return np.floor(whole * rng.dirichlet(np.full(count, 0.3))).astype(int).tolist()[:-1]


def random_calls(rng, n_samples, n_alleles, layout):
    usual, is_missing = int(rng.choice([0, -1])), rng.random(n_samples) < rng.choice([0, 0.1])
    if layout == 1:
        rows = np.where(rng.random((n_samples, 1)) < 0.8, np.eye(3)[usual], rng.dirichlet([1] * 3, n_samples))
        return (32768 * rows * ~is_missing[:, None]).astype("<u2").tobytes()
    bits, is_phased = int(rng.choice([8, 8, 16, rng.integers(1, 33)])), rng.random() < 0.3
    ploidies = rng.choice([[2], [2], [1], [1, 2]][rng.integers(4)], n_samples)
    numbers = []
    for ploidy in ploidies.tolist():
        count = n_alleles if is_phased or ploidy == 1 else n_alleles * (n_alleles + 1) // 2
        for _ in range(ploidy if is_phased else 1):
            numbers += random_probabilities(rng, count, 2**bits - 1, usual)
    packed = sum(number << bits * k for k, number in enumerate(numbers))
    return b"".join(
        [
            struct.pack("<IHBB", n_samples, n_alleles, ploidies.min(), ploidies.max()),
            (ploidies + 128 * is_missing).astype(np.uint8).tobytes(),
            bytes([is_phased, bits]),
            packed.to_bytes(-(-bits * len(numbers) // 8), "little"),
        ]
    )


def random_file(rng, n_samples, n_variants, layout, compression):
    names = b"".join(prefixed(b"S%d" % k) for k in range(n_samples))
    ids = struct.pack("<II", 8 + len(names), n_samples) + names
    flags = 1 << 31 | layout << 2 | compression
    pieces = [struct.pack("<4I4sI", 20 + len(ids), 20, n_variants, n_samples, b"bgen", flags), ids]
    for k in range(n_variants):
        n_alleles = 2 if layout == 1 else int(rng.choice([2, 2, 2, 3, 3, 5]))
        calls = random_calls(rng, n_samples, n_alleles, layout)
        packed = struct.pack("<I", len(calls)) * (layout == 2 and compression > 0) + COMPRESSORS[compression](
            calls
        )
        pieces += [
            struct.pack("<I", n_samples) * (layout == 1),
            *map(prefixed, [[b"", b"v%d" % k][k % 2], [b"", b".", b"rs%d" % k][k % 3], b"01"]),
            struct.pack("<IH", k + 1, n_alleles)[: 2 + 2 * layout],
            *(prefixed(b"A" + b"T" * allele, 4) for allele in range(n_alleles)),
            packed if (layout, compression) == (1, 0) else prefixed(packed, 4),
        ]
    return b"".join(pieces)


def dosages_by_allele(variant):
    """Each ALT's dosages, by the library. Unphased genotypes come in colexicographic order."""
    n_alleles, ploidy = len(variant.alleles), variant.ploidy
    if n_alleles == 2:
        return [variant.alt_dosage]
    dosages, probabilities = np.full((len(ploidy), n_alleles), np.nan), variant.probabilities
    for copies in np.unique(ploidy).tolist():
        genotypes = sorted(
            itertools.combinations_with_replacement(range(n_alleles), copies), key=lambda g: g[::-1]
        )
        counts = np.array([np.bincount(genotype, minlength=n_alleles) for genotype in genotypes], float)
        counts = np.tile(np.eye(n_alleles), (copies, 1)) if variant.is_phased else counts
        dosages[ploidy == copies] = probabilities[ploidy == copies, : len(counts)] @ counts
    return dosages.T[1:]


def by_library(path, hard_calls):
    found = {}
    with bgen.BgenReader(path, delay_parsing=True) as file:
        for variant in file:
            for alt, dosages in zip(variant.alleles[1:], dosages_by_allele(variant)):
                doubled = np.where(variant.ploidy == 1, 2 * dosages, dosages).astype(float)
                values = checked_dosages(doubled, hard_calls, "")
                found[variant.pos, variant.alleles[0], alt] = np.where(values < 0, np.nan, values)
    return found


def fuzz(n_files, seed=1):
    """Returns the share of sound files that could be compared, since the others have a dosage above 2."""
    rng, n_compared = np.random.default_rng(seed), 0
    forms = itertools.cycle([(2, 1), (2, 2), (2, 0), (2, 0), (1, 1), (1, 0)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "calls.bgen")
        for _ in range(n_files):
            path.write_bytes(data := random_file(rng, int(rng.choice([1, 7, 70])), 6, *next(forms)))
            hard_calls, wanted = rng.random() < 0.2, None
            with suppress(InputError):
                wanted = by_library(path, hard_calls)
            if wanted:
                np.testing.assert_equal(read_calls(path, hard_calls), wanted)
                n_compared += 1
            for at in rng.integers(len(data), size=6):
                path.write_bytes(data[:at] + bytes([rng.choice([0, 1, 2, 3, 44, 128, 255])]) + data[at + 1 :])
                with suppress(InputError):
                    assert not any((np.abs(dosages - 1) > 1).any() for dosages in read_calls(path).values())
    return n_compared / n_files


if __name__ == "__main__":
    logging.disable()
    print(f"No disagreement; {fuzz(*map(int, sys.argv[1:])):.0%} of the files were compared")
