"""Cox's model with a frailty that relatives share (Dey et al. 2022)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.cox import CoxModel, fit_events, risk_weights
from skatter.stats.models.mixed.quasi import QuasiFit, QuasiMixedModel, inverse_of, projection_at
from skatter.stats.models.model import Model, Observations
from skatter.stats.tails.choose import ASYMPTOTIC

EXTREME_VALUE_VARIANCE = math.pi**2 / 6  # of the logarithm of a time, given its hazard


@dataclass(frozen=True, kw_only=True)
class FrailtyModel(QuasiMixedModel, CoxModel):
    """Events are taken as Poisson, and Breslow's baseline hazard is fitted again at each step.

    The fit's D has the expected events, and the tests' D is that of `CoxModel`.
    """

    kind = "survival-mixed"

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        (name,) = observed.traits
        sets, follow_up, start, warnings = observed.first("events", lambda: fit_events(observed))

        def working(log_hazards: Array) -> tuple[Array, Array]:
            expected = sets.expected(log_hazards)
            return sets.cases - expected, inverse_of(expected)

        fit = QuasiFit.of(observed, working, lambda: start.log_hazards)
        calibration = cls.expected_calibration(len(sets.cases), options.calibration)
        projection, log_hazards, weights = fit.projection, fit.eta, 1 / fit.variances
        if calibration != ASYMPTOTIC:
            weights = risk_weights(sets, follow_up, log_hazards := fit.eta_from_others)
            projection = projection_at(observed, inverse_of(weights), fit.tau)
        parts = (
            observed.design.covariates.times(projection.whitener),
            fit.residuals[:, None],
            np.ones(1),
            (calibration,),
        )
        events, components = (
            (sets.cases, sets.exit, sets.entry, log_hazards, weights),
            fit.components(EXTREME_VALUE_VARIANCE),
        )
        model = cls((name,), *parts, *events, precision=projection.precision, components=components)
        return model, warnings + fit.warnings(name)

    def to_arrays(self) -> dict[str, Array]:
        """The precision has a diagonal too."""
        return super().to_arrays() | {"weights": self.diagonal}

    @classmethod
    def _of(cls, arrays: Mapping[str, Array], covariates: Covariates) -> Self:
        return super()._of({**arrays, "diagonal": arrays["weights"]}, covariates)

    @cached_property
    def given_eta(self) -> CoxModel:
        residuals = (self.cases - self.risk_sets.expected(self.log_hazards))[:, None]
        events = self.cases, self.exit, self.entry, self.log_hazards, self.diagonal
        return CoxModel(self.traits, self.intercept, residuals, self.scales, self.calibrations, *events)
