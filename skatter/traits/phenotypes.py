"""Traits and covariates, matched to the genotyped samples. Each trait is read alone, and waits on disk."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.errors import InputError
from skatter.io.folder import fingerprint
from skatter.io.samples import Samples
from skatter.io.spool import Spool, Spooled
from skatter.io.tables.codings import Trait, is_free_text, read_trait
from skatter.io.tables.covariates import Covariate, as_exposure, listed_numbers, product_of, read_covariate
from skatter.io.tables.loco import prediction_files, read_predictions
from skatter.io.tables.table import Column, some
from skatter.io.tables.times import NEVER_AT_RISK, read_events, read_follow_up
from skatter.io.tables.trait_sheet import TraitChoices
from skatter.options.scan import AUTO, ModelOptions, TraitOptions
from skatter.runs.request import digest, digest_of_arrays
from skatter.stats.models.cox import CoxModel
from skatter.stats.models.joint import JointModel
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.model import EXPOSURE, Model, Refusal
from skatter.stats.models.ordinal import OrdinalModel
from skatter.stats.models.registry import options_without_effect
from skatter.stats.tails.choose import departure_from_normal
from skatter.traits.analysis import Choice, choose
from skatter.traits.sample_choice import Sexes, selected_samples
from skatter.traits.tables import ChosenColumns, choose_columns

logger = logging.getLogger(__name__)

# Losing more than these shares of the samples draws a warning. Many traits are measured in only some people.
LARGE_COVARIATE_LOSS, LARGE_TRAIT_LOSS = 0.05, 0.6
LACK_COVARIATES = "lack a covariate"


@dataclass(frozen=True)
class AnalysedTrait:
    kind: str  # as in --trait-type
    model: type[Model]
    options: ModelOptions  # with its own transform
    covariates: tuple[str, ...]
    analysed: Array  # a bit for each genotyped sample
    values: Spooled  # of the analysed samples
    columns: dict[str, Spooled]  # what else its model needs of them
    n_cases: int | None
    predictions: str | None  # its --loco file
    digest: str
    looks_skewed: bool  # before the covariates. It informs only the estimate of work
    notes: dict[str, str]  # from the trait sheet

    @property
    def n(self) -> int:
        return self.values.length

    @property
    def is_ranked(self) -> bool:
        return self.kind != OrdinalModel.kind and (
            self.options.rank_normal or self.options.rank_normal_residuals
        )


@dataclass
class Phenotypes:
    """Every array follows the genotyped samples."""

    selected: Array  # by --keep, --remove and --only-sex
    male: Array | None
    covariates: dict[str, Covariate]  # of any trait
    common: list[str]  # the names of those that every trait has
    variance_groups: Covariate | None
    traits: dict[str, AnalysedTrait] = field(default_factory=dict)
    refused: dict[str, Refusal] = field(default_factory=dict)

    @property
    def tested(self) -> dict[str, AnalysedTrait]:
        return {name: trait for name, trait in self.traits.items() if name not in self.refused}

    def analysed(self, *names: str) -> Array:
        """Marks those whom any of these traits analyses."""
        bits = np.bitwise_or.reduce([self.traits[name].analysed for name in names])
        return np.unpackbits(bits, count=len(self.selected)).view(bool)

    def adjust_for(self, covariates: dict[str, Covariate]) -> None:
        """Give every trait some further covariates, which no selected sample may lack."""
        for name, covariate in covariates.items():
            if n_lacking := np.count_nonzero(self.selected & np.isnan(covariate.values)):
                raise InputError(
                    f"covariate {name} is missing for {n_lacking:,} of the samples to be analysed"
                )
        self.covariates |= covariates
        self.common += covariates
        for name, trait in self.traits.items():
            self.traits[name] = replace(trait, covariates=(*trait.covariates, *covariates))

    def predict_with(self, files: dict[str, str]) -> None:
        """Give some traits their files of predictions, which must cover their samples."""
        for name, file in files.items():
            self.traits[name] = replace(self.traits[name], predictions=file)

    def refuse(self, refusals: dict[str, Refusal]) -> None:
        """One unusable trait stops no other. With none left, it is an error."""
        self.refused |= refusals
        for number, (status, cause) in enumerate(refusals.values(), 1):
            if len(self.refused) == len(self.traits) and number == len(refusals):
                raise InputError(
                    cause + (", and no other trait can be tested" if len(self.traits) > 1 else "")
                )
            logger.warning(
                f"{cause}. Its rows have the status {status}, and the other traits go on",
                extra=LOG_ONLY if number > TRAITS_DESCRIBED else None,
            )
        if len(refusals) > TRAITS_DESCRIBED:
            logger.warning(f"Traits: {len(refusals):,} cannot be tested. run.log says why")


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


def _transformed(column: Column, trait: Trait, analysed: Array, transform: str | None) -> Array:
    """The analysed samples' values. Ranks are taken when the model is fitted."""
    if transform not in (None, "none") and trait.kind in (
        LogisticModel.kind,
        CoxModel.kind,
        OrdinalModel.kind,
    ):
        raise InputError(
            f"--trait-sheet: {column.name} is {trait.kind}, and cannot have the transform {transform}"
        )
    if transform != "log":
        return np.asarray(trait.values[analysed])
    if len(bad := np.flatnonzero(analysed & (trait.values <= 0))):
        raise column.error(bad[0], f"{trait.values[bad[0]]:g} has no logarithm, which --trait-sheet asks for")
    return np.asarray(np.log(trait.values[analysed]))


def _looks_skewed(values: Array, options: ModelOptions) -> bool:
    few = values[:: len(values) // 20_000 + 1]
    is_ranked = options.rank_normal or options.rank_normal_residuals
    if is_ranked or options.calibration != "auto" or len(np.unique(few[:1000])) < 3:
        return False
    return departure_from_normal(few) is not None


class _TraitReader:
    """Adds one trait after another to `found`."""

    def __init__(
        self,
        options: TraitOptions,
        model: ModelOptions,
        samples: Samples,
        genotyped: Array,
        chosen: ChosenColumns,
    ) -> None:
        self.options, self.model, self.samples, self.chosen = options, model, samples, chosen
        self.terms, self.sexes = _read_covariates(chosen, options), Sexes.read(chosen.sex, samples)
        self.common = {
            name: covariate for term in chosen.covariates for name, covariate in self.terms[term].items()
        }
        selected = selected_samples(options, samples, genotyped)
        if options.only_sex:
            left = selected & self.sexes.only(options.only_sex, "--only-sex")
            logger.info(
                f"Samples: --only-sex removes {selected.sum() - left.sum():,}, and leaves {left.sum():,}"
            )
            selected = left
        groups = None
        if chosen.variance_groups:
            groups = read_covariate(
                chosen.variance_groups, options.missing, options.not_missing, categorical=True
            )
        every = {name: covariate for term in self.terms.values() for name, covariate in term.items()}
        self.found = Phenotypes(selected, self.sexes.male, every, list(self.common), groups)
        self.complete = _with_every_covariate(self.common, selected)
        self.exposure = self._exposure(options.interaction) if options.interaction else {}
        self.refusals: dict[str, Refusal] = {}
        self._answers: set[tuple[str, ...]] = set()  # of the traits that are written in words
        self._loco_files, self._spool = prediction_files(options.loco), Spool()
        self._digests = {
            name: digest([digest_of_arrays(covariate.values), covariate.levels])
            for name, covariate in every.items()
        }
        shared = selected, self.sexes.male, groups.values if groups else None
        self._shared_digest = digest_of_arrays(*(covariate for covariate in shared if covariate is not None))

    @cached_property
    def _variance_groups(self) -> dict[str, Covariate]:
        """The variance groups by name, if any.

        Those who lack one are reported when a trait first needs them.
        """
        groups = {str(self.options.variance_groups): found} if (found := self.found.variance_groups) else {}
        _with_every_covariate(groups, self.complete)
        return groups

    def _exposure(self, name: str) -> dict[str, Array]:
        if name not in self.common:
            raise InputError(f"--interaction {name}: an exposure is one column")
        values, levels = as_exposure(name, self.common[name]), self.common[name].levels
        logger.info(f"Exposure: {name}" + (f" ({levels[0]} = 0, {levels[1]} = 1)" if levels else ""))
        return {EXPOSURE: values}

    def _predictions(self, name: str) -> str | None:
        if self.options.loco and AUTO not in self.options.loco and name not in self._loco_files:
            raise InputError(
                f"{' and '.join(self.options.loco)} lists no predictions for {name}, only for "
                f"{some(list(self._loco_files))}; choose with --traits"
            )
        return self._loco_files.get(name)

    def _read(self, column: Column, choices: TraitChoices) -> tuple[Trait, dict[str, Array]]:
        """The trait, and the times of an event."""
        options, kind = self.options, choices.type or self.options.trait_type
        if not choices.time:
            return read_trait(column, kind, options.missing, options.ordered, plink=not options.pheno), {}
        if kind == LinearModel.kind:
            raise InputError(f"trait {column.name} has a time, and so cannot be {kind}")
        events = read_events(column, choices.event_codes, options.missing, options.ordered)
        entry = self.chosen.times[choices.entry_time]() if choices.entry_time else None
        follow_up = read_follow_up(events.values, self.chosen.times[choices.time](), entry, options.missing)
        return replace(events, coding=f"{events.coding}; {follow_up.scale}"), follow_up.columns

    def _choose(self, name: str, trait: Trait, columns: dict[str, Array], choices: TraitChoices) -> Choice:
        needs = {LACK_COVARIATES: self.complete}
        if choices.sex in ("male", "female"):
            needs[f"are not {choices.sex}"] = self.sexes.only(choices.sex, f"trait {name}")
        if file := self._predictions(name):
            predictions = read_predictions(file, self.samples)
            if predictions.kind not in (None, trait.kind):
                raise InputError(
                    f"{file} predicts {name} as a {predictions.kind} trait, but here it is {trait.kind}"
                )
            needs["have no --loco prediction"] = predictions.present
        extras = {
            part: covariate for term in choices.covariates for part, covariate in self.terms[term].items()
        }
        groups = self._variance_groups if trait.kind == LinearModel.kind else {}
        return choose(
            trait, columns, extras, groups, needs, self.model, has_relatives=bool(self.options.kinship)
        )

    def add(self, column: Column, choices: TraitChoices) -> None:
        name, model_options = column.name, self.model
        trait, times = self._read(column, choices)
        self._answers.add(trait.answers)
        extras = [covariate for term in choices.covariates for covariate in self.terms[term]]
        analysed, losses, model = self._choose(name, trait, times | self.exposure, choices)
        del losses[LACK_COVARIATES]  # that is the same for every trait, and has been said
        columns = {role: values[analysed] for role, values in (times | self.exposure).items()}
        values = _transformed(column, trait, analysed, choices.transform)
        if choices.transform:
            ranks = choices.transform == "rank-normal", choices.transform == "rank-normal-residuals"
            model_options = replace(self.model, rank_normal=ranks[0], rank_normal_residuals=ranks[1])
        covariates = (*self.common, *extras)
        bits = np.packbits(analysed)
        predictions = self._predictions(name)
        decisive: list[object] = [
            self._shared_digest,
            digest_of_arrays(bits, values, *columns.values()),
            model.kind,
            vars(model_options) | {"condition": None},
        ]
        decisive += [
            [(covariate, self._digests[covariate]) for covariate in covariates],
            AUTO if AUTO in self.options.loco else predictions and fingerprint(predictions),
        ]
        self.found.traits[name] = found = AnalysedTrait(
            trait.kind,
            model,
            model_options,
            covariates,
            bits,
            self._spool.add(values),
            {role: self._spool.add(given) for role, given in columns.items()},
            model.count_cases(values),
            predictions,
            digest(decisive),
            _looks_skewed(values, model_options),
            choices.notes,
        )
        nobody = Refusal("no_samples", f"no analysed sample has trait {name} and every covariate")
        if refusal := model.refusal(name, values) if len(values) else nobody:
            self.refusals[name] = refusal._replace(cause=f"{column.source}: {refusal.cause}")
        else:
            self._describe(name, found, trait.coding, choices, losses)

    def warn_of_idle_options(self) -> None:
        """Name the options that have no effect on some traits, once every trait is added."""
        options, traits = self.options, self.found.traits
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
            if tuple(answer.strip().lower() for answer in order.split("<")) not in self._answers:
                logger.warning(f"--ordered {order} has no effect, since no trait has those answers")
        if self.model.bootstraps != ModelOptions.bootstraps and not any(
            trait.model.expected_calibration(trait.n, self.model.calibration) == "small-sample"
            for trait in traits.values()
        ):
            logger.warning("--bootstraps has no effect, since no trait has the small-sample calibration")

    def _describe(
        self, name: str, trait: AnalysedTrait, coding: str, choices: TraitChoices, losses: dict[str, int]
    ) -> None:
        text, options = trait.kind + f" ({coding})" * bool(coding) + f", {trait.n:,} samples", trait.options
        if trait.n_cases is not None:
            calibration = trait.model.expected_calibration(trait.n, options.calibration)
            text += f", {trait.n_cases:,} {'events' if choices.time else 'cases'}, {calibration} calibration"
        elif trait.is_ranked:
            text += ", rank-normalised" + " after the covariates" * options.rank_normal_residuals
        text += ", as its logarithm" * (choices.transform == "log")
        text += f", also adjusted for {', '.join(choices.covariates)}" * bool(choices.covariates)
        total = int(np.count_nonzero(self.complete))
        text += "".join(f"; {count:,} of {total:,} {cause}" for cause, count in losses.items() if count)
        eligible = total - losses.get(f"are not {choices.sex}", 0)
        is_large_loss = trait.n < (1 - LARGE_TRAIT_LOSS) * eligible or losses.get(NEVER_AT_RISK)
        extra = LOG_ONLY if len(self.found.traits) > TRAITS_DESCRIBED else None
        logger.log(logging.WARNING if is_large_loss else logging.INFO, f"Trait {name}: {text}", extra=extra)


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
    options: TraitOptions, model: ModelOptions, samples: Samples, genotyped: Array
) -> Phenotypes:
    chosen = choose_columns(options, samples)
    reader, text = _TraitReader(options, model, samples, genotyped, chosen), {}
    for name, read in chosen.traits.items():
        column = read()
        if not (options.traits or options.trait_sheet) and is_free_text(column, options.ordered):
            text[name] = column.source
        else:
            reader.add(column, chosen.sheet[name])
    found = reader.found
    if text and not found.traits:  # reading one says why it is no trait
        name = next(iter(text))
        reader.add(chosen.traits[name](), chosen.sheet[name])
    if text:
        logger.warning(
            f"{next(iter(text.values()))}: column {some(list(text))} is text, and is not taken as a trait"
        )
    reader.warn_of_idle_options()
    if options.joint:
        found.traits = _as_one(found, reader.refusals)
    found.refuse(reader.refusals)
    if len(found.traits) > TRAITS_DESCRIBED:
        kinds = Counter(trait.kind for trait in found.traits.values())
        logger.info(
            f"Traits: {', '.join(f'{n:,} {kind}' for kind, n in kinds.items())}. run.log describes each"
        )
    return found
