"""Each variant's own test, from its score in every lane of a block."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.single import VariantTests, tests_from_scores
from skatter.stats.genotypes.columns import batches
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.columns import SUSPECT
from skatter.stats.scores.block.counting import BlockCalls
from skatter.stats.scores.block.entries import entries_of
from skatter.stats.scores.block.products import products_of
from skatter.stats.settings import Settings


def _scores_and_variances(block: TraitBlock, counted: BlockCalls, chosen: Array) -> tuple[Array, Array]:
    """Lanes x variants. A variance is NaN where the covariates may explain the variant."""
    n_people, n_variants = len(block.people.words), len(counted.calls.carriers)
    scores, variances = np.full((2, block.width, n_variants), np.nan)
    lengths = np.diff(counted.calls.carriers.offsets + counted.calls.missing.offsets)
    for batch in batches(lengths[chosen], n_people):
        entries = entries_of(counted, chosen[batch], np.empty((0, n_variants), np.int64))
        products = products_of(entries, block.people, block.mixing)
        unchecked = products.variances
        scores[:, chosen[batch]] = products.scores.T
        variances[:, chosen[batch]] = np.where(unchecked > SUSPECT * products.squares, unchecked, np.nan).T
    return scores, variances


def block_variant_tests(
    block: TraitBlock, counted: BlockCalls, least_mac: float, settings: Settings
) -> Iterator[tuple[VariantTests, Array]]:
    """Yield for each trait its tests, and the variants that are left to its model alone."""
    counts = counted.counts
    is_tested = (counts.usable & (counts.mac >= least_mac) & ~counted.is_special)[: len(block.traits)]
    scores, variances = _scores_and_variances(block, counted, np.flatnonzero(is_tested.any(axis=0)))
    is_left = counted.is_special[: len(is_tested)] | (is_tested & np.isnan(variances[: len(is_tested)]))
    columns = counts.frequency, counts.mac, counts.n_called, counted.n_carriers, counted.case_carriers(block)
    for lanes in block.lanes:
        lane, model = lanes.start, block.traits[lanes.start].model
        chosen = np.flatnonzero(is_tested[lane] & ~is_left[lane])
        of_model = [chosen, np.zeros(len(chosen), bool), *(column[lane, chosen] for column in columns)]
        found = of_model, scores[lanes, chosen].T, variances[lane, chosen], partial(counted.among, model)
        for trait in range(len(model.traits)):
            yield tests_from_scores(*found, model, trait, settings), np.flatnonzero(is_left[lane])
