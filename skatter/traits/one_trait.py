"""Reading one trait after another, in the command or on a worker."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import fingerprint
from skatter.io.samples import Samples
from skatter.io.scratch import Parcel, Readers, ReadingTask
from skatter.io.spool import COLUMNS_AT_ONCE, AnySpool, Spool, shared_spool
from skatter.io.tables.codings import Trait, is_free_text, read_trait
from skatter.io.tables.covariates import Covariate
from skatter.io.tables.loco import read_predictions
from skatter.io.tables.table import Column, ColumnReader, some
from skatter.io.tables.times import NEVER_AT_RISK, read_events, read_follow_up
from skatter.io.tables.trait_sheet import TraitChoices
from skatter.options.scan import AUTO, ModelOptions, TraitOptions
from skatter.runs.request import digest, digest_of_arrays
from skatter.stats.models.cox import CoxModel
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.model import Refusal
from skatter.stats.models.ordinal import OrdinalModel
from skatter.stats.tails.choose import departure_from_normal
from skatter.traits.analysis import Choice, choose
from skatter.traits.phenotypes import AnalysedTrait
from skatter.traits.sexes import Sexes

# Losing more than this share of the samples draws a warning. Many traits are measured in only some people.
LARGE_TRAIT_LOSS = 0.6
LACK_COVARIATES = "lack a covariate"
READING_A_VALUE = 6e-8  # seconds


class ReadTrait(NamedTuple):
    trait: AnalysedTrait
    answers: tuple[str, ...]  # if it is written in words
    refusal: Refusal | None
    description: tuple[int, str]  # a message, with its level


class FreeText(NamedTuple):
    """A column that nobody chose, and that cannot be a trait."""

    source: str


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


@dataclass(frozen=True)
class TraitReader:
    """All that reading a trait needs. Each array follows the genotyped samples."""

    options: TraitOptions
    model: ModelOptions
    columns: dict[str, ColumnReader]
    are_chosen: bool  # by the user, who then wants an error for one that cannot be a trait
    sheet: dict[str, TraitChoices]
    times: dict[str, ColumnReader]
    sexes: Sexes
    complete: Array  # marks those who are selected, and have every common covariate
    common: list[str]  # the names of those
    extras: dict[str, dict[str, Covariate]]  # the covariates of each term that only some traits have
    variance_groups: dict[str, Covariate]  # by name, if there are any
    exposure: dict[str, Array]
    loco_files: dict[str, str]
    samples: Samples | None  # only if there are such files
    digests: dict[str, str]  # of each covariate
    shared_digest: str

    def _predictions(self, name: str) -> str | None:
        if self.options.loco and AUTO not in self.options.loco and name not in self.loco_files:
            raise InputError(
                f"{' and '.join(self.options.loco)} lists no predictions for {name}, only for "
                f"{some(list(self.loco_files))}; choose with --traits"
            )
        return self.loco_files.get(name)

    def _read(self, column: Column, choices: TraitChoices) -> tuple[Trait, dict[str, Array]]:
        """The trait, and the times of an event."""
        options, kind = self.options, choices.type or self.options.trait_type
        if not choices.time:
            return read_trait(column, kind, options.missing, options.ordered, plink=not options.pheno), {}
        if kind == LinearModel.kind:
            raise InputError(f"trait {column.name} has a time, and so cannot be {kind}")
        events = read_events(column, choices.event_codes, options.missing, options.ordered)
        entry = self.times[choices.entry_time]() if choices.entry_time else None
        follow_up = read_follow_up(events.values, self.times[choices.time](), entry, options.missing)
        return replace(events, coding=f"{events.coding}; {follow_up.scale}"), follow_up.columns

    def _choose(self, name: str, trait: Trait, columns: dict[str, Array], choices: TraitChoices) -> Choice:
        needs = {LACK_COVARIATES: self.complete}
        if choices.sex in ("male", "female"):
            needs[f"are not {choices.sex}"] = self.sexes.only(choices.sex, f"trait {name}")
        if (file := self._predictions(name)) and self.samples is not None:
            predictions = read_predictions(file, self.samples)
            if predictions.kind not in (None, trait.kind):
                raise InputError(
                    f"{file} predicts {name} as a {predictions.kind} trait, but here it is {trait.kind}"
                )
            needs["have no --loco prediction"] = predictions.present
        extras = {
            part: covariate for term in choices.covariates for part, covariate in self.extras[term].items()
        }
        return choose(
            trait,
            columns,
            extras,
            self.variance_groups,
            needs,
            self.model,
            has_relatives=bool(self.options.kinship),
        )

    def trait(self, column: Column, choices: TraitChoices, spool: AnySpool) -> ReadTrait:
        name, model_options = column.name, self.model
        trait, times = self._read(column, choices)
        extras = [covariate for term in choices.covariates for covariate in self.extras[term]]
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
            self.shared_digest,
            digest_of_arrays(bits, values, *columns.values()),
            model.kind,
            vars(model_options) | {"condition": None},
        ]
        decisive += [
            [(covariate, self.digests[covariate]) for covariate in covariates],
            AUTO if AUTO in self.options.loco else predictions and fingerprint(predictions),
        ]
        found = AnalysedTrait(
            trait.kind,
            model,
            model_options,
            covariates,
            bits,
            spool.add(values),
            {role: spool.add(given) for role, given in columns.items()},
            model.count_cases(values),
            predictions,
            digest(decisive),
            _looks_skewed(values, model_options),
            choices.notes,
        )
        nobody = Refusal("no_samples", f"no analysed sample has trait {name} and every covariate")
        if refusal := model.refusal(name, values) if len(values) else nobody:
            refusal = refusal._replace(cause=f"{column.source}: {refusal.cause}")
        return ReadTrait(
            found, trait.answers, refusal, self._description(name, found, trait.coding, choices, losses)
        )

    def _description(
        self, name: str, trait: AnalysedTrait, coding: str, choices: TraitChoices, losses: dict[str, int]
    ) -> tuple[int, str]:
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
        return logging.WARNING if is_large_loss else logging.INFO, f"Trait {name}: {text}"

    def read(self, name: str, spool: AnySpool) -> ReadTrait | FreeText:
        column, options = self.columns[name](), self.options
        if not self.are_chosen and is_free_text(column, options.ordered):
            return FreeText(column.source)
        return self.trait(column, self.sheet[name], spool)

    def read_all(self, readers: Readers | None) -> Iterator[ReadTrait | FreeText]:
        """Yield every trait in turn. Workers read them if they are many, and are in files.

        The command reads in the same batches, so that the messages come in the same order.
        """
        names, seconds = list(self.columns), len(self.columns) * len(self.complete) * READING_A_VALUE
        batches = [names[at : at + COLUMNS_AT_ONCE] for at in range(0, len(names), COLUMNS_AT_ONCE)]
        are_shared = all(column.is_shared for column in (*self.columns.values(), *self.times.values()))
        if not (readers and are_shared and readers.are_worth(seconds)):
            spool = Spool()
            for batch in batches:
                yield from [self.read(name, spool) for name in batch]
            return
        given = self.options.pheno, self.options.covar
        tables = [table for tables in given for table in tables if isinstance(table, str)]
        # A dataframe is not sent. What was wanted of it has been read.
        options = replace(self.options, pheno=tuple(tables), covar=(), keep=(), remove=(), trait_sheet=())
        parcel, tasks = Parcel.of(replace(self, options=options), readers.folder), []
        for batch in batches:
            files = [*tables, *filter(None, map(self.loco_files.get, batch))]
            tasks.append(ReadingTask((parcel, batch), files))
        for found in readers.read(read_traits, tasks, seconds):
            yield from found


def read_traits(parcel: Parcel[TraitReader], names: list[str]) -> list[ReadTrait | FreeText]:
    reader = parcel.open()
    with shared_spool(parcel.folder) as spool:
        return [reader.read(name, spool) for name in names]
