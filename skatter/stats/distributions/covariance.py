"""The covariance of a set's scores: dense where that is affordable, else sparse minus low rank."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.distributions.lanczos import approximate_spectrum
from skatter.stats.distributions.spectrum import Spectrum, spectrum_of_blocks

DENSE_LIMIT = 3000
RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class DenseCovariance:
    matrix: Array
    approximation: ClassVar[str] = ""

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def times(self, vectors: Array) -> Array:
        return self.matrix @ vectors

    def take(self, chosen: Array) -> "Covariance":
        return DenseCovariance(self.matrix.take(chosen, 0).take(chosen, 1))

    def scaled(self, factors: Array) -> "Covariance":
        return DenseCovariance(self.matrix * factors * factors[:, None])

    def sum_of_squares(self) -> float:
        return float(np.vdot(self.matrix, self.matrix))

    def components(self, properties: Array) -> tuple[Array, Array]:
        """The principal components' variances, and for each the mean of its variants' `properties`."""
        values, vectors = np.linalg.eigh(self.matrix)
        return values, (vectors**2).T @ properties

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of_matrix(self.matrix)


@dataclass(frozen=True)
class ImplicitCovariance:
    """F (left @ right - low_rank @ low_rank') F, with F = diag(factors). No m x m array is formed."""

    left: sparse.csr_array
    right: sparse.csc_array
    low_rank: Array
    factors: Array
    approximation: ClassVar[str] = "+lanczos"

    @property
    def matrix(self) -> Array:
        raise Untestable("too_many_variants")

    @cached_property
    def diagonal(self) -> Array:
        squares = self.left.multiply(self.right.T).sum(axis=1)
        return np.asarray((squares - np.sum(self.low_rank**2, axis=1)) * self.factors**2)

    def times(self, vectors: Array) -> Array:
        scaled = (vectors.T * self.factors).T
        product = self.left @ (self.right @ scaled) - self.low_rank @ (self.low_rank.T @ scaled)
        return np.asarray((product.T * self.factors).T)

    def _block(self, rows: slice, columns: sparse.sparray) -> Array:
        block = (self.left[rows] @ columns).toarray()
        block -= self.low_rank[rows] @ self.low_rank.T
        return np.asarray(block * self.factors * self.factors[rows, None])

    def take(self, chosen: Array) -> "Covariance":
        part = ImplicitCovariance(
            self.left[chosen], self.right[:, chosen], self.low_rank[chosen], self.factors[chosen]
        )
        return part if len(chosen) > DENSE_LIMIT else DenseCovariance(part._block(slice(None), part.right))

    def scaled(self, factors: Array) -> "Covariance":
        return replace(self, factors=self.factors * factors)

    def components(self, properties: Array) -> tuple[Array, Array]:
        """The variants themselves stand in for the principal components."""
        return self.diagonal, properties

    def sum_of_squares(self) -> float:
        by_row = self.right.tocsr()
        step = max(1, (1 << 22) // len(self.factors))
        blocks = (self._block(slice(at, at + step), by_row) for at in range(0, len(self.factors), step))
        return sum(float(np.vdot(block, block)) for block in blocks)

    @cached_property
    def spectrum(self) -> Spectrum:
        return approximate_spectrum(self.times, len(self.factors), self.diagonal.sum(), self.sum_of_squares())


@dataclass(frozen=True)
class BlockCovariance:
    """Independent groups of scores."""

    blocks: tuple["Covariance", ...]

    @property
    def approximation(self) -> str:
        too_large = len(self.diagonal) > 2 * DENSE_LIMIT or any(block.approximation for block in self.blocks)
        return ImplicitCovariance.approximation if too_large else ""

    @property
    def matrix(self) -> Array:
        return np.asarray(block_diag(*(block.matrix for block in self.blocks)))

    @cached_property
    def diagonal(self) -> Array:
        return np.concatenate([block.diagonal for block in self.blocks])

    def _split(self, vectors: Array) -> list[Array]:
        return np.split(vectors, np.cumsum([len(block.diagonal) for block in self.blocks[:-1]], dtype=int))

    def times(self, vectors: Array) -> Array:
        return np.concatenate([block.times(part) for block, part in zip(self.blocks, self._split(vectors))])

    def components(self, properties: Array) -> tuple[Array, Array]:
        values, means = zip(
            *(block.components(part) for block, part in zip(self.blocks, self._split(properties)))
        )
        return np.concatenate(values), np.concatenate(means)

    def sum_of_squares(self) -> float:
        return sum(block.sum_of_squares() for block in self.blocks)

    def scaled(self, factors: Array) -> "BlockCovariance":
        return BlockCovariance(tuple(block.scaled(f) for block, f in zip(self.blocks, self._split(factors))))

    @cached_property
    def spectrum(self) -> Spectrum:
        if not self.approximation:
            return spectrum_of_blocks([block.matrix for block in self.blocks])
        return approximate_spectrum(
            self.times, len(self.diagonal), self.diagonal.sum(), self.sum_of_squares()
        )


Covariance = DenseCovariance | ImplicitCovariance


def whitening(matrix: Array) -> Array:
    """M, with one column for each of the covariance's dimensions, such that M' matrix M = I.

    Rank is judged on the correlation scale, so that it does not depend on weights or frequencies.
    """
    scale = 1 / np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > RANK_TOLERANCE * values[-1]
    return np.asarray(scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
