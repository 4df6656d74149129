"""Reading the covariates and the traits, and saying what was found."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.scratch import Readers
from skatter.io.spool import Spool
from skatter.io.tables.covariates import Covariate, as_exposure, listed_numbers, product_of, read_covariate
from skatter.io.tables.loco import prediction_files
from skatter.io.tables.sample_choice import selected_samples
from skatter.io.tables.table import some
from skatter.options.scan import ModelOptions, TraitOptions
from skatter.runs.request import digest, digest_of_arrays
from skatter.stats.models.cox import CoxModel
from skatter.stats.models.joint import JointModel
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.model import EXPOSURE, Refusal
from skatter.stats.models.registry import options_without_effect
from skatter.traits.one_trait import FreeText, TraitReader
from skatter.traits.phenotypes import AnalysedTrait, Phenotypes
from skatter.traits.sexes import Sexes
from skatter.traits.strata import Strata
from skatter.traits.tables import ChosenColumns, choose_columns

logger = logging.getLogger(__name__)

# Losing more than this share of the samples draws a warning.
LARGE_COVARIATE_LOSS = 0.05


def _read_covariates(chosen: ChosenColumns, options: TraitOptions) -> dict[str, dict[str, Covariate]]:
    """Read the covariates of each term, which may give several."""
    read: dict[str, dict[str, Covariate]] = {}  # by column. A column of lists gives several
    for column in {column.name: column for factors in chosen.factors.values() for column in factors}.values():
        categorical = column.name.lower() in chosen.categorical
        read[column.name] = {
            part.name: read_covariate(part, options.missing, options.not_missing, categorical=categorical)
            for part in ([] if categorical else listed_numbers(column)) or [column]
        }
        if any(np.isnan(covariate.values).all() for covariate in read[column.name].values()):
            raise InputError(f"{column}: every genotyped sample's value is missing")
    terms = {}
    for term, columns in chosen.factors.items():
        names = [column.name for column in columns]
        if len(names) == 1:
            terms[term] = {term: parts[names[0]]} if names[0] in (parts := read[names[0]]) else parts
            continue
        for column in columns:
            if column.name not in read[column.name]:
                raise InputError(f"covariate {term}: {column} holds lists, which have no powers or products")
            if names.count(column.name) > 1 and read[column.name][column.name].levels is not None:
                raise InputError(f"covariate {term}: {column} is categorical, and has no powers")
        terms[term] = product_of(term, [read[name][name] for name in names])
    common = [pair for term in chosen.covariates for pair in terms[term].items()]
    described = [
        name + (f" ({covariate.description})" if covariate.description else "") for name, covariate in common
    ]
    logger.info(f"Covariates: {', '.join(described) or 'none'}")
    return terms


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


def _exposure(name: str, common: dict[str, Covariate]) -> dict[str, Array]:
    if name not in common:
        raise InputError(f"--interaction {name}: an exposure is one column")
    values, levels = as_exposure(name, common[name]), common[name].levels
    logger.info(f"Exposure: {name}" + (f" ({levels[0]} = 0, {levels[1]} = 1)" if levels else ""))
    return {EXPOSURE: values}


def _before_traits(
    options: TraitOptions, model: ModelOptions, samples: Samples, genotyped: Array, chosen: ChosenColumns
) -> tuple[Phenotypes, TraitReader]:
    """Read what all traits share."""
    terms, sexes = _read_covariates(chosen, options), Sexes.read(chosen.sex, samples)
    common = {name: covariate for term in chosen.covariates for name, covariate in terms[term].items()}
    selected = selected_samples(options, samples, genotyped)
    if options.only_sex:
        left = selected & sexes.only(options.only_sex, "--only-sex")
        logger.info(f"Samples: --only-sex removes {selected.sum() - left.sum():,}, and leaves {left.sum():,}")
        selected = left
    if options.strata:
        left = selected & Strata.read(chosen.strata, options, samples).only(options.stratum)
        logger.info(f"Samples: --strata removes {selected.sum() - left.sum():,}, and leaves {left.sum():,}")
        selected = left
    groups = None
    if chosen.variance_groups:
        groups = read_covariate(
            chosen.variance_groups, options.missing, options.not_missing, categorical=True
        )
    every = {name: covariate for term in terms.values() for name, covariate in term.items()}
    shared = selected, sexes.male, groups.values if groups else None
    reader = TraitReader(
        options,
        model,
        columns=chosen.traits,
        are_chosen=bool(options.traits or options.trait_sheet),
        sheet=chosen.sheet,
        times=chosen.times,
        sexes=sexes,
        complete=_with_every_covariate(common, selected),
        common=list(common),
        extras={term: terms[term] for choices in chosen.sheet.values() for term in choices.covariates},
        variance_groups={str(options.variance_groups): groups} if groups else {},
        exposure=_exposure(options.interaction, common) if options.interaction else {},
        loco_files=(loco_files := prediction_files(options.loco)),
        samples=samples if loco_files else None,
        digests={name: digest([digest_of_arrays(each.values), each.levels]) for name, each in every.items()},
        shared_digest=digest_of_arrays(*(values for values in shared if values is not None)),
    )
    return Phenotypes(selected, sexes.male, every, list(common), groups), reader


def _warn_of_idle_options(
    options: TraitOptions,
    model: ModelOptions,
    traits: dict[str, AnalysedTrait],
    answers: set[tuple[str, ...]],
) -> None:
    """Name the options that have no effect on some traits. `answers` are of the traits in words."""
    ignoring: dict[tuple[str, str], list[str]] = {}
    for name, trait in traits.items():
        ignored = options_without_effect(
            trait.kind, trait.options, variance_groups=bool(options.variance_groups)
        )
        for flag, is_given in (
            ("--entry-time", options.entry_time),
            ("--event-codes", options.event_codes),
        ):
            if is_given and trait.kind != CoxModel.kind:
                ignored[flag] = "it is for traits with a time"
        for flag_and_reason in ignored.items():
            ignoring.setdefault(flag_and_reason, []).append(name)
    for (flag, reason), names in ignoring.items():
        logger.warning(f"{flag} has no effect on {some(names)}: {reason}")
    for order in options.ordered:
        if tuple(answer.strip().lower() for answer in order.split("<")) not in answers:
            logger.warning(f"--ordered {order} has no effect, since no trait has those answers")
    if model.bootstraps != ModelOptions.bootstraps and not any(
        trait.model.expected_calibration(trait.n, model.calibration) == "small-sample"
        for trait in traits.values()
    ):
        logger.warning("--bootstraps has no effect, since no trait has the small-sample calibration")


def _as_one(found: Phenotypes, refusals: dict[str, Refusal]) -> dict[str, AnalysedTrait]:
    """Join all the traits for --joint, in those who have every one, with all their covariates."""
    traits, name = list(found.traits.values()), "+".join(found.traits)
    if refusals or len(traits) < 2:
        raise InputError(
            "--joint: " + next((refusal.cause for refusal in refusals.values()), "give two or more traits")
        )
    if others := [name for name, trait in found.traits.items() if trait.kind != LinearModel.kind]:
        raise InputError(
            f"--joint is for quantitative traits, and {others[0]} is {found.traits[others[0]].kind}"
        )
    if len({trait.options for trait in traits}) > 1:
        raise InputError("--joint: the traits of --trait-sheet must all be rank-normalised alike, or none")
    analysed, spool = np.logical_and.reduce([found.analysed(trait) for trait in found.traits]), Spool()
    if not analysed.any():
        raise InputError(f"--joint: no sample has all of {name}")
    logger.log(
        logging.WARNING if analysed.sum() < 0.5 * max(trait.n for trait in traits) else logging.INFO,
        f"Joint: {analysed.sum():,} samples have all {len(traits)} traits",
    )
    columns = {
        part: spool.add(trait.values.read()[analysed[found.analysed(part)]])
        for part, trait in found.traits.items()
    }
    joint = replace(
        traits[0],
        model=JointModel,
        covariates=tuple(dict.fromkeys(covariate for trait in traits for covariate in trait.covariates)),
        analysed=np.packbits(analysed),
        values=next(iter(columns.values())),
        columns=columns,
        digest=digest([trait.digest for trait in traits]),
        looks_skewed=False,
        notes={},
    )
    return {name: joint}


def read_phenotypes(
    options: TraitOptions, model: ModelOptions, samples: Samples, genotyped: Array, readers: Readers | None
) -> Phenotypes:
    found, reader = _before_traits(
        options, model, samples, genotyped, choose_columns(options, samples, readers)
    )
    text, refusals, answers, unreported_groups = {}, {}, set(), reader.variance_groups
    for name, read in zip(reader.columns, reader.read_all(readers), strict=True):
        if isinstance(read, FreeText):
            text[name] = read.source
            continue
        found.traits[name] = read.trait
        answers.add(read.answers)
        if read.trait.kind == LinearModel.kind:  # only such a trait loses those who lack a variance group
            _with_every_covariate(unreported_groups, reader.complete)
            unreported_groups = {}
        if read.refusal:
            refusals[name] = read.refusal
        else:
            logger.log(*read.description, extra=LOG_ONLY if len(found.traits) > TRAITS_DESCRIBED else None)
    if text and not found.traits:  # reading one says why it is no trait
        name = next(iter(text))
        reader.trait(reader.columns[name](), reader.sheet[name], Spool())
    if text:
        logger.warning(
            f"{next(iter(text.values()))}: column {some(list(text))} is text, and is not taken as a trait"
        )
    _warn_of_idle_options(options, model, found.traits, answers)
    if options.joint:
        found.traits = _as_one(found, refusals)
    found.refuse(refusals)
    if len(found.traits) > TRAITS_DESCRIBED:
        kinds = Counter(trait.kind for trait in found.traits.values())
        logger.info(
            f"Traits: {', '.join(f'{n:,} {kind}' for kind, n in kinds.items())}. run.log describes each"
        )
    return found
