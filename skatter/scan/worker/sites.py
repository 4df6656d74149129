"""How a set's variants are named in what a scan writes."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.importing.cohort import Cohort
from skatter.io.catalog.excerpt import Excerpt


class Sites(NamedTuple):
    """Each array has a value for each variant. `allele` is the minor one."""

    id: Array
    chrom: Array
    position: Array
    allele: Array
    other_allele: Array
    label: Array
    is_alt: Array

    @classmethod
    def of(cls, cohort: Cohort, variants: Array, labels: Array) -> "Sites":
        """Name some variants, with the store's minor alleles."""
        excerpt, rows = Excerpt(cohort, variants), np.arange(len(variants))
        ids, *columns = (column.to_numpy(zero_copy_only=False) for column in (excerpt.ids, *excerpt.alleles))
        alleles, minor = np.column_stack(columns), excerpt.column("minor_allele")
        chroms, positions = np.array(cohort.chroms, object)[excerpt.chrom], excerpt.position
        for row in np.flatnonzero(ids == "."):
            ids[row] = f"{chroms[row]}:{positions[row]}:{alleles[row, 0]}:{alleles[row, 1]}"
        return cls(ids, chroms, positions, alleles[rows, minor], alleles[rows, 1 - minor], labels, minor == 1)

    def turned(self, flipped: Array) -> "Sites":
        """`flipped` marks the variants whose minor allele, in the analysed samples, is the other one."""
        return self._replace(
            allele=np.where(flipped, self.other_allele, self.allele),
            other_allele=np.where(flipped, self.allele, self.other_allele),
            is_alt=self.is_alt ^ flipped,
        )
