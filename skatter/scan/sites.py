"""How a set's variants are named in what a scan writes."""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.io.genome import chromosome
from skatter.scan.cohort import Cohort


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
    def of(cls, cohort: Cohort, variants: Array, flipped: Array, labels: Array) -> "Sites":
        """`flipped` marks the variants whose minor allele, in the analysed samples, is not the store's."""
        alleles = cohort.at("variant_allele", variants)
        minor = cohort.at("variant_minor_allele", variants) ^ flipped
        rows = np.arange(len(variants))
        chroms = np.array([chromosome(name) for name in cohort.contigs(variants)], object)
        ids, positions = cohort.at("variant_id", variants), cohort.at("variant_position", variants)
        for row in np.flatnonzero(ids == "."):
            ids[row] = f"{chroms[row]}:{positions[row]}:{alleles[row, 0]}:{alleles[row, 1]}"
        return cls(ids, chroms, positions, alleles[rows, minor], alleles[rows, 1 - minor], labels, minor == 1)
