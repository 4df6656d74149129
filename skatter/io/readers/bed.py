"""PLINK 1's .bed."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.compiled.bits import WINDOW, bytes_within, lowest_one
from skatter.compiled.kernel import kernel
from skatter.io.folder import opened
from skatter.io.readers.base import Partition, read_ranges
from skatter.io.readers.batch import Batch, after
from skatter.io.readers.plink import PlinkPartition, PlinkReader
from skatter.stats.genotypes.columns import Columns

CALLS_AT_ONCE = 1 << 22
# A .bed has two bits for each call. They give these copies of ALT, where -1 is missing.
COPIES_OF_CODE, NO_ALTS = (2.0, -1.0, 1.0, 0.0), 0xFF


@kernel
def _entries(data: Array, n_samples: int, room: int) -> tuple[Array, Array, Array]:
    """Decode the entries of whole .bed variants, which a window's worth of bytes must follow.

    Most bytes are passed over.
    """
    width = (n_samples + 3) // 4
    size = (len(data) - WINDOW) // width
    offsets, samples, values = np.zeros(size + 1, np.int64), np.empty(room, np.int32), np.empty(room)
    count = 0
    for j in range(size):
        for first in range(0, width, WINDOW):
            marks = bytes_within(data, j * width + first, 0, NO_ALTS - 1)
            while marks:
                byte, marks = first + lowest_one(marks), marks & (marks - 1)
                for sample in range(4 * byte, min(4 * byte + 4, n_samples)):
                    copies = COPIES_OF_CODE[data[j * width + byte] >> 2 * (sample & 3) & 3]
                    samples[count], values[count] = sample, copies
                    count += copies != 0
        offsets[j + 1] = count
    return offsets, samples[:count], values[:count]


class BedReader(PlinkReader):
    """An ALT with a comma is one allele here."""

    sample_suffixes, variant_suffixes = (".fam", ".psam"), (".bim", ".pvar")
    bytes_a_second = 500e6

    def sites(self, partition: Partition, n_samples: int) -> Iterator[pa.Table]:
        return (sites for _, sites in self.site_blocks(partition))

    def batches(self, partition: Partition, n_samples: int, skipped: int = 0) -> Iterator[Batch]:
        return after(self._batches(PlinkPartition.of(partition), n_samples), skipped)

    def _batches(self, partition: PlinkPartition, n_samples: int) -> Iterator[Batch]:
        width, step = -(-n_samples // 4), max(1, CALLS_AT_ONCE // n_samples)
        last = partition.blocks[-1]
        stop = 0 if self.sieve.limits_variants else 3 + (last.first_variant + last.n_variants) * width
        with opened(self.path, stop) as file:
            for numbers, sites in self.site_blocks(partition):
                for start in range(0, len(sites), step):
                    batch_sites, starts = sites.slice(start, step), 3 + numbers[start : start + step] * width
                    data = read_ranges(file, starts, starts + width, self.path)
                    padded = np.frombuffer(data + bytes(WINDOW), np.uint8)
                    entries = _entries(padded, n_samples, 4 * int(np.count_nonzero(padded != NO_ALTS)))
                    columns = Columns(n_samples, *entries)
                    count = len(batch_sites)
                    yield Batch(batch_sites, columns, np.zeros(count, bool), np.arange(count), count)
