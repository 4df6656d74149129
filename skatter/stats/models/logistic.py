"""The logistic model of a binary trait."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.distributions.covariance import whitening
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.effects.firth import FIRTH_BELOW, log_odds_ratio
from skatter.stats.effects.logistic_refit import refit_of
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.design import Design
from skatter.stats.models.logistic_fit import LogisticFit, fit_logistic
from skatter.stats.models.model import Model, Observations, Refusal, SampleWeights
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import (
    ASYMPTOTIC,
    SADDLEPOINT,
    SMALL_SAMPLE,
    SMALL_SAMPLE_BELOW,
    binary_calibration,
)
from skatter.stats.tails.laws import NO_BOOTSTRAPS, BernoulliLaw
from skatter.stats.tails.published.small_sample import draw_phenotypes

MIN_CASES = 10
SEPARATED, LONGEST_JUMP = 1e-7, 5.0


def _has_too_few(cases: Array) -> bool:
    return bool(min(cases.sum(), len(cases) - cases.sum()) < MIN_CASES)


def _discriminant(design: Design, cases: Array) -> Array:
    """Fisher's, in log odds and with about the right number of cases. As a start, it saves half the steps."""
    share = cases.mean()
    moves = (cases - share - design.residual(cases)) / (share * (1 - share))
    if np.abs(moves).max() > LONGEST_JUMP:
        return np.zeros(len(cases))
    return np.asarray(moves - (0.5 - share) * moves.var())


def fit_covariates(observed: Observations) -> tuple[LogisticFit, list[str]]:
    """The fit, and a warning if a covariate separates cases from controls. Predictions are an offset."""
    ((name, cases),), design = observed.traits.items(), observed.design
    offset = observed.predictions.get(name, 0.0)
    start = np.full(len(cases), np.log(cases.mean() / (1 - cases.mean()))) + offset
    near = (
        observed.earlier["log odds"] + offset
        if "log odds" in observed.earlier
        else start + _discriminant(design, cases)
    )
    fit = fit_logistic(design.basis, cases, near)
    if not fit.separated:
        observed.first("log odds", lambda: near + design.basis @ fit.coefficients - offset)
        return fit, []
    movement = np.abs(design.to_covariates @ fit.last_step)[1:]
    culprits = ", ".join(n for n, m in zip(design.names[1:], movement) if m > 0.05 * movement.max())
    informative = np.abs(cases - fit.mean) > SEPARATED
    if _has_too_few(cases[informative]):
        return fit_logistic(design.basis, cases, start, firth=True), [
            f"{name}: covariate {culprits} separates cases from controls. The null model uses Firth's "
            "penalty, and the tests have almost no power"
        ]
    return fit, [
        f"{name}: covariate {culprits} predicts {(~informative).sum():,} samples perfectly "
        "(separation), so they add nothing to the tests"
    ]


def _residuals(covariates: Covariates, cases: Array, risks: Array) -> Array:
    """Samples x 1. Firth's penalty, and the end of the iteration, leave a little that X explains."""
    residuals = cases - risks
    return np.asarray(residuals - risks * (1 - risks) * covariates.fitted(residuals))[:, None]


@dataclass(frozen=True)
class LogisticModel(Model):
    """r = y - mean, and D = diag(mean (1 - mean))."""

    kind, effect_kind = "binary", "odds ratio"

    mean: Array  # samples: the fitted risks
    cases: Array  # samples: 1 for a case
    bootstraps: Array  # samples x bytes of bits

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        ((name, cases),) = observed.traits.items()
        fit, warnings = fit_covariates(observed)
        calibration = cls.expected_calibration(len(cases), options.calibration)
        drawn = NO_BOOTSTRAPS
        if calibration == SMALL_SAMPLE and options.bootstraps:
            rng = np.random.default_rng(options.seed)
            drawn = draw_phenotypes(fit.mean, int(cases.sum()), options.bootstraps, rng)
        covariates = observed.design.covariates.times(fit.whitener)
        residuals = _residuals(covariates, cases, fit.mean)
        parts = covariates, residuals, np.ones(1), (calibration,), fit.mean, cases.astype(np.int8), drawn
        return cls((name,), *parts), warnings

    def to_arrays(self) -> dict[str, Array]:
        """The residuals follow from the rest."""
        return {name: array for name, array in super().to_arrays().items() if name != "residuals"}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], covariates: Covariates) -> Self:
        return cls._of(
            {**arrays, "residuals": _residuals(covariates, arrays["cases"], arrays["mean"])}, covariates
        )

    @classmethod
    def refusal(cls, name: str, values: Array, design: Design | None = None) -> Refusal | None:
        if not _has_too_few(values):
            return None
        n_cases = int(values.sum())
        counts = f"has {n_cases} cases and {len(values) - n_cases} controls; it needs {MIN_CASES} of each"
        constant = f"is constant over its {len(values):,} analysed samples"
        return Refusal("too_few_cases", f"trait {name} {counts if np.ptp(values) else constant}")

    @classmethod
    def count_cases(cls, values: Array) -> int:
        return int(values.sum())

    @classmethod
    def expected_calibration(cls, n_samples: int, asked: str) -> str:
        return binary_calibration(n_samples, asked)

    @cached_property
    def _law(self) -> BernoulliLaw:
        return BernoulliLaw(self.mean, self.bootstraps)

    def residual_law(self, trait: int) -> BernoulliLaw:
        return self._law

    def why_calibrated(self, trait: int) -> str:
        bound = "fewer than" if self.n_samples < SMALL_SAMPLE_BELOW else "at least"
        return f"it is binary, with {bound} {SMALL_SAMPLE_BELOW:,} samples"

    @property
    def variances(self) -> Array:
        return self._law.variances

    @property
    def sample_weights(self) -> SampleWeights | None:
        return SampleWeights(self.variances)

    @cached_property
    def mean_variance(self) -> float:
        return float(self.variances.mean())

    @property
    def is_case(self) -> Array:
        return self.cases

    @property
    def effect_refined_below(self) -> float:
        return -math.inf if self.calibrations[0] == ASYMPTOTIC else FIRTH_BELOW

    def with_effect(self, mask: Mask, trait: int, burden: Outcome) -> Outcome:
        """The score's estimate is far too large where cases are few, so a likely hit gets Firth's."""
        if not burden.log_p < self.effect_refined_below:
            return burden
        beta, se = log_odds_ratio(mask, self.mean, self.cases, roughly=True)
        return burden._replace(beta=beta, se=se, method=f"{burden.method}+firth")

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        """Firth's, which is finite even if every carrier is a case."""
        return log_odds_ratio(mask, self.mean, self.cases, roughly=roughly)

    def likelihood_ratio(self, mask: Mask, trait: int, score_test: Outcome) -> Outcome:
        refit = refit_of(mask, self.mean, self.cases, mask.features.weights[:, None])
        statistic = max(2 * refit.fit.gain, 0.0)
        # With every carrier a case, or a control, the likelihood has a limit but the effect has none.
        beta, se = (math.nan, math.nan) if refit.is_unbounded else refit.fit.last_effect
        return Outcome(
            log_two_sided(math.sqrt(statistic)), statistic, ASYMPTOTIC + refit.approximation, beta, se
        )

    def conditioned(self, given: Columns) -> Model:
        """Fit the model again over everyone, since a strong variant changes people's variances."""
        if self.outdates("conditioned", "fit", "project", "gram", "summarise"):
            return super().conditioned(given)
        added = given.sparse() @ whitening(self.summarise(given).covariance.matrix)
        design = np.column_stack([self.covariates.of_samples(np.arange(self.n_samples)), added])
        fit = fit_logistic(design, self.cases.astype(float), np.log(self.mean / (1 - self.mean)))
        covariates = Covariates.of_matrix(design @ fit.whitener)
        residuals = _residuals(covariates, self.cases, fit.mean)
        return replace(self._without_bootstraps, covariates=covariates, residuals=residuals, mean=fit.mean)

    @property
    def _without_bootstraps(self) -> "LogisticModel":
        """The bootstrap phenotypes belong to the null model, not to a refit."""
        calibration = self.calibrations[0].replace(SMALL_SAMPLE, SADDLEPOINT)
        return replace(self, calibrations=(calibration,), bootstraps=NO_BOOTSTRAPS)

    def refitted(self, mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> tuple[Mask, str]:
        refit = refit_of(mask, self.mean, self.cases, mixing)
        columns, summary, covariates = refit.summarise(tested, link)
        risks, cases, calibrations = refit.fit.mean, refit.cases, self._without_bootstraps.calibrations
        parts = covariates, (cases - risks)[:, None], np.ones(1), calibrations, risks, cases, NO_BOOTSTRAPS
        local = LogisticModel(self.traits, *parts)
        return Mask.of(columns, tested.features.weights, local, mask.settings, summary), refit.approximation
