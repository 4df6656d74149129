"""Null models: fitted once by the command, kept in the run folder, and read once by each worker."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY
from skatter.errors import InputError
from skatter.io.runs.manifest import GroupEntry, ModelEntry
from skatter.io.runs.stored_models import AnalysedSamples, encode_model
from skatter.io.tables.covariates import design_columns, members_by_level
from skatter.options.scan import ModelOptions
from skatter.scan.cohort import Cohort, Subset
from skatter.scan.groups import EVERYWHERE
from skatter.scan.phenotypes import TRAITS_DESCRIBED, Phenotypes
from skatter.scan.relatives import Relatives
from skatter.stats.models.design import Design
from skatter.stats.models.model import Model, Observations, Refusal

logger = logging.getLogger(__name__)


def _owner(traits: list[str]) -> str:
    return traits[0] + " and the traits with its samples" * (len(traits) > 1)


@dataclass
class ModelFitter:
    options: ModelOptions
    phenotypes: Phenotypes
    cohort: Cohort
    rows: Array  # stores x genotyped samples: each one's row in each store
    conditioned: dict[str, int]  # the variants that are covariates, by name
    relatives: Relatives | None
    share: Callable[[str, memoryview], str]  # stores a file for the workers, and gives its name
    calibrations: dict[str, str] = field(default_factory=dict)  # what each fitted trait got
    variance_components: dict[str, dict[str, float]] = field(default_factory=dict)  # by trait

    def _design(self, analysed: Array, traits: list[str]) -> Design:
        columns, names = design_columns(self.phenotypes.covariates, analysed)
        if self.conditioned:
            pieces = self.cohort.read(np.array(list(self.conditioned.values())))
            calls = Subset(self.cohort, self.rows[:, analysed]).restrict(pieces)
            dosages = [np.nan_to_num(calls.dense(k), nan=2 * own) for k, own in enumerate(calls.frequency)]
            columns, names = np.column_stack([columns, *dosages]), [*names, *self.conditioned]
        design = Design.of(columns, names)
        if design.dropped:
            logger.warning(
                f"{_owner(traits)}: covariate {', '.join(design.dropped)} is constant or collinear with "
                "earlier ones, "
                "and is dropped"
            )
        return design

    def _variance_groups(self, analysed: Array) -> dict[str, Array]:
        column = self.phenotypes.variance_groups
        return members_by_level(column, analysed) if column else {}

    def _record(self, model: Model, warnings: list[str]) -> None:
        for warning in warnings:
            logger.warning(warning)
        for k, (name, calibration) in enumerate(zip(model.traits, model.calibrations)):
            was_asked = calibration == self.options.calibration
            why = "--calibration asks for it" if was_asked else model.why_calibrated(k)
            shown = None if len(self.calibrations) < TRAITS_DESCRIBED else LOG_ONLY
            logger.info(f"Calibration of {name}: {calibration}, since {why}", extra=shown)
            self.calibrations[name] = calibration
            if components := model.variance_components:
                self.variance_components[name] = components
                listed = ", ".join(f"{part} {value:.4g}" for part, value in components.items())
                logger.info(f"Variance components of {name}: {listed}", extra=shown)

    def _fit(
        self, stem: str, shared: Observations, analysed: Array, names: list[str], chroms: list[str]
    ) -> ModelEntry:
        """One model, or under --loco one for each chromosome. `shared` is all but the traits' own values."""
        phenotypes, files = self.phenotypes, {}
        values = {name: phenotypes.traits[name].values[analysed] for name in names}
        for number, chrom in enumerate(chroms if phenotypes.predictions else [EVERYWHERE]):
            predictions = {
                name: phenotypes.predictions[name].without(chrom, analysed)
                for name in names
                if phenotypes.predictions
            }
            model, warnings = phenotypes.model_of(names[0]).fit(
                replace(shared, traits=values, predictions=predictions), self.options
            )
            if number == 0:
                self._record(model, warnings)
            # One chromosome's residuals may fall just the other side of normal.
            model = replace(model, calibrations=tuple(self.calibrations[name] for name in names))
            files[chrom] = self.share(f"{stem}-{number}.npy", encode_model(model))
        return ModelEntry(names, files)

    def _fit_group(
        self, number: int, analysed: Array, traits: list[str], chroms: list[str]
    ) -> GroupEntry | None:
        phenotypes = self.phenotypes
        try:
            design, groups = self._design(analysed, traits), self._variance_groups(analysed)
        except InputError as error:
            for name in traits:
                phenotypes.refuse(name, Refusal("too_few_samples", f"trait {name}: {error}"))
            return None
        for name in traits:
            if refusal := phenotypes.model_of(name).refusal(
                name, phenotypes.traits[name].values[analysed], design
            ):
                phenotypes.refuse(name, refusal)
        families = self.relatives.among(analysed, _owner(traits)) if self.relatives else None
        shared = Observations(design, {}, families=families, variance_groups=groups)
        models = [
            self._fit(f"null-{number}-{k}", shared, analysed, names, chroms)
            for k, names in enumerate(phenotypes.by_model(traits))
        ]
        male = np.zeros(len(analysed), bool) if phenotypes.male is None else phenotypes.male[analysed]
        samples = AnalysedSamples(self.rows[:, analysed].astype(np.int32), male)
        return GroupEntry(self.share(f"samples-{number}.npy", samples.encode()), models) if models else None

    def fit_all(self, chroms: list[str]) -> list[GroupEntry]:
        """The manifest's entry for each group of samples that has a trait to test."""
        groups = (self._fit_group(k, *group, chroms) for k, group in enumerate(self.phenotypes.groups()))
        return [group for group in groups if group]
