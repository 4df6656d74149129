"""Dealing traits into blocks, and having the workers fit their null models."""

import logging
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.engine.stages import SharedFiles
from skatter.importing.cohort import Cohort, Subset
from skatter.io.samples import Samples
from skatter.io.tables.covariates import Covariate
from skatter.io.tables.loco import read_predictions
from skatter.nulls.fitting import COLUMN, Fit, FitTask, SharedFile, fit_model, kept_fit
from skatter.nulls.loading import EVERYWHERE
from skatter.runs.manifest import Block, ModelEntry
from skatter.runs.request import digest
from skatter.runs.stored_models import StoredPeople, encode_arrays, encode_covariate
from skatter.stats.models.linear import LinearModel
from skatter.stats.scores.block.block import traits_a_block
from skatter.traits.phenotypes import AnalysedTrait, Phenotypes
from skatter.traits.relatives import Relatives
from skatter.version import __version__

logger = logging.getLogger(__name__)

FITTING_A_SAMPLE, STEPS_OF_A_BINARY_FIT, STEPS_OF_A_MIXED_FIT = 1.2e-7, 4, 15  # the first in seconds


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

    def _task(self, names: list[str], chroms: list[str]) -> FitTask:
        phenotypes, stem, run = self.phenotypes, self._stem(names, chroms), self.share.run
        first, analysed = phenotypes.traits[names[0]], phenotypes.analysed(names[0])
        arrays = {
            "analysed": np.packbits(analysed[phenotypes.selected]),
            "values": np.array([phenotypes.traits[name].values.read() for name in names]),
        }
        arrays |= {COLUMN + name: column.read() for name, column in first.columns.items()}
        rows = dict.fromkeys(chroms, 0)
        if first.predictions and (predictions := read_predictions(first.predictions, self.samples)).labels:
            labels = list(dict.fromkeys([predictions.labels[0], *map(predictions.label_for, chroms)]))
            rows = {chrom: labels.index(predictions.label_for(chrom)) for chrom in chroms}
            arrays["predictions"] = np.array([predictions.row(label, analysed) for label in labels])
            arrays["in_trait_units"] = np.array(predictions.is_in_trait_units)
        inputs = SharedFile(f"{stem}-inputs.npy", zlib.crc32(data := encode_arrays(arrays)))
        run.folder.write(f"shared/{inputs.name}", data, durable=False)
        variance_groups, kinship = self._mixed_model_files
        return FitTask(
            run.folder.location,
            stem,
            first.model.kind,
            first.model.__module__,
            first.options,
            names,
            rows,
            len(self._people.male),
            inputs,
            self._covariates_of(names[0]),
            variance_groups if first.kind == LinearModel.kind else None,
            kinship,
        )

    def _fit(self, models: list[list[str]], chroms: list[str]) -> None:
        kept = [
            None if self.afresh else kept_fit(self.share.run, self._stem(model, chroms)) for model in models
        ]
        if any(kept):
            logger.info(
                f"Resuming: {sum(map(bool, kept)):,} of {len(kept):,} models are fitted",
                extra={"progress": True},
            )
        tasks = [self._task(names, chroms) for names, fit in zip(models, kept) if not fit]
        seconds = len(chroms) * sum(
            fit_seconds(self.phenotypes.traits[name]) for task in tasks for name in task.traits
        )
        fresh = iter(self.pool.run("Fitting", fit_model, [(task,) for task in tasks], seconds))
        unshown = 0
        for names, fit in zip(models, [fit or next(fresh) for fit in kept]):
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
