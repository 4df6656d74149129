"""What the binary, ordinal and survival mixed models share: penalised quasi-likelihood (Chen et al. 2016).

Each has a linear predictor eta, in which a sample has a score r and information D. Sigma is D^-1 + tau K.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.effects.firth import FIRTH_BELOW
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.linear import one_step_refit
from skatter.stats.models.logistic_fit import MAX_LOG_ODDS
from skatter.stats.models.mixed.base import NOT_CONVERGED, MixedModel
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.mixed.precision import Precision
from skatter.stats.models.mixed.reml import CONVERGED, MOST_STEPS, Projection, Search
from skatter.stats.models.model import HERITABILITY, Model, Observations
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC
from skatter.stats.tails.laws import ResidualLaw

GENETIC_VARIANCE, LOGISTIC_VARIANCE = "genetic variance", math.pi**2 / 3
# Beyond this, a few pairs of related cases are being fitted exactly, and the iteration runs away.
LARGEST_TAU = 3.0
LEAST_INFORMATION, FOLLOWING_STEPS = 1e-10, 2
# From eta to each sample's score, and the inverse of its information.
Working = Callable[[Array], tuple[Array, Array]]


def inverse_of(information: Array) -> Array:
    return np.asarray(1 / np.maximum(information, LEAST_INFORMATION))


def projection_at(observed: Observations, variances: Array, tau: float) -> Projection:
    """Return the projection at other variances than the fit's, as a calibration needs."""
    assert observed.families
    precision = Precision.of(observed.families, variances, tau)
    return Projection.of(precision, np.ascontiguousarray(observed.design.basis))


class QuasiFit(NamedTuple):
    projection: Projection
    residuals: Array
    eta: Array  # with the random effects
    variances: Array  # D^-1
    tau: float
    converged: bool

    @classmethod
    def of(cls, observed: Observations, working: Working, start: Callable[[], Array]) -> "QuasiFit":
        """Fit the model. `start` gives an eta that has no random effects.

        An earlier fit's tau is kept, and a few steps then follow the change in the predictions.
        """
        offset = next(iter(observed.predictions.values()), 0.0)
        assert observed.families
        problem = _Problem(working, np.ascontiguousarray(observed.design.basis), observed.families, offset)
        fit, its_offset = observed.first("quasi", lambda: (problem.searched(start()), offset))
        if its_offset is not offset:
            fit = fit._replace(eta=fit.eta + offset - its_offset)
            for _ in range(FOLLOWING_STEPS):
                fit = problem.stepped(fit.eta, fit.tau)._replace(converged=fit.converged)
        return fit._replace(variances=working(fit.eta)[1])

    @property
    def eta_from_others(self) -> Array:
        """Each sample's eta from its covariates and relatives, without what its own outcome added.

        Being a case raises one's fitted risk. A calibration needs risks, and a D, without that.
        """
        random_variance = 1 / self.projection.precision.diagonal - self.variances
        return np.asarray(self.eta - np.clip(random_variance, 0, 2 * self.tau) * self.residuals)

    def warnings(self, name: str) -> list[str]:
        held = (
            f"{name}: the genetic variance is held at {LARGEST_TAU:g}, since too few related cases limit it"
        )
        return [f"{name}: {NOT_CONVERGED}"] * (not self.converged) + [held] * (self.tau == LARGEST_TAU)

    def components(self, residual_variance: float) -> dict[str, float]:
        return {GENETIC_VARIANCE: self.tau, HERITABILITY: self.tau / (self.tau + residual_variance)}


class _Problem(NamedTuple):
    working: Working
    covariates: Array
    families: Families
    offset: Array | float

    def stepped(self, eta: Array, tau: float) -> QuasiFit:
        """Solve the working linear model at `eta`, whose variances the result keeps."""
        scores, variances = self.working(eta)
        projection = Projection.of(Precision.of(self.families, variances, tau), self.covariates)
        residuals = projection.times(eta + scores * variances - self.offset)
        # A case with a small risk would overshoot.
        eta = eta + np.clip((scores - residuals) * variances, -1.0, 1.0)
        return QuasiFit(projection, residuals, eta.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS), variances, tau, False)

    def searched(self, eta: Array) -> QuasiFit:
        """Alternate steps in eta and in tau until both settle."""
        families, search = self.families, Search(np.zeros(1), [self.families.kinship])
        for _ in range(MOST_STEPS):
            fit = self.stepped(eta, float(search.taus[0]))
            search.step(fit.projection, fit.residuals, [fit.projection.precision.kinship_trace], np.ones(1))
            largest = min(LARGEST_TAU, fit.variances.min() / max(families.ridge, 1e-9))
            search.taus = np.minimum(search.taus, largest if families.n_related else 0.0)
            change = max(abs(search.taus[0] - fit.tau), float(np.abs((fit.eta - eta) / fit.variances).max()))
            eta = fit.eta
            if change < 10 * CONVERGED:
                break
        return fit._replace(converged=change < 1000 * CONVERGED)


@dataclass(frozen=True, kw_only=True)
class QuasiMixedModel(MixedModel):
    """Its effects come from a plain model that takes each sample's eta as known."""

    @property
    @abstractmethod
    def given_eta(self) -> Model:
        """That plain model, whose one covariate is `intercept`."""

    @property
    def intercept(self) -> Covariates:
        weight = np.array([[self.variances.sum() ** -0.5]])
        return replace(self.covariates, columns=self.covariates.columns[:1], mixing=weight)

    def residual_law(self, trait: int) -> ResidualLaw:
        return self.given_eta.residual_law(trait)

    def _refined(
        self, mask: Mask, score_test: Outcome, refit: Callable[[Mask, int, Outcome], Outcome]
    ) -> Outcome:
        """A refit with known eta says by what factors a score test's statistic and effect are wrong."""
        burden = Columns.of_entries(self.n_samples, [mask.columns.combined(mask.features.weights)])
        plain = Mask.of(burden, np.ones(1), self.given_eta, mask.settings)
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

    @property
    def effect_refined_below(self) -> float:
        return -math.inf if self.calibrations[0] == ASYMPTOTIC else FIRTH_BELOW

    def with_effect(self, mask: Mask, trait: int, burden: Outcome) -> Outcome:
        if not burden.log_p < self.effect_refined_below:
            return burden
        return self._refined(mask, burden, self.given_eta.with_effect)

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        def refit(plain: Mask, _: int, before: Outcome) -> Outcome:
            beta, se = self.given_eta.regression(plain, 0, roughly=True)
            return before._replace(beta=beta, se=se)

        beta, se = Model.regression(self, mask, trait, roughly=True)
        found = self._refined(mask, Outcome(beta=beta, se=se), refit)
        return found.beta, found.se

    def likelihood_ratio(self, mask: Mask, trait: int, score_test: Outcome) -> Outcome:
        outcome = self._refined(mask, score_test, self.given_eta.likelihood_ratio)
        return outcome._replace(log_p=log_two_sided(math.sqrt(outcome.statistic)))

    def refitted(self, mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> tuple[Mask, str]:
        return one_step_refit(mask, trait, mixing, tested, link), ""
