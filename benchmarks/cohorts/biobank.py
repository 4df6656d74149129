"""A cohort with relatives, three ancestries and a messy phenome.

The exome has the plain cohort's sizes and frequencies, dropped through pedigrees. kinship.kin0 has the true
kinships, and --related is the share of people with a relative. --array N adds array.pgen, with N common
variants. pheno.tsv has --traits columns of each of the --kinds, and none depends on any variant:

  N001        normal
  S001        log-normal, like triglycerides or CRP
  Z001        counts, mostly zero
  B001        binary, with 0.2% to 20% cases
  E001, T001  an event and its time, with 0.5% to 20% events
"""

from pathlib import Path

import numpy as np
import pgenlib

from benchmarks.cohorts import exome
from benchmarks.cohorts.files import PVAR_HEADER, run_as_command, write_lines, write_psam, write_table
from benchmarks.cohorts.pedigrees import ANCESTRY_SHARES, SEGMENTS, Population, chromosome_of
from benchmarks.cohorts.phenome import draw_covariates, draw_traits

FST = 0.05  # between the ancestries, at the array's variants
RARE = 0.001  # an allele below this frequency arose in one ancestry


def write_biobank(
    folder, samples=200_000, genes=200, traits=10, related=0.3, array=0, seed=1, kinds="NSZBET"
):
    """Write the plain cohort's files, kinship.kin0 and, if `array` is not 0, array.pgen, .pvar and .psam."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    family_rng, exome_rng, array_rng, trait_rng = np.random.default_rng(seed).spawn(4)
    population = Population.draw(samples, related, seed, family_rng)
    covariates = draw_covariates(population, trait_rng)
    write_table(folder / "covar.tsv", population.ids, covariates)
    write_table(
        folder / "pheno.tsv", population.ids, draw_traits(population, covariates, traits, trait_rng, kinds)
    )
    _write_kinship(folder, population)
    _write_exome(folder, population, genes, exome_rng)
    write_psam(folder / "cohort.psam", population.ids, covariates["sex"])
    if array:
        _write_array(folder, population, array, array_rng)
        write_psam(folder / "array.psam", population.ids, covariates["sex"])


def _write_kinship(folder, population):
    rows = (f"{a}\t{a}\t{b}\t{b}\t{kinship:.6g}" for a, b, kinship in population.related_pairs())
    write_lines(folder / "kinship.kin0", ["#FID1\tIID1\tFID2\tIID2\tKINSHIP", *rows])


class _Founders:
    """One segment's founder haplotypes, with the samples that inherited each."""

    def __init__(self, population, segment):
        held, ancestry = population.haplotypes(segment)
        self.heirs = np.argsort(held.ravel(), kind="stable") // 2
        self.copies = np.bincount(held.ravel())
        self.starts = np.cumsum(self.copies) - self.copies
        self.by_ancestry = [np.flatnonzero(ancestry == k) for k in range(3)]

    def draw_carriers(self, rng):
        """Put a new allele on some founders. A sample is listed once for each copy that it inherits."""
        founders = len(self.copies)
        count = exome.draw_allele_count(founders, rng)
        pool = self.by_ancestry[rng.choice(3, p=ANCESTRY_SHARES)] if count < RARE * founders else founders
        chosen = rng.choice(pool, count, replace=False)
        copies = self.copies[chosen]
        within = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        return self.heirs[np.repeat(self.starts[chosen], copies) + within]


def _write_exome(folder, population, genes, rng):
    sizes = exome.draw_gene_sizes(genes, rng)
    writer = exome.ExomeWriter(folder, len(population), sizes.sum())
    segments = np.arange(genes) * SEGMENTS // genes
    for segment in np.unique(segments):
        founders = _Founders(population, segment)
        for size in sizes[segments == segment]:
            for _ in range(size):
                writer.add_variant(founders.draw_carriers(rng), exome.draw_missing(len(population), rng))
            writer.end_gene(chromosome_of(segment), rng.choice(exome.LABELS, size, p=exome.LABEL_SHARES))
    writer.close()


def _write_array(folder, population, variants, rng):
    pvar = [PVAR_HEADER]
    segments = np.arange(variants) * SEGMENTS // variants
    path = bytes(folder / "array.pgen")
    with pgenlib.PgenWriter(path, len(population), variant_ct=variants, nonref_flags=False) as pgen:
        for segment in np.unique(segments):
            held, ancestry = population.haplotypes(segment)
            first, second = held.T.copy()
            for variant in np.flatnonzero(segments == segment):
                alleles = _draw_common_alleles(ancestry, rng)
                pgen.append_biallelic(alleles[first] + alleles[second])
                pvar.append(f"{chromosome_of(segment)}\t{100_000_000 + 1000 * variant}\trs{variant}\tC\tT")
    write_lines(folder / "array.pvar", pvar)


def _draw_common_alleles(ancestry, rng):
    """0 or 1 for each founder haplotype. Frequencies are in 256ths, since random bytes are cheap."""
    ancestral = rng.uniform(0.05, 0.5)
    frequencies = (255 * rng.beta(ancestral / FST, (1 - ancestral) / FST, 3)).astype(np.uint8)
    return (np.frombuffer(rng.bytes(len(ancestry)), np.uint8) < frequencies[ancestry]).view(np.int8)


if __name__ == "__main__":
    run_as_command(write_biobank, __doc__)
