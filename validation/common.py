"""What the simulations share: options, panels, parallel runs, and the way from genotypes to p-values."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np

from skatter.meta.alignment import align
from skatter.options.scan import ModelOptions
from skatter.runs.manifest import TraitEntry
from skatter.scan.worker.sites import Sites
from skatter.scan.worker.summaries import study_trait, summary_of
from skatter.simulate.panel import Panel
from skatter.stats.association.registry import attempt, run_tests
from skatter.stats.genotypes.variants import Variants
from skatter.stats.meta.association import META_TESTS
from skatter.stats.meta.mask import MetaMask
from skatter.stats.models.design import Design
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.model import Observations
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import pooled_calibration
from skatter.stats.tails.sampling import estimates

# Lee et al. (2013), Table 1: (samples, cases) of each study, and each scenario's covariate counts.
META_SIZES = ((1600, 800), (2200, 1000), (3200, 1800))
META_COVARIATES = {1: (2, 2, 2), 2: (1, 2, 3), 3: (1, 2, 3)}
LEE_GRID = tuple(np.linspace(0, 1, 11))


def parser(description, **choices):
    parsing = argparse.ArgumentParser(description=description)
    for name, options in choices.items():
        parsing.add_argument(name, choices=options)
    parsing.add_argument("--panel", help="an .npz haplotype panel, in place of msprime")
    parsing.add_argument("--scale", type=float, default=1.0, help="multiplies the number of replicates")
    parsing.add_argument("--seed", type=int, default=1)
    return parsing


@cache
def panel(path, seed, size=10_000, length=1_000_000, ancestries=("european",)):
    """A file holds one population, so two ancestries always come from msprime."""
    return (
        Panel.read(path)
        if path and len(ancestries) == 1
        else Panel.coalescent(size, length, seed, ancestries)
    )


def meta_regions(scenario, arguments, rng):
    """One 3 kb region as each study's population has it; and the studies' groups."""
    if scenario < 3:
        return [panel(arguments.panel, arguments.seed).random_region(3000, rng)] * 3, [[0], [1], [2]]
    region = panel(None, arguments.seed, 10_000, 200_000, ("european", "admixed")).random_region(3000, rng)
    return [region.population(k, 2) for k in (0, 0, 1)], [[0, 1], [2]]


def sample_roughly(most_draws=640):
    """For a count of rejections.

    Noise in single p-values hardly moves it, and full precision would take hours.
    """
    estimates.MOST_DRAWS = most_draws


def in_parallel(function, tasks):
    with ProcessPoolExecutor(os.cpu_count(), get_context("fork")) as pool:
        return list(pool.map(function, *zip(*tasks)))


def fit(values, covariates, calibration="auto", **options):
    design = Design.of(covariates, [f"x{k}" for k in range(covariates.shape[1])])
    kind = LogisticModel if np.isin(values, (0, 1)).all() else LinearModel
    return kind.fit(Observations(design, {"y": values}), ModelOptions(calibration=calibration, **options))[0]


def mask_of(calls, model, settings=None, max_maf=0.5):
    variants = Variants.of(calls)
    return ModelMasks(variants, [variants.counts.within(max_maf)], model, settings or Settings()).mask()


def log_ps(calls, model, tests, settings=None, max_maf=0.5):
    """NaN where a test has a status."""
    return [outcome.log_p for outcome in run_tests(mask_of(calls, model, settings, max_maf), {0: tests})[0]]


def meta_log_ps(studies, groups, tests, max_maf=0.5):
    """Each study is (calls, null model), over the same variants. They go through real summaries."""
    summaries = []
    for calls, model in studies:
        variants = Variants.of(calls)
        number = np.arange(len(calls.carriers))
        alleles = np.array(["A", "G"], object)
        text = np.full(len(number), "NULL", object)
        minor = 1 - variants.flipped
        sites = Sites(text, text, number, alleles[minor], alleles[1 - minor], text, minor == 1)
        n_cases = round(model.cases.sum()) if isinstance(model, LogisticModel) else None
        entry = TraitEntry(model.n_samples, n_cases, model.calibrations[0])
        summaries.append(((summary_of(variants, sites, model), 0), study_trait(model, 0, entry)))
    aligned = align(summaries, False, False)
    calibration = pooled_calibration([model.calibrations[0] for _, model in studies])
    mask = MetaMask(
        aligned.contributions, groups, aligned.within(max_maf), aligned.weights, Settings(), calibration
    )
    return [attempt(lambda test=test: META_TESTS[test].run(mask), test).log_p for test in tests]


def print_table(header, rows):
    """As Markdown, for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
