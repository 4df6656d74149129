"""K, twice the kinship, cut into families: the groups of samples that it connects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from skatter.arrays import Array, offsets_of

# Families are dense matrices, smallest first, up to this size and this many entries in all.
LARGEST_DENSE, DENSE_ENTRIES = 2000, 20_000_000
# A dense family with an eigenvalue below this is repaired. Less is the noise of estimates, as for twins.
REPAIRED_BELOW = -0.02
# From so many samples, a matrix with this share of its entries is used in full. The last is the most it may
# have.
FULL_FROM, FULL_SHARE, LARGEST_FULL = 300, 0.25, 20_000
KinshipMatrix: TypeAlias = sparse.csr_array | Array


class Stack(NamedTuple):
    """All the families of one size."""

    members: Array  # families x size
    kinship: Array  # families x size x size


@dataclass(frozen=True)
class Families:
    kinship: KinshipMatrix  # K, as repaired
    stacks: list[Stack]  # an unrelated sample is a family of one
    large: Array  # the members of the families that stay sparse, relatives near each other
    lowest: float  # K's least eigenvalue
    repaired: Array  # a member of each repaired family, the worst first
    largest_size: int
    spectrum: tuple[Array, Array] | None = None  # K's eigenvalues and vectors, if it is used in full

    @classmethod
    def _of_full(cls, kinship: Array) -> "Families":
        """Make one large family of everyone."""
        n, (values, vectors), repaired = len(kinship), np.linalg.eigh(kinship), np.empty(0, int)
        if values[0] < REPAIRED_BELOW:
            kinship, repaired = _nearest_possible(kinship), np.zeros(1, int)
            values, vectors = np.linalg.eigh(kinship)
        return cls(kinship, [], np.arange(n), float(values[0]), repaired, n, (values, vectors))

    @classmethod
    def of(cls, given: KinshipMatrix) -> "Families":
        n = given.shape[0]
        if n >= FULL_FROM and (given != 0).sum() > FULL_SHARE * n * n:
            return cls._of_full(
                given.toarray() if isinstance(given, sparse.csr_array) else np.asarray(given, float)
            )
        kinship = sparse.csr_array(given, dtype=float)
        _, family = csgraph.connected_components(kinship, directed=False)
        sizes = np.bincount(family)
        distinct, counts = np.unique(sizes, return_counts=True)
        is_dense = (distinct <= LARGEST_DENSE) & (np.cumsum(counts * distinct**2) <= DENSE_ENTRIES + n)
        order, starts = np.lexsort((family, sizes[family])), offsets_of(counts * distinct)
        stacks, lowest, repaired = [], [], []
        for start, size, count in zip(starts, distinct[is_dense], counts):
            stacks.append(_stack(kinship, order[start : start + size * count].reshape(count, size)))
            least = np.linalg.eigvalsh(stacks[-1].kinship)[:, 0]
            for k in np.flatnonzero(least < REPAIRED_BELOW):
                stacks[-1].kinship[k] = _nearest_possible(stacks[-1].kinship[k])
                repaired.append((least[k], stacks[-1].members[k, 0]))
            lowest.append(np.where(least < REPAIRED_BELOW, 0, least).min())
        large = order[starts[is_dense.sum()] :]
        if len(large):
            large = large[csgraph.reverse_cuthill_mckee(kinship[large][:, large], symmetric_mode=True)]
            lowest.append(_least_eigenvalue(kinship[large][:, large]))
        if repaired:
            is_large = sparse.diags_array(np.bincount(large, minlength=n).astype(float))
            kinship = sparse.csr_array(
                as_sparse(stacks, [stack.kinship for stack in stacks], n) + is_large @ kinship
            )
        worst_first = np.array([member for _, member in sorted(repaired)], int)
        return cls(kinship, stacks, large, float(min(lowest)), worst_first, int(sizes.max()))

    @classmethod
    def unrelated(cls, n_samples: int) -> "Families":
        return cls.of(sparse.eye_array(n_samples, format="csr"))

    @property
    def n_related(self) -> int:
        return int(self.kinship.shape[0]) - sum(
            len(stack.members) for stack in self.stacks if stack.members.shape[1] == 1
        )

    @property
    def ridge(self) -> float:
        """What must be added to K's diagonal to make it safely positive definite."""
        return max(0.002 - 1.25 * self.lowest, 0.0)

    def warnings(self, name_of: Callable[[int], str]) -> list[str]:
        """`name_of` shows a sample."""
        unrelated = "no two analysed samples are related, so there is no genetic variance to fit"
        found = [] if self.n_related else [unrelated]
        if len(self.repaired):
            found.append(
                f"the kinships of {len(self.repaired):,} families, such as that of "
                f"{name_of(self.repaired[0])}, are not "
                "positive definite, as happens when weak or missing pairs are left out. The nearest that "
                "are take their place"
            )
        if len(self.large) and not self.spectrum:
            found.append(
                f"{len(self.large):,} samples, such as {name_of(self.large[0])}, are in families of up to "
                f"{self.largest_size:,}, which are solved iteratively and slow the scan. Chance pairs may "
                "have joined them"
            )
        return found


def _stack(kinship: sparse.csr_array, members: Array) -> Stack:
    count, size = members.shape
    entries = kinship[members.ravel()][:, members.ravel()].tocoo()
    dense = np.zeros((count, size, size))
    dense[entries.row // size, entries.row % size, entries.col % size] = entries.data
    return Stack(members, dense)


def _nearest_possible(kinship: Array) -> Array:
    """Set a matrix's negative eigenvalues to 0, and restore its diagonal."""
    values, vectors = np.linalg.eigh(kinship)
    clipped = vectors * np.maximum(values, 0) @ vectors.T
    scale = np.sqrt(kinship.diagonal() / clipped.diagonal())
    return np.asarray(clipped * scale * scale[:, None])


def _least_eigenvalue(kinship: sparse.csr_array) -> float:
    """Find the least eigenvalue, to about 0.01.

    The shift makes the solver's relative tolerance an absolute one.
    """
    shifted = kinship - 10 * sparse.eye_array(kinship.shape[0])
    start = np.random.default_rng(0).standard_normal(kinship.shape[0])
    return float(eigsh(shifted, 1, which="SA", v0=start, tol=1e-3, return_eigenvectors=False)[0]) + 10 - 0.01


def as_sparse(stacks: list[Stack], blocks: list[Array], n_samples: int) -> sparse.csr_array:
    """A samples x samples matrix with a block for each family of the stacks."""
    lengths = np.zeros(n_samples, np.int64)
    for stack in stacks:
        lengths[stack.members] = stack.members.shape[1]
    offsets = offsets_of(lengths)
    columns, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1])
    for stack, block in zip(stacks, blocks):
        places = offsets[stack.members][:, :, None] + np.arange(stack.members.shape[1])
        columns[places], values[places] = stack.members[:, None, :], block
    return sparse.csr_array((values, columns, offsets), (n_samples, n_samples))
