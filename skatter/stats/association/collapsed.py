"""Tests of one number for each person: their largest count, or whether they have two alleles."""

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.lee import one_column
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.outcome import CarrierCounts, Outcome
from skatter.stats.scores.mask import Mask, computed_once


@computed_once
def _variants(mask: Mask) -> Calls:
    assert mask.variants
    return mask.variants()


def _uncalled(calls: Calls) -> Array:
    """The samples who have no call at any of the variants."""
    if not np.diff(calls.missing.offsets).all():
        return np.empty(0, np.int32)
    samples, counts = calls.missing.combined(np.ones(len(calls.missing)))
    return np.asarray(samples[counts == len(calls.missing)])


def with_two_alleles(calls: Calls) -> tuple[Array, Array]:
    """The samples, and a 1 for each."""
    carriers = calls.carriers.with_values(calls.with_copies(1).values + calls.with_copies(2).values)
    samples, alleles = carriers.combined(np.ones(len(carriers)))
    return samples[alleles >= 2], np.ones(np.count_nonzero(alleles >= 2))


@computed_once
def _collapsed(mask: Mask, is_recessive: bool) -> tuple[Mask | None, CarrierCounts]:
    """One column, in which those who have no call take the mean; or None if it says nothing."""
    calls = _variants(mask)
    every = np.ones(len(calls.carriers))
    samples, values = with_two_alleles(calls) if is_recessive else calls.carriers.largest(every)
    counts = mask.model.count_carriers(samples, values)
    entries = (samples, values), (_uncalled(calls), np.empty(0))
    collapsed = Calls(*(Columns.of_entries(calls.n_samples, [entry]) for entry in entries))
    try:
        column = collapsed.imputed(np.zeros(1, np.int64))
        return Mask.of(column, np.ones(1), mask.model, mask.settings), counts
    except Untestable:
        return None, counts


def burden(given: MaskScores, is_recessive: bool) -> Outcome:
    """Test the carriers of any variant, or if recessive of two alleles.

    Without phase, two heterozygous calls are taken to be on different copies of the gene.
    """
    mask, carriers = _collapsed(given.mask, is_recessive)
    if mask is None:
        return Outcome(status="no_variance" if carriers.n_carriers else "no_carriers", carriers=carriers)
    return one_column(MaskScores(mask, given.trait))._replace(carriers=carriers)
