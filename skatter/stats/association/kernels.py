"""The IBS and quadratic kernels, as linear tests on features of the genotypes."""

import math

import numpy as np

from skatter.arrays import Array, expand_ranges, offsets_of, owners
from skatter.errors import Untestable
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.genotypes.columns import Columns
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, computed_once

MAX_PAIRS = 20_000_000


def _ibs(genotypes: Columns, weights: Array) -> tuple[Columns, Array]:
    """The indicators g >= 1 and g >= 2; a dosage fills the first and then the second."""
    first = np.minimum(genotypes.values, 1.0)
    second = genotypes.with_values(genotypes.values - first).where(genotypes.values > 1)
    return Columns.join([genotypes.with_values(first), second]), np.tile(weights, 2)


def _quadratic(genotypes: Columns, _: Array) -> tuple[Columns, Array]:
    """The features of (1 + g'h)^2: each g_j, and each product g_j g_k that someone carries."""
    by_sample = genotypes.sparse().tocsr()
    sample = owners(by_sample.indptr)
    partners = by_sample.indptr[sample + 1] - np.arange(len(sample))
    if partners.sum() > MAX_PAIRS:
        raise Untestable("too_many_variants")
    first = np.repeat(np.arange(len(sample)), partners)
    second = expand_ranges(np.arange(len(sample)), partners)
    pair = by_sample.indices[first].astype(np.int64) * len(genotypes) + by_sample.indices[second]
    order = np.argsort(pair, kind="stable")
    pairs, lengths = np.unique(pair, return_counts=True)
    values = (by_sample.data[first] * by_sample.data[second])[order]
    products = Columns(
        genotypes.n_samples, offsets_of(lengths), sample[first][order].astype(np.int32), values
    )
    squared = np.append(np.zeros(len(genotypes), bool), pairs // len(genotypes) == pairs % len(genotypes))
    return Columns.join([genotypes, products]), np.where(squared, 1.0, math.sqrt(2))


FEATURES = {"ibs": _ibs, "quadratic": _quadratic}


@computed_once
def _feature_mask(mask: Mask, kernel: str) -> Mask:
    columns, weights = FEATURES[kernel](mask.called, mask.features.weights)
    return Mask.of(columns, weights, mask.model, mask.settings)


@computed_once
def under_kernel(given: MaskScores, kernel: str) -> MaskScores:
    return given if kernel == "linear" else MaskScores(_feature_mask(given.mask, kernel), given.trait)


def skat(given: MaskScores, kernel: str) -> Outcome:
    return under_kernel(given, kernel).scores.skat()
