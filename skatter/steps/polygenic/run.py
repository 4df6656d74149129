"""The step that makes each trait's polygenic scores. docs/model.md describes the method."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.engine.cluster.pool import Pool
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.errors import InputError
from skatter.importing.sources import shared_samples
from skatter.io.folder import Folder
from skatter.io.genome import chromosome
from skatter.io.tables.scores_folder import FILES, SUFFIX, TABLE, TraitScores, listed_files, scores_table
from skatter.runs.request import digest, digest_of_arrays
from skatter.runs.stored_models import encode_arrays, encode_covariate
from skatter.stats.models.registry import MODELS
from skatter.stats.tails.choose import ASYMPTOTIC
from skatter.steps.bits import VARIANTS_IN_FILE, Bits
from skatter.steps.matrix import Matrix
from skatter.steps.polygenic import tasks
from skatter.steps.polygenic.folds import Folds, folds_of
from skatter.steps.step import Step, recorded_inputs
from skatter.steps.variants import COMMON_MAF, Survey, common_variants
from skatter.steps.work import Work
from skatter.traits.phenotypes import Phenotypes
from skatter.traits.relatives import Relatives

logger = logging.getLogger(__name__)

MOST_VARIANTS, TRAITS_A_TASK, FEWEST_PEOPLE = 1_000_000, 32, 100


def chromosome_matrices(work: Work, people: Array) -> list[tuple[str, Matrix]]:
    """Pack the common variants, as a matrix for each chromosome of each store.

    `people` are places among the work's samples, in the order wanted.
    """
    surveys, pieces = [Survey.of(store) for store in work.stores], []
    for k, (store, chosen) in enumerate(
        zip(work.stores, common_variants(work.stores, surveys, MOST_VARIANTS))
    ):
        means, contigs = surveys[k].means(chosen, store.n_samples), store.at("variant_contig", chosen)
        is_common, names = means >= 2 * COMMON_MAF, store.text("contig_id").to_pylist()
        for contig in np.unique(contigs[is_common]).tolist():
            inside = is_common & (contigs == contig)
            pieces.append((chromosome(names[contig]), k, chosen[inside], means[inside]))
    if len({chrom for chrom, *_ in pieces}) < 2:
        raise InputError(
            f"{work.sources[0].name}: polygenic scores need common variants on two autosomes or more. Add a "
            "store that has them, such as an array's"
        )
    numbers, variants = [piece[1] for piece in pieces], [piece[2] for piece in pieces]
    bits = Bits.write(work, [work.stores[k] for k in numbers], variants, work.rows[numbers][:, people])
    bounds, matrices = offsets_of([-(-len(chosen) // VARIANTS_IN_FILE) for chosen in variants]), []
    for (chrom, _, chosen, means), start, stop in zip(pieces, bounds, bounds[1:]):
        its_bits = replace(bits, files=bits.files[start:stop])
        matrices.append((chrom, Matrix.standardised(its_bits, its_bits.places([chosen]), means)))
    return matrices


@dataclass(frozen=True)
class Polygenic(Step):
    """A trait's file is named by a hash of all that decides it, so a command with more traits keeps it."""

    title, flag, file_name = "Polygenic scores", "--loco", TABLE

    phenotypes: Phenotypes
    relatives: Relatives | None
    folder: Folder

    @cached_property
    def _folds(self) -> Folds:
        """The folds hold everyone who has the common covariates, whichever traits they have."""
        phenotypes = self.phenotypes
        lacking = [np.isnan(phenotypes.covariates[name].values) for name in phenotypes.common]
        people = np.flatnonzero(phenotypes.selected & ~np.any(lacking, axis=0))
        if len(people) < FEWEST_PEOPLE:
            raise InputError(f"polygenic scores need {FEWEST_PEOPLE} samples, and there are {len(people)}")
        return folds_of(people, self.relatives.kinship if self.relatives else None)

    @cached_property
    def files(self) -> dict[str, str]:
        """Each trait's file, as a path inside the folder."""
        covariates = {name: digest_of_arrays(of.values) for name, of in self.phenotypes.covariates.items()}
        shared = (
            self.revision,
            [source.fingerprints for source in self.sources],
            digest_of_arrays(*self._folds),
        )
        inputs = {
            name: [shared, trait.digest, [covariates[covariate] for covariate in trait.covariates]]
            for name, trait in self.phenotypes.tested.items()
        }
        return {name: f"{FILES}/{digest(of_trait)}{SUFFIX}" for name, of_trait in inputs.items()}

    @property
    def choices(self) -> object:
        return list(self.files.items())

    def check_replaceable(self, folder: Folder, *, overwrite: bool) -> None:
        """Traits may be added. Any other change needs --overwrite."""
        if not folder.exists(TABLE):
            return
        if not recorded_inputs(folder, TABLE):
            raise InputError(f"{folder}/{TABLE} is not as skatter wrote it; move it, or choose another --out")
        if not (overwrite or listed_files(folder).items() <= self.files.items()):
            raise InputError(
                f"{folder}/{TABLE} was made from other genotypes, traits or options. Choose another --out, "
                "or pass --overwrite"
            )

    def _stored(self, trait: str) -> TraitScores | None:
        with suppress(InputError):
            return TraitScores.read(self.folder.path(self.files[trait]))
        return None

    def run(self, folder: Folder, name: str, pool: Pool) -> str:
        """Also make again any file that is damaged, and remove those of an earlier command's traits."""
        if recorded_inputs(folder, name) and not all(map(self._stored, self.files)):
            folder.remove(name)
        location = super().run(folder, name, pool)
        for file in {f"{FILES}/{file}" for file in folder.names(FILES)} - set(self.files.values()):
            if re.fullmatch(rf"{FILES}/[0-9a-f]{{16}}\{SUFFIX}", file):
                folder.remove(file)
        return location

    def _shared_files(self, work: Work) -> tuple[tasks.People, dict[str, str]]:
        """Write the samples and covariates for the workers, and name each covariate's file."""
        people, files = self._folds.people, {}
        work.folder.write("samples", encode_arrays(self.sources[0].samples.to_arrays() | {"rows": people}))
        for name, covariate in self.phenotypes.covariates.items():
            files[name] = f"covariate-{digest(name)}"
            work.folder.write(
                files[name], encode_covariate(name, replace(covariate, values=covariate.values[people]))
            )
        return tasks.People(self._inputs, tuple(files.values()), tuple(self._folds.bounds.tolist())), files

    def _trait_task(self, work: Work, name: str, covariate_files: dict[str, str]) -> tasks.TraitTask:
        trait, is_analysed = self.phenotypes.traits[name], self.phenotypes.analysed(name)
        analysed = np.flatnonzero(is_analysed[self._folds.people])
        places = (np.cumsum(is_analysed) - 1)[self._folds.people[analysed]]
        arrays = {
            role: column.read()[places] for role, column in (trait.columns | {"values": trait.values}).items()
        }
        work.folder.write(inputs := f"trait-{digest(name)}", encode_arrays(arrays | {"analysed": analysed}))
        options = replace(trait.options, calibration=ASYMPTOTIC)
        covariates = tuple(covariate_files[covariate] for covariate in trait.covariates)
        return tasks.TraitTask(inputs, trait.kind, MODELS[trait.kind].__module__, options, covariates)

    def _make_files(self, work: Work, names: Sequence[str]) -> None:
        samples = np.flatnonzero(shared_samples(self.sources).min(axis=0) >= 0)
        chroms, matrices = zip(*chromosome_matrices(work, np.searchsorted(samples, self._folds.people)))
        firsts = offsets_of([len(matrix.places) for matrix in matrices]).tolist()
        logger.info(f"{self.title}: {firsts[-1]:,} common variants on {len(set(chroms))} chromosomes")
        people, covariate_files = self._shared_files(work)
        common = [covariate_files[name] for name in self.phenotypes.common]
        linkage = work.run(
            "Linkage", "linkage", tasks.write_linkage, [(people, common, of) for of in matrices]
        )

        # The traits that are left to do may differ between attempts, and name the files that follow.
        stem, traits = digest(names), [self._trait_task(work, name, covariate_files) for name in names]
        residuals = work.run(
            None, f"{stem}-residuals", tasks.write_residuals, [(people, of) for of in traits]
        )
        batches = [slice(first, first + TRAITS_A_TASK) for first in range(0, len(names), TRAITS_A_TASK)]

        def by_trait(files: list[str]) -> list[tuple[list[str], int]]:
            """Give each trait the files of its batch, and its row in them."""
            places = (divmod(trait, TRAITS_A_TASK) for trait in range(len(names)))
            return [(files[batch :: len(batches)], row) for batch, row in places]

        given: list[tuple[object, ...]]
        given = [(people, matrix, residuals[batch]) for matrix in matrices for batch in batches]
        scores = work.run("Scoring variants", f"{stem}-scores", tasks.write_scores, given)
        given = [(people, file, tuple(linkage), *place) for file, place in zip(residuals, by_trait(scores))]
        effects = work.run("Fitting effects", f"{stem}-effects", tasks.write_effects, given)
        given = [(people, *piece, effects[batch]) for piece in zip(matrices, firsts) for batch in batches]
        predictions = work.run("Predicting", f"{stem}-predictions", tasks.write_predictions, given)
        given = [
            (people, trait, file, list(zip(chroms, files)), row)
            for trait, file, (files, row) in zip(traits, residuals, by_trait(predictions))
        ]
        for name, file in zip(names, work.run(None, f"{stem}-trait", tasks.write_trait, given)):
            self.folder.write(self.files[name], work.folder.read(file))

    def make(self, work: Work, location: str) -> dict[str, bytes]:
        if names := [name for name in self.files if not self._stored(name)]:
            self._make_files(work, names)
        rows: list[tuple[object, ...]] = []
        for name, file in self.files.items():
            scores = TraitScores.read(self.folder.path(file))
            used = "yes" if scores.chroms else "no"
            rows.append((name, scores.kind, len(scores.samples), f"{scores.r2:.4f}", used, file))
            verdict = "" if scores.chroms else ", which may be chance, so it is left out"
            extra = LOG_ONLY if len(rows) > TRAITS_DESCRIBED else None
            logger.info(f"Polygenic score of {name}: held-out r2 {scores.r2:.4f}{verdict}", extra=extra)
        logger.info(
            f"{self.title}: {sum(row[4] == 'yes' for row in rows):,} of {len(rows):,} predict. See {location}"
        )
        return {"": scores_table(rows)}
