"""Type I error, as a multiple of alpha."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from skatter.options.meta import MetaTestOptions
from skatter.simulate.panel import calls_of
from skatter.simulate.traits import Sampling, draw_people
from skatter.stats.association.choosing import rows_for
from skatter.stats.association.kernels import under_kernel
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.association.rare_common import COMMON_WEIGHTS
from skatter.stats.association.registry import TESTS
from skatter.stats.genotypes.weights import Weights
from skatter.stats.settings import Settings
from validation.common import (
    LEE_GRID,
    META_COVARIATES,
    META_SIZES,
    fit,
    in_parallel,
    log_ps,
    mask_of,
    meta_log_ps,
    meta_regions,
    panel,
    parser,
    print_table,
    sample_roughly,
)
from validation.screening import Deals, Rejections, chi_square, mixtures, rank_strength, shortlist

THREE = ("burden", "skat", "skato")
EVERY_TEST = [test for test in rows_for(["all"]) if test in TESTS]
DEFAULT_META_TESTS = MetaTestOptions().tests
# Beyond the paper's three scenarios of meta-analysis: three studies of 15,000, with these MAF limits.
BIOBANK_SCENARIOS = {4: 0.01, 5: 0.01, 6: 0.001}
BIOBANK_LENGTHS = (300, 1000, 3000)


def random_calls(region, n, rng):
    return calls_of(region.genotypes(region.random_pairs(n, rng)))


def cohort(sampling, kind, deals, rng):
    people = draw_people([], sampling, rng)
    values = people.binary if kind == "binary" else people.quantitative
    values = np.exp(0.8 * values / values.std()) if kind == "log-normal" else values
    return Deals(fit(values, people.covariates), deals, rng)


def run(function, settings, cohorts, arguments):
    count = max(1, round(cohorts * arguments.scale))
    total = Rejections.total(
        in_parallel(function, [(*settings, arguments, [arguments.seed, k]) for k in range(count)])
    )
    print(f"{settings}: {total.audit()}", flush=True)
    return total


def adjusted_and_not(deals, calls, tests, settings, max_maf, share, counts):
    mask = mask_of(calls, deals.model, settings, max_maf)
    if isinstance(mask, str):
        return
    labelled = {"adjusted": deals.model, "asymptotic": replace(deals.model, calibrations=("asymptotic",))}
    counts.tests.update({(kind, test): len(deals.orders) for kind in labelled for test in tests})
    weighted = mask.features.weights[:, None] * deals.scores(mask.columns)
    for deal, depth in shortlist(mixtures(weighted), share).items():
        for kind, model in labelled.items():
            given = MaskScores(mask_of(deals.dealt(calls, deal), model, settings, max_maf), 0)
            for test in tests:
                counts.add((kind, test), p_of(given, test), depth)


def p_of(given, test):
    """The registry's burden would also fit an effect size, which takes most of its time."""
    return (given.scores.burden() if test == "burden" else TESTS[test].run(given)).log_p


def small_cohort(n, arguments, seed):
    rng = np.random.default_rng([n, *seed])
    counts = Rejections((1e-3, 1e-4))
    deals = cohort(Sampling(n, n // 2, 0.01), "binary", 4000, rng)
    haplotypes = panel(arguments.panel, arguments.seed)
    for _ in range(10):
        calls = random_calls(haplotypes.random_region(3000, rng), n, rng)
        adjusted_and_not(deals, calls, THREE, Settings(rhos=LEE_GRID), 0.5, 0.005, counts)
    return counts


def small_samples(arguments):
    """Table 1 of Lee et al. (2012)."""
    panel(arguments.panel, arguments.seed)
    columns = [("asymptotic", "skat"), ("asymptotic", "skato"), *(("adjusted", test) for test in THREE)]
    totals = {n: run(small_cohort, (n,), 75, arguments) for n in (200, 500, 1000)}
    rows = [
        [n, f"{alpha:.0e}", *(total.cell(label, alpha) for label in columns)]
        for n, total in totals.items()
        for alpha in total.alphas
    ]
    print_table(["n", "alpha", *(" ".join(label) for label in columns)], rows)


def biobank_panel(arguments):
    return panel(arguments.panel, arguments.seed, 100_000, 200_000)


def rough_statistics(mask, deals):
    """For each test, statistics whose top ranks hold its smallest p-values."""
    raw = deals.scores(mask.columns)
    covariance = mask.summary.covariance.matrix
    features = mask.features
    weights = features.weights
    rare = features.maf < mask.settings.rare_below(mask.model.n_samples)
    weighted = weights[:, None] * raw
    z = np.abs(raw) / np.sqrt(covariance.diagonal())[:, None]
    skat, between, burden = mixtures(weighted)
    along = covariance @ weights
    left = np.sum(
        (weights[:, None] * (raw - np.outer(along / (weights @ along), weights @ raw))) ** 2, axis=0
    )
    parts = [part for part in (weights * rare, COMMON_WEIGHTS.at(features.maf) * ~rare) if part.any()]
    sums, forms = np.column_stack(parts), {}
    for form, own in (
        ("burden", [(part @ raw) ** 2 for part in parts]),
        ("skat", [part**2 @ raw**2 for part in parts]),
    ):
        forms[form] = [*own, sum(q / q.std() for q in own), sum(map(rank_strength, own))]
    forms["burden"].append(chi_square(sums.T @ raw, sums.T @ covariance @ sums))
    for part, other in zip(parts, parts[::-1]) if len(parts) == 2 else ():
        slopes = covariance[:, other > 0] @ np.linalg.pinv(
            covariance[np.ix_(other > 0, other > 0)], 1e-8, True
        )
        projected, fixed = part**2 @ (raw - slopes @ raw[other > 0]) ** 2, other**2 @ raw**2
        forms["skat"] += [projected, projected / (projected.std() + 1e-9) + fixed / fixed.std()]
    grouped = np.column_stack([np.eye(len(rare))[:, ~rare], *([rare] if rare.any() else [])])
    sizes = (weights**2 * features.maf * (1 - features.maf) * (features.mac > 10))[:, None]
    pooled = weights * (features.mac <= 10)
    single = [
        np.sum(sizes * np.exp(z**2 / 2) * z, axis=0),
        z.max(axis=0, where=sizes > 0, initial=0),
        (pooled @ raw) ** 2,
    ]
    found = {
        "burden": [burden],
        "skat": [skat],
        "skato": [skat, between, burden],
        "chen": [chi_square(raw, covariance)],
        "mist": [burden, left, rank_strength(burden) + rank_strength(left)],
        "cmc": [chi_square(grouped.T @ raw, grouped.T @ covariance @ grouped)],
        "acat-v": single,
        "acat-o": [*single, skat, burden, *mixtures(raw, (0, 1))],
    }
    for kernel in ("ibs", "quadratic"):
        own = under_kernel(MaskScores(mask, 0), kernel).mask
        found[f"skat-{kernel}"] = [own.features.weights**2 @ deals.scores(own.columns) ** 2]
    aliases = {"skato-lee": "skato", "burden-lrt": "burden", "mist-mean": "burden"}
    return {
        test: found.get(aliases.get(test, test))
        or found.get(test.split("-")[0] if test[:4] in ("chen", "mist") else "")
        or forms[test.split("-")[0]]
        for test in EVERY_TEST
    }


def every_test_cohort(binary, tests, arguments, seed):
    rng = np.random.default_rng([binary, *seed])
    counts = Rejections((1e-3,))
    deals = cohort(Sampling(2000, 1000, 0.01), "binary" if binary else "quantitative", 2500, rng)
    for _ in range(5):
        calls = random_calls(panel(arguments.panel, arguments.seed).random_region(3000, rng), 2000, rng)
        wanted = defaultdict(dict)
        for test, statistics in rough_statistics(mask_of(calls, deals.model), deals).items():
            if test not in tests:
                continue
            counts.tests[test] += len(deals.orders)
            for deal, depth in shortlist(
                statistics, 0.015 if test in ("chen-c", "chen-fisher", "cmc", "burden-lrt") else 0.005
            ).items():
                wanted[deal][test] = depth
        for deal, depths in wanted.items():
            for (test, depth), log_p in zip(
                depths.items(), log_ps(deals.dealt(calls, deal), deals.model, list(depths))
            ):
                counts.add(test, log_p, depth)
    return counts


def every_test(binary, arguments):
    """2,000 people, half of them cases for the binary trait."""
    panel(arguments.panel, arguments.seed)
    tests = arguments.tests or EVERY_TEST
    total = run(every_test_cohort, (binary, tests), 10 if binary else 80, arguments)
    print_table(["test", "rate"], [[f"`{test}`", total.cell(test, 1e-3)] for test in tests])


def meta_cohorts(scenario, kind, arguments, seed):
    binary = kind == "binary"
    rng = np.random.default_rng([scenario, binary, *seed])
    counts = Rejections((1e-4,))
    designs, max_maf = (
        [Sampling(15_000, 300 if binary else None, 0.02)] * 3,
        BIOBANK_SCENARIOS.get(scenario, 0.5),
    )
    if scenario < 4:
        designs = [
            Sampling(n, cases if binary else None, 0.01, k)
            for (n, cases), k in zip(META_SIZES, META_COVARIATES[scenario])
        ]
    studies = [cohort(design, kind, 3000, rng) for design in designs]
    for gene in range(25):
        if scenario < 4:
            regions, groups = meta_regions(scenario, arguments, rng)
        else:
            regions = [biobank_panel(arguments).random_region(BIOBANK_LENGTHS[gene % 3], rng)] * 3
            groups = [[0], [1], [2]]
        calls = [random_calls(region, design.n, rng) for region, design in zip(regions, designs)]
        raw = [study.scores(own.carriers) / study.model.scales[0] for study, own in zip(studies, calls)]

        def weighted(members, calls=calls, raw=raw):
            frequency, overall = (
                sum(calls[k].copies for k in own) / sum(2 * designs[k].n for k in own)
                for own in (members, range(3))
            )
            weights = Weights().at(np.clip(np.minimum(frequency, 1 - frequency), 1e-9, 1)) * (
                np.minimum(overall, 1 - overall) <= max_maf
            )
            return weights[:, None] * sum(raw[k] for k in members)

        counts.tests.update(dict.fromkeys(DEFAULT_META_TESTS, 3000))
        statistics = mixtures(weighted(range(3))) + mixtures(
            np.concatenate([weighted(group) for group in groups]), (0, 0.04)
        )
        for deal, depth in shortlist(statistics, 0.0014 if kind == "quantitative" else 0.001).items():
            dealt = [(study.dealt(own, deal), study.model) for study, own in zip(studies, calls)]
            for test, log_p in zip(
                DEFAULT_META_TESTS, meta_log_ps(dealt, groups, DEFAULT_META_TESTS, max_maf)
            ):
                counts.add(test, log_p, depth)
    return counts


def meta(kind, cohorts_by_scenario, arguments):
    """Scenarios 1 to 3 of Lee et al. (2013), and those of biobanks."""
    for scenario in {1, 3} & set(cohorts_by_scenario):
        meta_regions(scenario, arguments, np.random.default_rng(0))
    biobank_panel(arguments)
    rows = []
    for scenario, cohorts in cohorts_by_scenario.items():
        total = run(meta_cohorts, (scenario, kind), cohorts, arguments)
        name = scenario if scenario < 4 else f"biobanks, MAF {BIOBANK_SCENARIOS[scenario]}"
        rows.append([kind, name, *(total.cell(test, 1e-4) for test in DEFAULT_META_TESTS)])
    print_table(["trait", "scenario", *DEFAULT_META_TESTS], rows)


STUDIES = {
    "small-samples": small_samples,
    "every-test": partial(every_test, False),
    "every-test-binary": partial(every_test, True),
    "meta": partial(meta, "quantitative", {1: 60, 2: 60, 3: 60}),
    "meta-binary": partial(meta, "binary", {1: 4, 3: 4, 4: 4}),
    "meta-skewed": partial(meta, "log-normal", {5: 8, 6: 8}),
}

if __name__ == "__main__":
    parsing = parser(__doc__, study=STUDIES)
    parsing.add_argument("--tests", nargs="+", help="for every-test; by default, all")
    given = parsing.parse_args()
    sample_roughly()
    STUDIES[given.study](given)
