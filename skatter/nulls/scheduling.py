"""Dealing traits into blocks, and having the workers fit their null models."""

import logging
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.engine.reading import WorkerReaders
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.engine.stages import SharedFiles
from skatter.importing.cohort import Cohort, Subset
from skatter.io.samples import Samples
from skatter.io.scratch import Parcel, ReadingTask
from skatter.io.spool import AnySpool, Spool, shared_spool
from skatter.io.tables.covariates import Covariate
from skatter.io.tables.loco import label_among, read_predictions
from skatter.nulls.fitting import Fit, FitTask, PredictionRows, SharedFile, fit_model, kept_fit
from skatter.nulls.loading import EVERYWHERE
from skatter.runs.manifest import Block, ModelEntry
from skatter.runs.request import digest
from skatter.runs.run_folder import CHECKING_A_SAMPLE, COPYING_A_FILE, RunFolder
from skatter.runs.stored_models import StoredPeople, encode_covariate
from skatter.stats.models.linear import LinearModel
from skatter.stats.scores.block.block import traits_a_block
from skatter.traits.phenotypes import AnalysedTrait, Phenotypes
from skatter.traits.relatives import Relatives
from skatter.version import __version__

logger = logging.getLogger(__name__)

FITTING_A_SAMPLE, STEPS_OF_A_BINARY_FIT, STEPS_OF_A_MIXED_FIT = 1.2e-7, 4, 15  # the first in seconds
READING_A_PREDICTION = 5e-8  # seconds
# In place of a list of chromosomes: all those that a trait's predictions have, which is usually so many.
EVERY_CHROMOSOME, N_CHROMOSOMES = "*", 23


def dealt(phenotypes: Phenotypes, names: Sequence[str]) -> list[list[list[str]]]:
    """Blocks, of models, of traits. Those with the same samples and choices may be fitted as one model."""
    together: dict[object, list[str]] = {}
    for name in names:
        trait = phenotypes.traits[name]
        shares = trait.model.shares_covariance and not trait.predictions and name not in phenotypes.refused
        key = trait.model, trait.options, trait.covariates, trait.analysed.tobytes()
        together.setdefault(key if shares else name, []).append(name)
    blocks: list[list[list[str]]] = []
    room, size = 0, traits_a_block(len(names), int(phenotypes.selected.sum()))
    for traits in together.values():
        while traits:
            if not room:
                blocks.append([])
                room = size
            blocks[-1].append(traits[:room])
            traits, room = traits[room:], room - len(blocks[-1][-1])
    return blocks


def prediction_rows(
    samples: Parcel[Samples], file: str, chroms: list[str], analysed: Array
) -> PredictionRows:
    """Read a trait's predictions for some chromosomes. `analysed` has a bit for each of the samples."""
    predictions = read_predictions(file, samples.open())
    if not predictions.labels:
        return PredictionRows([], dict.fromkeys(chroms, 0))
    if chroms == [EVERY_CHROMOSOME]:
        chroms = predictions.labels
    labels = list(dict.fromkeys([predictions.labels[0], *map(predictions.label_for, chroms)]))
    is_analysed = np.unpackbits(analysed, count=len(predictions.places)).view(bool)
    with shared_spool(samples.folder) as spool:
        rows = [spool.add(predictions.row(label, is_analysed)) for label in labels]
    by_chrom = {chrom: labels.index(predictions.label_for(chrom)) for chrom in chroms}
    return PredictionRows(rows, by_chrom, predictions.is_in_trait_units)


def _for_only(fit: Fit, chroms: list[str], predictions: str) -> Fit:
    """Narrow a fit of EVERY_CHROMOSOME to some. Without rows of predictions, one model serves them all."""
    labels = {
        chrom: EVERY_CHROMOSOME
        if EVERY_CHROMOSOME in fit.files
        else label_among(list(fit.files), chrom, predictions)
        for chrom in chroms
        if fit.files
    }
    return replace(fit, files={chrom: fit.files[label] for chrom, label in labels.items()})


def _count(chroms: list[str]) -> int:
    return N_CHROMOSOMES if chroms == [EVERY_CHROMOSOME] else len(chroms)


@dataclass
class ModelFitter:
    phenotypes: Phenotypes
    samples: Samples  # the genotyped ones
    cohort: Cohort
    rows: Array  # stores x genotyped samples: each one's row in each store
    conditioned: dict[str, int]  # the variants that are covariates, by name
    relatives: Relatives | None
    share: SharedFiles
    pool: Pool
    afresh: bool  # no fit of an interrupted command is kept
    null_models: RunFolder | None  # a folder of fits that several scans share
    fits: dict[str, Fit] = field(default_factory=dict)  # by trait
    _covariates: dict[str, SharedFile] = field(default_factory=dict)

    def _shared(self, kind: str, data: memoryview) -> SharedFile:
        name = self.share(kind, data)
        return SharedFile(name, self.share.checksums[name])

    def _over_people(self, name: str, covariate: Covariate) -> SharedFile:
        selected = replace(covariate, values=covariate.values[self.phenotypes.selected])
        return self._shared("covariate.npy", encode_covariate(name, selected))

    def _covariate(self, name: str) -> SharedFile:
        if name not in self._covariates:
            self._covariates[name] = self._over_people(name, self.phenotypes.covariates[name])
        return self._covariates[name]

    @cached_property
    def _people(self) -> StoredPeople:
        selected, male = self.phenotypes.selected, self.phenotypes.male
        return StoredPeople(
            self.rows[:, selected].astype(np.int32), (selected & (False if male is None else male))[selected]
        )

    @cached_property
    def _variants(self) -> list[SharedFile]:
        if not self.conditioned:
            return []
        pieces = self.cohort.read(np.array(list(self.conditioned.values())))
        calls = Subset(self.cohort, self._people.rows).restrict(pieces)
        dosages = {
            name: Covariate(calls.dense(k), is_imputed=True) for k, name in enumerate(self.conditioned)
        }
        return [self._shared("covariate.npy", encode_covariate(*named)) for named in dosages.items()]

    @cached_property
    def _mixed_model_files(self) -> tuple[SharedFile | None, SharedFile | None]:
        """The variance groups, and the kinships."""
        groups, relatives = self.phenotypes.variance_groups, self.relatives
        return (
            self._over_people("variance groups", groups) if groups else None,
            self._shared("kinship.npy", relatives.encode(self.phenotypes.selected)) if relatives else None,
        )

    def _covariates_of(self, trait: str) -> tuple[SharedFile, ...]:
        return (*map(self._covariate, self.phenotypes.traits[trait].covariates), *self._variants)

    def _stem(self, names: list[str], chroms: list[str]) -> str:
        traits = self.phenotypes.traits
        digests = [
            (name, traits[name].digest, os.path.basename(traits[name].predictions or "")) for name in names
        ]
        return (
            digest([__version__, digests, chroms, self._covariates_of(names[0]), self._mixed_model_files])
            + "-null"
        )

    def _predictions(self, models: list[list[str]], chroms: list[str]) -> dict[str, PredictionRows]:
        """Read the predictions of those models that have any, by their trait."""
        traits, readers = self.phenotypes.traits, WorkerReaders(self.pool, self.share.run.folder)
        files = {names[0]: file for names in models if (file := traits[names[0]].predictions)}
        if not files:
            return {}
        samples = Parcel.of(self.samples, readers.folder)
        tasks = [
            ReadingTask((samples, file, chroms, traits[name].analysed), [file])
            for name, file in files.items()
        ]
        seconds = READING_A_PREDICTION * len(self.samples) * _count(chroms) * len(tasks)
        if readers.are_worth(seconds):
            return dict(zip(files, readers.read(prediction_rows, tasks, seconds)))
        return {
            name: prediction_rows(samples, file, chroms, traits[name].analysed)
            for name, file in files.items()
        }

    def _task(self, stem: str, names: list[str], predictions: PredictionRows, spool: AnySpool) -> FitTask:
        phenotypes, first = self.phenotypes, self.phenotypes.traits[names[0]]
        is_everyone = len(self._people.male) == len(phenotypes.selected)
        analysed = (
            first.analysed if is_everyone else np.packbits(phenotypes.analysed(names[0])[phenotypes.selected])
        )
        variance_groups, kinship = self._mixed_model_files
        return FitTask(
            self.share.run.folder.location,
            (self.null_models or self.share.run).folder.location,
            stem,
            first.model.kind,
            first.model.__module__,
            first.options,
            names,
            len(self._people.male),
            spool.add(analysed),
            [spool.share(phenotypes.traits[name].values) for name in names],
            {role: spool.share(column) for role, column in first.columns.items()},
            predictions,
            self._covariates_of(names[0]),
            variance_groups if first.kind == LinearModel.kind else None,
            kinship,
        )

    def _kept_fits(self, stems: list[str]) -> dict[str, Fit]:
        """Find the fits that an interrupted command finished, or that --null-models has."""
        run = self.null_models or self.share.run
        present = set() if self.afresh and not self.null_models else set(run.folder.names("shared"))
        written = [stem for stem in stems if f"{stem}.json" in present]
        seconds = len(written) * len(self.samples) * CHECKING_A_SAMPLE
        found = self.pool.run_chore(kept_fit, [(run, stem) for stem in written], seconds)
        kept = {stem: fit for stem, fit in zip(written, found) if fit}
        if self.null_models:
            logger.info(
                f"Null models: {len(kept):,} of {len(stems):,} are taken from {run}", extra={"progress": True}
            )
        elif kept:
            logger.info(
                f"Resuming: {len(kept):,} of {len(stems):,} models are fitted", extra={"progress": True}
            )
        return kept

    def _new_fits(self, models: dict[str, list[str]], chroms: list[str]) -> dict[str, Fit]:
        """Fit some models, which are given by their stems."""
        traits = self.phenotypes.traits
        seconds = _count(chroms) * sum(
            fit_seconds(traits[name]) for names in models.values() for name in names
        )
        predictions, none = (
            self._predictions(list(models.values()), chroms),
            PredictionRows([], dict.fromkeys(chroms, 0)),
        )
        with (
            shared_spool(self.share.run.folder) if self.pool.start(seconds) else nullcontext(Spool()) as spool
        ):
            tasks = [
                (self._task(stem, names, predictions.get(names[0], none), spool),)
                for stem, names in models.items()
            ]
        return dict(zip(models, self.pool.run("Fitting", fit_model, tasks, seconds)))

    def _fits(self, models: list[list[str]], chroms: list[str]) -> list[Fit]:
        by_stem = {self._stem(names, chroms): names for names in models}
        fits = self._kept_fits(list(by_stem))
        if unfitted := {stem: names for stem, names in by_stem.items() if stem not in fits}:
            fits |= self._new_fits(unfitted, chroms)
        return [fits[stem] for stem in by_stem]

    def _shared_fits(self, source: RunFolder, models: list[list[str]], chroms: list[str]) -> list[Fit]:
        """Take fits from --null-models, and copy their files to the run.

        One that is not there yet is made for every chromosome, so that no later scan need fit it.
        """
        if chroms == [EVERYWHERE]:
            fits = self._fits(models, chroms)
        else:
            fits = [
                _for_only(fit, chroms, self.phenotypes.traits[names[0]].predictions or "")
                for names, fit in zip(models, self._fits(models, [EVERY_CHROMOSOME]))
            ]
        tasks = [(source, *file, file.name) for fit in fits for file in set(fit.shared)]
        self.pool.run_chore(self.share.run.copy_shared, tasks, COPYING_A_FILE * len(tasks))
        return fits

    def _fit(self, models: list[list[str]], chroms: list[str]) -> None:
        source, unshown = self.null_models, 0
        fits = self._shared_fits(source, models, chroms) if source else self._fits(models, chroms)
        for names, fit in zip(models, fits):
            for level, message in fit.messages:
                logger.log(level, message, extra=LOG_ONLY if len(self.fits) >= TRAITS_DESCRIBED else None)
                unshown += level >= logging.WARNING and len(self.fits) >= TRAITS_DESCRIBED
            self.fits |= dict.fromkeys(names, fit)
            self.share.checksums |= dict(fit.shared)
        if unshown:
            logger.warning(f"Null models: run.log has {unshown:,} more warnings")
        self.phenotypes.refuse(
            {name: refusal for names in models for name, refusal in self.fits[names[0]].refusals.items()}
        )

    def _entry(self, fit: Fit, people: str) -> ModelEntry:
        traits, files = list(fit.calibrations), {chrom: file.name for chrom, file in fit.files.items()}
        covariates = [file.name for file in self._covariates_of(traits[0])]
        return ModelEntry(traits, people, files, covariates, fit.values.name if fit.values else "")

    def blocks(self, names: Sequence[str], chroms: list[str]) -> list[Block]:
        """Deal traits into blocks, and fit their models. `chroms` are those that have sets."""
        blocks, refused = dealt(self.phenotypes, names), self.phenotypes.refused
        has_predictions = any(trait.predictions for trait in self.phenotypes.traits.values())
        self._fit(
            [names for block in blocks for names in block if names[0] not in refused],
            chroms if has_predictions else [EVERYWHERE],
        )
        people, found = self.share("people.npy", self._people.encode()), []
        for block in blocks:
            fits = [self.fits[names[0]] for names in block if names[0] in self.fits]
            models = [self._entry(fit, people) for fit in fits if fit.files]
            found.append(Block([name for names in block for name in names], models))
        return found


def fit_seconds(trait: AnalysedTrait) -> float:
    """Estimate the time of a trait's fit on one core."""
    steps = STEPS_OF_A_BINARY_FIT if trait.n_cases is not None else 1
    steps += STEPS_OF_A_MIXED_FIT * (trait.model.kind != trait.kind)
    return FITTING_A_SAMPLE * trait.n * steps * max(len(trait.covariates) / 12, 0.5)
