"""Common variants as two bits a call, in files that hold a group of variants for each person in turn.

One bit says that a call has the major allele, and the other that it has the minor one.
A missing call has neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.compiled.kernel import kernel
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.store.store import Store
from skatter.steps.work import Work, load, save

WORD = 64
VARIANTS_IN_FILE = 1024
CALLS_AT_ONCE = 1 << 20
HARD_CALL_DISTANCE = 0.1001  # as in plink2, a dosage further than 0.1 from a whole number is missing


@kernel
def _set_bits(
    offsets: Array, samples: Array, dosages: Array, gap_offsets: Array, gaps: Array, first: int, words: Array
) -> None:
    """Enter some variants' calls from bit `first` on, in `words`, (samples, 2), which begin as major."""
    for j in range(len(offsets) - 1):
        bit = np.uint64(1) << np.uint64(first + j)
        for e in range(offsets[j], offsets[j + 1]):
            dosage, sample = dosages[e], samples[e]
            is_het = abs(dosage - 1) < HARD_CALL_DISTANCE
            words[sample, 0] ^= bit * np.uint64((dosage >= HARD_CALL_DISTANCE) & ~is_het)
            words[sample, 1] |= bit * np.uint64(is_het | (dosage > 2 - HARD_CALL_DISTANCE))
        for e in range(gap_offsets[j], gap_offsets[j + 1]):
            words[gaps[e], 0] &= ~bit


def pack(folder: Folder, name: str, location: Folder, variants: Array, rows_name: str) -> None:
    """A task: write (people, 2, words) for ascending variants of one store."""
    store, rows = Store(location), load(folder, rows_name)
    step = max(1, CALLS_AT_ONCE // store.n_samples)
    packed = np.empty((-(-len(variants) // WORD), len(rows), 2), np.uint64)
    for k in range(len(packed)):
        in_word = variants[k * WORD : (k + 1) * WORD]
        words = np.zeros((store.n_samples, 2), np.uint64)
        words[:, 0] = (1 << len(in_word)) - 1
        for first in range(0, len(in_word), step):
            calls = store.calls(in_word[first : first + step])
            carriers, gaps = calls.carriers, calls.missing
            _set_bits(
                carriers.offsets, carriers.samples, carriers.values, gaps.offsets, gaps.samples, first, words
            )
        np.take(words, rows, axis=0, out=packed[k])
    with folder.writing(name) as file:
        for start in range(0, len(rows), 1024):
            file.write(packed[:, start : start + 1024].transpose(1, 2, 0).tobytes())


@dataclass(frozen=True)
class Bits:
    """The packed files, each with its width in words."""

    folder: Folder
    n_people: int
    files: tuple[tuple[str, int], ...]

    @classmethod
    def write(cls, work: Work, stores: Sequence[Store], variants: Sequence[Array], rows: Array) -> "Bits":
        """`rows`, (stores, people), is each person's row in each store."""
        tasks = []
        for k, (store, in_store) in enumerate(zip(stores, variants)):
            save(work.folder, f"packed-rows-{k}", rows[k])
            starts = range(0, len(in_store), VARIANTS_IN_FILE)
            tasks += [
                (store.folder, in_store[at : at + VARIANTS_IN_FILE], f"packed-rows-{k}") for at in starts
            ]
        names = work.run("Reading common variants", "bits", pack, tasks)
        widths = (-(-len(chosen) // WORD) for _, chosen, _ in tasks)
        return cls(work.folder, rows.shape[1], tuple(zip(names, widths)))

    @property
    def n_words(self) -> int:
        return sum(width for _, width in self.files)

    def places(self, variants: Sequence[Array]) -> Array:
        """Find each packed variant's bit among a person's words. `variants` are those that were written."""
        sizes = [
            len(chosen[at : at + VARIANTS_IN_FILE])
            for chosen in variants
            for at in range(0, len(chosen), VARIANTS_IN_FILE)
        ]
        return expand_ranges(WORD * offsets_of([width for _, width in self.files])[:-1], np.array(sizes))

    def of_file(self, index: int, start: int, stop: int) -> Array:
        """(people, 2, words) for a range of people."""
        name, width = self.files[index]
        with self.folder.open(name) as file:
            file.seek(16 * width * start)
            data = file.read(16 * width * (stop - start))
        if len(data) < 16 * width * (stop - start):
            self.folder.remove(name)
            raise InputError(f"{self.folder}/{name} is damaged; run the same command again to redo it")
        return np.frombuffer(data, np.uint64).reshape(-1, 2, width)

    def of_people(self, start: int, stop: int) -> Array:
        """(people, 2, words) for a range of people, over every variant."""
        return np.concatenate([self.of_file(k, start, stop) for k in range(len(self.files))], axis=2)
