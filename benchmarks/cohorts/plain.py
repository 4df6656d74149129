"""An exome of unrelated people as PLINK 2 files, with traits, covariates, sets and masks.

Variants are independent, so the cohort suits timing and null calibration, not questions about linkage.
Q1 to Q10 are normal traits; B10 and B01 have about 10% and 1% cases. No trait has a genetic effect.
"""

from pathlib import Path

import numpy as np

from benchmarks.cohorts import exome
from benchmarks.cohorts.files import run_as_command, write_lines, write_psam

COVARIATES = ["age", *(f"PC{k}" for k in range(1, 11)), "sex"]
INTERCEPTS = {"B10": -2.55, "B01": -5.0}


def write_plain_cohort(folder, samples=200_000, genes=200, seed=1):
    """Write cohort.pgen, .pvar and .psam, pheno.tsv, covar.tsv, anno.txt, setlist.txt and masks.txt."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    _write_exome(folder, samples, genes, rng)
    _write_traits(folder, samples, rng)


def _write_exome(folder, samples, genes, rng):
    sizes = exome.draw_gene_sizes(genes, rng)
    writer = exome.ExomeWriter(folder, samples, sizes.sum())
    for gene, size in enumerate(sizes):
        labels = []
        for _ in range(size):
            count = exome.draw_allele_count(2 * samples, rng)
            carriers = rng.choice(2 * samples, count, replace=False) // 2
            writer.add_variant(carriers, exome.draw_missing(samples, rng))
            labels.append(rng.choice(exome.LABELS, p=exome.LABEL_SHARES))
        writer.end_gene(1 + gene * 22 // genes, labels)
    writer.close()


def _write_traits(folder, samples, rng):
    covariates = np.column_stack([rng.standard_normal((samples, 11)), rng.random(samples) < 0.5])
    age, sex = covariates[:, 0], covariates[:, -1]
    predictor = 0.5 * age + 0.5 * sex
    traits = {f"Q{k}": predictor + rng.standard_normal(samples) for k in range(1, 11)}
    for name, intercept in INTERCEPTS.items():
        traits[name] = rng.random(samples) < 1 / (1 + np.exp(-intercept - predictor))
    ids = [f"S{k}" for k in range(samples)]
    write_psam(folder / "cohort.psam", ids, sex)
    _write_rounded(folder / "covar.tsv", ids, COVARIATES, covariates)
    _write_rounded(folder / "pheno.tsv", ids, traits, np.column_stack(list(traits.values())))


def _write_rounded(path, ids, names, values):
    """`values` is (samples, columns), and is written to six digits."""
    rows = ([name, name, *(f"{value:.6g}" for value in row)] for name, row in zip(ids, values.tolist()))
    write_lines(path, ["\t".join(["FID", "IID", *names]), *map("\t".join, rows)])


if __name__ == "__main__":
    run_as_command(write_plain_cohort, __doc__)
