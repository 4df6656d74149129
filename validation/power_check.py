"""`skatter power` beside whole simulated studies, which have covariates and recruit people one by one."""

import numpy as np

from skatter.simulate.panel import calls_of
from skatter.simulate.power import TESTS, PlannedStudy
from skatter.simulate.traits import Architecture, Sampling, draw_people
from skatter.stats.settings import Settings
from validation.common import fit, in_parallel, log_ps, panel, parser, print_table

# samples, share of cases (None is quantitative), prevalence, causal, protective, effect, alpha
SETTINGS = (
    (500, None, 0.01, 0.5, 0, 0.4, 1e-3),
    (1000, None, 0.01, 0.2, 0.2, 0.5, 1e-4),
    (2000, None, 0.01, 0.1, 0, 0.5, 2.5e-6),
    (5000, None, 0.01, 0.5, 0.5, 0.25, 2.5e-6),
    (5000, None, 0.01, 0.5, 0, 0.2, 2.5e-6),
    (20_000, None, 0.01, 0.2, 0.2, 0.2, 2.5e-6),
    (200, 0.5, 0.01, 0.5, 0, 0.8, 0.01),
    (500, 0.5, 0.01, 0.2, 0, 0.8, 1e-3),
    (1000, 0.3, 0.05, 0.5, 0.2, 0.6, 1e-3),
    (2000, 0.5, 0.01, 0.2, 0, 0.6, 2.5e-6),
    (5000, 0.5, 0.1, 0.5, 0.5, 0.5, 2.5e-6),
    (5000, 0.1, 0.05, 0.5, 0, 0.45, 2.5e-6),
    (20_000, 0.02, 0.02, 0.2, 0, 0.6, 2.5e-6),
)


def both_powers(n, share, prevalence, causal, protective, effect, alpha, arguments):
    """The two meet the same regions and effects, but never the same people."""
    haplotypes = panel(arguments.panel, arguments.seed)
    architecture = Architecture(causal, protective, effect)
    count = max(1, round(1500 * arguments.scale))
    rejections = np.zeros(3)
    for replicate in range(count):
        rng = np.random.default_rng([arguments.seed, replicate])
        region = haplotypes.random_region(3000, rng)
        gene = (region, architecture.effects(region.maf, rng))
        rng = np.random.default_rng([arguments.seed, replicate, 1])
        people = draw_people([gene], Sampling(n, share and round(share * n), prevalence), rng)
        calibration = "asymptotic" if not share else "small-sample" if n < 2000 else "saddlepoint"
        model = fit(people.binary if share else people.quantitative, people.covariates, calibration)
        rejections += np.array(log_ps(calls_of(region.genotypes(people.pairs[0])), model, TESTS)) < np.log(
            alpha
        )
    planned = PlannedStudy(
        haplotypes, architecture, Settings(), alpha, share, prevalence, replicates=count, seed=arguments.seed
    )
    return planned.power(n), rejections / count


if __name__ == "__main__":
    given = parser(__doc__).parse_args()
    panel(given.panel, given.seed)
    found = np.array(in_parallel(both_powers, [(*setting, given) for setting in SETTINGS]))
    rows = [
        [
            n,
            f"{share:g} / {prevalence:g}" if share else "quantitative",
            *rest,
            *(f"{a:.2f} ({b:.2f})" for a, b in pair.T),
        ]
        for (n, share, prevalence, *rest), pair in zip(SETTINGS, found)
    ]
    print_table(["n", "cases / prevalence", "causal", "protective", "effect", "alpha", *TESTS], rows)
    print(f"Largest difference: {np.abs(found[:, 0] - found[:, 1]).max():.3f}")
