"""Traits and covariates, matched to the genotyped samples and grouped by who is analysed."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.codings import Covariate, Trait, read_covariate, read_males, read_trait
from skatter.io.loco import Predictions, prediction_files
from skatter.io.samples import Samples
from skatter.io.tables import Loaded, Table, open_table, read_sample_list
from skatter.scan.options import ScanOptions
from skatter.stats.null import default_calibration, too_few_cases

logger = logging.getLogger(__name__)

TRAITS_DESCRIBED = 20


@dataclass
class Phenotypes:
    """Every array follows the genotyped samples."""

    traits: dict[str, Trait]
    covariates: dict[str, Covariate]
    male: Array | None
    predictions: dict[str, Predictions]
    analysed: dict[str, Array] = field(default_factory=dict)
    calibrations: dict[str, str] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)  # a status for each trait that cannot be tested

    def groups(self) -> list[tuple[Array, list[str]]]:
        """The traits that have the same samples, and so share their counts and columns."""
        groups: dict[bytes, tuple[Array, list[str]]] = {}
        for name, analysed in self.analysed.items():
            if name not in self.refused:
                groups.setdefault(np.packbits(analysed).tobytes(), (np.flatnonzero(analysed), []))[1].append(
                    name
                )
        return list(groups.values())


def _aligned(values: Array, rows: Array) -> Array:
    return np.append(values, np.nan)[rows]


def _matched(samples: Samples, table: Loaded) -> Array:
    rows = samples.rows_in(table.samples)
    found = int(np.sum(rows >= 0))
    level = logging.WARNING if found < min(len(samples), len(table.samples)) else logging.INFO
    logger.log(
        level,
        f"Samples: {found:,} of {len(samples):,} genotyped are among the {len(table.samples):,} of "
        f"{table.samples.source}",
    )
    return rows


def _column_names(
    options: ScanOptions, samples: Samples, pheno: Table | None, covar: Table | None
) -> tuple[list[str], list[str]]:
    named = [*(options.covariates or ()), *options.categorical]
    if named and not (covar or pheno):
        raise InputError("--covariates needs a table: give --covar or --pheno")
    others = {name.lower() for name in (*named, options.sex or "")}
    available = pheno.data_columns if pheno else list(samples.traits)
    traits = list(options.traits or (name for name in available if name.lower() not in others))
    if not traits:
        raise InputError(
            f"{pheno.name} has no trait column" if pheno else f"{samples.source} holds no trait; give --pheno"
        )
    analysed = {name.lower() for name in traits}
    if both := [name for name in named if name.lower() in analysed]:
        raise InputError(f"{both[0]} is given as both a trait and a covariate")
    if covar and options.covariates is None:
        if pheno and covar.name == pheno.name and not options.traits:
            raise InputError(
                f"{pheno.name} is both --pheno and --covar; say which columns are which with --traits"
            )
        named = [*(name for name in covar.data_columns if name.lower() not in analysed), *named]
    return traits, list({name.lower(): name for name in named}.values())


def _selected(options: ScanOptions, samples: Samples, genotyped: Array) -> Array:
    for location, wanted in ((options.keep, True), (options.remove, False)):
        if location:
            listed = samples.rows_in(read_sample_list(location), repeats=True) >= 0
            logger.info(
                f"Samples: {listed.sum():,} are in {location}, "
                f"and {'only they are kept' if wanted else 'are removed'}"
            )
            genotyped = genotyped & (listed == wanted)
    return genotyped


def read_phenotypes(options: ScanOptions, samples: Samples, genotyped: Array) -> Phenotypes:
    pheno, covar = (
        None if source is None else open_table(source, what, options.id_column)
        for source, what in ((options.pheno, "trait"), (options.covar, "covariate"))
    )
    trait_names, covariate_names = _column_names(options, samples, pheno, covar)
    extra = [*covariate_names, *([options.sex] if options.sex else [])]
    if options.sex and not (covar or pheno):
        raise InputError("--sex needs a table: give --covar or --pheno")
    if pheno:
        traits_table = pheno.load(trait_names + ([] if covar else extra))
        trait_rows = _matched(samples, traits_table)
    else:
        if absent := [name for name in trait_names if name not in samples.traits]:
            raise InputError(f"{samples.source} has no trait {absent[0]}; give --pheno")
        traits_table, trait_rows = Loaded(samples, samples.traits), np.arange(len(samples))
    table, rows = traits_table, trait_rows
    if covar:
        table = covar.load(extra)
        rows = _matched(samples, table)

    result = Phenotypes({}, {}, samples.male, {})
    for name in trait_names:
        trait = read_trait(traits_table, name, options.trait_type, options.missing, plink=not pheno)
        result.traits[name] = replace(trait, values=_aligned(trait.values, trait_rows))
    complete, categorical = (
        _selected(options, samples, genotyped),
        {name.lower() for name in options.categorical},
    )
    for name in covariate_names:
        covariate = read_covariate(table, name, options.missing, categorical=name.lower() in categorical)
        result.covariates[name] = replace(covariate, values=_aligned(covariate.values, rows))
        if np.isnan(result.covariates[name].values).all():
            raise InputError(
                f"{table.samples.source}, column {name}: every genotyped sample's value is missing"
            )
        complete = complete & ~np.isnan(result.covariates[name].values)
    described = [
        name + (f" ({len(c.levels)} levels)" if c.levels else "") for name, c in result.covariates.items()
    ]
    logger.info(f"Covariates: {', '.join(described) or 'none'}")
    if options.sex:
        result.male = _aligned(read_males(table, options.sex), rows) == 1
    if options.loco:
        files = prediction_files(options.loco)
        if absent := [name for name in trait_names if name not in files]:
            raise InputError(
                f"{options.loco} lists no predictions for {absent[0]}, only for {', '.join(files)}; "
                "choose with --traits"
            )
        result.predictions = {name: Predictions.read(files[name], samples) for name in trait_names}
    _choose_samples(result, complete, options, traits_table.samples.source)
    return result


def _choose_samples(result: Phenotypes, complete: Array, options: ScanOptions, source: str) -> None:
    problems = []
    for number, (name, trait) in enumerate(result.traits.items()):
        analysed = complete & ~np.isnan(trait.values)
        if name in result.predictions:
            analysed &= result.predictions[name].present
        result.analysed[name], values = analysed, trait.values[analysed]
        if not len(values):
            raise InputError(f"{source}: no genotyped sample has trait {name} and every covariate")
        if np.ptp(values) == 0 and (not trait.binary or len(result.traits) == 1 or values[0] == 1):
            raise InputError(f"{source}: trait {name} is constant over its {len(values):,} analysed samples")
        text = f"quantitative, {len(values):,} samples" + ", rank-normalised" * options.rank_normal
        if trait.binary:
            if problem := too_few_cases(name, values):
                result.refused[name] = "too_few_cases"
                problems.append(f"{source}: {problem}")
                continue
            calibration = (
                default_calibration(len(values)) if options.calibration == "auto" else options.calibration
            )
            result.calibrations[name] = calibration
            text = (
                f"binary ({trait.coding}), {len(values):,} samples, {values.sum():,.0f} cases, "
                f"{calibration} calibration"
            )
        if number < TRAITS_DESCRIBED:
            logger.info(f"Trait {name}: {text}")
    if len(result.traits) > TRAITS_DESCRIBED:
        logger.info(
            f"Traits: {len(result.traits):,} in all, of which {len(result.calibrations):,} are binary"
        )
    if len(problems) == len(result.traits):
        raise InputError(problems[0])
    for problem in problems:
        logger.error(f"{problem}. Its rows have the status too_few_cases, and the other traits go on")
