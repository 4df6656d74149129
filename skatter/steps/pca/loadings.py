"""The weights of common variants' components as a file, and the projection of new samples with them."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.importing.cohort import Cohort
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.folder import opened
from skatter.io.text.lines import TEXT
from skatter.steps.bits import Bits
from skatter.steps.matrix import Matrix
from skatter.steps.pca.common import Components
from skatter.steps.work import Work, as_tsv

logger = logging.getLogger(__name__)

SUFFIX = ".loadings.tsv"
FIRST_COLUMNS = ["variant", "counted_allele", "mean"]
FEWEST_FOUND = 0.5  # of the variants


def _minor_alleles(excerpt: Excerpt) -> pa.Array:
    return pc.if_else(pa.array(excerpt.column("minor_allele") == 0), *excerpt.alleles)


def loadings_table(found: Components, cohort: Cohort) -> bytes:
    excerpt = Excerpt(cohort, found.variants)
    sites = pa.array(map(excerpt.site, range(len(excerpt))))
    columns = dict(zip(FIRST_COLUMNS, (sites, _minor_alleles(excerpt), found.means)))
    return as_tsv(columns | {f"PC{k}": weights for k, weights in enumerate(found.weights.T, 1)})


def _read(location: str) -> tuple[pa.Table, Array]:
    """Read the variants and their alleles; and the means and weights, as variants x (1 + components)."""
    try:
        with opened(location) as file:
            texts = csv.ConvertOptions(column_types=dict.fromkeys(FIRST_COLUMNS[:2], TEXT))
            table = csv.read_csv(file, parse_options=csv.ParseOptions(delimiter="\t"), convert_options=texts)
        if table.column_names[:3] == FIRST_COLUMNS and len(table):
            numbers = np.column_stack([column.cast(pa.float64()).to_numpy() for column in table.columns[2:]])
            if np.isfinite(numbers).all():
                return table, numbers
    except pa.ArrowInvalid as error:
        raise InputError(f"--project: {location} is damaged: {error}") from None
    raise InputError(
        f"--project: {location} is not a whole {SUFFIX} file, as `skatter pca` writes beside its table"
    )


def projected(work: Work, location: str) -> Array:
    """Give these samples' scores on another cohort's components, as people x components."""
    (table, numbers), catalog = _read(location), Catalog(work.stores, work.sources[0].name)
    names = table["variant"].combine_chunks()
    rows, variants = catalog.match(
        names, lambda row, cause: InputError(f"{location}, line {row + 2}: {cause}")
    )
    variants, first = np.unique(variants, return_index=True)
    if len(rows := rows[first]) < FEWEST_FOUND * len(table):
        raise InputError(
            f"--project: only {len(rows):,} of the {len(table):,} variants of {location} are in "
            f"{catalog.name}. "
            "Check that the two have the same genome build"
        )
    level = logging.INFO if len(rows) > 0.9 * len(table) else logging.WARNING
    logger.log(
        level, f"Components: projecting with {len(rows):,} of the {len(table):,} variants of {location}"
    )
    is_same = np.array(
        pc.equal(_minor_alleles(Excerpt(catalog, variants)), table["counted_allele"].take(rows))
    )
    by_store = [dict(catalog.split(variants)).get(k, variants[:0]) for k in range(len(work.stores))]
    bits = Bits.write(work, work.stores, by_store, work.rows)
    means = np.where(is_same, numbers[rows, 0], 2 - numbers[rows, 0])
    matrix = Matrix(bits, bits.places(by_store), means, np.where(is_same, 1.0, -1.0))
    return matrix.times(work, "projected", numbers[rows, 1:] * len(table) / len(rows))
