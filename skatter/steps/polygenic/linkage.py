"""The correlations of neighbouring variants, given the covariates, as blocks along a chromosome."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.steps.matrix import Matrix

WINDOW = 256
# An r^2 counts towards keeping two variants in one block above this many times what chance gives.
CHANCE = 25
# The correlations come from a sample of the people. Shrinking them allows for that.
SHRINKAGE = 0.99
UNIT = 2.0**-15  # of a correlation, which then takes two bytes
EXPLAINED = 1e-3  # a variant with less of its variance left is not used


class Linkage(NamedTuple):
    deviations: Array  # variants: each one's, given the covariates; or infinity if it has none
    sizes: Array  # blocks
    correlations: (
        Array  # each block's whole matrix in turn, with 0 on its diagonal. They are multiples of UNIT
    )

    @classmethod
    def join(cls, parts: list["Linkage"]) -> "Linkage":
        return cls(*map(np.concatenate, zip(*parts)))


def _cuts(correlations: Array, n_people: int, is_last: bool) -> Array:
    """Choose where blocks end: wherever no linkage crosses, or else where least does in the second half."""
    strengths = np.triu(np.maximum(correlations**2 - CHANCE / n_people, 0), 1).astype(float)
    crossing = np.cumsum(strengths.sum(axis=1) - strengths.sum(axis=0))
    ends, size = np.flatnonzero(crossing < 1e-9) + 1, len(crossing)
    if is_last:
        return np.union1d(ends, [size])
    # The window's end hides what crosses the places near it.
    weakest = size * 7 // 8 - int(np.argmin(crossing[size // 2 : size * 7 // 8][::-1].round(9)))
    return np.union1d(ends[ends < weakest], [weakest])


def linkage_of(matrix: Matrix, basis: Array) -> Linkage:
    """Measure linkage among the first people, whose covariates have this orthonormal basis."""
    n_people, first, parts = len(basis), 0, []
    bits, basis = matrix.bits.of_people(0, n_people), basis.astype(np.float32)
    while first < len(matrix.places):
        rows = matrix.take(slice(first, first + WINDOW)).rows(bits)
        explained = basis.T @ rows
        covariances = (rows.T @ rows - explained.T @ explained) / (n_people - basis.shape[1])
        deviations = np.sqrt(np.where(covariances.diagonal() > EXPLAINED, covariances.diagonal(), np.inf))
        correlations = covariances / deviations / deviations[:, None]
        np.fill_diagonal(correlations, 0)
        ends = _cuts(correlations, n_people, first + WINDOW >= len(matrix.places))
        blocks = [correlations[start:end, start:end].ravel() for start, end in zip([0, *ends], ends)]
        rounded = np.rint(SHRINKAGE / UNIT * np.concatenate(blocks).clip(-1, 1)).astype(np.int16)
        parts.append(Linkage(deviations[: ends[-1]], np.diff(ends, prepend=0), rounded))
        first += int(ends[-1])
    return Linkage.join(parts)
