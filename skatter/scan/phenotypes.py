"""Traits and covariates, matched to the genotyped samples and grouped by who is analysed."""

import logging
from dataclasses import dataclass, field

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.samples import Samples
from skatter.io.tables.codings import Covariate, Trait, is_free_text, read_covariate, read_males, read_trait
from skatter.io.tables.loco import Predictions, prediction_files
from skatter.io.tables.table import Loaded, Table, open_table, read_sample_list
from skatter.scan.options import ScanOptions
from skatter.stats.models.null import calibration_for, too_few_cases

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


def _matched(samples: Samples, table: Loaded) -> Loaded:
    rows = samples.rows_in(table.samples)
    found = int(np.sum(rows >= 0))
    level = logging.WARNING if found < min(len(samples), len(table.samples)) else logging.INFO
    logger.log(
        level,
        f"Samples: {found:,} of {len(samples):,} genotyped are among the {len(table.samples):,} of "
        f"{table.samples.source}",
    )
    return table.take(rows)


def _column_names(
    options: ScanOptions, samples: Samples, pheno: Table | None, covar: Table | None
) -> tuple[list[str], list[str]]:
    named = [*(options.covariates or ()), *options.categorical]
    if (named or options.sex) and not (covar or pheno):
        raise InputError("--covariates and --sex need a table: give --covar or --pheno")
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


def _read_traits(table: Loaded, names: list[str], options: ScanOptions) -> dict[str, Trait]:
    if (
        not options.traits
        and (text := [name for name in names if is_free_text(table, name)])
        and text != names
    ):
        logger.warning(
            f"{table.samples.source}: column {', '.join(text)} is text, and is not taken as a trait"
        )
        names = [name for name in names if name not in text]
    plink = options.pheno is None
    return {name: read_trait(table, name, options.trait_type, options.missing, plink=plink) for name in names}


def _read_covariates(table: Loaded, names: list[str], options: ScanOptions) -> dict[str, Covariate]:
    categorical = {name.lower() for name in options.categorical}
    covariates = {}
    for name in names:
        covariates[name] = read_covariate(
            table, name, options.missing, categorical=name.lower() in categorical
        )
        if np.isnan(covariates[name].values).all():
            raise InputError(
                f"{table.samples.source}, column {name}: every genotyped sample's value is missing"
            )
    described = [name + (f" ({len(c.levels)} levels)" if c.levels else "") for name, c in covariates.items()]
    logger.info(f"Covariates: {', '.join(described) or 'none'}")
    return covariates


def _read_predictions(listing: Location, traits: list[str], samples: Samples) -> dict[str, Predictions]:
    files = prediction_files(listing)
    if absent := [name for name in traits if name not in files]:
        raise InputError(
            f"{listing} lists no predictions for {absent[0]}, only for {', '.join(files)}; "
            "choose with --traits"
        )
    return {name: Predictions.read(files[name], samples) for name in traits}


def read_phenotypes(options: ScanOptions, samples: Samples, genotyped: Array) -> Phenotypes:
    pheno, covar = (
        None if source is None else open_table(source, what, options.id_column)
        for source, what in ((options.pheno, "trait"), (options.covar, "covariate"))
    )
    trait_names, covariate_names = _column_names(options, samples, pheno, covar)
    extra = [*covariate_names, *([options.sex] if options.sex else [])]
    if pheno:
        traits_table = _matched(samples, pheno.load(trait_names + ([] if covar else extra)))
    elif absent := [name for name in trait_names if name not in samples.traits]:
        raise InputError(f"{samples.source} has no trait {absent[0]}; give --pheno")
    else:
        traits_table = Loaded(samples, samples.traits)
    table = _matched(samples, covar.load(extra)) if covar else traits_table
    traits = _read_traits(traits_table, trait_names, options)
    result = Phenotypes(
        traits,
        _read_covariates(table, covariate_names, options),
        read_males(table, options.sex) if options.sex else samples.male,
        _read_predictions(options.loco, list(traits), samples) if options.loco else {},
    )
    complete = _selected(options, samples, genotyped)
    for covariate in result.covariates.values():
        complete = complete & ~np.isnan(covariate.values)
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
            calibration = calibration_for(len(values), options.calibration)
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
