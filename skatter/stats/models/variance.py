"""The variance model of a quantitative trait whose spread or shape follows its covariates.

Each residual is divided by its own standard deviation. Weighting by the inverse variance would also be valid,
but would let a group with little spread, such as women for testosterone, drown out everyone else.
"""

import math
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_chi2_tail
from skatter.stats.models.design import Design
from skatter.stats.models.strata import find_strata

# A trait has a pattern if either feature's test has a log p below this. It needs enough samples for that
# test.
PATTERN_BELOW, FEWEST_SAMPLES = math.log(1e-4), 500
# The features cap a residual at so many standard deviations, and the fit at so many mean sizes.
FEATURE_CAP, FIT_CAP = 3.0, 8.0
LEAST_DEVIATION = 1 / 30  # of the trait's, since a group may have none at all
# A sample's fitted log SD is shrunk by its leverage times this, so that a level of five people hardly counts.
SHRINKAGE = 8.0
SCORING_STEPS = 5


class VarianceModel(NamedTuple):
    """Each array has a value for each sample."""

    residuals: Array  # with a variance of 1 in every stratum, and orthogonal to the covariates
    deviations: Array  # what each was divided by
    strata: Array


def _features(residuals: Array) -> Array:
    """Give two bounded measures of each residual, as 2 x samples: its size, and its signed square.

    Each is less its mean slope times the residual, which allows for the mean having been fitted.
    """
    z = residuals / (math.sqrt(math.pi / 2) * np.abs(residuals).mean())
    sizes = np.abs(z)
    is_inside = sizes < FEATURE_CAP
    slopes = np.mean(np.sign(z) * is_inside), 2 * np.mean(sizes * is_inside)
    sizes = np.minimum(sizes, FEATURE_CAP)
    features = np.array([sizes - slopes[0] * z, np.copysign(sizes * sizes, z) - slopes[1] * z])
    return np.asarray(features - features.mean(axis=1, keepdims=True))


def has_pattern(residuals: Array, design: Design) -> bool:
    """Test whether the residuals' spread or skew follows the covariates."""
    if design.rank == 1 or design.n_samples < FEWEST_SAMPLES:
        return False
    shares = [design.explained(feature) / max(feature @ feature, 1e-300) for feature in _features(residuals)]
    return log_chi2_tail(design.n_samples * max(shares), design.rank - 1) < PATTERN_BELOW


def _deviations(residuals: Array, basis: Array, leverages: Array) -> Array:
    """Fit the logarithm of the residuals' mean size on the covariates, by Fisher's scoring."""
    sizes = np.abs(residuals) / np.sqrt(np.maximum(1 - leverages, 0.05))
    logs = np.full(len(sizes), math.log(sizes.mean()))
    for _ in range(SCORING_STEPS):
        logs += np.clip(basis @ ((np.minimum(sizes / np.exp(logs), FIT_CAP) - 1) @ basis), -1.0, 1.0)
    logs = logs.mean() + (logs - logs.mean()) / (1 + SHRINKAGE * leverages)
    return np.asarray(np.maximum(math.sqrt(math.pi / 2) * np.exp(logs), LEAST_DEVIATION))


def fit_variances(residuals: Array, design: Design) -> VarianceModel:
    """Fit the model to least-squares residuals that have a variance of 1."""
    basis = design.basis
    leverages = np.einsum("ij,ij->i", basis, basis)
    # Weighted least squares keeps a noisy group's errors in the mean out of a quiet group's residuals.
    weighted = basis.T / _deviations(residuals, basis, leverages) ** 2
    residuals = residuals - basis @ np.linalg.solve(weighted @ basis, weighted @ residuals)
    deviations = _deviations(residuals, basis, leverages)

    scaled = residuals / deviations
    strata = find_strata(design.columns, _features(scaled))
    sizes = np.bincount(strata)
    scaled -= (np.bincount(strata, scaled) / sizes)[strata]
    factors = np.maximum(np.sqrt(np.bincount(strata, scaled**2) / sizes), LEAST_DEVIATION)[strata]
    scaled = design.residual(scaled / factors)
    size = math.sqrt(scaled @ scaled / (design.n_samples - design.rank))
    return VarianceModel(scaled / size, deviations * factors * size, strata)
