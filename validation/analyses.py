"""Type I error at 1e-4 of the survival, STAAR, collapsed, single-variant, joint and interaction tests.

Dealing a gene's genotypes to people at random is a null test. A million deals are ranked by quick statistics
that are large whenever a test's p is small. The leading ones all go through skatter, and the others by
stratified sampling.
"""

import logging
import re
import sys

import numba
import numpy as np
from scipy import sparse

import skatter
from skatter.stats.association.registry import run_tests
from skatter.stats.association.single import variant_tests
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.variants import Variants, VariantScores
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Settings
from validation.common import in_parallel, parser, print_table, sample_roughly

PEOPLE, DEALS, ALPHA = 50_021, 1_000_000, 1e-4  # a prime number of people, so that any stride is a deal
# The ranks at which each stratum ends, and how many of its deals are tested.
STRATA = ((100, 100), (400, 100), (1600, 100), (8000, 50))
STAAR = "staar-b", "staar-s", "staar-a", "staar-o"
COLLAPSED = "burden-max", "burden-recessive", "single variant"
SET_TESTS, INTERACTIONS = ("burden", "skat", "skato"), ("burden-gxe", "skat-gxe")
CELLS = [
    *((trait, SET_TESTS) for trait in ("1% events", "20% events", "1% events, delayed", "60% events")),
    *((trait, STAAR) for trait in ("N", "S", "1% cases", "1% events")),
    *((trait, (test,)) for test in COLLAPSED for trait in ("N", "S", "Z", "1% cases", "1% events")),
    *((traits, ("burden", "skat", "skat-unitless")) for traits in ("N+N+N", "N+S+Z")),
    *((f"{trait} x {exposure}", INTERACTIONS) for trait in ("N", "S") for exposure in ("binary", "skewed")),
    ("1% cases x binary", INTERACTIONS),
    ("20% cases x skewed", INTERACTIONS),
]


def draw_null(kind, rng):
    """As in the benchmarks' biobank. Each unit of an exposure doubles the residual variance."""
    kind, _, exposed = kind.partition(" x ")
    covariates = np.column_stack([rng.normal(0, 8, PEOPLE), rng.integers(0, 2, PEOPLE) - 0.5])
    exposure = {"": None, "binary": 1.0 * (rng.random(PEOPLE) < 0.2), "skewed": rng.gamma(2, 0.4, PEOPLE)}[
        exposed
    ]
    shared = rng.standard_normal(PEOPLE)

    def trait(letter):
        liability = covariates @ [0.04, 0.4] + 0.5**0.5 * (shared + rng.standard_normal(PEOPLE))
        values = {"S": np.exp(0.8 * liability), "Z": rng.poisson(0.1 * np.exp(liability))}.get(
            letter, liability
        )
        return values if exposure is None else (values - values.mean()) * 2 ** (exposure / 2)

    if "%" not in kind:
        traits = np.column_stack([trait(letter) for letter in kind.split("+")])
        return skatter.fit_null(
            traits, covariates, joint="+" in kind, interaction=exposure, trait_type="quantitative"
        )
    share, liability = int(kind.partition("%")[0]) / 100, covariates @ [0.04, 0.4] + shared
    if "cases" in kind:
        liability += 0 if exposure is None else 0.3 * exposure
        return skatter.fit_null(
            liability > np.quantile(liability, 1 - share), covariates, interaction=exposure
        )
    onset = rng.exponential(np.exp(-liability))
    end = rng.uniform(0.5, 1.5, PEOPLE) * np.quantile(onset, share)
    entry = rng.uniform(0, 30, PEOPLE) if "delayed" in kind else None
    time = 10 * np.minimum(onset, end) / end.mean() + (0 if entry is None else entry)
    return skatter.fit_null(onset < end, covariates, time=time, entry_time=entry)


def draw_gene(tests, number, rng):
    """People x variants, with the carriers first. Genes grow with their `number`."""
    counts = (rng.random(8 + 10 * (number % 3)) ** (-1 / 0.7)).clip(max=100 * (1 + number % 3)).astype(int)
    counts[:2] += 20 * (1 + number % 3) ** 2
    if tests == ("single variant",):
        counts = np.array([(8, 40, 300)[number % 3]])
    crowd = counts.sum() * (2 if tests == ("burden-recessive",) else 1000)
    people = np.concatenate([rng.choice(crowd, count, replace=False) for count in counts])
    rows = np.unique(people, return_inverse=True)[1]
    return sparse.csc_array((np.ones(len(rows)), (rows, np.repeat(np.arange(len(counts)), counts))))


@numba.njit
def dealt_sums(offsets, rows, weights, values, starts, strides):
    """Deals x columns x values. Carrier c is the person at start + c * stride."""
    sums, people = (
        np.zeros((len(starts), len(offsets) - 1, values.shape[1])),
        np.empty(rows.max() + 1, np.int64),
    )
    for deal in range(len(starts)):
        person = starts[deal]
        for carrier in range(len(people)):
            people[carrier] = person
            person += strides[deal] - PEOPLE * (person + strides[deal] >= PEOPLE)
        for j in range(len(offsets) - 1):
            for k in range(values.shape[1]):
                total = 0.0
                for e in range(offsets[j], offsets[j + 1]):
                    total += weights[e] * values[people[rows[e]], k]
                sums[deal, j, k] = total
    return sums


def quick_statistics(mask, tests, starts, strides):
    """Statistics x deals."""
    model, columns, weights = mask.model, mask.columns, mask.features.weights
    if tests[0] in COLLAPSED:
        totals = mask.variants().carriers.combined(np.ones(len(mask.variants().carriers)))
        carriers = totals[0][totals[1] >= 1 + (tests[0] == "burden-recessive")]
        columns, weights = Columns.of_entries(PEOPLE, [(carriers, np.ones(len(carriers)))]), np.ones(1)
    variances = model.sample_weights.diagonal if model.sample_weights else np.empty(0)
    variances = variances if len(variances) else np.ones(PEOPLE)
    values = np.column_stack([model.residuals, variances])
    if tests == INTERACTIONS:
        values = np.column_stack([values, values * model.exposure[:, None], variances * model.exposure**2])
    sums = dealt_sums(columns.offsets, columns.samples, columns.values, values, starts, strides)
    scores, sizes = sums[:, :, :-1], sums[:, :, -1]
    if tests == INTERACTIONS:
        scores, sizes = (
            sums[:, :, 2:3] - sums[:, :, :1] * sums[:, :, 3:4] / sums[:, :, 1:2],
            sizes - sums[:, :, 3] ** 2 / sums[:, :, 1],
        )
    squares, sizes = np.sum(scores**2, axis=2), np.maximum(sizes, 1e-9)
    burdens = np.sum((weights @ scores) ** 2, axis=1)
    found = [burdens / (sizes @ weights**2), squares @ weights**2 / (sizes @ weights**2), burdens]
    if tests == STAAR:
        found.append(np.max(squares / sizes, axis=1))
    if tests[-1] == "skat-unitless":
        found.append(np.sum((scores @ model.whitener) ** 2, axis=2) @ weights**2)
    return np.array(found)


def sizes_of_gene(kind, tests, number, arguments):
    """For each test, the share of deals that are rejected, over alpha."""
    sample_roughly(1280)
    logging.disable(logging.WARNING)
    rng = np.random.default_rng([arguments.seed, CELLS.index((kind, tests)), number])
    model, gene = draw_null(kind, rng)._model, draw_gene(tests, number, rng)
    phred = -10 * np.log10(rng.random((gene.shape[1], 3)))
    settings = Settings(is_joint="+" in kind)

    def dealt(start, stride):
        people = ((start + stride * gene.indices.astype(np.int64)) % PEOPLE).astype(np.int32)
        carriers = Columns(PEOPLE, gene.indptr.astype(np.int64), people, gene.data)
        variants = Variants.of(
            Calls(carriers, carriers.where(gene.data < 0)),
            VariantScores.blank(len(phred))._replace(phred=phred),
        )
        return variants, ModelMasks(variants, [variants.counts.usable], model, settings).mask()

    def log_ps(deal):
        variants, mask = dealt(starts[deal], strides[deal])
        if tests == ("single variant",):
            return variant_tests(variants, variants.counts.usable, model, [0], settings)[0].log_p
        return np.array([outcome.log_p for outcome in run_tests(mask, {0: tests})[0]])

    starts, strides, in_order = rng.integers(0, PEOPLE, DEALS), rng.integers(1, PEOPLE, DEALS), dealt(0, 1)[1]
    statistics = np.hstack(
        [quick_statistics(in_order, tests, *own) for own in zip(np.split(starts, 50), np.split(strides, 50))]
    )
    leaders = np.argsort(-statistics, axis=1)[:, : STRATA[-1][0]].T.ravel()
    ranked = leaders[np.sort(np.unique(leaders, return_index=True)[1])]
    rejections, first = [], 0
    for end, count in STRATA:
        chosen = rng.choice(ranked[first:end], count, replace=False)
        rejections.append(sum(log_ps(deal) < np.log(ALPHA) for deal in chosen) * (end - first) / count)
        first = end
    print(kind, *tests, number, np.round(np.transpose(rejections)).tolist(), file=sys.stderr, flush=True)
    return np.sum(rejections, axis=0) / (DEALS * ALPHA)


def main():
    parsing = parser(__doc__)
    parsing.add_argument("--only", default="", help="a pattern for the cells' traits and tests")
    arguments = parsing.parse_args()
    cells = [cell for cell in CELLS if re.search(arguments.only, " ".join([cell[0], *cell[1]]))]
    n_genes = max(2, round(6 * arguments.scale))
    found = in_parallel(
        sizes_of_gene, [(*cell, number, arguments) for cell in cells for number in range(n_genes)]
    )
    rows = []
    for k, (kind, tests) in enumerate(cells):
        own = np.array(found[k * n_genes : (k + 1) * n_genes])
        means, errors = own.mean(axis=0), own.std(axis=0, ddof=1) / n_genes**0.5
        rows.append(
            [
                kind,
                ", ".join(tests),
                ", ".join(f"{mean:.2f} ± {error:.2f}" for mean, error in zip(means, errors)),
            ]
        )
    print_table(["trait", "tests", "size over alpha"], rows)


if __name__ == "__main__":
    main()
