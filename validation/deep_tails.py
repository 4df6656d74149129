"""Type I error at 1e-4 and 2.5e-6, and each p-value's accuracy, against the oracle.

Dealing a gene's genotypes to the people in a new order is a new null test. The oracle says how rare each deal
is, and deals whose true p is near alpha go through skatter. If its p is the true one over a factor f, its
type I error is alpha times the mean of f. Where true p-values are too discrete for that, rejections are
counted.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from skatter.simulate.panel import calls_of
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.settings import Settings
from validation.common import fit, in_parallel, mask_of, panel, parser, print_table, sample_roughly
from validation.oracle import RECORDS, SNAPSHOTS, Oracle

TESTS, ALPHAS = ("burden", "skat", "skato"), (1e-4, 2.5e-6)
TRAITS = ("log-normal", "counts", "outliers", "1:9", "1:99", "1:499")
# To count rejections, a deal is taken from each of these bands of true p over alpha. All below are rejected.
BANDS = np.array([0.15, 0.45, 0.75, 1.05, 1.5, 3, 10])
DEALS = {"burden": 4, "skat": 2, "skato": 2}
# Each study's numbers of people, and its genes for each trait, number and MAF limit.
STUDIES = {"size": ((5000, 50_000), 4), "accuracy": ((10_000,), 19)}
SIZE_DRAWS = 1280
# An oracle less sure than this, in log10, cannot judge a p-value.
UNSURE_ORACLE = 0.12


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
        self.n_carriers, self.is_binary = len(np.unique(self.mask.called.samples)), ":" in kind

    def oracle(self, by_risks=False):
        """The chain needs more steps to forget more carriers."""
        model, steps = self.model, int(np.clip(3000 * self.n_carriers, 3_000_000, 24_000_000))
        if by_risks:
            return Oracle.of(
                self.weighted, 1.0 * model.cases, self.rng, steps, model.mean, model.covariates.matrix
            )
        return Oracle.of(self.weighted, model.residuals[:, 0].copy(), self.rng, steps)

    def dealt(self, oracle, snapshot):
        order = oracle.order(snapshot, self.model.n_samples)
        return mask_of(self.calls.renumbered(order, len(order)), self.model, max_maf=self.max_maf)

    def scores(self, oracle):
        """Snapshots x columns, unweighted. A binary trait's carriers keep their own risks."""
        values = self.model.residuals[:, 0][oracle.snapshots]
        if self.is_binary:
            values = self.model.cases[oracle.snapshots] - self.model.mean[oracle.carriers]
        return values @ self.mask.columns.sparse().tocsr()[oracle.carriers]


def true_ps(oracle, statistic):
    return oracle.tails(statistic, statistic[:: RECORDS // SNAPSHOTS])


def size_of(gene, oracle, test, ps, alpha):
    """The chance that skatter rejects, over alpha."""
    weights = oracle.weights[:: RECORDS // SNAPSHOTS]
    near = np.flatnonzero((ps > alpha / 2) & (ps < 2 * alpha))
    if len(np.unique(ps[near])) >= 20 and ps[near].max() > 3 * ps[near].min():
        deals = gene.rng.choice(near, DEALS[test], p=weights[near] / weights[near].sum())
        return np.mean([ps[deal] / np.exp(log_p(gene.dealt(oracle, deal), test)) for deal in deals])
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


def sizes_of(gene, oracle):
    sample_roughly(SIZE_DRAWS)
    ps = {test: true_ps(oracle, oracle.statistic(test, Settings().rhos)) for test in TESTS}
    return {(test, alpha): size_of(gene, oracle, test, ps[test], alpha) for test in TESTS for alpha in ALPHAS}


def errors_of(gene):
    """At one true p of each test, between 1e-8 and 1e-4: skatter's error and the oracle's, in log10."""
    oracle, errors = gene.oracle(by_risks=gene.is_binary), {}
    scores = gene.scores(oracle)
    weighted = scores * gene.mask.features.weights
    observed = np.sum(weighted**2, axis=1), weighted.sum(axis=1) ** 2
    for test in TESTS:
        statistic, points = (oracle.statistic(test, Settings().rhos, own) for own in (None, observed))
        ps = oracle.tails(statistic, points)
        if len(inside := np.flatnonzero((ps > 1e-8) & (ps < 1e-4))):
            chosen = inside[np.argmin(np.abs(np.log10(ps[inside]) - gene.rng.uniform(-8, -4)))]
            mask = replace(gene.mask, summary=replace(gene.mask.summary, scores=scores[chosen][:, None]))
            error = log_p(mask, test) - np.log(ps[chosen])
            errors[test] = np.array([error, oracle.relative_error(statistic, points[chosen])]) / np.log(10)
    return errors


def study_gene(kind, n, max_maf, number, arguments):
    gene = Gene(kind, n, max_maf, number, arguments)
    if arguments.study == "size":
        found = sizes_of(gene, gene.oracle())
    else:
        found = errors_of(gene) if gene.n_carriers >= 20 else {}
    print(
        kind, n, max_maf, number, gene.n_carriers, np.round(list(found.values()), 2).tolist(), file=sys.stderr
    )
    return found


def print_sizes(cells, found):
    """`found` goes through the cells again and again."""
    rows = []
    for k, (kind, n, max_maf) in enumerate(cells):
        table = np.array(
            [[own[test, alpha] for alpha in ALPHAS for test in TESTS] for own in found[k :: len(cells)]]
        )
        means, errors = table.mean(axis=0), table.std(axis=0, ddof=1) / len(table) ** 0.5
        rows.append(
            [kind, f"{n:,}", max_maf, *(f"{mean:.1f} ± {error:.1f}" for mean, error in zip(means, errors))]
        )
    print_table(
        ["trait", "people", "MAF limit", *(f"{test}, {alpha:g}" for alpha in ALPHAS for test in TESTS)], rows
    )


def print_errors(found):
    rows = []
    for test in TESTS:
        ours, theirs = np.array([own[test] for own in found if test in own]).T
        unsure, ours, theirs = (
            np.sum(theirs > UNSURE_ORACLE),
            ours[theirs <= UNSURE_ORACLE],
            theirs[theirs <= UNSURE_ORACLE],
        )
        close = f"{np.mean(np.abs(ours) < 0.3):.1%}"
        rows.append(
            [
                test,
                len(ours),
                unsure,
                close,
                *(f"{np.median(own):.3f}" for own in (ours, np.abs(ours), theirs)),
            ]
        )
    print_table(
        [
            "test",
            "genes",
            "left out",
            "within 0.3",
            "median error",
            "median size of error",
            "the oracle's own error",
        ],
        rows,
    )


def main():
    parsing = parser(__doc__, study=list(STUDIES))
    parsing.add_argument("--traits", nargs="+", choices=TRAITS, default=TRAITS)
    arguments = parsing.parse_args()
    panel(arguments.panel, arguments.seed, 100_000, 100_000)
    samples, n_genes = STUDIES[arguments.study]
    cells, numbers = (
        list(product(arguments.traits, samples, (0.01, 0.001))),
        range(max(2, round(n_genes * arguments.scale))),
    )
    found = in_parallel(study_gene, [(*cell, number, arguments) for number in numbers for cell in cells])
    if arguments.study == "size":
        print_sizes(cells, found)
    else:
        print_errors(found)


if __name__ == "__main__":
    main()
