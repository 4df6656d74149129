"""Traits and covariates, matched to the genotyped samples and grouped by who is analysed."""

import logging
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.tables.codings import Trait, is_free_text, read_males, read_trait
from skatter.io.tables.covariates import Covariate, read_covariate
from skatter.io.tables.loco import Predictions, prediction_files
from skatter.io.tables.sample_lists import read_sample_list
from skatter.io.tables.table import Column, some
from skatter.options.scan import ModelOptions, TraitOptions
from skatter.scan.trait_tables import ChosenColumns, choose_columns
from skatter.stats.models.model import Model, Refusal
from skatter.stats.models.registry import model_for

logger = logging.getLogger(__name__)

TRAITS_DESCRIBED = 20
# Losing more than these shares of the samples draws a warning. Many traits are measured in only some people.
LARGE_COVARIATE_LOSS, LARGE_TRAIT_LOSS = 0.05, 0.6


@dataclass
class Phenotypes:
    """Every array follows the genotyped samples."""

    traits: dict[str, Trait]
    covariates: dict[str, Covariate]
    male: Array | None
    predictions: dict[str, Predictions]
    has_relatives: bool
    variance_groups: Covariate | None
    analysed: dict[str, Array] = field(default_factory=dict)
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

    def model_of(self, name: str) -> type[Model]:
        grouped = self.variance_groups is not None
        return model_for(self.traits[name].kind, relatives=self.has_relatives, variance_groups=grouped)

    def by_model(self, names: list[str]) -> list[list[str]]:
        """The traits of a group, as they are fitted together. Those that share a model come first."""
        together: dict[tuple[str, ...], list[str]] = {}
        for name in names:
            model = self.model_of(name)
            if name not in self.refused:
                together.setdefault(
                    (model.kind,) if model.shares_covariance else (model.kind, name), []
                ).append(name)
        return [together[key] for key in sorted(together, key=len)]

    def refuse(self, name: str, refusal: Refusal) -> None:
        """One unusable trait stops no other. With none left, it is an error."""
        status, cause = refusal
        self.refused[name] = status
        if len(self.refused) == len(self.traits):
            raise InputError(cause + (", and no other trait can be tested" if len(self.traits) > 1 else ""))
        logger.warning(f"{cause}. Its rows have the status {status}, and the other traits go on")


def _listed(location: str, samples: Samples, id_column: str | None, *, may_match_nobody: bool) -> Array:
    listed = read_sample_list(location, samples, id_column)
    # IIDs that match under other FIDs are a mistake, not people who have already gone.
    if may_match_nobody and not samples.count_among(listed.iid) and not listed.count_among(samples.iid):
        example = f" (such as {listed.shown(0)})" if len(listed) else ""
        logger.warning(f"Samples: nobody in {location}{example} is genotyped, so it changes nothing")
        return np.zeros(len(samples), bool)
    found = samples.rows_in(listed, repeats=True) >= 0
    logger.info(f"Samples: {found.sum():,} of the {len(listed):,} in {location} are genotyped")
    return found


def _selected(options: TraitOptions, samples: Samples, genotyped: Array) -> Array:
    """Several files of --keep add up, as do several of --remove."""
    for flag, locations, keeping in (("--keep", options.keep, True), ("--remove", options.remove, False)):
        if locations:
            lists = [
                _listed(own, samples, options.id_column, may_match_nobody=not keeping) for own in locations
            ]
            left = genotyped & (np.logical_or.reduce(lists) == keeping)
            logger.info(
                f"Samples: {flag} removes {genotyped.sum() - left.sum():,}, and leaves {left.sum():,}"
            )
            genotyped = left
    if not genotyped.any():
        raise InputError("no sample is left after --keep and --remove")
    return genotyped


def _read_traits(columns: list[Column], options: TraitOptions) -> dict[str, Trait]:
    text = (
        [] if options.traits else [column.name for column in columns if is_free_text(column, options.ordered)]
    )
    if 0 < len(text) < len(columns):
        logger.warning(f"{columns[0].source}: column {some(text)} is text, and is not taken as a trait")
        columns = [column for column in columns if column.name not in text]
    return {
        column.name: read_trait(
            column, options.trait_type, options.missing, options.ordered, plink=not options.pheno
        )
        for column in columns
    }


def _read_covariates(chosen: ChosenColumns, options: TraitOptions) -> dict[str, Covariate]:
    covariates = {}
    for column in chosen.covariates:
        categorical = column.name.lower() in chosen.categorical
        covariate = read_covariate(column, options.missing, options.not_missing, categorical=categorical)
        if np.isnan(covariate.values).all():
            raise InputError(f"{column}: every genotyped sample's value is missing")
        covariates[column.name] = covariate
    described = [name + (f" ({c.description})" if c.description else "") for name, c in covariates.items()]
    logger.info(f"Covariates: {', '.join(described) or 'none'}")
    return covariates


def _read_variance_groups(column: Column, traits: dict[str, Trait], options: TraitOptions) -> Covariate:
    if others := [name for name, trait in traits.items() if trait.kind != "quantitative"]:
        logger.warning(f"--variance-groups has no effect on {some(others)}: it is for quantitative traits")
    return read_covariate(column, options.missing, options.not_missing, categorical=True)


def _with_every_covariate(covariates: dict[str, Covariate], selected: Array) -> Array:
    """Each loss is counted among the samples that the earlier covariates left."""
    complete, total = selected, int(selected.sum())
    for name, covariate in covariates.items():
        if lost := int(np.sum(complete & np.isnan(covariate.values))):
            word = covariate.missing_word
            remedy = f". If {word} is one of its levels, pass --not-missing={word}" if word else ""
            logger.log(
                logging.WARNING if lost > LARGE_COVARIATE_LOSS * total else logging.INFO,
                f"Covariate {name} is missing for {lost:,} of {total:,} samples, which are left out{remedy}",
            )
            complete = complete & ~np.isnan(covariate.values)
    return complete


def _read_predictions(
    listings: tuple[str, ...], traits: list[str], samples: Samples
) -> dict[str, Predictions]:
    files = prediction_files(listings)
    if absent := [name for name in traits if name not in files]:
        raise InputError(
            f"{' and '.join(listings)} lists no predictions for {absent[0]}, only for {', '.join(files)}; "
            "choose with --traits"
        )
    return {name: Predictions.read(files[name], samples) for name in traits}


def _described(trait: Trait, model: type[Model], values: Array, options: ModelOptions) -> str:
    text = trait.kind + f" ({trait.coding})" * bool(trait.coding) + f", {len(values):,} samples"
    if (n_cases := model.count_cases(values)) is not None:
        calibration = model.expected_calibration(len(values), options.calibration)
        return f"{text}, {n_cases:,} cases, {calibration} calibration"
    ranked = options.rank_normal or options.rank_normal_residuals
    return text + ", rank-normalised" * ranked + " after the covariates" * options.rank_normal_residuals


def _choose_samples(
    result: Phenotypes, complete: Array, model: ModelOptions, sources: dict[str, str]
) -> None:
    total = int(complete.sum())
    for number, (name, trait) in enumerate(result.traits.items()):
        analysed = complete & ~np.isnan(trait.values)
        losses = {"lack it": total - int(analysed.sum())}
        if name in result.predictions:
            losses["have no --loco prediction"] = int(np.sum(analysed & ~result.predictions[name].present))
            analysed &= result.predictions[name].present
        result.analysed[name], values = analysed, trait.values[analysed]
        nobody = Refusal("no_samples", f"no analysed sample has trait {name} and every covariate")
        if refusal := result.model_of(name).refusal(name, values) if len(values) else nobody:
            result.refuse(name, refusal._replace(cause=f"{sources[name]}: {refusal.cause}"))
            continue
        text = _described(trait, result.model_of(name), values, model)
        text += "".join(f"; {count:,} of {total:,} {cause}" for cause, count in losses.items() if count)
        logger.log(
            logging.WARNING if len(values) < (1 - LARGE_TRAIT_LOSS) * total else logging.INFO,
            f"Trait {name}: {text}",
            extra=LOG_ONLY if number >= TRAITS_DESCRIBED else None,
        )
    if len(result.traits) > TRAITS_DESCRIBED:
        kinds = Counter(trait.kind for trait in result.traits.values())
        logger.info(
            f"Traits: {', '.join(f'{n:,} {kind}' for kind, n in kinds.items())}. run.log describes each"
        )


def read_phenotypes(
    options: TraitOptions, model: ModelOptions, samples: Samples, genotyped: Array
) -> Phenotypes:
    chosen = choose_columns(options, samples)
    traits = _read_traits(chosen.traits, options)
    result = Phenotypes(
        traits,
        _read_covariates(chosen, options),
        read_males(chosen.sex) if chosen.sex else samples.male,
        _read_predictions(options.loco, list(traits), samples) if options.loco else {},
        bool(options.kinship),
        _read_variance_groups(chosen.variance_groups, traits, options) if chosen.variance_groups else None,
    )
    needed = result.covariates | (
        {str(options.variance_groups): result.variance_groups} if result.variance_groups else {}
    )
    complete = _with_every_covariate(needed, _selected(options, samples, genotyped))
    _choose_samples(result, complete, model, {column.name: column.source for column in chosen.traits})
    return result
