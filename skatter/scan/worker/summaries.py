"""What a study shares for meta-analysis: a set's uncollapsed, unweighted summary."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import pyarrow as pa
from scipy import sparse

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import Intervals
from skatter.io.text.lines import TEXT
from skatter.nulls.loading import ModelCache
from skatter.runs.manifest import ScanManifest, Tile, TraitEntry
from skatter.runs.plan import PHRED, PlannedSet, named
from skatter.runs.summaries import SetSummary, StudySet, StudyStage, StudyTrait, SummaryIndex, TraitPlace
from skatter.scan.worker.shadows import REACH
from skatter.scan.worker.sites import Sites
from skatter.stats.distributions.covariance import DENSE_LIMIT
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.cox import CoxModel
from skatter.stats.models.model import Model
from skatter.stats.models.ordinal import OrdinalModel

BLOCK_ROWS = 512


def _lower_triangle(columns: Columns, model: Model) -> tuple[Array, Array, Array]:
    """G'DG in compressed rows."""
    if len(columns) <= DENSE_LIMIT:
        lower = np.tril(model.gram(columns))
        rows, others = np.nonzero(lower)
        offsets = offsets_of(np.bincount(rows, minlength=len(columns)))
        return offsets, others.astype(np.int32), lower[rows, others]
    left, right = model.gram_factors(columns)
    right = right.tocsr()
    blocks = [
        sparse.tril(left[at : at + BLOCK_ROWS] @ right, at, "csr")
        for at in range(0, len(columns), BLOCK_ROWS)
    ]
    triangle = sparse.vstack(blocks, "csr")
    return triangle.indptr.astype(np.int64), triangle.indices.astype(np.int32), triangle.data


def summary_of(variants: Variants, sites: Sites, model: Model) -> SetSummary:
    """A variant that does not vary here is kept, since its samples count towards the pooled frequency."""
    calls, carriers = variants.calls, variants.calls.carriers
    kept = np.flatnonzero(variants.counts.passes_filters)
    columns = calls.imputed(kept)
    scores, low_rank = model.project(columns)
    n_carriers, n_homozygous = (calls.with_copies(copies).sums()[kept].astype(np.int64) for copies in (1, 2))
    risks = model.residual_law(0).mean_risks(carriers)
    pairs = _lower_triangle(columns, model)
    return SetSummary(
        **{name: column[kept] for name, column in sites._asdict().items()},
        weight=variants.scores.weights[kept],
        n_called=calls.n_called[kept],
        copies=calls.copies[kept],
        n_carriers=n_carriers,
        n_homozygous=n_homozygous,
        carrier_risk=risks[kept] if len(risks) else risks,
        scales=model.scales,
        scores=scores.ravel(),
        low_rank=low_rank.ravel(),
        pair_offsets=pairs[0],
        pair_columns=pairs[1],
        pair_values=pairs[2],
        phred=variants.scores.phred[kept].ravel(),
    )


def chosen_variants(manifest: ScanManifest, catalog: Catalog) -> Array:
    """Find those of --summary-variants. One list serves many studies, so any may be absent."""
    names = pa.array(cast(list[str], manifest.options["summary_variants"]), TEXT)
    found = catalog.match(names, lambda _, cause: InputError(f"--summary-variants: {cause}"), warn=False)
    return np.unique(found[1])


def with_neighbours(planned: PlannedSet, chosen: Array, catalog: Catalog) -> PlannedSet:
    """Add to a set the `chosen` variants that are within reach of it. Their labels and values are 0."""
    keys = catalog.excerpt(planned.variants).keys
    is_near = Intervals.of(np.maximum(keys - REACH, 0), keys + REACH).hold(catalog.excerpt(chosen).keys)
    variants = np.union1d(planned.variants, chosen[is_near])
    places, table = (
        np.searchsorted(variants, planned.variants),
        planned.values.reshape(len(planned.variants), -1),
    )
    labels, values = np.zeros(len(variants), planned.labels.dtype), np.zeros((len(variants), table.shape[1]))
    labels[places], values[places] = planned.labels, table
    return replace(planned, variants=variants, labels=labels, values=values.ravel())


def study_trait(model: Model, column: int, entry: TraitEntry) -> StudyTrait:
    calibration, residuals = model.calibrations[column], model.residual_law(column).histogram
    is_timed = isinstance(model, CoxModel)
    return StudyTrait(
        model.n_samples,
        entry.n_cases,
        calibration,
        entry.cohort,
        residuals,
        is_timed,
        entry.is_ranked,
        isinstance(model, OrdinalModel),
    )


def index_of(
    manifest: ScanManifest, sets_in: Callable[[Tile], Iterator[PlannedSet]], models: ModelCache
) -> SummaryIndex:
    """Make the index of a study's summaries. Under --loco, the first chromosome's residuals stand for all."""
    traits, sets, stages = {}, {}, {id(stage): StudyStage({}, {}) for stage in manifest.stages}
    set_digests: dict[str, str] = {}
    for tile in manifest.tiles:
        stage = stages[id(tile.stage)]
        if tile.block is tile.stage.blocks[0]:
            for planned in sets_in(tile):
                stage.sets[planned.name] = tile.part
                set_digests[planned.name] = f"{planned.digest:x}"
                sets[planned.name] = StudySet(
                    planned.name, planned.chrom, planned.start, planned.end, len(planned.variants)
                )
        if tile.part == 0 and tile.block.models:
            for number, model in enumerate(models.of(tile.block.models, None).every):
                for column, name in enumerate(model.traits):
                    stage.traits[name] = TraitPlace(tile.number, number, column)
                    traits[name] = study_trait(model, column, manifest.traits[name])
    first = stages[id(manifest.stages[0])]
    return SummaryIndex(
        id=manifest.id,
        skatter_version=manifest.skatter_version,
        masks=manifest.masks,
        labels=manifest.labels,
        has_weights="weight" in manifest.stages[-1].columns,
        score_names=named(PHRED, manifest.stages[-1].columns),
        traits=traits,
        sets=list(sets.values()),
        stages=list(stages.values()),
        knows_reference=manifest.knows_reference,
        added_traits={name: manifest.traits[name].digest for name in traits if name not in first.traits},
        added_sets={name: mark for name, mark in set_digests.items() if name not in first.sets},
    )
