"""The power of a planned study, by Monte Carlo over regions, causal variants and samples.

Cases and controls are drawn straight from their own distributions of haplotype pairs and of covariates,
so a rare disease costs no more than a common one. The tests are those that a scan would run.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.errors import InputError, Untestable
from skatter.options.scan import ModelOptions
from skatter.simulate.panel import Panel, calls_of
from skatter.simulate.traits import COVARIATE_EFFECT, Architecture, Sampling, intercept_for
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.design import Design
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.logistic import MIN_CASES, LogisticModel
from skatter.stats.models.model import Model, Observations
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import SMALL_SAMPLE_BELOW

TESTS = ("burden", "skat", "skato")
# Equally likely values of the simulator's covariates. Adjusting for them costs a case-control study power.
COVARIATES = np.c_[np.repeat([0.0, 1.0], 200), np.tile(special.ndtri((np.arange(200) + 0.5) / 200), 2)]
REPLICATES_A_COHORT, STRATA = 100, 8
# Neighbouring people of one status and a like risk: (whether cases, how many, their log odds).
Stratum = tuple[bool, int, float]


def _recruit(
    n_cases: int, n: int, prevalence: float, rng: np.random.Generator
) -> tuple[Array, list[Stratum]]:
    """The covariates of the cases and then the controls, and their strata."""
    log_odds = intercept_for(prevalence, 2) + COVARIATE_EFFECT * COVARIATES.sum(axis=1)
    people, strata = [], []
    for case, size in ((True, n_cases), (False, n - n_cases)):
        chance = special.expit(log_odds if case else -log_odds)
        chosen = rng.choice(len(chance), size, p=chance / chance.sum())
        for stratum in np.array_split(chosen[np.argsort(log_odds[chosen])], STRATA):
            people.append(stratum)
            strata.append((case, len(stratum), log_odds[stratum].mean()))
    return COVARIATES[np.concatenate(people)], strata


def _case_control_pairs(load: Array, strata: list[Stratum], rng: np.random.Generator) -> Array:
    """Draw the haplotype pairs of cases and controls. `load` is each haplotype's summed effect."""
    levels, level, counts = np.unique(load, return_inverse=True, return_counts=True)
    by_level = np.argsort(level, kind="stable")
    firsts = np.cumsum(counts) - counts
    common, loads = np.outer(counts, counts).ravel(), (levels + levels[:, None]).ravel()
    cells = []
    for case, size, log_odds in strata:
        chance = common * special.expit((log_odds + loads) * (1 if case else -1))
        cells.append(rng.choice(len(chance), size, p=chance / chance.sum()))
    pair = np.array(np.divmod(np.concatenate(cells), len(levels)))
    return np.asarray(by_level[firsts[pair] + (rng.random(pair.shape) * counts[pair]).astype(int)])


@dataclass(frozen=True)
class PlannedStudy:
    """A `case_share` of None means a quantitative trait."""

    panel: Panel
    architecture: Architecture
    settings: Settings
    alpha: float = 2.5e-6
    case_share: float | None = None
    prevalence: float = 0.01
    region_length: int = 3000
    max_maf: float = 0.5
    calibration: str = "auto"
    replicates: int = 1000
    seed: int = 1

    def _cohort(self, n: int, case_share: float, cohort: int) -> tuple[list[Stratum], Model]:
        n_cases = Sampling(n, round(case_share * n), self.prevalence).cases or 0
        if min(n_cases, n - n_cases) < MIN_CASES:
            raise InputError(
                f"{n:,} samples at --case-share {case_share:g} have fewer than {MIN_CASES} cases or controls"
            )
        rng = np.random.default_rng([self.seed, n, cohort, 2])
        covariates, strata = _recruit(n_cases, n, self.prevalence, rng)
        cases = (np.arange(n) < n_cases).astype(float)
        observed = Observations(Design.of(covariates, ["sex", "age"]), {"trait": cases})
        calibration = self.calibration
        if calibration == "auto" and n >= SMALL_SAMPLE_BELOW:
            calibration = "saddlepoint"  # it has about the power of `carriers`, and samples nothing
        return strata, LogisticModel.fit(observed, ModelOptions(calibration=calibration, seed=self.seed))[0]

    def _linear_model(self, design: Design, values: Array) -> Model:
        """The errors are normal, whatever the planted effects make the residuals look like."""
        return LinearModel.fit(
            Observations(design, {"trait": values}), ModelOptions(calibration="asymptotic")
        )[0]

    def power(self, n: int) -> Array:
        """Estimate the power of each of TESTS with `n` people.

        Every size meets the same regions and effects, which smooths the curve.
        """
        design = Design.of(np.empty((n, 0)), [])
        rejections = np.zeros(len(TESTS))
        binary = None
        for replicate in range(self.replicates):
            if self.case_share is not None and not replicate % REPLICATES_A_COHORT:
                strata, binary = self._cohort(n, self.case_share, replicate)
            rng = np.random.default_rng([self.seed, replicate])
            region = self.panel.random_region(self.region_length, rng)
            load = region.haplotypes @ self.architecture.effects(region.maf, rng)
            pairs = _case_control_pairs(load, strata, rng) if binary else region.random_pairs(n, rng)
            model = binary or self._linear_model(design, load[pairs].sum(axis=0) + rng.standard_normal(n))
            variants = Variants.of(calls_of(region.genotypes(pairs)))
            tested = ModelMasks(variants, [variants.counts.within(self.max_maf)], model, self.settings).mask()
            if isinstance(tested, str):
                continue
            try:
                found = MaskScores(tested, 0).scores
                outcomes = found.burden(), found.skat(), found.skato(self.settings.grid)
            except Untestable:
                continue
            rejections += [outcome.log_p < math.log(self.alpha) for outcome in outcomes]
        return rejections / self.replicates


def samples_needed(sizes: Array, powers: Array, target: float) -> float | None:
    """Where the curve first reaches the target, on scales that straighten it; None if out of range."""
    reached = np.flatnonzero(powers >= target)
    if not len(reached) or not reached[0]:
        return None
    around = slice(reached[0] - 1, reached[0] + 1)
    heights = special.ndtri(np.clip(powers[around], 1e-3, 1 - 1e-3))
    return float(np.exp(np.interp(special.ndtri(target), heights, np.log(sizes[around]))))
