"""An exome with a biobank's gene sizes, allele counts and missing rates.

Gene sizes are log-normal, with a mean of about 300 variants. P(MAC >= k) = k^-0.7, so 38% of the variants
are singletons. Missing rates are log-normal across variants, with a mean of about 0.1%.
"""

import numpy as np
import pgenlib

from benchmarks.cohorts.files import PVAR_HEADER, write_lines

LABELS, LABEL_SHARES = ["pLoF", "missense", "synonymous"], [0.08, 0.62, 0.30]
MASKS = ["LoF\tpLoF", "coding\tpLoF,missense", "all\tpLoF,missense,synonymous"]
MISSING = -9
SPACING = 7  # base pairs between variants


def draw_gene_sizes(genes, rng):
    return np.maximum(3, rng.lognormal(5.42, 0.75, genes).astype(int))


def draw_allele_count(haplotypes, rng):
    return int(min(rng.random() ** (-1 / 0.7), 0.4 * haplotypes))


def draw_missing(samples, rng):
    """The samples that have no call at one variant."""
    rate = min(0.05, rng.lognormal(-8.0, 1.5))
    return rng.integers(0, samples, rng.poisson(samples * rate))


class ExomeWriter:
    """Writes cohort.pgen and .pvar, anno.txt, setlist.txt and masks.txt, a gene at a time."""

    def __init__(self, folder, samples, variants):
        self.folder = folder
        self.pgen = pgenlib.PgenWriter(
            bytes(folder / "cohort.pgen"), samples, variant_ct=int(variants), nonref_flags=False
        )
        self.calls = np.zeros(samples, np.int8)
        self.pvar, self.annotations, self.sets = [], [], []

    def add_variant(self, carriers, missing):
        """`carriers` lists a sample once for each copy of the allele."""
        self.calls[missing] = MISSING
        self.calls[carriers] = 0
        np.add.at(self.calls, carriers, 1)
        self.pgen.append_biallelic(self.calls)
        self.calls[missing] = self.calls[carriers] = 0

    def end_gene(self, chrom, labels):
        """Make a gene of the variants added since the last one. Each has a label."""
        gene = f"G{len(self.sets)}"
        positions = [SPACING * (len(self.pvar) + 1 + k) for k in range(len(labels))]
        ids = [f"{chrom}:{position}:A:G" for position in positions]
        self.pvar += [f"{chrom}\t{position}\t{name}\tA\tG" for position, name in zip(positions, ids)]
        self.annotations += [f"{name}\t{gene}\t{label}" for name, label in zip(ids, labels)]
        self.sets.append(f"{gene}\t{chrom}\t{positions[0]}\t{','.join(ids)}")

    def close(self):
        self.pgen.close()
        write_lines(self.folder / "cohort.pvar", [PVAR_HEADER, *self.pvar])
        write_lines(self.folder / "anno.txt", self.annotations)
        write_lines(self.folder / "setlist.txt", self.sets)
        write_lines(self.folder / "masks.txt", MASKS)
