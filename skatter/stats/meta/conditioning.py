"""Taking out of a set's scores what some other variants explain.

With g the set's variants and c the others, U = U_g - V_gc V_cc^-1 U_c and V = V_gg - V_gc V_cc^-1 V_cg.
Studies that a test gives one effect are added first, so that c has one effect in them too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array

# Less than this share of a variance is taken for none. REMETA's correlations are rounded to 1/128.
LEAST_LEFT = 0.01


class Conditions(NamedTuple):
    """One study's part of the variants that are conditioned on. One that it lacks has zeros."""

    scores: Array  # U_c
    covariance: Array  # V_cc
    cross: Array  # V_gc


def whitened(studies: Sequence[Conditions]) -> tuple[Array, Array]:
    """Give A and z: the conditions explain A z of the summed scores, and A A' of their covariance."""
    scores, covariance, cross = (np.sum(parts, axis=0) for parts in zip(*studies))
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 0))
    inverse = np.divide(1, spreads, out=np.zeros(len(spreads)), where=spreads > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    basis = inverse[:, None] * vectors[:, values > LEAST_LEFT] / np.sqrt(values[values > LEAST_LEFT])
    return cross @ basis, scores @ basis
