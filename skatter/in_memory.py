"""Testing one genotype matrix in memory."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.runs.results import RESULTS, as_dataframe, p_columns, table_of
from skatter.io.tables.codings import read_trait
from skatter.io.tables.covariates import design_columns, read_covariate
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Column
from skatter.options.common import MaskOptions
from skatter.options.declaration import parse
from skatter.options.scan import AssociationOptions, ModelOptions, TraitOptions
from skatter.stats.association.registry import CAUCHY, across_masks, run_tests, settings_for
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Gene, Variants
from skatter.stats.genotypes.weights import FORMS, Weights
from skatter.stats.models.design import Design, Null, calibration_for, fit_binary, fit_linear, too_few_cases

logger = logging.getLogger(__name__)

PLACE_COLUMNS = ["trait", "set", "mask", "chrom", "start", "end"]


@dataclass(frozen=True)
class NullModel:
    """Made by `fit_null`, for `associate`."""

    n: int
    n_cases: int | None
    calibration: str
    _analysed: Array = field(repr=False)
    _null: Null = field(repr=False)


def _loaded(values: Any, what: str) -> list[Column]:
    frame = pd.DataFrame(values).reset_index(drop=True)
    names = [f"{what} {name + 1}" if isinstance(name, int) else str(name) for name in frame.columns]
    return open_table(frame.set_axis(names, axis=1).assign(IID=frame.index), what).load(names)[1]


def fit_null(
    trait: ArrayLike,
    covariates: Any = None,
    *,
    trait_type: str = "auto",
    calibration: str = "auto",
    bootstraps: int = 10_000,
    seed: int = 1,
) -> NullModel:
    """Fit a trait on covariates, once, for any number of calls to `associate`.

    `covariates` is an array or dataframe, whose text columns are categorical. Rows go by position.
    A sample with a NaN is left out, and an intercept is always added.
    """
    options = parse(ModelOptions, locals())
    table = _loaded(trait, "trait")
    if len(table) != 1:
        raise InputError(f"fit_null takes one trait, not {len(table)} columns")
    name = table[0].name
    coded = read_trait(table[0], parse(TraitOptions, {"trait_type": trait_type}).trait_type, ())
    columns = {}
    for column in [] if covariates is None else _loaded(covariates, "covariate"):
        if len(column.values) != len(coded.values):
            raise InputError(
                f"there are {len(coded.values):,} trait values but {len(column.values):,} rows of covariates"
            )
        columns[column.name] = read_covariate(column, ())
    analysed: Any = ~np.isnan([coded.values, *(column.values for column in columns.values())]).any(axis=0)
    values = coded.values[analysed]
    if not len(values) or np.ptp(values) == 0:
        raise InputError(f"the trait is constant over its {len(values):,} complete samples")
    design = Design.of(*design_columns(columns, np.flatnonzero(analysed)))
    notes = [
        f"{own} is constant or collinear with earlier covariates, and is dropped" for own in design.dropped
    ]
    if not coded.binary:
        if design.explains(values):
            raise InputError("the trait is constant once the covariates are accounted for")
        null = fit_linear(design, {name: values})
    elif problem := too_few_cases(name, values):
        raise InputError(problem)
    else:
        chosen = calibration_for(len(values), options.calibration)
        null, remarks = fit_binary(
            design, name, values, calibration=chosen, bootstraps=options.bootstraps, seed=options.seed
        )
        notes += remarks
    for note in notes:
        logger.warning(note)
    return NullModel(len(values), null.n_cases, null.calibration, analysed, null)


def _calls(genotypes: Any, analysed: Array) -> Calls:
    sparse = hasattr(genotypes, "tocsc")
    matrix: Any = genotypes.tocsc(copy=True) if sparse else np.asarray(genotypes, float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != len(analysed):
        raise InputError(
            f"genotypes must be samples x variants, with the null model's {len(analysed):,} rows; "
            f"got {matrix.shape}"
        )
    if sparse:
        matrix.sum_duplicates()
        offsets, samples, values = matrix.indptr, matrix.indices, matrix.data
    else:
        variants, samples = np.nonzero(matrix.T)
        offsets = offsets_of(np.bincount(variants, minlength=matrix.shape[1]))
        values = matrix[samples, variants]
    entries = Columns(len(analysed), offsets.astype(np.int64), samples.astype(np.int32), values.astype(float))
    if len(bad := np.flatnonzero((entries.values < 0) | (entries.values > 2))):
        column = np.searchsorted(offsets, bad[0], "right") - 1
        raise InputError(
            f"genotypes[{samples[bad[0]]}, {column}] is {values[bad[0]]:g}; use 0 to 2, "
            "and NaN for a missing call"
        )
    calls = Calls(entries.where(entries.values > 0), entries.where(np.isnan(entries.values)))
    return calls.renumbered(
        np.where(analysed, np.cumsum(analysed) - 1, -1).astype(np.int32), int(analysed.sum())
    )


def _per_variant(values: Any, size: int, what: str) -> Array:
    numbers = np.asarray(values, float)
    if numbers.shape != (size,) or not np.isfinite(numbers).all():
        raise InputError(f"{what} needs a finite number for each of the {size} variants")
    return numbers


def associate(
    genotypes: Any,
    null: NullModel,
    *,
    tests: str | Sequence[str] = ("burden", "skat", "skato"),
    weights: str | ArrayLike = "beta:1,25",
    max_maf: float = 0.5,
    collapse_mac: float | None = None,
    min_mac: float = 0,
    rho: str | Sequence[float] | None = None,
    rare_maf: float | None = None,
    kernel: str = "linear",
    characteristics: Mapping[str, ArrayLike] | None = None,
) -> pd.DataFrame:
    """Test one set: samples x variants, dense or SciPy sparse, from 0 to 2, with NaN for a missing call.

    `weights` is a rule, or a number for each variant. `characteristics` gives MiST named numbers
    for each variant. Returns a row for each test.
    """
    options, limits = parse(AssociationOptions, locals()), parse(MaskOptions, {"max_maf": max_maf}).max_maf
    calls = _calls(genotypes, null._analysed)
    size = len(calls.carriers)
    named = {} if characteristics is None else dict(characteristics)
    rule = Weights.parse(weights) if isinstance(weights, str) else Weights("given")
    own = None if isinstance(weights, str) else _per_variant(weights, size, "weights")
    if rule is None or (own is not None and (own < 0).any()):
        raise InputError(f"weights must be {FORMS}, or numbers that are not negative")
    if len(limits) > 1:
        raise InputError("associate takes one max_maf")
    numbers = np.column_stack(
        [np.empty((size, 0)), *(_per_variant(values, size, name) for name, values in named.items())]
    )
    settings = settings_for(options, rule, list(named))
    rows = settings.tests
    variants, (limit,) = Variants.of(calls, own, numbers), limits
    gene = Gene(variants, [variants.within(limit) if limit else variants.singletons], settings)
    single = [t for t in rows if t != CAUCHY]
    outcomes = dict(zip(single, run_tests(next(gene.regions(null._null)), single)[0]))
    if CAUCHY in rows:
        outcomes[CAUCHY] = across_masks(outcomes.items())
    table = [
        (
            limit or None,
            test,
            *p_columns(o.log_p),
            o.statistic,
            o.beta,
            o.se,
            o.rho,
            null.n,
            null.n_cases,
            *gene.counts[0],
            o.method,
            o.status,
        )
        for test, o in outcomes.items()
    ]
    return as_dataframe(table_of(table, RESULTS.empty_table().drop_columns(PLACE_COLUMNS).schema))
