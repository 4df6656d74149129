"""Which samples are male and which female, by a column or by the genotypes."""

from dataclasses import dataclass

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.tables.codings import read_sexes
from skatter.io.tables.table import Column


@dataclass(frozen=True)
class Sexes:
    """Each array follows the genotyped samples, and is None if nothing says."""

    male: Array | None
    female: Array | None
    source: str

    @classmethod
    def read(cls, column: Column | None, samples: Samples) -> "Sexes":
        return (
            cls(*read_sexes(column), str(column))
            if column
            else cls(samples.male, samples.female, samples.source)
        )

    def only(self, sex: str, asked_by: str) -> Array:
        """Mark the samples that are known to have this sex."""
        known = self.male if sex == "male" else self.female
        if known is None or not known.any():
            raise InputError(
                f"{asked_by}: {self.source} lists nobody as {sex}. Name a column of sexes with --sex"
            )
        return known
