"""The common variants near a hit that have signals of their own, of which the hit may be only a shadow."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import Intervals, keys_of
from skatter.stats.association.conditioning import independent_signals, log_ps_of
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.joint import JointModel
from skatter.stats.models.model import Model

COMMON_MAF, REACH = 0.01, 1_000_000
CANDIDATE_BELOW, MOST_CANDIDATES, VARIANTS_AT_ONCE = math.log(1e-3), 100, 100


def common_variants_near(catalog: Catalog, tested: Array) -> Array:
    """Find the common variants within reach of those that were tested, and at none of their positions."""
    inside = catalog.excerpt(tested)
    ends = (keys_of(inside.chrom, np.maximum(inside.position + step, 0)) for step in (-REACH, REACH))
    found = [np.empty(0, np.int64)]
    for page in catalog.pages(Intervals.of(*ends)):
        shelves = np.searchsorted(catalog.firsts, page.numbers, "right") - 1
        n_alleles = 2 * np.array([shelf.n_samples for shelf in catalog.shelves])[shelves]
        is_common = page.column("minor_count") >= COMMON_MAF * n_alleles
        found.append(page.numbers[is_common & page.column("pass") & ~np.isin(page.keys, inside.keys)])
    return np.concatenate(found)


@dataclass(frozen=True)
class Neighbours:
    """Any of the cohort's variants, against one trait."""

    read: Callable[[Array], Calls]  # gives ascending variants' calls over the model's samples
    model: Model
    trait: int

    def columns(self, variants: Array) -> Columns:
        return self.read(variants).imputed(np.arange(len(variants)))

    def _of_trait(self, scores: Array) -> Array:
        return scores if isinstance(self.model, JointModel) else scores[:, [self.trait]]

    def _log_ps(self, variants: Array) -> Array:
        scores, variances = self.model.scores_and_variances(self.columns(variants))
        return log_ps_of(self._of_trait(scores), variances)

    def signals(self, variants: Array) -> Array:
        """Choose the independent signals among some variants. Both lists are ascending."""
        if not len(variants):
            return variants
        batches = np.array_split(variants, -(-len(variants) // VARIANTS_AT_ONCE))
        log_ps = np.concatenate([self._log_ps(batch) for batch in batches])
        strongest = np.argsort(log_ps, kind="stable")[:MOST_CANDIDATES]
        if not len(candidates := np.sort(variants[strongest[log_ps[strongest] < CANDIDATE_BELOW]])):
            return candidates
        summary = self.model.summarise(self.columns(candidates))
        chosen = independent_signals(self._of_trait(summary.scores), summary.covariance.matrix)
        return np.asarray(candidates[sorted(chosen)])
