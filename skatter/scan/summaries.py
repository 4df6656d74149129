"""What a study shares for meta-analysis: a set's uncollapsed, unweighted summary."""

from typing import Any, NamedTuple

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.engine.run import Job
from skatter.io.runs.summaries import SetSummary
from skatter.stats.distributions.covariance import DENSE_LIMIT
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.design import Null
from skatter.stats.models.summary import sparse_factors

BLOCK_ROWS = 512


class Sites(NamedTuple):
    id: Array
    chrom: Array
    position: Array
    allele: Array
    other_allele: Array
    label: Array
    is_alt: Array


def _lower_triangle(columns: Columns, null: Null) -> tuple[Array, Array, Array]:
    """G'DG in compressed rows."""
    if len(columns) <= DENSE_LIMIT:
        lower = np.tril(columns.gram(null.variance))
        rows, others = np.nonzero(lower)
        return (
            offsets_of(np.bincount(rows, minlength=len(columns))),
            others.astype(np.int32),
            lower[rows, others],
        )
    from scipy import sparse

    left, right = sparse_factors(columns, null)
    right = right.tocsr()
    blocks = [
        sparse.tril(left[at : at + BLOCK_ROWS] @ right, at, "csr")
        for at in range(0, len(columns), BLOCK_ROWS)
    ]
    triangle: Any = sparse.vstack(blocks, "csr")
    return triangle.indptr.astype(np.int64), triangle.indices.astype(np.int32), triangle.data


def summary_of(variants: Variants, sites: Sites, null: Null) -> SetSummary:
    """A variant that does not vary here is kept, since its samples count towards the pooled frequency."""
    calls, carriers = variants.calls, variants.calls.carriers
    kept = np.flatnonzero(calls.well_called)
    columns = calls.imputed(kept)
    products = columns.project(null.rows, null.rank, null.variance)
    n_carriers, n_homozygous = (
        carriers.with_values((carriers.values > least).astype(float)).sums()[kept].astype(np.int64)
        for least in (0.5, 1.5)
    )
    risk = (
        carriers.sums(null.mean)[kept] / np.maximum(calls.copies[kept], 1e-300)
        if null.binary
        else np.empty(0)
    )
    pairs = _lower_triangle(columns, null)
    return SetSummary(
        **{name: column[kept] for name, column in sites._asdict().items()},
        weight=variants.given_weights[kept],
        n_called=calls.n_called[kept],
        copies=calls.copies[kept],
        n_carriers=n_carriers,
        n_homozygous=n_homozygous,
        carrier_risk=risk,
        scales=null.scales,
        scores=products[:, null.rank :].ravel(),
        low_rank=products[:, : null.rank].ravel(),
        pair_offsets=pairs[0],
        pair_columns=pairs[1],
        pair_values=pairs[2],
    )


def index_of(job: Job) -> dict[str, Any]:
    manifest, traits = job.manifest, {}
    models = [model["traits"] for group in manifest["groups"] for model in group["models"]]
    for model, names in enumerate(models):
        for column, name in enumerate(names):
            described = {
                key: manifest["traits"][name][key] for key in ("n", "n_cases", "calibration", "cohort")
            }
            traits[name] = described | {"model": model, "column": column}
    sets = [
        [*(planned[key] for key in ("set", "chrom", "start", "end")), len(planned["variants"]), part, row]
        for part in range(manifest["n_parts"])
        for row, planned in enumerate(job.sets(part))
    ]
    copied = {key: manifest[key] for key in ("id", "skatter_version", "masks", "labels")}
    copied["knows_reference"] = manifest.get("knows_reference", False)
    return copied | {"has_weights": "weight" in manifest["columns"], "traits": traits, "sets": sets}
