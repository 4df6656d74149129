"""Traits and covariates, matched to the genotyped samples. Each trait is read alone, and waits on disk."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.errors import InputError
from skatter.io.spool import Spooled
from skatter.io.tables.covariates import Covariate
from skatter.options.scan import ModelOptions
from skatter.stats.models.model import Model, Refusal
from skatter.stats.models.ordinal import OrdinalModel

logger = logging.getLogger(__name__)


class NoTraitLeftError(InputError):
    """Every trait was refused."""

    refusals: dict[str, Refusal]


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
                error = NoTraitLeftError(
                    cause + ", and no other trait can be tested" * (len(self.traits) > 1)
                )
                error.refusals = self.refused
                raise error
            logger.warning(
                f"{cause}. Its rows have the status {status}, and the other traits go on",
                extra=LOG_ONLY if number > TRAITS_DESCRIBED else None,
            )
        if len(refusals) > TRAITS_DESCRIBED:
            logger.warning(f"Traits: {len(refusals):,} cannot be tested. run.log says why")
