"""Products with the matrix of common variants, people x variants, a range of people to a task."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.importing.cohort import Cohort
from skatter.io.folder import Folder
from skatter.steps.bits import Bits
from skatter.steps.variants import COMMON_MAF, Survey, common_variants
from skatter.steps.work import Work, load, save

MOST_VARIANTS = 100_000
MOST_TASKS, FEWEST_IN_A_TASK = 64, 8192
READ_AT_ONCE, UNPACKED_AT_ONCE = 2048, 1 << 21  # people, and calls


@kernel
def _unpacked(bits: Array, places: Array, values: Array) -> Array:
    """Turn (people, 2, words) into people x variants. `values` is variants x 4, by a call's two bits."""
    matrix = np.empty((len(bits), len(places)), np.float32)
    for person in range(len(bits)):
        major, minor, row = bits[person, 0], bits[person, 1], matrix[person]
        for j in range(len(places)):
            word, bit = places[j] >> np.uint64(6), places[j] & np.uint64(63)
            row[j] = values[
                j,
                ((major[word] >> bit) & np.uint64(1)) + np.uint64(2) * ((minor[word] >> bit) & np.uint64(1)),
            ]
    return matrix


class Matrix(NamedTuple):
    """Z, whose entry is (minor alleles - mean) * scale, or 0 for a missing call.

    Arrays follow its variants.
    """

    bits: Bits
    places: Array  # among the bits
    means: Array
    scales: Array

    def take(self, chosen: Array | slice) -> "Matrix":
        return Matrix(self.bits, self.places[chosen], self.means[chosen], self.scales[chosen])

    @classmethod
    def standardised(cls, bits: Bits, places: Array, means: Array) -> "Matrix":
        return cls(bits, places, means, (means * (1 - means / 2)) ** -0.5)

    @property
    def values(self) -> Array:
        """Z's entries, as variants x 4, by a call's two bits."""
        return np.asarray(
            (np.array([0, 0, 2, 1]) - self.means[:, None]) * self.scales[:, None] * [0, 1, 1, 1]
        )

    def rows(self, bits: Array) -> Array:
        """Unpack some people's bits."""
        return _unpacked(bits, self.places.astype(np.uint64), self.values.astype(np.float32))

    def _run(self, work: Work, stem: str, vectors: Array, weights: Array | None) -> list[str]:
        n = self.bits.n_people
        step = max(FEWEST_IN_A_TASK, -(-n // MOST_TASKS))
        save(work.folder, f"{stem}-vectors", vectors.astype(np.float32))
        tasks = [
            (
                self,
                f"{stem}-vectors",
                at,
                min(at + step, n),
                None if weights is None else weights[at : at + step],
            )
            for at in range(0, n, step)
        ]
        return work.run(None, stem, _multiply, tasks)

    def times(self, work: Work, stem: str, vectors: Array) -> Array:
        """Find Z @ vectors. `stem` names the working files."""
        return np.concatenate([load(work.folder, name) for name in self._run(work, stem, vectors, None)])

    def covariance_times(
        self, work: Work, stem: str, vectors: Array, is_counted: Array
    ) -> tuple[Array, Array]:
        """Multiply `vectors` by the variants' covariance among those counted, and give Z's mean there."""
        total = np.zeros((len(vectors), vectors.shape[1] + 1))
        for name in self._run(work, stem, vectors, is_counted):
            total += load(work.folder, name)
        total /= np.count_nonzero(is_counted)
        return total[:, :-1] - np.outer(total[:, -1], total[:, -1] @ vectors), total[:, -1]


def common_matrix(work: Work, surveys: Sequence[Survey]) -> tuple[Matrix, Array] | None:
    """Pack and standardise the common variants, and give their numbers in the cohort, if there are any."""
    by_store, means, numbers = common_variants(work.stores, surveys, MOST_VARIANTS), [], []
    for store, survey, chosen, first in zip(work.stores, surveys, by_store, Cohort(work.stores).firsts):
        means.append(survey.means(chosen, store.n_samples))
        numbers.append(first + chosen)
    if not len(usable := np.flatnonzero(np.concatenate(means) >= 2 * COMMON_MAF)):
        return None
    bits, mean = Bits.write(work, work.stores, by_store, work.rows), np.concatenate(means)[usable]
    return Matrix.standardised(bits, bits.places(by_store)[usable], mean), np.concatenate(numbers)[usable]


def _multiply(
    folder: Folder,
    name: str,
    matrix: Matrix,
    vectors_name: str,
    start: int,
    stop: int,
    is_counted: Array | None,
) -> None:
    """A task: write some people's ZB; or if `is_counted` is given, Z'[ZB, 1] over those whom it marks."""
    vectors, step = load(folder, vectors_name), max(256, UNPACKED_AT_ONCE // len(matrix.places))
    scores = np.ones((stop - start, vectors.shape[1] + 1), np.float32)
    total = np.zeros((scores.shape[1], len(vectors)), np.float32)
    for first in range(0, stop - start, READ_AT_ONCE):
        bits = matrix.bits.of_people(start + first, min(start + first + READ_AT_ONCE, stop))
        for at in range(0, len(bits), step):
            rows = matrix.rows(bits[at : at + step])
            people = slice(first + at, first + at + len(rows))
            scores[people, :-1] = rows @ vectors
            if is_counted is not None:
                total += (scores[people].T * is_counted[people]) @ rows
    save(folder, name, scores[:, :-1] if is_counted is None else total.T)
