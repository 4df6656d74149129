"""One decomposition of a covariance that serves the burden, SKAT and every mixture of the two.

With x the standardised burden, the sum of squared scores is
sum_k (sqrt(value_k) z_k + sqrt(load_k) x)^2 + shift x^2.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skatter.arrays import Array
from skatter.kernel import kernel

ROUNDING = 1e-13
NO_BURDEN = 1e-10


@dataclass(frozen=True)
class Spectrum:
    values: Array
    loads: Array
    shift: float
    burden_variance: float

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Spectrum":
        return cls.of_tridiagonal(*_tridiagonalise(matrix), len(matrix))

    @classmethod
    def of_tridiagonal(cls, diagonal: Array, beside: Array, size: int) -> "Spectrum":
        """From the covariance in a basis whose first vector is along (1, ..., 1)."""
        return cls(*_condition_on_first(diagonal, beside, size))


def _tridiagonalise(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) == 1:
        return matrix[0].copy(), np.empty(0)
    reflected = _reflect_ones_to_first(np.ascontiguousarray(matrix)).T
    _, diagonal, beside, _, _ = lapack.dsytrd(reflected, lower=1, lwork=32 * len(matrix), overwrite_a=1)
    return diagonal, beside


@kernel
def _reflect_ones_to_first(matrix: Array) -> Array:
    size = len(matrix)
    normal = np.full(size, 1.0 / math.sqrt(size))
    normal[0] += 1.0
    scale = 1.0 / normal[0]
    image = np.zeros(size)
    for i in range(size):
        for j in range(size):
            image[j] += scale * normal[i] * matrix[i, j]
    along = 0.0
    for i in range(size):
        along += 0.5 * scale * normal[i] * image[i]
    for i in range(size):
        image[i] -= along * normal[i]
    result = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            result[i, j] = matrix[i, j] - normal[i] * image[j] - image[i] * normal[j]
    return result


@kernel
def diagonalise(diagonal: Array, beside: Array, vector: Array) -> None:
    """Implicit QL, in place: `diagonal` becomes the eigenvalues and `vector` its coordinates on them.

    LAPACK would form every eigenvector, at cubic cost. `beside` has one spare last element.
    """
    size, norm = len(diagonal), 0.0
    for i in range(size):
        norm = max(norm, abs(diagonal[i]) + abs(beside[i]))
    for top in range(size):
        for sweep in range(200):
            end = top
            while end < size - 1 and abs(beside[end]) > 1e-16 * norm:
                end += 1
            if end == top:
                break
            if sweep == 199:
                raise ArithmeticError("the eigenvalues did not converge")
            g = (diagonal[top + 1] - diagonal[top]) / (2.0 * beside[top])
            g = diagonal[end] - diagonal[top] + beside[top] / (g + math.copysign(math.sqrt(g * g + 1.0), g))
            sine, cosine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                f, b = sine * beside[i], cosine * beside[i]
                radius = math.sqrt(f * f + g * g)
                beside[i + 1] = radius
                sine, cosine = (f / radius, g / radius) if radius > 0.0 else (0.0, 1.0)
                g = diagonal[i + 1] - moved
                turned = (diagonal[i] - g) * sine + 2.0 * cosine * b
                moved = sine * turned
                diagonal[i + 1] = g + moved
                g = cosine * turned - b
                upper, lower = vector[i], vector[i + 1]
                vector[i], vector[i + 1] = cosine * upper - sine * lower, sine * upper + cosine * lower
            diagonal[top] -= moved
            beside[top], beside[end] = g, 0.0


@kernel
def _condition_on_first(diagonal: Array, beside: Array, size: int) -> tuple[Array, Array, float, float]:
    count, trace = len(diagonal) - 1, diagonal[0]
    values = np.empty(count)
    coupling = np.zeros(count)
    loads = np.zeros(count)
    for k in range(count):
        values[k] = diagonal[k + 1]
        trace += values[k]
        if k + 1 < count:
            coupling[k] = beside[k + 1]
    first = diagonal[0] if diagonal[0] > NO_BURDEN * trace else 0.0
    if first > 0.0 and count:
        loads[0] = beside[0] / math.sqrt(first)
        values[0] -= loads[0] ** 2
    diagonalise(values, coupling, loads)
    kept, shift = 0, first
    for k in range(count):
        if values[k] > ROUNDING * trace:
            values[kept], loads[kept] = values[k], loads[k] ** 2
            kept += 1
        else:
            shift += loads[k] ** 2
    return values[:kept], loads[:kept], shift, first * size


@kernel
def _rebuild_tridiagonal(values: Array, coordinates: Array) -> tuple[Array, Array]:
    """Rotate diag(values) to a tridiagonal matrix whose first basis vector is along `coordinates`."""
    size = len(values)
    diagonal, beside = np.zeros(size), np.zeros(size + 1)  # beside[0] is the length gathered so far
    for added in range(size):
        # The new value enters at the front, and the bulge that it makes is chased off the end.
        held, link, bulge, coupling = values[added], coordinates[added], beside[0], 0.0
        for i in range(added):
            radius = math.sqrt(link * link + bulge * bulge)
            cosine, sine = (link / radius, bulge / radius) if radius > 0.0 else (1.0, 0.0)
            beside[i], old = radius, diagonal[i]
            cross = 2.0 * cosine * sine * coupling
            diagonal[i] = cosine * cosine * held + sine * sine * old + cross
            link = cosine * sine * (old - held) + (cosine * cosine - sine * sine) * coupling
            held = sine * sine * held + cosine * cosine * old - cross
            bulge, coupling = sine * beside[i + 1], cosine * beside[i + 1]
        diagonal[added], beside[added] = held, link
    return diagonal, beside[1:size]


def spectrum_of_blocks(blocks: list[Array]) -> Spectrum:
    """The spectrum of a block-diagonal covariance, at the cost of its blocks alone."""
    values, coordinates = [], []
    for block in blocks:
        diagonal, beside = _tridiagonalise(block)
        ones = np.zeros(len(block))
        ones[0] = math.sqrt(len(block))
        diagonalise(diagonal, np.append(beside, 0.0), ones)
        values.append(diagonal)
        coordinates.append(ones)
    diagonal, beside = _rebuild_tridiagonal(np.concatenate(values), np.concatenate(coordinates))
    return Spectrum.of_tridiagonal(diagonal, beside, len(diagonal))
