"""Each variant's own test, for a set's details."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skatter.arrays import Array
from skatter.runs.rows import VariantRow, p_columns
from skatter.scan.worker.sites import Sites
from skatter.stats.association.single import variant_tests
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Settings


def variant_rows(
    set_name: str,
    variants: Variants,
    members: Array,
    sites: Sites,
    model: Model,
    settings: Settings,
    trait: str | None,
) -> Iterator[tuple[int, VariantRow]]:
    """Yield the place and row of each variant that `members` marks, for one trait or all the model's."""
    uncollapsed = ModelMasks(variants, [members], model, replace(settings, collapse_mac=0))
    weights = uncollapsed.features.weights[0]
    traits = [number for number, name in enumerate(model.traits) if trait in (None, name)]
    for number, tests in zip(traits, variant_tests(variants, members, model, traits, settings)):
        ps, mlog10ps = p_columns(tests.log_p)
        for k in np.flatnonzero(tests.status == "ok"):
            at = int(tests.variant[k])
            site = sites.id, sites.chrom, sites.position, sites.allele, sites.other_allele, sites.label
            counts = tests.maf[k], tests.mac[k], int(tests.n_carriers[k])
            test = weights[k], tests.beta[k], tests.se[k], float(ps[k]), float(mlog10ps[k])
            yield (
                at,
                VariantRow._make([model.traits[number], set_name, *(v[at] for v in site), *counts, *test]),
            )
