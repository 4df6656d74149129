"""Sigma^-1, and G'Sigma^-1 G at a cost that follows the carriers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.columns import Columns, free_slots
from skatter.stats.models.mixed.families import Families, as_sparse

_PARTS = ("data", "row", "col")
TOLERANCE, MOST_ITERATIONS = 1e-8, 5000
ELEMENTS_AT_ONCE = 1 << 19
N_PROBES = 128
RARE_ENTRIES = 0.03  # below this share, a sparse product with the full matrix is the faster


def solve(covariance: sparse.csr_array, right: Array, tolerance: float = TOLERANCE) -> Array:
    """Solve the covariance against `right`, which is samples x columns."""
    width, solution = max(1, ELEMENTS_AT_ONCE // len(right)), np.empty(right.shape)
    for at in range(0, right.shape[1], width):
        solution[:, at : at + width] = _conjugate_gradients(covariance, right[:, at : at + width], tolerance)
    return solution


def _conjugate_gradients(covariance: sparse.csr_array, right: Array, tolerance: float) -> Array:
    """Solve for all columns at once, which SciPy's cannot do, scaled to a unit diagonal."""

    def dots(first: Array, second: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->j", first, second) + 1e-300)

    scale = covariance.diagonal() ** -0.5
    scaled = sparse.csr_array(sparse.diags_array(scale) @ covariance @ sparse.diags_array(scale))
    residual = np.ascontiguousarray(right * scale[:, None])
    solution, direction = np.zeros_like(residual), residual.copy()
    size = dots(residual, residual)
    goal = tolerance**2 * size + 1e-299
    for _ in range(MOST_ITERATIONS):
        if (size <= goal).all():
            return np.asarray(solution * scale[:, None])
        image = scaled @ direction
        step = size / dots(direction, image)
        solution += step * direction
        residual -= step * image
        size, earlier = dots(residual, residual), size
        direction *= size / earlier
        direction += residual
    raise ArithmeticError("the covariance of a very large family is too near singular to solve with")


def probed(covariance: sparse.csr_array, kinship: sparse.csr_array) -> tuple[Array, float]:
    """Estimates of the diagonal of Sigma^-1, and of tr(Sigma^-1 K).

    A probe has random signs at every 128th sample. Relatives lie near each other, and so in different probes.
    """
    n = covariance.shape[0]
    places = np.arange(n), np.arange(n) % N_PROBES
    probes, signs = np.zeros((n, N_PROBES)), np.random.default_rng(0).choice([-1.0, 1.0], n)
    probes[places] = signs
    solved = solve(covariance, probes, 1e-6)
    return solved[places] * signs, float(np.vdot(solved, kinship @ probes))


@dataclass(frozen=True)
class Precision:
    inverse: sparse.csr_array  # Sigma^-1 for the dense families; 0 for the large ones
    large: Array  # the members of those
    large_covariance: sparse.csr_array  # their Sigma
    diagonal: Array  # of Sigma^-1
    kinship_trace: float  # tr(Sigma^-1 K)
    full: Array | None = None  # all of Sigma^-1, if K is used in full. Everyone is then in one large family

    @classmethod
    def _of_full(cls, kinship: Array, variances: Array, tau: float) -> "Precision":
        n, covariance = len(variances), tau * kinship
        covariance.flat[:: n + 1] += variances
        factor, has_failed = lapack.dpotrf(covariance.T, overwrite_a=True)
        if has_failed:
            raise ArithmeticError("the covariance of the samples is not positive definite")
        full = lapack.dpotri(factor, overwrite_c=True)[0].T  # its lower triangle
        full += np.tril(full, -1).T
        empty, trace = sparse.csr_array((n, n)), float(np.vdot(full, kinship))
        return cls(empty, np.arange(n), empty, full.diagonal().copy(), trace, full)

    @classmethod
    def of(cls, families: Families, variances: Array, tau: float) -> "Precision":
        """Invert Sigma = diag(variances) + tau K, family by family."""
        if families.spectrum:
            return cls._of_full(families.kinship, variances, tau)
        inverses = []
        for members, kinship in families.stacks:
            blocks, places = tau * kinship, np.arange(members.shape[1])
            blocks[:, places, places] += variances[members]
            inverses.append(1 / blocks if len(places) == 1 else np.linalg.inv(blocks))
        inverse = as_sparse(families.stacks, inverses, len(variances))
        trace = sum(
            float(np.vdot(inverse, stack.kinship)) for inverse, stack in zip(inverses, families.stacks)
        )
        large, diagonal, covariance = families.large, inverse.diagonal(), sparse.csr_array((0, 0))
        if len(large):
            kinship = families.kinship[large][:, large]
            covariance = sparse.csr_array(sparse.diags_array(variances[large]) + tau * kinship)
            estimate, more = probed(covariance, kinship)
            diagonal[large], trace = np.maximum(estimate, 1 / covariance.diagonal()), trace + more
        return cls(inverse, large, covariance, diagonal, trace)

    @cached_property
    def between(self) -> sparse.coo_array:
        """`inverse`'s lower triangle."""
        return sparse.coo_array(sparse.tril(self.inverse, -1))

    def to_arrays(self) -> dict[str, Array]:
        matrices = {"between": self.between, "large_covariance": self.large_covariance.tocoo()}
        parts = {
            f"{name}_{part}": getattr(matrix, part) for name, matrix in matrices.items() for part in _PARTS
        }
        parts = {
            name: array if name.endswith("data") else array.astype(np.int32) for name, array in parts.items()
        }
        parts |= {} if self.full is None else {"full": self.full}
        trace = np.array(self.kinship_trace)
        return parts | {"large": self.large, "diagonal": self.diagonal, "kinship_trace": trace}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Precision":
        def matrix(name: str, size: int) -> sparse.csr_array:
            values, *places = (arrays[f"{name}_{part}"] for part in _PARTS)
            return sparse.csr_array((values, places), (size, size))

        large, diagonal = arrays["large"], arrays["diagonal"]
        between, in_dense = matrix("between", len(diagonal)), diagonal.copy()
        in_dense[large] = 0.0
        inverse = sparse.csr_array(between + between.T + sparse.diags_array(in_dense))
        covariance, trace = matrix("large_covariance", len(large)), float(arrays["kinship_trace"])
        return cls(inverse, large, covariance, diagonal, trace, arrays.get("full"))

    def solved(self, vectors: Array) -> Array:
        """Sigma^-1 times `vectors`, which is the large families' members x columns."""
        if self.full is not None:
            return np.asarray(self.full @ vectors)
        return solve(self.large_covariance, np.ascontiguousarray(vectors))

    def times(self, vectors: Array) -> Array:
        """Multiply Sigma^-1 by `vectors`, which is samples x columns."""
        product = np.asarray(self.inverse @ vectors)
        if len(self.large):
            product[self.large] = self.solved(vectors[self.large])
        return product

    def in_dense_families(self, columns: Columns) -> Columns:
        """`inverse` times the columns. A sample may stand more than once in a column, and then adds up."""
        starts = self.inverse.indptr[columns.samples]
        lengths = self.inverse.indptr[columns.samples + 1] - starts
        at = expand_ranges(starts, lengths)
        values = self.inverse.data[at] * columns.values.repeat(lengths)
        return Columns(
            columns.n_samples, offsets_of(lengths)[columns.offsets], self.inverse.indices[at], values
        )

    @cached_property
    def _split(self) -> tuple[Array, Array, Array, Array, Array]:
        """`inverse` as its diagonal; which samples have a relative there; and its lower triangle's rows."""
        lower = self.between.tocsr()
        is_related = np.diff(self.inverse.indptr) > 1
        offsets, partners = lower.indptr.astype(np.int32), lower.indices.astype(np.int32)
        return self.inverse.diagonal(), is_related, offsets, partners, lower.data

    def _solved_in_large(self, columns: Columns) -> tuple[sparse.csc_array, Array]:
        """G and Sigma^-1 G, over the members of the large families."""
        restricted = columns.restricted(self.large).sparse()
        return restricted, self.solved(restricted.toarray())

    def in_full(self, columns: Columns) -> tuple[Array, Array]:
        """Give G' and G'Sigma^-1 as dense arrays, where K is used in full."""
        rows = columns.sparse().T
        is_rare, dense = (
            len(columns.samples) < RARE_ENTRIES * columns.n_samples * len(columns),
            rows.toarray(),
        )
        return dense, np.asarray((rows if is_rare else dense) @ self.full)

    def gram(self, columns: Columns) -> Array:
        if self.full is not None:
            rows, solved = self.in_full(columns)
            return np.asarray((product := solved @ rows.T) / 2 + product.T / 2)
        diagonal, relatives = self._split[0], self._split[1:]
        slots = free_slots(columns.n_samples)
        between = _between_relatives(columns.offsets, columns.samples, columns.values, *relatives, slots)
        if len(self.large):
            restricted, solved = self._solved_in_large(columns)
            between += restricted.T @ solved / 2
        return np.asarray(columns.gram(diagonal) + between + between.T)

    def times_columns(self, columns: Columns) -> sparse.csc_array:
        product = self.inverse @ columns.sparse()
        if len(self.large):
            places = sparse.eye_array(columns.n_samples, format="csc")[:, self.large]
            product = product + places @ sparse.csc_array(self._solved_in_large(columns)[1])
        return sparse.csc_array(product)


@kernel
def _between_relatives(
    offsets: Array,
    samples: Array,
    values: Array,
    is_related: Array,
    pair_offsets: Array,
    partners: Array,
    pair_values: Array,
    slots: Array,
) -> Array:
    """G'LG, for a lower triangle L. Each related sample's entries are chained, as in `Columns.gram`."""
    size, count = len(offsets) - 1, 0
    entry, column, earlier = np.empty((3, len(samples) + 1), np.int32)
    for j in range(size):
        for e in range(offsets[j], offsets[j + 1]):
            entry[count], column[count] = e, j
            count += is_related[samples[e]]
    for k in range(count):
        earlier[k], slots[samples[entry[k]]] = slots[samples[entry[k]]], k
    product = np.zeros((size, size))
    for k in range(count):
        sample = samples[entry[k]]
        for pair in range(pair_offsets[sample], pair_offsets[sample + 1]):
            other = slots[partners[pair]]
            while other >= 0:
                product[column[k], column[other]] += (
                    values[entry[k]] * pair_values[pair] * values[entry[other]]
                )
                other = earlier[other]
    for k in range(count):
        slots[samples[entry[k]]] = -1
    return product
