"""Type I error of the variance model, with rare variants that are private to an ancestry.

`oracle` has simulated traits, and deals genotypes within ancestry as `validation.deep_tails` does among all.
`real` takes a table of real traits, with the columns IID, Age, Gender and Race1, and counts rejections in a
scan of null genes. With --x the genes are on X.
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
from scipy import sparse

import skatter
from skatter.simulate.panel import calls_of
from validation.common import fit, in_parallel, mask_of, parser, print_table
from validation.deep_tails import TESTS, Gene, print_sizes, sizes_of
from validation.oracle import Oracle

N, SHARES, KINDS = 50_000, [0.85, 0.10, 0.05], ("unequal spreads", "unequal log-normal")
GENES_A_CELL, GENES_A_GROUP, ALPHA = 12, 6000, 1e-3


def allele_counts(rng, n_variants, most):
    return (rng.random(n_variants) ** (-1 / 0.7)).clip(max=most).astype(int)


class PrivateGene(Gene):
    """Each variant is in one ancestry. In every other gene, all are in the same small one."""

    def __init__(self, kind, max_maf, number, seed):
        self.rng = rng = np.random.default_rng([seed, KINDS.index(kind), round(1 / max_maf), number])
        self.ancestry = ancestry = rng.choice(3, N, p=SHARES)
        age, sex, noise = rng.normal(0, 8, N), rng.integers(0, 2, N), rng.standard_normal(N)
        mean = 0.04 * age + 0.4 * (sex - 0.5) + 0.2 * (ancestry == 1)
        if kind == KINDS[0]:
            trait = mean + noise * np.array([1, 1.4, 0.8])[ancestry] * (0.9 + 0.2 * sex)
        else:
            trait = np.exp(0.3 * mean + rng.uniform(0.5, 0.8) * noise) * np.where(ancestry == 1, 1.8, 1)
        components = rng.normal(0, 0.01, (N, 10)) + (ancestry[:, None] == np.arange(1, 11))
        self.model, self.max_maf = fit(trait, np.column_stack([age, sex, components])), max_maf

        counts = allele_counts(rng, max(3, int(rng.lognormal(4.5, 0.75))), 500)
        homes = (
            np.full(len(counts), 1 + number // 2 % 2) if number % 2 else rng.choice(3, len(counts), p=SHARES)
        )
        pools = [np.flatnonzero(ancestry == home) for home in range(3)]
        people = np.concatenate([rng.choice(pools[home], count, False) for home, count in zip(homes, counts)])
        entries = np.ones(len(people)), (people, np.repeat(np.arange(len(counts)), counts))
        self.calls = calls_of(sparse.coo_array(entries, (N, len(counts))))
        self.mask = mask_of(self.calls, self.model, max_maf=max_maf)

    def oracle(self):
        """Most proposed swaps cross ancestries and are refused, so the chain is long."""
        weighted = self.mask.columns.sparse() * self.mask.features.weights
        residuals = self.model.residuals[:, 0].copy()
        return Oracle.of(weighted, residuals, self.rng, 40_000_000, strata=self.ancestry)


def study_gene(kind, _n, max_maf, number, seed):
    gene = PrivateGene(kind, max_maf, number, seed)
    return sizes_of(gene, gene.oracle())


def by_oracle(arguments):
    cells, numbers = list(product(KINDS, [N], [0.001])), range(round(GENES_A_CELL * arguments.scale))
    tasks = [(*cell, number, arguments.seed) for number in numbers for cell in cells]
    print_sizes(cells, in_parallel(study_gene, tasks))


def write_null_genes(folder, people, n_genes, is_on_x, rng):
    """Write a .pgen, and return the sets. Each is named after the group that has all its variants."""
    is_male, calls, names = (people.Gender == "male").to_numpy(), np.zeros(len(people), np.int8), []
    genes = [
        (f"{group}/{number}", members, allele_counts(rng, rng.integers(3, 30), len(members) // 50))
        for group, members in people.groupby("Race1").indices.items()
        for number in range(n_genes)
    ]
    n_variants = sum(len(counts) for *_, counts in genes)
    with pgenlib.PgenWriter(bytes(folder / "null.pgen"), len(people), n_variants, nonref_flags=False) as pgen:
        for name, members, counts in genes:
            for count in counts:
                carriers = rng.choice(members, count)
                calls[carriers] = 1 + is_on_x * is_male[carriers]
                pgen.append_biallelic(calls)
                calls[carriers] = 0
                names.append(name)
    places = 10_000_000 + np.arange(n_variants)
    sites = pd.DataFrame(
        {"#CHROM": "X" if is_on_x else "1", "POS": places, "ID": [f"v{at}" for at in places]}
    )
    sites.assign(REF="A", ALT="G").to_csv(folder / "null.pvar", sep="\t", index=False)
    pd.DataFrame({"#IID": people.IID, "SEX": 2 - is_male}).to_csv(folder / "null.psam", sep="\t", index=False)
    return pd.DataFrame({"set": names, "variant": sites.ID})


def by_counting(arguments):
    people, rng = pd.read_csv(arguments.table, sep="\t"), np.random.default_rng(arguments.seed)
    traits = arguments.traits.split(",")
    people = people.dropna(subset=traits, how="all").reset_index(drop=True)
    with tempfile.TemporaryDirectory() as scratch:
        sets = write_null_genes(
            Path(scratch), people, round(GENES_A_GROUP * arguments.scale), arguments.x, rng
        )
        tables = {"pheno": people[["IID", *traits]], "covar": people[["IID", "Age", "Gender", "Race1"]]}
        found = skatter.run_scan(
            Path(scratch) / "null.pgen", sets=sets, max_maf=0.05, calibration=arguments.calibration, **tables
        ).dropna(subset="p")
    rejected = (found.p < ALPHA).groupby([found.set.str.split("/").str[0], found.test], observed=True)
    counts, expected = rejected.sum().unstack(), ALPHA * rejected.size().unstack()
    rows = [
        [
            group,
            f"{expected.skat[group]:.0f}",
            *(f"{counts[test][group] / expected[test][group]:.2f}" for test in TESTS),
        ]
        for group in counts.index
    ]
    print_table(["group", "rejections expected", *TESTS], rows)


if __name__ == "__main__":
    parsing = parser(__doc__, study=("oracle", "real"))
    parsing.add_argument("--table")
    parsing.add_argument("--traits")
    parsing.add_argument("--x", action="store_true")
    parsing.add_argument("--calibration", default="auto")
    given = parsing.parse_args()
    (by_oracle if given.study == "oracle" else by_counting)(given)
