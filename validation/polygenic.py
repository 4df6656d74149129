"""Type I error with polygenic scores, among families.

The cohort is one that make_biobank.py wrote with --array. Its own traits follow no variant, so no score would
be used. These are 40% explained by a twentieth of the array, and another 30% by the pedigree. Every gene is
null.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import skatter
from skatter.io.folder import Folder
from skatter.io.kinship.files import read_kinship
from skatter.io.store.store import Store
from skatter.stats.models.mixed.families import Families
from validation.common import print_table

N_TRAITS, CASES = 50, 0.1


def liabilities(cohort, rng):
    array = Store(Folder(cohort / "array.zarr"))
    causal = np.flatnonzero(rng.random(array.n_variants) < 0.05)
    polygenic = array.calls(causal).carriers.sparse() @ rng.standard_normal((len(causal), 2 * N_TRAITS))
    shared = rng.standard_normal(polygenic.shape)
    for members, kinship in Families.of(read_kinship([str(cohort / "kinship.kin0")], array.samples())).stacks:
        shared[members] = np.linalg.cholesky(kinship + 1e-6 * np.eye(members.shape[1])) @ shared[members]
    values = 0.4**0.5 * polygenic / polygenic.std(axis=0) + 0.3**0.5 * (
        shared + rng.standard_normal(shared.shape)
    )
    return pd.DataFrame(values, pd.Index(array.samples().iid.to_pylist(), name="IID"))


def main(cohort):
    values = liabilities(cohort, np.random.default_rng(1))
    diseases = values.iloc[:, N_TRAITS:]
    pheno = (
        values.iloc[:, :N_TRAITS]
        .add_prefix("N")
        .join((diseases > diseases.quantile(1 - CASES)).add_prefix("B"))
    )
    files = {"covar": "covar.tsv", "anno": "anno.txt", "masks": "masks.txt", "kinship": "kinship.kin0"}
    found = skatter.run_scan(
        [cohort / "cohort.zarr", cohort / "array.zarr"],
        pheno=pheno,
        loco="auto",
        max_maf=0.01,
        **{option: cohort / name for option, name in files.items()},
    ).dropna(subset="p")
    rows = [
        [kind, test, *(f"{np.mean(p < alpha) / alpha:.2f} ({np.sum(p < alpha)})" for alpha in (1e-3, 1e-4))]
        for (kind, test), p in found.p.groupby([found.trait.str[0], found.test], observed=True)
    ]
    print_table(["trait", "test", "1e-3", "1e-4"], rows)


if __name__ == "__main__":
    parsing = argparse.ArgumentParser(description=__doc__)
    parsing.add_argument("cohort", type=Path, help="with cohort.zarr and array.zarr imported")
    main(parsing.parse_args().cohort)
