"""The covariance of a set's scores: dense where that is affordable, else sparse minus low rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.errors import Untestable
from skatter.stats.distributions.spectrum import Spectrum, spectrum_of_blocks

DENSE_LIMIT = 3000
RANK_TOLERANCE = 1e-8
STEPS = 400
PROBES = 24


def approximate_spectrum(
    times: Callable[[Array], Array], size: int, trace: float, sum_of_squares: float
) -> Spectrum:
    """Lanczos steps from (1, ..., 1) find the large eigenvalues and their link with the burden.

    The other eigenvalues are replaced by two repeated values with the same first four moments.
    """
    rng = np.random.default_rng(0)
    steps = min(STEPS, size)
    basis = np.empty((steps, size))
    diagonal = np.empty(steps)
    beside = np.empty(steps)

    def outside(vectors: Array, known: Array) -> Array:
        for _ in range(2):
            vectors = vectors - known.T @ (known @ vectors)
        return vectors

    vector = np.ones(size)
    for k in range(steps):
        basis[k] = vector / np.linalg.norm(vector)
        image = times(basis[k])
        diagonal[k] = basis[k] @ image
        vector = outside(image, basis[: k + 1])
        beside[k] = np.linalg.norm(vector)
        if beside[k] < 1e-12 * trace:
            beside[k] = 0.0
            vector = outside(rng.standard_normal(size), basis[: k + 1])
    found = Spectrum.of_tridiagonal(diagonal, beside[:-1], size)

    total = trace - diagonal.sum()
    squares = sum_of_squares - diagonal @ diagonal - 2 * beside[:-1] @ beside[:-1]
    if steps == size or total < 1e-9 * trace or squares < 1e-13 * sum_of_squares:
        return found
    probes = outside(rng.choice([-1.0, 1.0], (size, PROBES)), basis)
    once = outside(times(probes), basis)
    twice = outside(times(once), basis)
    powers = np.array(
        [np.vdot(a, b) for a, b in ((probes, once), (once, once), (once, twice), (twice, twice))]
    )
    bulk = _matching_values(total, squares / total, powers)
    loads = np.append(found.loads, np.zeros(len(bulk)))
    return Spectrum(np.append(found.values, bulk), loads, found.shift, found.burden_variance)


def _matching_values(total: float, typical: float, powers: Array) -> Array:
    """Gauss's two-point rule for the eigenvalues weighted by themselves. `powers` gives only its shape."""
    second, third = powers[2] * powers[0] / powers[1] ** 2, powers[3] * powers[0] ** 2 / powers[1] ** 3
    variance = max(second - 1, 1e-12)
    half_skew = (third - 3 * second + 2) / (2 * variance) if variance > 1e-6 else 0.0
    gaps = half_skew + np.array([-1, 1]) * np.sqrt(half_skew**2 + variance)
    shares = np.abs(gaps[::-1]) / np.ptp(gaps)
    values = []
    for value, share in zip(typical * np.maximum(1 + gaps, 1e-2), shares):
        copies, remainder = divmod(total * share, value)
        values += [value] * int(copies) + [remainder]
    return np.array([value for value in values if value > 0])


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
class SparseCovariance(ImplicitCovariance):
    """One whose `left` is all of G'DG, so that `right` is the identity."""

    @classmethod
    def of(cls, gram: sparse.csr_array, low_rank: Array) -> "SparseCovariance":
        return cls(gram, _identity(len(low_rank)), low_rank, np.ones(len(low_rank)))

    @cached_property
    def diagonal(self) -> Array:
        squares = self.left.diagonal() - np.einsum("ij,ij->i", self.low_rank, self.low_rank)
        return np.asarray(squares * self.factors**2)

    def times(self, vectors: Array) -> Array:
        scaled = np.multiply(vectors.reshape(len(vectors), -1), self.factors[:, None], order="C")
        product = self.low_rank @ -(self.low_rank.T @ scaled)
        _add_sparse_product(self.left.data, self.left.indices, self.left.indptr, scaled, product)
        product *= self.factors[:, None]
        return np.asarray(product.reshape(vectors.shape))


@inner_kernel
def _add_sparse_product(
    values: Array, columns: Array, offsets: Array, vectors: Array, product: Array
) -> None:
    """SciPy's own product takes three times as long, since it does not use vector registers."""
    for row in range(len(product)):
        total = product[row]
        for e in range(offsets[row], offsets[row + 1]):
            value, vector = values[e], vectors[columns[e]]
            for k in range(len(total)):
                total[k] += value * vector[k]


@lru_cache(64)
def _identity(size: int) -> sparse.csc_array:
    return sparse.csc_array((np.ones(size), np.arange(size), np.arange(size + 1)))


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
