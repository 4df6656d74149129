"""Common variants as two bits a call, in files that hold a group of variants for each person in turn.

One bit says that a call has the major allele, and the other that it has the minor one.
A missing call has neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.compiled.kernel import inner_kernel
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.store.store import Store
from skatter.steps.work import Work, load, save

WORD = 64
VARIANTS_IN_FILE = 1024
PEOPLE_AT_ONCE = 1024
HARD_CALL_DISTANCE = 0.1001  # as in plink2, a dosage further than 0.1 from a whole number is missing


@inner_kernel
def _enter_carriers(
    steps: Array, dosages: Array, first: int, starts: Array, stops: Array, last: Array, planes: Array
) -> None:
    """Enter one chunk of a store's carriers, which begins at its entry `first`.

    `planes` has 16 bits for each eight variants and each sample: their major bits, and then their minor ones.
    `last` has each variant's last sample so far, which the next step is from.
    """
    for j in range(len(starts)):
        plane, sample, bit = planes[j >> 3], np.uint32(last[j]), 1 << (j & 7)
        for e in range(
            np.uint64(max(starts[j] - first, 0)), np.uint64(min(max(stops[j] - first, 0), len(steps)))
        ):
            sample, is_het = np.uint32(sample + steps[e]), abs(dosages[e] - 1.0) < HARD_CALL_DISTANCE
            lacks_major = (dosages[e] >= HARD_CALL_DISTANCE) & ~is_het
            plane[sample] ^= bit * (lacks_major + 256 * (is_het | (dosages[e] > 2 - HARD_CALL_DISTANCE)))
        last[j] = sample


@inner_kernel
def _as_words(planes: Array, gap_offsets: Array, gaps: Array, words: Array) -> None:
    """Enter the missing calls, and turn 64 variants' planes into `words`, which is (samples, 2)."""
    for j in range(len(gap_offsets) - 1):
        for sample in gaps[gap_offsets[j] : gap_offsets[j + 1]]:
            planes[j >> 3, sample] &= ~(1 << (j & 7))
    for sample in range(len(words)):
        major = minor = np.uint64(0)
        for k in range(8):
            major |= np.uint64(planes[k, sample] & 255) << np.uint64(8 * k)
            minor |= np.uint64(planes[k, sample] >> 8) << np.uint64(8 * k)
        words[sample, 0], words[sample, 1] = major, minor


@inner_kernel
def _by_person(packed: Array, rows: Array, people: Array) -> None:
    """Fill (people, 2, words) from (words, samples, 2)."""
    for word in range(len(packed)):
        for person, row in enumerate(rows):
            people[person, 0, word], people[person, 1, word] = packed[word, row, 0], packed[word, row, 1]


def pack(folder: Folder, name: str, location: Folder, variants: Array, rows_name: str) -> None:
    """A task: write (people, 2, words) for ascending variants of one store."""
    store, rows = Store(location), load(folder, rows_name)
    packed, planes = (
        np.empty((-(-len(variants) // WORD), store.n_samples, 2), np.uint64),
        np.empty((8, store.n_samples), np.uint16),
    )
    for k, words in enumerate(packed):
        in_word = variants[k * WORD : (k + 1) * WORD]
        planes[:] = np.packbits(np.arange(WORD) < len(in_word), bitorder="little")[:, None]
        last = np.zeros(len(in_word), np.uint32)
        for chunk in store.carrier_chunks(in_word):
            _enter_carriers(*chunk, last, planes)
        gaps = store.missing(in_word)
        _as_words(planes, gaps.offsets, gaps.samples, words)
    del store  # and with it the cached chunks
    people = np.empty((PEOPLE_AT_ONCE, 2, len(packed)), np.uint64)
    with folder.writing(name) as file:
        for start in range(0, len(rows), PEOPLE_AT_ONCE):
            _by_person(packed, some := rows[start : start + PEOPLE_AT_ONCE], people)
            file.write(people[: len(some)].data)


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
