"""The relationship matrix of a cohort in which nearly everyone is related, as GCTA's binary files hold it."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skatter.arrays import Array
from skatter.io.folder import Folder
from skatter.stats.models.mixed.families import FULL_FROM
from skatter.steps.bits import Bits
from skatter.steps.matrix import Matrix, common_matrix
from skatter.steps.variants import Survey
from skatter.steps.work import Work, load, save

MATRIX, IDS = ".grm.bin", ".grm.id"
# Relatedness is dense if one family holds this share of the samples, who have so many relatives on average.
FAMILY_SHARE, MEAN_RELATIVES = 0.5, 5
# Or if the other pairs' relatedness, beyond so many components, has both this SD and n times its square this
# much. That product is about the inflation that it would give a wholly heritable trait.
ANCESTRIES, HIDDEN_SD, HIDDEN_INFLATION = 10, 0.01, 0.5
PEOPLE_COMPARED, WORDS_COMPARED = 800, 200
PEOPLE_IN_A_TILE, VARIANTS_AT_ONCE = 2048, 2048


def _hidden_variance(bits: Array, pairs: Array) -> float:
    """Estimate the variance of relatedness that neither `pairs` nor ancestry holds, from (people, 2, words).

    The two halves of the genome have that in common, and not their noise.
    """
    words = np.ascontiguousarray(bits[:, :, :: -(-bits.shape[2] // WORDS_COMPARED)])
    major, minor = np.unpackbits(words.view(np.uint8), axis=2).transpose(1, 0, 2).astype(np.float32)
    is_called, dosages = np.maximum(major, minor), minor * (2 - major)
    means = dosages.sum(axis=0) / np.maximum(is_called.sum(axis=0), 1)
    varies = np.abs(means - 1) < 0.9
    scaled = ((dosages - means) * is_called)[:, varies] / np.sqrt(means * (1 - means / 2))[varies]
    first, second = (half @ half.T / max(half.shape[1], 1) for half in np.array_split(scaled, 2, axis=1))
    others = np.linalg.eigh(first + second)[1][:, :-ANCESTRIES]
    first, second = (others @ (others.T @ half @ others) @ others.T for half in (first, second))
    is_unlisted = np.tri(len(bits), k=-1, dtype=bool)
    is_unlisted[pairs.max(axis=1), pairs.min(axis=1)] = False
    return float(np.mean((first * second)[is_unlisted])) - ANCESTRIES / len(bits) ** 2  # what projecting adds


def is_dense(pairs: Array, bits: Bits) -> bool:
    """Say whether a list of related pairs, (pairs, 2), leaves too much of the cohort's relatedness out."""
    if (n := bits.n_people) < FULL_FROM:
        return False
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (n, n))
    largest = np.bincount(csgraph.connected_components(graph, directed=False)[1]).max()
    if largest >= FAMILY_SHARE * n and 2 * len(pairs) >= MEAN_RELATIVES * largest:
        return True
    start = max(n - PEOPLE_COMPARED, 0)
    variance = _hidden_variance(bits.of_people(start, n), pairs[pairs.min(axis=1) >= start] - start)
    return variance > max(HIDDEN_SD**2, HIDDEN_INFLATION / n)


def _tile(folder: Folder, name: str, matrix: Matrix, starts: tuple[int, int]) -> None:
    """A task: write ZZ' over the number of variants, for two ranges of people."""
    bits = [matrix.bits.of_people(at, min(at + PEOPLE_IN_A_TILE, matrix.bits.n_people)) for at in starts]
    total, size = np.zeros((len(bits[0]), len(bits[1]))), len(matrix.places)
    for chosen in np.array_split(np.arange(size), size // VARIANTS_AT_ONCE + 1):
        first, second = map(matrix.take(chosen).rows, bits)
        total += first @ second.T
    save(folder, name, (total / size).astype(np.float32))


def full_matrix(work: Work) -> dict[str, bytes]:
    """Make the two files, under their suffixes."""
    common, n = common_matrix(work, [Survey.of(store) for store in work.stores]), work.rows.shape[1]
    assert common
    starts = [
        (row, column)
        for row in range(0, n, PEOPLE_IN_A_TILE)
        for column in range(0, row + 1, PEOPLE_IN_A_TILE)
    ]
    names, lower = work.run("Relating everyone", "tile", _tile, [(common[0], at) for at in starts]), []
    for row in range(0, n, PEOPLE_IN_A_TILE):
        band = np.hstack([load(work.folder, name) for name, at in zip(names, starts) if at[0] == row])
        band[np.arange(len(band)), row + np.arange(len(band))] += 1e-6  # for someone who has no call
        lower.append(band[np.tril_indices(len(band), row, band.shape[1])].tobytes())
    return {MATRIX: b"".join(lower), IDS: b"#" + work.table({})}
