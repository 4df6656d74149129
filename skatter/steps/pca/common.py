"""Components of common variants, which neither relatives nor a long stretch of linkage may make."""

import logging
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.io.kinship.entries import SECOND_DEGREE
from skatter.steps.bits import Bits
from skatter.steps.kinship.king import related_in_tile
from skatter.steps.matrix import Matrix
from skatter.steps.work import Work

logger = logging.getLogger(__name__)

FEWEST_VARIANTS = 50
# Pruning: a variant goes if it has this squared correlation with one that is kept, up to a window back.
LINKED_R2, WINDOW, PEOPLE_FOR_LINKAGE = 0.2, 500, 2000
# Block Krylov iteration. It ends when the components that count have changed by less than this share.
BLOCK, FEWEST_PASSES, MOST_PASSES, SETTLED = 40, 5, 10, 2e-3
# A component counts if its eigenvalue is this many times both the noise's edge and that of the later ones.
ABOVE_NOISE = 1.2
# One with half its squared loadings in this share of neighbouring variants is an inversion, or the like.
ONE_REGION = 0.03
# One that rests on fewer people may be a family. So many of those who weigh most in such are compared.
FEW_PEOPLE, PEOPLE_COMPARED, RELATIVE_ROUNDS = 1000, 3000, 3


class Components(NamedTuple):
    """A person's score is the sum of (minor alleles - mean) * weight over the variants that are called."""

    scores: Array  # people x components, each with a variance of 1
    variants: Array  # their numbers in the cohort
    means: Array
    weights: Array  # variants x components, for people who took no part in finding them


def count_above_noise(values: Array, least: float = 0.0) -> int:
    """Count the falling eigenvalues that stand clear of the later ones, and of `least`."""
    return int(np.sum(values > ABOVE_NOISE * max(values[3 * len(values) // 4], least, 1e-9)))


def _unlinked(matrix: Matrix) -> Array:
    """Choose variants that are hardly linked, in some people from all through the cohort."""
    n, size = matrix.bits.n_people, PEOPLE_FOR_LINKAGE // 8
    starts = range(0, n, max(size, n // 8))
    bits = np.concatenate([matrix.bits.of_people(at, min(at + size, n)) for at in starts])
    is_kept = np.ones(len(matrix.places), bool)
    for start in range(0, len(is_kept), WINDOW):
        near = np.arange(max(start - WINDOW, 0), min(start + WINDOW, len(is_kept)))
        near = near[is_kept[near]]
        rows = matrix.take(near).rows(bits)
        rows -= rows.mean(axis=0)
        products = rows.T @ rows
        is_linked = products**2 > (LINKED_R2 + 10 / len(bits)) * np.outer(*[products.diagonal()] * 2)
        for k in np.flatnonzero(near >= start).tolist():
            is_kept[near[k]] = not (is_linked[k, :k] & is_kept[near[:k]]).any()
    return np.flatnonzero(is_kept)


def _in_one_region(loadings: Array) -> Array:
    """Mark the components, among variants x components, that one stretch of the genome makes."""
    sums, width = np.cumsum(loadings**2, axis=0), max(int(ONE_REGION * len(loadings)), 1)
    return np.asarray((sums[width:] - sums[:-width]).max(axis=0) > 0.5)


def _eigenvectors(work: Work, stem: str, matrix: Matrix, is_counted: Array) -> tuple[Array, Array, Array]:
    """Find the covariance's eigenvalues and vectors that stand above the noise, and the variants' means."""
    size, n = len(matrix.places), np.count_nonzero(is_counted)
    width, edge = min(BLOCK, size // MOST_PASSES), (1 + (size / n) ** 0.5) ** 2  # Marchenko and Pastur's
    block = np.random.default_rng(0).standard_normal((size, width))
    basis, images, values = np.empty((size, 0)), np.empty((size, 0)), np.zeros(width)
    for number in range(1, MOST_PASSES + 1):
        for _ in range(2):  # once is not enough after the iteration has converged
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        image, means = matrix.covariance_times(work, f"{stem}-pass{number}", block, is_counted)
        basis, images, block, earlier = np.hstack([basis, block]), np.hstack([images, image]), image, values
        values, vectors = (part[..., ::-1][..., :width] for part in np.linalg.eigh(basis.T @ images))
        count = count_above_noise(values, edge)
        if number >= FEWEST_PASSES and np.allclose(values[:count], earlier[:count], SETTLED):
            break
    return values[:count], basis @ vectors[:, :count], means


def _relatives_behind(scores: Array, bits: Bits, is_counted: Array) -> Array:
    """Choose people to set aside, so that none are related among those on whom narrow components rest."""
    shares = (scores * is_counted[:, None]) ** 2
    shares /= shares.sum(axis=0)
    weights = shares[:, 1 / np.sum(shares**2, axis=0) < FEW_PEOPLE].max(axis=1, initial=0)
    people = np.sort(np.argsort(-weights, kind="stable")[: min(PEOPLE_COMPARED, np.count_nonzero(weights))])
    if not len(people):
        return people
    pages = [people[people // 4096 == page] for page in np.unique(people // 4096).tolist()]
    theirs = np.concatenate([bits.of_people(page[0], page[-1] + 1)[page - page[0]] for page in pages])
    pairs, is_kept = (
        related_in_tile(theirs, 0, theirs, 0, SECOND_DEGREE, 4.0)[:, :2],
        np.ones(len(people), bool),
    )
    while len(pairs := pairs[is_kept[pairs].all(axis=1)]):
        is_kept[np.bincount(pairs.ravel()).argmax()] = False  # the one with the most relatives left
    return people[~is_kept]


def _unshrinking(values: Array, ratio: float) -> Array:
    """Give the factors that undo the shrinkage of projected scores (Lee et al. 2010).

    `ratio` is variants/people.
    """
    centre = values + 1 - ratio
    return np.asarray(2 * values / (centre + np.sqrt(np.maximum(centre**2 - 4 * values, 0))))


def common_components(work: Work, common: tuple[Matrix, Array] | None) -> Components | None:
    """Find the components of what `common_matrix` gave, or give None if there are too few common variants."""
    if not common or len(chosen := _unlinked(common[0])) < FEWEST_VARIANTS:
        return None
    matrix, numbers, bits = common[0].take(chosen), common[1][chosen], common[0].bits
    is_counted = np.ones(bits.n_people, bool)
    for number in range(RELATIVE_ROUNDS):
        values, loadings, centre = _eigenvectors(work, f"round{number}", matrix, is_counted)
        is_local = _in_one_region(loadings)
        values, loadings = values[~is_local], loadings[:, ~is_local]
        scores = matrix.times(work, f"round{number}-scores", loadings) - centre @ loadings
        relatives = _relatives_behind(scores, bits, is_counted)
        # In a founder population too few would be left, and its families are its structure.
        if number == RELATIVE_ROUNDS - 1 or not 0 < len(relatives) < 0.7 * is_counted.sum():
            break
        is_counted[relatives] = False
    logger.info(
        f"Components: {len(values)} of common variants stand above the noise, at {len(chosen):,} unlinked "
        f"variants"
        + f"; {is_local.sum()} more come from one region each, and are left out" * bool(is_local.any())
        + f"; {np.sum(~is_counted):,} relatives were set aside, and projected" * (not is_counted.all())
    )
    factors = _unshrinking(values, len(chosen) / is_counted.sum())
    scores[~is_counted] *= factors
    units = np.where(np.sum(scores**3, axis=0) < 0, -1, 1) / scores.std(axis=0)
    weights = loadings * matrix.scales[:, None] * factors * units
    return Components(scores * units, numbers, matrix.means + centre / matrix.scales, weights)
