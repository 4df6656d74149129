"""Type I error at 1e-4 among relatives, with the true kinships and with those that `auto` finds.

Every trait is 50% heritable and depends on no variant. Only a test whose normal p-value may be small goes
through skatter; the calibrations never make such a p-value much smaller.
"""

import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, stats

from benchmarks.cohorts.biobank import write_biobank
from skatter.io.folder import Folder
from skatter.io.kinship.files import read_kinship
from skatter.io.store.store import Store
from skatter.options.scan import ModelOptions
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.skato import skat_quantile
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.design import Design
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.model import Observations
from skatter.stats.models.registry import model_for
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Settings
from skatter.stats.tails.calibration import Calibration
from validation.common import in_parallel, parser, print_table, sample_roughly

PEOPLE, GENES, TRAITS_A_CELL, MAF_LIMITS = 20_000, 1000, 50, (0.01, 0.001)
ALPHA, FIRST_SCREEN, SECOND_SCREEN = 1e-4, 2e-3, 3e-4
TESTS, TRAITS = ("burden", "skat", "skato"), ("normal", "log-normal", "10% cases", "1% cases")


def prepare(folder, related, seed):
    """A cohort in stores, and the relatives that are found in it."""
    write_biobank(folder, PEOPLE, GENES, 1, related, 10_000, seed)
    steps = [["import", f"{name}.pgen", "--out", f"{name}.zarr"] for name in ("cohort", "array")]
    for step in [*steps, ["kinship", "cohort.zarr", "array.zarr", "--out", "auto.kin0"]]:
        command = [sys.executable, "-m", "skatter", *step, "--workers", "1"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


def draw_trait(kind, families, covariates, rng):
    """As in the benchmarks' biobank, from the true kinships."""
    genetic = np.empty(len(covariates))
    for members, kinship in families.stacks:
        factors = np.linalg.cholesky(kinship + 1e-9 * np.eye(members.shape[1]))
        genetic[members] = np.einsum("fij,fj->fi", factors, rng.standard_normal(members.shape))
    liability = (covariates[:, :2] - [56, 0.5]) @ [0.04, 0.4]
    liability += 0.5**0.5 * (genetic + rng.standard_normal(len(genetic)))
    if kind.endswith("cases"):
        return 1.0 * (liability > np.percentile(liability, 100 - int(kind.split("%")[0])))
    return liability if kind == "normal" else np.exp(rng.uniform(0.5, 1) * liability)


def read_sets(store, folder):
    """Yield for each gene and MAF limit a function from a model to its masks."""
    sizes = [line.count(",") + 1 for line in (folder / "setlist.txt").read_text().splitlines()]
    for numbers in np.split(np.arange(store.n_variants), np.cumsum(sizes)[:-1]):
        variants = Variants.of(store.calls(numbers))
        for limit in MAF_LIMITS:
            if (members := variants.counts.within(limit)).any():
                yield partial(ModelMasks, variants, [members], settings=Settings())


class Screen:
    """Finds the sets whose burden or S'S is large, by one model's covariances, which are near any other's."""

    def __init__(self, sets, model):
        masks = [under(model).mask() for under in sets]
        self.weighted = sparse.hstack([own.columns.sparse() * own.features.weights for own in masks], "csc").T
        self.starts = np.cumsum([0] + [own.n_columns for own in masks[:-1]])
        scores = [Calibration(own, 0).weighted(own.features.weights) for own in masks]
        self.burdens = np.array([own.burden_variance for own in scores]) * stats.chi2.isf(FIRST_SCREEN, 1)
        self.squares = np.array(
            [skat_quantile(own.covariance.spectrum, np.log(FIRST_SCREEN), own.squares) for own in scores]
        )
        self.variance = model.mean_variance

    def chosen(self, model):
        scores = self.weighted @ model.residuals[:, 0] * (self.variance / model.mean_variance) ** 0.5
        totals, squares = (np.add.reduceat(own, self.starts) for own in (scores, scores**2))
        return np.flatnonzero((totals**2 > self.burdens) | (squares > self.squares))


def rejections(mask):
    def log_p(scores, test):
        return (scores.skato(mask.settings.grid) if test == "skato" else getattr(scores, test)()).log_p

    normal, calibrated = Calibration(mask, 0).weighted(mask.features.weights), MaskScores(mask, 0).scores
    return [
        log_p(normal, test) < np.log(SECOND_SCREEN) and log_p(calibrated, test) < np.log(ALPHA)
        for test in TESTS
    ]


def study_cell(folder, kinship, kind, arguments):
    """The number of tests, and each test's rejections."""
    store, rng = (
        Store(Folder(folder / "cohort.zarr")),
        np.random.default_rng([arguments.seed, TRAITS.index(kind)]),
    )
    true, given = (
        Families.of(read_kinship([folder / name], store.samples())) for name in ("kinship.kin0", kinship)
    )
    covariates = pd.read_csv(folder / "covar.tsv", sep="\t").iloc[:, 2:]
    design, sets = Design.of(covariates.to_numpy(), list(covariates)), list(read_sets(store, folder))
    fit = model_for("binary" if kind.endswith("cases") else "quantitative", relatives=True).fit
    count, found, screen = round(TRAITS_A_CELL * arguments.scale), np.zeros(len(TESTS)), None
    for _ in range(count):
        values = draw_trait(kind, true, covariates.to_numpy(), rng)
        model, _ = fit(Observations(design, {"y": values}, families=given), ModelOptions())
        screen = screen or Screen(sets, model)
        for k in screen.chosen(model):
            found += rejections(sets[k](model).mask())
    return count * len(sets), found


def main():
    parsing = parser(__doc__)
    parsing.add_argument("--traits", nargs="+", choices=TRAITS, default=TRAITS)
    parsing.add_argument("--related", nargs="+", type=float, default=[1, 0.3])
    parsing.add_argument("--kinships", nargs="+", choices=["true", "auto"], default=["true", "auto"])
    parsing.add_argument("--data", type=Path, help="a folder that keeps the cohorts between runs")
    arguments = parsing.parse_args()
    sample_roughly()
    with tempfile.TemporaryDirectory() as scratch:
        folders = {
            share: (arguments.data or Path(scratch)) / f"related-{share:g}-{arguments.seed}"
            for share in arguments.related
        }
        if absent := [
            (own, share, arguments.seed) for share, own in folders.items() if not (own / "auto.kin0").exists()
        ]:
            in_parallel(prepare, absent)
        cells, files = (
            list(product(arguments.related, arguments.kinships, arguments.traits)),
            {"true": "kinship.kin0", "auto": "auto.kin0"},
        )
        found = in_parallel(
            study_cell, [(folders[share], files[own], kind, arguments) for share, own, kind in cells]
        )
    rows = [
        [
            f"{share:.0%}",
            kinship,
            kind,
            *(f"{own / (count * ALPHA):.2f}" for own in rejected),
            f"{count * ALPHA:.0f}",
        ]
        for (share, kinship, kind), (count, rejected) in zip(cells, found)
    ]
    print_table(["related", "kinships", "trait", *TESTS, "rejections expected"], rows)


if __name__ == "__main__":
    main()
