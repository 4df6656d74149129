"""One decomposition of a covariance that serves the burden, SKAT and every mixture of the two.

With x the standardised burden, the sum of squared scores is
sum_k (sqrt(value_k) z_k + sqrt(load_k) x)^2 + shift x^2.
"""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.kernel import kernel
from skatter.lanes import LANES
from skatter.stats.distributions.tridiagonal import diagonalise, in_first_lane, tridiagonalise

ROUNDING = 1e-13
NO_BURDEN = 1e-10


class Spectrum(NamedTuple):
    values: Array
    loads: Array
    shift: float
    burden_variance: float

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Spectrum":
        return cls.of_tridiagonal(*tridiagonalise(matrix), len(matrix))

    @classmethod
    def of_tridiagonal(cls, diagonal: Array, beside: Array, size: int) -> "Spectrum":
        """From the covariance in a basis whose first vector is along (1, ..., 1)."""
        lanes = (in_first_lane(own, len(diagonal) + 1) for own in (diagonal, beside))
        return spectrum_in_lane(*condition_on_first(*lanes), 0, size)


@kernel
def condition_on_first(diagonals: Array, besides: Array) -> tuple[Array, Array, Array]:
    """Decompose eight tridiagonal covariances, which are size x lanes and end with zeros. They are used up.

    Returns, for `spectrum_in_lane`: the first variance and then the eigenvalues given the first coordinate;
    that coordinate's covariances with the eigenvectors, over its deviation; and the traces.
    """
    loads, traces = np.zeros((len(diagonals) - 1, LANES)), np.zeros(LANES)
    for own in range(LANES):
        for k in range(len(diagonals)):
            traces[own] += diagonals[k, own]
        if diagonals[0, own] > NO_BURDEN * traces[own]:
            loads[0, own] = besides[0, own] / math.sqrt(diagonals[0, own])
            diagonals[1, own] -= loads[0, own] ** 2
        else:
            diagonals[0, own] = 0.0
    diagonalise(diagonals[1:], besides[1:], loads)
    return diagonals, loads, traces


@kernel
def spectrum_in_lane(variances: Array, coordinates: Array, traces: Array, own: int, size: int) -> Spectrum:
    """`size` is the number of scores."""
    values, loads = np.empty(len(coordinates)), np.empty(len(coordinates))
    kept, shift = 0, variances[0, own]
    for k in range(len(coordinates)):
        if variances[k + 1, own] > ROUNDING * traces[own]:
            values[kept], loads[kept] = variances[k + 1, own], coordinates[k, own] ** 2
            kept += 1
        else:
            shift += coordinates[k, own] ** 2
    return Spectrum(values[:kept], loads[:kept], shift, variances[0, own] * size)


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
    for first in range(0, len(blocks), LANES):
        together = blocks[first : first + LANES]
        diagonals, besides, ones = np.zeros((3, max(map(len, together)), LANES))
        for own, block in enumerate(together):
            diagonals[: len(block), own], besides[: len(block) - 1, own] = tridiagonalise(block)
            ones[0, own] = math.sqrt(len(block))
        diagonalise(diagonals, besides, ones)
        values += [diagonals[: len(block), own] for own, block in enumerate(together)]
        coordinates += [ones[: len(block), own] for own, block in enumerate(together)]
    diagonal, beside = _rebuild_tridiagonal(np.concatenate(values), np.concatenate(coordinates))
    return Spectrum.of_tridiagonal(diagonal, beside, len(diagonal))
