"""Each variant's own test, for a set's details."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skatter.arrays import Array
from skatter.runs.rows import VariantRow, p_columns
from skatter.scan.worker.sites import Sites
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.tails import log_chi2_tails, log_two_sided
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
    masks = ModelMasks(variants, [members], model, replace(settings, collapse_mac=0, min_mac=0))
    mask = masks.mask()
    if isinstance(mask, str):
        return
    n_carriers, variances = variants.calls.with_copies().sums().astype(int), mask.summary.covariance.diagonal
    for number, name in enumerate(model.traits):
        if trait not in (None, name):
            continue
        scores, scale = MaskScores(mask, number).marginal, model.scales[number]
        log_ps = np.array([log_two_sided(z) for z in scores.values / np.sqrt(scores.covariance.diagonal)])
        if settings.is_joint:
            statistics = np.sum(mask.summary.scores**2, axis=1) / variances
            log_ps, scale = log_chi2_tails(statistics, mask.summary.scores.shape[1]), np.nan
        for column, variant in enumerate(np.flatnonzero(members)[masks._summary.informative]):
            p, mlog10p = p_columns(log_ps[column])
            yield (
                int(variant),
                VariantRow(
                    trait=name,
                    set=set_name,
                    variant=sites.id[variant],
                    chrom=sites.chrom[variant],
                    position=sites.position[variant],
                    minor_allele=sites.allele[variant],
                    major_allele=sites.other_allele[variant],
                    label=sites.label[variant],
                    maf=mask.features.maf[column],
                    mac=mask.features.mac[column],
                    n_carriers=n_carriers[variant],
                    weight=mask.features.weights[column],
                    beta=scale * scores.values[column] / variances[column],
                    se=scale / np.sqrt(variances[column]),
                    p=float(p),
                    mlog10p=float(mlog10p),
                ),
            )
