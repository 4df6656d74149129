"""Cox's model of a time to an event."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.effects.firth import FIRTH_BELOW, WHOLE_FIT, hazard_ratio
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.design import Design
from skatter.stats.models.linear import one_step_refit
from skatter.stats.models.logistic import MIN_CASES
from skatter.stats.models.logistic_fit import whitener_of
from skatter.stats.models.model import ENTRY_TIME, TIME, Model, Observations, Refusal, SampleWeights
from skatter.stats.models.survival import (
    CoxFit,
    FollowUp,
    RiskSets,
    event_risks,
    fit_cox,
    running_totals,
    shared_time_products,
)
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS
from skatter.stats.tails.laws import BernoulliLaw, ResidualLaw
from skatter.stats.tails.sampling.population import SMALLEST_RISK

# With events in more than this share of the samples, it matters more when they happen than whether.
COMMON_EVENTS = 0.3
# A count of events has the skew of the residuals only up to this risk.
LARGEST_RISK = 0.5


def fit_events(observed: Observations) -> tuple[RiskSets, FollowUp, CoxFit, list[str]]:
    """Fit the covariates, with any predictions as an offset in log hazards. Any warning comes last."""
    ((name, cases),) = observed.traits.items()
    follow_up = FollowUp(observed.columns[TIME], observed.columns.get(ENTRY_TIME))
    sets, offset = RiskSets.of(cases, follow_up), observed.predictions.get(name, np.zeros(len(cases)))
    fit = fit_cox(sets, np.ascontiguousarray(observed.design.basis.T[1:]), offset)
    warning = f"{name}: a covariate marks samples who have no event, so they add nothing to the tests"
    return sets, follow_up, fit, [warning] * fit.diverged


def risk_weights(sets: RiskSets, follow_up: FollowUp, log_hazards: Array) -> Array:
    """Give D: each sample's risk of an event, scaled so that the sum is that of the squared residuals."""
    risks, residuals = (
        event_risks(sets, follow_up, np.exp(log_hazards)),
        sets.cases - sets.expected(log_hazards),
    )
    return np.asarray(risks * (residuals @ residuals / risks.sum()))


@dataclass(frozen=True)
class CoxModel(Model):
    """r = events - expected events, and D has each sample's risk of an event over its whole follow-up.

    An early event shortens the follow-up, and so lowers the observed information just where a score is
    large. A calibration needs a variance that does not depend on the outcome, and this one does not.
    """

    kind, effect_kind = "survival", "hazard ratio"

    cases: Array  # samples: 1 for an event
    exit: Array  # samples, as in `RiskSets`
    entry: Array
    log_hazards: Array  # samples
    diagonal: Array  # samples: D

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        (sets, follow_up, fit, warnings), basis = fit_events(observed), observed.design.basis
        cases = sets.cases.astype(float)
        residuals = cases - fit.expected
        calibration = cls.expected_calibration(len(cases), options.calibration)
        kind: type[CoxModel] = ObservedCoxModel
        if calibration == ASYMPTOTIC:
            diagonal, whitener = fit.expected, block_diag(cases.sum() ** -0.5 / basis[0, 0], fit.whitener)
        else:
            kind, diagonal = CoxModel, risk_weights(sets, follow_up, fit.log_hazards)
            whitener = whitener_of((basis.T * diagonal) @ basis)
        parts = observed.design.covariates.times(whitener), residuals[:, None], np.ones(1), (calibration,)
        return kind(
            tuple(observed.traits), *parts, sets.cases, sets.exit, sets.entry, fit.log_hazards, diagonal
        ), warnings

    @classmethod
    def refusal(cls, name: str, values: Array, design: Design | None = None) -> Refusal | None:
        if (n_events := cls.count_cases(values)) < MIN_CASES:
            return Refusal("too_few_cases", f"trait {name} has {n_events} events; it needs {MIN_CASES}")
        return None

    @classmethod
    def count_cases(cls, values: Array) -> int:
        return int(values.sum())

    @classmethod
    def expected_calibration(cls, n_samples: int, asked: str) -> str:
        return ASYMPTOTIC if asked == ASYMPTOTIC else CARRIERS

    def why_calibrated(self, trait: int) -> str:
        return "it is a time to an event"

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.cases, self.exit, self.entry)

    @property
    def is_case(self) -> Array:
        return self.cases

    @property
    def variances(self) -> Array:
        return self.diagonal

    @cached_property
    def mean_variance(self) -> float:
        return float(self.diagonal.mean())

    @property
    def sample_weights(self) -> SampleWeights | None:
        return SampleWeights(self.diagonal)

    @cached_property
    def _law(self) -> BernoulliLaw | None:
        if (share := self.cases.mean()) > COMMON_EVENTS:
            return None
        return BernoulliLaw(np.clip(self.diagonal * share / self.mean_variance, SMALLEST_RISK, LARGEST_RISK))

    def residual_law(self, trait: int) -> ResidualLaw:
        return self._law or super().residual_law(trait)

    @property
    def effect_refined_below(self) -> float:
        return -math.inf if self.calibrations[0] == ASYMPTOTIC else FIRTH_BELOW

    def with_effect(self, mask: Mask, trait: int, burden: Outcome) -> Outcome:
        if not burden.log_p < self.effect_refined_below:
            return burden
        found = hazard_ratio(mask, self.risk_sets, self.log_hazards, burden.log_p, firth=True)
        return burden._replace(beta=found.beta, se=found.se, method=f"{burden.method}+firth")

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        found = hazard_ratio(
            mask, self.risk_sets, self.log_hazards, 0.0 if roughly else WHOLE_FIT, firth=True
        )
        return found.beta, found.se

    def likelihood_ratio(self, mask: Mask, trait: int, score_test: Outcome) -> Outcome:
        found = hazard_ratio(mask, self.risk_sets, self.log_hazards, score_test.log_p, firth=False)
        statistic = max(2 * found.gain, 0.0)
        method = ASYMPTOTIC + found.approximation
        return Outcome(log_two_sided(math.sqrt(statistic)), statistic, method, found.beta, found.se)

    def refitted(self, mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> tuple[Mask, str]:
        return one_step_refit(mask, trait, mixing, tested, link), ""


@dataclass(frozen=True)
class ObservedCoxModel(CoxModel):
    """V is the observed information: G'AG - (G'AX)(G'AX)', with A = D less a term for each event time.

    D has the expected events. X starts with an intercept, whose term is added back to the Gram matrix. So a
    set that is too large for `gram` has that term in place of the event times', which it nearly equals.
    """

    kind = "survival-observed"
    gram_factors = CoxModel.gram_factors  # on purpose, as above

    @property
    def sample_weights(self) -> None:
        return None

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """The sums by rank of events / R^2, for R the hazards at risk; and of that times their total X."""
        sets, hazards = self.risk_sets, np.exp(self.log_hazards)
        shares = sets.events / sets.at_risk(hazards) ** 2
        sums = sets.at_risk(self.covariates.of_samples(np.arange(self.n_samples)).T * hazards)
        sums[0] = 0.0
        return running_totals(shares), np.ascontiguousarray(running_totals(sums * shares).T)

    def _by_time(self, columns: Columns) -> Columns:
        hazards = np.exp(self.log_hazards[columns.samples])
        return self.risk_sets.by_time(columns.with_values(columns.values * hazards))

    def project(self, columns: Columns) -> tuple[Array, Array]:
        scores, low_rank = super().project(columns)
        return scores, low_rank - self._by_time(columns).project(self._totals[1])

    def gram(self, columns: Columns) -> Array:
        timed, expected = self._by_time(columns), columns.sums(self.diagonal)
        shared = shared_time_products(timed.offsets, timed.samples, timed.values, self._totals[0])
        return np.asarray(super().gram(columns) - shared + np.outer(expected, expected) / self.cases.sum())
