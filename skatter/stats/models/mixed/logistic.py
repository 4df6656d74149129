"""The logistic mixed model of a binary trait, fitted by penalised quasi-likelihood (Chen et al. 2016)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.effects.firth import with_burden
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.linear import one_step_refit
from skatter.stats.models.logistic import LogisticModel, fit_covariates
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, fit_logistic
from skatter.stats.models.mixed.base import NOT_CONVERGED, MixedModel
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.mixed.precision import Precision
from skatter.stats.models.mixed.reml import CONVERGED, MOST_STEPS, Projection, Search
from skatter.stats.models.model import HERITABILITY, Model, Observations
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS, SMALL_SAMPLE, binary_calibration
from skatter.stats.tails.laws import NO_BOOTSTRAPS

LOGISTIC_VARIANCE = math.pi**2 / 3
# Beyond this, a few pairs of related cases are being fitted exactly, and the iteration runs away.
LARGEST_TAU = 3.0


class _Fit(NamedTuple):
    projection: Projection
    residuals: Array
    log_odds: Array  # with the random effects
    tau: float
    converged: bool


def _working_variances(log_odds: Array) -> Array:
    """D^-1."""
    return np.asarray(2 + 2 * np.cosh(log_odds))


def _fitted(
    cases: Array, covariates: Array, families: Families, log_odds: Array, offset: Array | float
) -> _Fit:
    search = Search(np.zeros(1), [families.kinship])
    for _ in range(MOST_STEPS):
        variances, tau = _working_variances(log_odds), float(search.taus[0])
        working = log_odds + (cases - special.expit(log_odds)) * variances
        projection = Projection.of(Precision.of(families, variances, tau), covariates)
        residuals = projection.times(working - offset)
        search.step(projection, residuals, [projection.precision.kinship_trace], np.ones(1))
        largest = min(LARGEST_TAU, variances.min() / max(families.ridge, 1e-9)) if families.n_related else 0.0
        search.taus = np.minimum(search.taus, largest)
        # A case with a small risk would overshoot.
        step = np.clip(working - variances * residuals - log_odds, -1.0, 1.0)
        log_odds = np.clip(log_odds + step, -MAX_LOG_ODDS, MAX_LOG_ODDS)
        change = max(abs(search.taus[0] - tau), float(np.abs(step / variances).max()))
        if change < 10 * CONVERGED:
            break
    return _Fit(projection, residuals, log_odds, tau, change < 1000 * CONVERGED)


def _risks_from_others(fit: _Fit, cases: Array) -> Array:
    """Each sample's risk from its covariates and relatives, without what its own outcome added to the fit."""
    random_variance = 1 / fit.projection.precision.diagonal - _working_variances(fit.log_odds)
    log_odds = fit.log_odds - np.clip(random_variance, 0, 2 * fit.tau) * fit.residuals
    return fit_logistic(np.ones((len(cases), 1)), cases, log_odds).mean


def _last_effect(
    cases: Array, design: Array, families: Families, tau: float, log_odds: Array, offset: Array | float
) -> tuple[float, float]:
    """The last column's coefficient and standard error, with Firth's penalty. `log_odds` are a start."""
    beta = math.inf
    for _ in range(MOST_STEPS):
        variances, risks = _working_variances(log_odds), special.expit(log_odds)
        projection = Projection.of(Precision.of(families, variances, tau), design)
        leverages = np.einsum("ij,ij->i", design @ projection.whitener, projection.low_rank)
        working = log_odds + (cases - risks + leverages * (0.5 - risks)) * variances
        before, beta = beta, float(projection.whitener[-1] @ ((working - offset) @ projection.low_rank))
        se = float(np.linalg.norm(projection.whitener[-1]))
        if abs(beta - before) < 1e-3 * se:
            return beta, se
        step = np.clip(working - variances * projection.times(working - offset) - log_odds, -1.0, 1.0)
        log_odds = np.clip(log_odds + step, -MAX_LOG_ODDS, MAX_LOG_ODDS)
    raise ArithmeticError("the logistic mixed model did not converge")


@dataclass(frozen=True, kw_only=True)
class LogisticMixedModel(MixedModel, LogisticModel):
    """Sigma = D^-1 + tau K, and r = y - the fitted risks, which include the random effects."""

    kind = "binary-mixed"

    kinships: Array  # the rows, columns and values of the lower triangle of K - I, for `regression`
    offset: Array  # samples; empty without --loco

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        """Being a case raises one's fitted risk. A calibration needs risks, and a D, without that."""
        ((name, cases),), families = observed.traits.items(), observed.families
        covariates = np.ascontiguousarray(observed.design.basis)
        assert families
        offset = observed.predictions.get(name)
        start, warnings = fit_covariates(observed.design, name, cases, offset)
        fit = _fitted(
            cases, covariates, families, special.logit(start.mean), 0.0 if offset is None else offset
        )
        projection, residuals, risks = fit.projection, fit.residuals, special.expit(fit.log_odds)
        calibration = cls.expected_calibration(len(cases), options.calibration)
        if calibration != ASYMPTOTIC and fit.tau:
            risks = _risks_from_others(fit, cases)
            projection = Projection.of(Precision.of(families, 1 / (risks * (1 - risks)), fit.tau), covariates)
        if not fit.converged:
            warnings.append(f"{name}: {NOT_CONVERGED}")
        if fit.tau == LARGEST_TAU:
            warnings.append(
                f"{name}: the genetic variance is held at {LARGEST_TAU:g}, since too few related cases "
                "limit it"
            )
        if options.calibration == SMALL_SAMPLE:
            warnings.append(
                f"{name}: the small-sample calibration needs unrelated samples, so {CARRIERS} is used"
            )
        kinships = np.empty(0)  # a full matrix is too large to keep a second time
        if not families.spectrum:
            lower = sparse.coo_array(sparse.tril(families.kinship - sparse.eye_array(len(cases))))
            kinships = np.array([lower.row, lower.col, lower.data], float)
        model = cls(
            (name,),
            observed.design.covariates.times(projection.whitener),
            residuals[:, None],
            np.ones(1),
            (calibration,),
            risks,
            cases.astype(np.int8),
            NO_BOOTSTRAPS,
            kinships=kinships,
            offset=np.empty(0) if offset is None else offset,
            precision=projection.precision,
            components={"genetic variance": fit.tau, HERITABILITY: fit.tau / (fit.tau + LOGISTIC_VARIANCE)},
        )
        return model, warnings

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], covariates: Covariates) -> Self:
        """One that was stored without its kinships has only rough effects."""
        return super().from_arrays({"kinships": np.empty(0), "offset": np.empty(0), **arrays}, covariates)

    @classmethod
    def expected_calibration(cls, n_samples: int, asked: str) -> str:
        return binary_calibration(n_samples, asked, has_relatives=True)

    def why_calibrated(self, trait: int) -> str:
        return "it is binary, with relatives"

    @cached_property
    def _given_risks(self) -> LogisticModel:
        """The plain model that takes the risks as known, but for an intercept."""
        weight = np.array([[self.variances.sum() ** -0.5]])
        intercept = replace(self.covariates, columns=self.covariates.columns[:1], mixing=weight)
        parts = (self.cases - self.mean)[:, None], self.scales, self.calibrations, self.mean, self.cases
        return LogisticModel(self.traits, intercept, *parts, NO_BOOTSTRAPS)

    def _refined(
        self, mask: Mask, score_test: Outcome, refit: Callable[[Mask, int, Outcome], Outcome]
    ) -> Outcome:
        """A refit with known risks says by what factors a score test's statistic and effect are wrong."""
        burden = Columns.of_entries(self.n_samples, [mask.columns.combined(mask.features.weights)])
        plain = Mask.of(burden, np.ones(1), self._given_risks, mask.settings)
        score, variance = float(plain.scores(0)[0]), float(plain.summary.covariance.diagonal[0])
        before = score_test._replace(statistic=score**2 / variance, beta=score / variance, se=variance**-0.5)
        if before.statistic < 1e-6:
            return score_test
        after = refit(plain, 0, before)
        # Near 0, the ratio of two scores means nothing.
        factor = score_test.beta / before.beta if before.statistic > 1 else score_test.se / before.se
        return after._replace(
            statistic=score_test.statistic * after.statistic / before.statistic,
            beta=after.beta * factor,
            se=score_test.se * after.se / before.se,
        )

    effect_refined_below = LogisticModel.effect_refined_below  # it holds for this `with_effect` too

    def with_effect(self, mask: Mask, trait: int, burden: Outcome) -> Outcome:
        if not burden.log_p < self.effect_refined_below:
            return burden
        return self._refined(mask, burden, self._given_risks.with_effect)

    @cached_property
    def _families(self) -> Families:
        rows, columns, values = self.kinships
        lower = sparse.coo_array((values, (rows.astype(int), columns.astype(int))), (self.n_samples,) * 2)
        return Families.of(
            sparse.csr_array(sparse.eye_array(self.n_samples) + lower + sparse.tril(lower, -1).T)
        )

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        """The whole model again, with Firth's penalty, at the null model's genetic variance."""

        def refit(plain: Mask, _: int, before: Outcome) -> Outcome:
            beta, se = self._given_risks.regression(plain, 0, roughly=True)
            return before._replace(beta=beta, se=se)

        beta, se = Model.regression(self, mask, trait, roughly=True)
        rough = self._refined(mask, Outcome(beta=beta, se=se), refit)
        if roughly or not len(self.kinships):
            return rough.beta, rough.se
        design, tau = np.ascontiguousarray(with_burden(mask).T), self.components["genetic variance"]
        start = special.logit(self.mean) + rough.beta * design[:, -1]
        return _last_effect(
            self.cases, design, self._families, tau, start, self.offset if len(self.offset) else 0.0
        )

    def likelihood_ratio(self, mask: Mask, trait: int, score_test: Outcome) -> Outcome:
        outcome = self._refined(mask, score_test, self._given_risks.likelihood_ratio)
        return outcome._replace(log_p=log_two_sided(math.sqrt(outcome.statistic)))

    def refitted(self, mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> tuple[Mask, str]:
        return one_step_refit(mask, trait, mixing, tested, link), ""
