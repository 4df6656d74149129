"""The logistic mixed model of a binary trait."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, special

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.effects.firth import with_burden
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.logistic import LogisticModel, fit_covariates
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS, fit_logistic
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.mixed.precision import Precision
from skatter.stats.models.mixed.quasi import GENETIC_VARIANCE, LOGISTIC_VARIANCE, QuasiFit, QuasiMixedModel
from skatter.stats.models.mixed.reml import MOST_STEPS, Projection
from skatter.stats.models.model import Model, Observations
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS, SMALL_SAMPLE, binary_calibration
from skatter.stats.tails.laws import NO_BOOTSTRAPS


def _working_variances(log_odds: Array) -> Array:
    """D^-1."""
    return np.asarray(2 + 2 * np.cosh(log_odds))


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
class LogisticMixedModel(QuasiMixedModel, LogisticModel):  # type: ignore[misc]
    """Sigma = D^-1 + tau K, and r = y - the fitted risks, which include the random effects."""

    kind = "binary-mixed"

    kinships: Array  # the rows, columns and values of the lower triangle of K - I, for `regression`
    offset: Array  # samples; empty without --loco

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        ((name, cases),), families = observed.traits.items(), observed.families
        covariates = np.ascontiguousarray(observed.design.basis)
        assert families
        offset, warnings = observed.predictions.get(name), list[str]()

        def start() -> Array:
            plain, of_plain = fit_covariates(observed)
            warnings.extend(of_plain)
            return np.asarray(special.logit(plain.mean))

        def working(log_odds: Array) -> tuple[Array, Array]:
            return cases - special.expit(log_odds), _working_variances(log_odds)

        fit = QuasiFit.of(observed, working, start)
        projection, residuals, risks = fit.projection, fit.residuals, special.expit(fit.eta)
        calibration = cls.expected_calibration(len(cases), options.calibration)
        if calibration != ASYMPTOTIC and fit.tau:
            risks = fit_logistic(np.ones((len(cases), 1)), cases, fit.eta_from_others).mean
            projection = Projection.of(Precision.of(families, 1 / (risks * (1 - risks)), fit.tau), covariates)
        warnings += fit.warnings(name)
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
            components=fit.components(LOGISTIC_VARIANCE),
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
    def given_eta(self) -> LogisticModel:
        parts = (self.cases - self.mean)[:, None], self.scales, self.calibrations, self.mean, self.cases
        return LogisticModel(self.traits, self.intercept, *parts, NO_BOOTSTRAPS)

    @cached_property
    def _families(self) -> Families:
        rows, columns, values = self.kinships
        lower = sparse.coo_array((values, (rows.astype(int), columns.astype(int))), (self.n_samples,) * 2)
        return Families.of(
            sparse.csr_array(sparse.eye_array(self.n_samples) + lower + sparse.tril(lower, -1).T)
        )

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        """The whole model again, with Firth's penalty, at the null model's genetic variance."""
        rough = super().regression(mask, trait, roughly=True)
        if roughly or not len(self.kinships):
            return rough
        design, tau = np.ascontiguousarray(with_burden(mask).T), self.components[GENETIC_VARIANCE]
        start = special.logit(self.mean) + rough[0] * design[:, -1]
        return _last_effect(
            self.cases, design, self._families, tau, start, self.offset if len(self.offset) else 0.0
        )
