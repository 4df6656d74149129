"""SKAT-O's power for a log-normal trait: on its own scale, and after each kind of rank normalisation."""

import numpy as np

from skatter.simulate.panel import calls_of
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.tails.calibration import Calibration
from validation.common import fit, in_parallel, mask_of, panel, parser, print_table, sample_roughly

PEOPLE, ALPHA, REPLICATES = 10_000, 2.5e-6, 200
ANALYSES = {
    "default": {},
    "`--rank-normal`": {"rank_normal": True},
    "`--rank-normal-residuals`": {"rank_normal_residuals": True},
}
# From the trait without the gene, and each person's number of causal alleles.
EFFECTS = {
    "multiply it by 1.5": lambda trait, alleles, rng: trait * 1.5**alleles,
    "add 0.25 SD": lambda trait, alleles, rng: trait + 0.25 * trait.std() * alleles,
    "multiply it by 15 in a tenth of carriers": lambda trait, alleles, rng: (
        trait * 15.0 ** ((alleles > 0) & (rng.random(PEOPLE) < 0.1))
    ),
}


def is_found(calls, model):
    """A calibration makes no normal p-value much smaller, so most need none."""
    mask = mask_of(calls, model, max_maf=0.01)
    normal, grid = Calibration(mask, 0).weighted(mask.features.weights), mask.settings.grid
    return normal.skato(grid).log_p < np.log(5 * ALPHA) and MaskScores(mask, 0).scores.skato(
        grid
    ).log_p < np.log(ALPHA)


def replicate(effect, number, arguments):
    """Half of a 3 kb region's variants with a MAF of up to 0.01 are causal."""
    rng = np.random.default_rng([arguments.seed, number])
    region = panel(arguments.panel, arguments.seed).random_region(3000, rng)
    calls = calls_of(region.genotypes(region.random_pairs(PEOPLE, rng)))
    is_causal = (calls.frequency <= 0.01) & (rng.random(len(calls.frequency)) < 0.5)
    covariates = rng.standard_normal((PEOPLE, 2))
    trait = np.exp(0.8 * (covariates @ [0.3, 0.2] + rng.standard_normal(PEOPLE)))
    trait = EFFECTS[effect](trait, calls.carriers.sparse() @ is_causal, rng)
    return [is_found(calls, fit(trait, covariates, **options)) for options in ANALYSES.values()]


def main():
    arguments = parser(__doc__).parse_args()
    sample_roughly()
    panel(arguments.panel, arguments.seed)
    numbers = range(round(REPLICATES * arguments.scale))
    found = {effect: in_parallel(replicate, [(effect, k, arguments) for k in numbers]) for effect in EFFECTS}
    rows = [[effect, *(f"{own:.0%}" for own in np.mean(hits, axis=0))] for effect, hits in found.items()]
    print_table(["the causal alleles", *ANALYSES], rows)


if __name__ == "__main__":
    main()
