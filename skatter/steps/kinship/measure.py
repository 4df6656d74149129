"""Measuring pairs on workers: those of a list, or all those of some people.

What is found is (pairs, 7): the earlier person, the later one, and their counts.
"""

import numpy as np

from skatter.arrays import Array
from skatter.io.folder import Folder
from skatter.steps.kinship.bits import Bits
from skatter.steps.kinship.king import Threshold, add_counts, related_in_tile
from skatter.steps.work import Work, load, save

PAIRS_IN_TASK = 1 << 21
BLOCK_BYTES, LARGEST_BLOCK = 1 << 26, 8192
NONE_FOUND = np.empty((0, 7), np.int32)


def measure_list(folder: Folder, name: str, bits: Bits, pairs_name: str, threshold: Threshold) -> None:
    """A task. It holds one file of bits at a time, however many variants there are."""
    pairs = load(folder, pairs_name).astype(np.int64)
    start = int(pairs.min())
    shifted, counts = pairs - start, np.zeros((len(pairs), 5), np.int32)
    for index in range(len(bits.files)):
        add_counts(bits.of_file(index, start, bits.n_people), shifted, counts)
    admitted = threshold.admits(counts)
    save(folder, name, np.hstack([pairs[admitted].astype(np.int32), counts[admitted]]))


def measure_tile(
    folder: Folder, name: str, bits: Bits, rows: range, columns: range, threshold: Threshold
) -> None:
    """A task."""
    first, second = (bits.of_people(span.start, span.stop) for span in (rows, columns))
    save(
        folder, name, related_in_tile(first, rows.start, second, columns.start, threshold.least, threshold.z)
    )


def _gathered(work: Work, names: list[str]) -> Array:
    return np.concatenate([NONE_FOUND, *(load(work.folder, name) for name in names)])


def measure_pairs(work: Work, stem: str, bits: Bits, keys: Array, threshold: Threshold) -> Array:
    """The related among some pairs, (pairs,), each given as its earlier person * people + its later one."""
    tasks = []
    for start in range(0, len(keys), PAIRS_IN_TASK):
        if not work.folder.exists(name := f"{stem}-pairs-{start}"):
            pairs = np.divmod(keys[start : start + PAIRS_IN_TASK], bits.n_people)
            save(work.folder, name, np.column_stack(pairs).astype(np.int32))
        tasks.append((bits, name, threshold))
    return _gathered(work, work.run(f"Measuring {stem} pairs", stem, measure_list, tasks))


def measure_people(work: Work, bits: Bits, people: range, threshold: Threshold) -> Array:
    """The related among all pairs whose earlier person is one of these."""
    size = min(max(BLOCK_BYTES // (16 * bits.n_words), 256), LARGEST_BLOCK)
    tasks = [
        (bits, range(row, min(row + size, people.stop)), range(at, min(at + size, bits.n_people)), threshold)
        for row in range(people.start, people.stop, size)
        for at in range(row, bits.n_people, size)
    ]
    return _gathered(work, work.run("Comparing with everyone", f"tile-{people.start}", measure_tile, tasks))
