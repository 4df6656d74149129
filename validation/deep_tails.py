"""Type I error at 1e-4 and 2.5e-6, and each p-value's accuracy, against the oracle.

Dealing a gene's genotypes to the people in a new order is a new null test. The oracle says how rare each deal
is. Deals around alpha then go through skatter, and those that it rejects add up to its type I error.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skatter.simulate.panel import calls_of
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.settings import Settings
from validation.common import fit, in_parallel, mask_of, panel, parser, print_table
from validation.oracle import RECORDS, SNAPSHOTS, Oracle

TESTS, ALPHAS = ("burden", "skat", "skato"), (1e-4, 2.5e-6)
TRAITS = ("log-normal", "counts", "outliers", "1:9", "1:99", "1:499")
# A deal goes through skatter from each of these bands of true p, in units of alpha. All below them are
# rejected.
BANDS = np.array([0.1, 0.3, 0.55, 0.8, 1.05, 1.4, 2, 4, 12])
GENES_A_CELL = 12


def draw_trait(kind, n, rng):
    """As in the benchmarks' biobank, with its twelve covariates."""
    covariates = np.column_stack(
        [rng.normal(0, 8, n), rng.integers(0, 2, n) - 0.5, rng.standard_normal((n, 10))]
    )
    liability = covariates[:, :2] @ [0.04, 0.4] + rng.standard_normal(n)
    if kind == "log-normal":
        return np.exp(rng.uniform(0.5, 1) * liability), covariates
    if kind == "counts":
        return rng.poisson(0.1 * np.exp(liability)).astype(float), covariates
    if kind == "outliers":
        return liability + 10 * (np.arange(n) < n // 1000), covariates
    return 1.0 * (liability > np.quantile(liability, 1 - 1 / (1 + int(kind[2:])))), covariates


def draw_gene(n, linked, arguments, rng):
    """From the coalescent; or with the benchmarks' sizes and allele counts, and no linkage."""
    if linked:
        region = panel(arguments.panel, arguments.seed, 100_000, 100_000).random_region(
            rng.choice([300, 1000, 3000]), rng
        )
        return calls_of(region.genotypes(region.random_pairs(n, rng)))
    counts = (rng.random(max(3, int(rng.lognormal(5.42, 0.75)))) ** (-1 / 0.7)).clip(max=n // 10).astype(int)
    people = np.concatenate([rng.choice(2 * n, count, replace=False) // 2 for count in counts])
    variants = np.repeat(np.arange(len(counts)), counts)
    return calls_of(sparse.coo_array((np.ones(len(people)), (people, variants)), (n, len(counts))))


def log_p(mask, test):
    scores = MaskScores(mask, 0).scores
    return (scores.skato(mask.settings.grid) if test == "skato" else getattr(scores, test)()).log_p


class Gene:
    """One gene and one trait, with default options."""

    def __init__(self, kind, n, max_maf, number, arguments):
        self.rng = rng = np.random.default_rng(
            [arguments.seed, TRAITS.index(kind), n, round(1 / max_maf), number]
        )
        self.model, self.max_maf, self.mask = fit(*draw_trait(kind, n, rng)), max_maf, "none yet"
        while isinstance(self.mask, str):
            self.calls = draw_gene(n, number % 2, arguments, rng)
            self.mask = mask_of(self.calls, self.model, max_maf=max_maf)
        self.weighted = self.mask.columns.sparse() * self.mask.features.weights
        self.n_carriers = len(np.unique(self.mask.columns.samples))

    def dealt(self, oracle, snapshot):
        order = oracle.order(snapshot, self.model.n_samples)
        return mask_of(self.calls.renumbered(order, len(order)), self.model, max_maf=self.max_maf)

    def with_cases(self, oracle, snapshot):
        """The same carriers and risks, with other people as the cases."""
        cases = self.model.cases[oracle.order(snapshot, self.model.n_samples)]
        scores = self.mask.columns.sums(cases - self.model.mean)[:, None]
        return replace(self.mask, summary=replace(self.mask.summary, scores=scores))


def true_ps(oracle, statistic):
    return oracle.tails(statistic, statistic[:: RECORDS // SNAPSHOTS])


def size_of(gene, oracle, test, ps, alpha):
    """The chance that skatter rejects, over alpha."""
    weights = oracle.weights[:: RECORDS // SNAPSHOTS]
    # A band's chance runs to the middle of the gap after its last deal, which allows for ties.
    ordered, size = np.unique(np.append(ps, 1)), 0
    below = np.searchsorted(ordered, alpha * BANDS)
    reached = np.where(
        below > 0, np.minimum(2 * ordered[below - 1], np.sqrt(ordered[below - 1] * ordered[below])), 0
    )
    for low, high, chance in zip(BANDS, BANDS[1:], np.diff(reached)):
        if len(inside := np.flatnonzero((ps >= alpha * low) & (ps < alpha * high))):
            snapshot = gene.rng.choice(inside, p=weights[inside] / weights[inside].sum())
            size += chance * (log_p(gene.dealt(oracle, snapshot), test) < np.log(alpha))
    return (size + reached[0]) / alpha


def study_gene(kind, n, max_maf, number, arguments):
    """Its type I errors; and at one true p of each test, skatter's error and the oracle's, in log10."""
    gene = Gene(kind, n, max_maf, number, arguments)
    oracle = Oracle.of(gene.weighted, np.ascontiguousarray(gene.model.rows[:, -1]), gene.rng)
    sizes, errors, mask_at = {}, {}, gene.dealt
    for test in TESTS:
        ps = true_ps(oracle, oracle.statistic(test, Settings().rhos))
        sizes |= {(test, alpha): size_of(gene, oracle, test, ps, alpha) for alpha in ALPHAS}
    if ":" in kind:  # a binary trait's p-value is conditional on the carriers' own risks
        oracle, mask_at = (
            Oracle.of(gene.weighted, gene.model.cases, gene.rng, gene.model.mean),
            gene.with_cases,
        )
    for test in TESTS if gene.n_carriers >= 20 else ():
        statistic = oracle.statistic(test, Settings().rhos)
        ps = true_ps(oracle, statistic)
        if len(inside := np.flatnonzero((ps > 1e-8) & (ps < 1e-4))):
            snapshot = inside[np.argmin(np.abs(np.log10(ps[inside]) - gene.rng.uniform(-8, -4)))]
            own_error = oracle.relative_error(statistic, statistic[snapshot * (RECORDS // SNAPSHOTS)])
            errors[test] = np.array(
                [log_p(mask_at(oracle, snapshot), test) - np.log(ps[snapshot]), own_error]
            ) / np.log(10)
    return sizes, errors


def main():
    parsing = parser(__doc__)
    parsing.add_argument("--traits", nargs="+", choices=TRAITS, default=TRAITS)
    parsing.add_argument("--samples", nargs="+", type=int, default=[5000, 50_000])
    arguments = parsing.parse_args()
    count, rows, errors = max(2, round(GENES_A_CELL * arguments.scale)), [], {test: [] for test in TESTS}
    panel(arguments.panel, arguments.seed, 100_000, 100_000)
    cells = [
        (kind, n, max_maf)
        for kind in arguments.traits
        for n in arguments.samples
        for max_maf in (0.01, 0.001)
    ]
    found = in_parallel(study_gene, [(*cell, number, arguments) for cell in cells for number in range(count)])
    for k, cell in enumerate(cells):
        sizes, own_errors = zip(*found[k * count : (k + 1) * count])
        table = np.array([[own[test, alpha] for alpha in ALPHAS for test in TESTS] for own in sizes])
        means, spreads = table.mean(axis=0), table.std(axis=0, ddof=1) / count**0.5
        rows.append(
            [cell[0], f"{cell[1]:,}", cell[2], *(f"{m:.2f} ± {s:.2f}" for m, s in zip(means, spreads))]
        )
        for test in TESTS:
            errors[test] += [own[test] for own in own_errors if test in own]
    print_table(
        ["trait", "people", "MAF limit", *(f"{test}, {alpha:g}" for alpha in ALPHAS for test in TESTS)], rows
    )
    rows = []
    for test, pairs in errors.items():
        ours, theirs = np.array(pairs).T
        close = f"{np.mean(np.abs(ours) < 0.3):.1%}"
        rows.append(
            [test, len(ours), close, *(f"{np.median(own):.3f}" for own in (ours, np.abs(ours), theirs))]
        )
    print_table(
        ["test", "genes", "within 0.3", "median error", "median size of error", "the oracle's own error"],
        rows,
    )


if __name__ == "__main__":
    main()
