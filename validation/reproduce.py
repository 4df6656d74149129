"""The papers' power comparisons. docs/reproductions.md states the constants that the papers leave open."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, special

from skatter.simulate.panel import calls_of
from skatter.simulate.traits import Architecture, Sampling, draw_people
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.weights import Weights
from skatter.stats.settings import Settings
from validation import published
from validation.common import (
    LEE_GRID,
    META_COVARIATES,
    META_SIZES,
    fit,
    in_parallel,
    log_ps,
    meta_log_ps,
    meta_regions,
    panel,
    parser,
    print_table,
)

FLAT = Settings(weights=Weights("flat"))
GENOME_WIDE = 2.5e-6


def _replicated(replicate, number, setting, count, arguments):
    return np.array(
        [
            replicate(*setting, arguments, np.random.default_rng([arguments.seed, number, k]))
            for k in range(count)
        ]
    )


def powers(replicate, settings, count, arguments):
    """Gives a function from alpha to a settings x tests array."""
    count = max(1, round(count * arguments.scale))
    found = np.array(
        in_parallel(
            partial(_replicated, replicate),
            [(k, setting, count, arguments) for k, setting in enumerate(settings)],
        )
    )
    print(f"{count:,} replicates a setting; standard errors are at most {0.5 / count**0.5:.3f}\n")
    return lambda alpha: np.mean(found < np.log(alpha), axis=1)


def show(header, settings, table, theirs=None):
    cells = [[f"{ours:.2f}" for ours in row] for row in table]
    if theirs is not None:
        cells = [[f"{ours} ({own:.2f})" for ours, own in zip(*rows)] for rows in zip(cells, theirs)]
    print_table(header, [[*setting, *row] for setting, row in zip(settings, cells)])
    if theirs is not None:
        gaps = np.abs(table - np.array(theirs))
        print(f"Distance from the published power: mean {gaps.mean():.3f}, largest {gaps.max():.2f}\n")


def lee2012_replicate(protective, causal, n, arguments, rng):
    region = panel(arguments.panel, arguments.seed).random_region(3000, rng)
    architecture = Architecture(causal, protective, np.log({0.1: 7, 0.2: 5, 0.5: 2.5}[causal]) / 2)
    people = draw_people([(region, architecture.effects(region.maf, rng))], Sampling(n, n // 2, 0.01), rng)
    calls = calls_of(region.genotypes(people.pairs[0]))
    model = fit(people.binary, people.covariates)
    plain = replace(model, calibrations=("asymptotic",))
    settings = Settings(rhos=LEE_GRID)
    return [
        *log_ps(calls, plain, ["burden-lrt"], FLAT, 0.03),
        *log_ps(calls, plain, ["burden-lrt", "skat", "skato-lee"], settings),
        *log_ps(calls, model, ["skat", "skato"], settings),
    ]


def lee2012(arguments):
    """Figures 1 to 3."""
    panel(arguments.panel, arguments.seed)
    settings = [
        (protective, causal, n)
        for protective in (0, 0.2, 0.5)
        for causal in (0.1, 0.2, 0.5)
        for n in (200, 500, 1000)
    ]
    power = powers(lee2012_replicate, settings, 400, arguments)
    for alpha in (0.01, 1e-3, GENOME_WIDE):
        print(f"alpha = {alpha:g}\n")
        show(
            ["protective", "causal", "n", "N", "W", "SKAT", "SKAT-O", "adjusted SKAT", "adjusted SKAT-O"],
            settings,
            power(alpha),
        )


def latent_genotypes(maf, n, correlation, rng):
    """Each allele is a thresholded normal, with one correlation between all variants."""
    latent = np.sqrt(correlation) * rng.standard_normal((2, n, 1)) + np.sqrt(
        1 - correlation
    ) * rng.standard_normal((2, n, len(maf)))
    return np.sum(latent < special.ndtri(maf), axis=0, dtype=float)


def chen_replicate(table, correlation, share, d, _, rng):
    maf = rng.uniform(0.001, 0.05, 100)
    betas = Architecture(share, 0.1, -d, 1).effects(maf, rng)
    if table == 3:
        in_cases = special.expit(special.logit(maf) + betas)
        genotypes = np.vstack([latent_genotypes(own, 1000, correlation, rng) for own in (in_cases, maf)])
        trait = 1.0 * (np.arange(2000) < 1000)
    else:
        genotypes = latent_genotypes(maf, 2000, correlation, rng)
        trait = rng.standard_normal(2000) - genotypes @ betas
    return log_ps(
        Calls.of_matrix(genotypes),
        fit(trait, np.empty((2000, 0)), "asymptotic"),
        ["skat", "skato", "burden", "chen-c"],
    )


def chen2017(arguments):
    """Tables 3 and 6, at alpha = 1e-4. A correlation of -0.2 among 100 variants does not exist."""
    settings = list(published.CHEN)
    table = powers(chen_replicate, settings, 500, arguments)(1e-4)
    show(
        ["table", "rho", "causal", "d", "SKAT", "SKAT-O", "burden", "C"],
        settings,
        table,
        list(published.CHEN.values()),
    )


SUN_MAF = 0.005 * np.arange(1, 11)
SUN_EFFECTS = {
    1: (SUN_MAF * (1 - SUN_MAF)) ** -0.5,
    2: np.array([0, 0, 1.5, -1.5, 1, -1, 0, 0, 0, 0]),
    3: np.array([1, 0, 0, 1, 0, 0, 1, 0, 0, 0]),
    4: np.array([1, 0, 0, 0.5, 0, 0, 0.25, 0, 0, 0]),
}
SUN_TESTS = ("burden", "skat", "skato", "mist-f", "mist-t")


def sun_replicate(alternative, n, c, _, rng, analyses=((SUN_TESTS, FLAT), (SUN_TESTS, None))):
    genotypes = rng.binomial(2, SUN_MAF, (n, 10)).astype(float)
    people = draw_people([], Sampling(n), rng)
    model = fit(people.quantitative + c * genotypes @ SUN_EFFECTS[alternative], people.covariates)
    return [
        log_p
        for tests, settings in analyses
        for log_p in log_ps(Calls.of_matrix(genotypes), model, tests, settings)
    ]


def sun_constant(alternative, n, arguments):
    """The paper does not give c. This one gives the published power at 0.01 for one unweighted test."""
    anchor = 0 if alternative == 1 else 1
    replicate = partial(sun_replicate, analyses=[(SUN_TESTS[anchor : anchor + 1], FLAT)])

    def excess(c):
        found = _replicated(
            replicate, 99, (alternative, n, c), max(20, round(3000 * arguments.scale)), arguments
        )
        return np.mean(found < np.log(0.01)) - published.SUN[alternative, n, 0.01][anchor]

    return round(optimize.brentq(excess, 0, 0.1 if alternative == 1 else 2, rtol=0.003), 4)


def sun2013(arguments):
    """Tables 2 and 3."""
    designs = [(alternative, n) for alternative in SUN_EFFECTS for n in (500, 1000)]
    settings = [
        (*design, c)
        for design, c in zip(designs, in_parallel(sun_constant, [(*design, arguments) for design in designs]))
    ]
    power = powers(sun_replicate, settings, 5000, arguments)
    rows = [(k, alpha) for k in range(len(settings)) for alpha in (0.01, 0.001)]
    header = [
        "alternative",
        "n",
        "c",
        "alpha",
        *(f"{prefix}{test}" for prefix in ("", "w ") for test in SUN_TESTS),
    ]
    theirs = [published.SUN[(*designs[k], alpha)] for k, alpha in rows]
    show(
        header,
        [(*settings[k], alpha) for k, alpha in rows],
        np.array([power(alpha)[k] for k, alpha in rows]),
        theirs,
    )


META_TESTS = ("hom-skat", "hom-skato", "het-skat", "het-skato", "fisher", "burden")


def lee2013_replicate(scenario, causal, arguments, rng):
    regions, groups = meta_regions(scenario, arguments, rng)
    architecture = Architecture(causal, 0, {0.05: 0.6, 0.1: 0.46, 0.2: 0.35, 0.5: 0.27}[causal])
    effects = [architecture.effects(regions[0].maf, rng)] * 3
    if scenario == 2:  # each study's causal variants are a random half of one pool, so two studies share half
        pool = replace(architecture, causal=2 * causal).effects(regions[0].maf, rng)
        effects = [pool * (rng.random(len(pool)) < 0.5) for _ in range(3)]
    elif scenario == 3:
        effects[2] = architecture.effects(regions[2].maf, rng)
    studies = []
    for region, betas, (n, cases), n_covariates in zip(
        regions, effects, META_SIZES, META_COVARIATES[scenario]
    ):
        people = draw_people([(region, betas)], Sampling(n, cases, 0.01, n_covariates), rng)
        studies.append(
            (calls_of(region.genotypes(people.pairs[0])), fit(people.binary, people.covariates, "asymptotic"))
        )
    return meta_log_ps(studies, groups, META_TESTS)


def lee2013(arguments):
    """Figure 2, for binary traits."""
    for scenario in (1, 3):
        meta_regions(scenario, arguments, np.random.default_rng(0))
    settings = [(scenario, causal) for scenario in (1, 2, 3) for causal in (0.05, 0.1, 0.2, 0.5)]
    show(
        ["scenario", "causal", *META_TESTS],
        settings,
        powers(lee2013_replicate, settings, 500, arguments)(GENOME_WIDE),
    )


RARE_COMMON_TESTS = (
    "burden",
    "skat",
    "cmc",
    "burden-c",
    "skat-c",
    "burden-f",
    "skat-f",
    "burden-a",
    "skat-a",
)


def ionita_effects(model, share, maf, rng):
    if model == 3:
        return Architecture(share, 0, 0.2, 1).effects(maf, rng)
    betas = np.zeros(len(maf))
    protective = 0.3 * (model == 6)
    for members, own_share, odds in (
        (maf <= 0.01, share * (model != 5), 2),
        (maf > 0.01, {2: 0.5, 4: 0}.get(model, share), 1.1 if model < 3 else 1.2),
    ):
        betas += np.log(odds) * np.sign(Architecture(own_share, protective, 1, 1).effects(maf * members, rng))
    return betas


def ionita_replicate(model, share, n, arguments, rng):
    region = panel(arguments.panel, arguments.seed).random_region(25_000, rng)
    people = draw_people(
        [(region, ionita_effects(model, share, region.maf, rng))], Sampling(n, n // 2, 0.05, 0), rng
    )
    calls = calls_of(region.genotypes(people.pairs[0]))
    model = fit(people.binary, people.covariates, "asymptotic")
    return [*log_ps(calls, model, RARE_COMMON_TESTS), *log_ps(calls, model, ["skat"], FLAT)]


def ionita2013(arguments):
    """Figures 2 and 3."""
    panel(arguments.panel, arguments.seed)
    settings = [
        (model, share, n) for model in range(1, 7) for share in (0.1, 0.3) for n in (1000, 2000, 5000)
    ]
    show(
        ["model", "causal", "n", *RARE_COMMON_TESTS, "flat skat"],
        settings,
        powers(ionita_replicate, settings, 200, arguments)(GENOME_WIDE),
    )


PAPERS = {paper.__name__: paper for paper in (lee2012, chen2017, sun2013, lee2013, ionita2013)}

if __name__ == "__main__":
    given = parser(__doc__, paper=PAPERS).parse_args()
    PAPERS[given.paper](given)
