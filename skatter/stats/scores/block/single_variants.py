"""Each variant's own test under the normal law, in every lane of a block."""

from collections.abc import Iterator

import numpy as np

from skatter.arrays import Array
from skatter.stats.association.single import VariantTests, needs_more, normal_log_ps
from skatter.stats.genotypes.columns import batches
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.counting import BlockCalls
from skatter.stats.scores.block.entries import entries_of
from skatter.stats.scores.block.masks import SUSPECT
from skatter.stats.scores.block.products import products_of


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
    block: TraitBlock, counted: BlockCalls, least_mac: float
) -> Iterator[tuple[VariantTests, Array]]:
    """Yield for each trait the tests that stand, and the variants that are left to be tested alone."""
    counts = counted.counts
    is_tested = (counts.usable & (counts.mac >= least_mac) & ~counted.is_special)[: len(block.traits)]
    scores, variances = _scores_and_variances(block, counted, np.flatnonzero(is_tested.any(axis=0)))
    in_cases = counted.case_carriers(block)
    for lane, trait in enumerate(block.traits):
        chosen = np.flatnonzero(is_tested[lane])
        score, variance, scale = scores[lane, chosen], variances[lane, chosen], block.scales[lane]
        counted_here = counts.frequency, counts.mac, counts.n_called, counted.n_carriers, in_cases
        numbers = normal_log_ps(score, variance), scale * score / variance, scale / np.sqrt(variance)
        texts = (np.full(len(chosen), text, object) for text in (trait.calibration, "ok"))
        tests = VariantTests._make(
            [
                chosen,
                np.zeros(len(chosen), bool),
                *(column[lane, chosen] for column in counted_here),
                *numbers,
                *texts,
            ]
        )
        sizes = variance / block.mean_variances[lane], counts.copies[lane, chosen]
        is_left = np.isnan(variance) | needs_more(
            tests.log_p, tests.beta, *sizes, trait.normal_range, block.refined_below[lane]
        )
        yield tests.take(~is_left), np.union1d(chosen[is_left], np.flatnonzero(counted.is_special[lane]))
