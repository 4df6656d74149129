"""The groups of people that --strata scans apart."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.tables.covariates import read_covariate
from skatter.io.tables.table import Column, some
from skatter.options.scan import TraitOptions


@dataclass(frozen=True)
class Strata:
    source: str
    members: dict[str, Array]  # marks each one's genotyped samples, by its name in lower case

    @classmethod
    def read(cls, column: Column | None, options: TraitOptions, samples: Samples) -> "Strata":
        """Read the strata from their column. Without one, they are the sexes that the genotypes give."""
        if column:
            groups = read_covariate(column, options.missing, options.not_missing, categorical=True)
            return cls(str(column), {name: groups.values == k for k, name in enumerate(groups.levels or ())})
        if samples.female is None or samples.male is None:
            raise InputError(f"--strata sex: no table has that column, and {samples.source} gives no sexes")
        return cls(samples.source, {"female": samples.female, "male": samples.male})

    def among(self, selected: Array) -> list[str]:
        """Name the strata that have any of the selected samples."""
        return [name for name, members in self.members.items() if np.any(members & selected)]

    def only(self, name: str | None) -> Array:
        """Mark the samples of one stratum, or of any."""
        if name is None:
            return np.asarray(np.logical_or.reduce(list(self.members.values())))
        if name.lower() not in self.members:
            raise InputError(
                f"--strata: {self.source} has no stratum {name}, only {some(list(self.members))}"
            )
        return self.members[name.lower()]
