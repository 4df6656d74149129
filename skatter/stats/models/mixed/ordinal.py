"""The proportional-odds mixed model (Bi et al. 2023)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.models.mixed.quasi import (
    LOGISTIC_VARIANCE,
    QuasiFit,
    QuasiMixedModel,
    inverse_of,
    projection_at,
)
from skatter.stats.models.model import Model, Observations
from skatter.stats.models.ordinal import OrdinalModel, fit_levels
from skatter.stats.models.ordinal_fit import fit_ordinal, moments_of
from skatter.stats.tails.choose import ASYMPTOTIC


@dataclass(frozen=True, kw_only=True)
class OrdinalMixedModel(QuasiMixedModel, OrdinalModel):
    kind = "ordinal-mixed"

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        """The cuts are fitted again at each step."""
        (name,) = observed.traits
        levels, start, warnings = observed.first("levels", lambda: fit_levels(observed))
        cuts = start.cuts

        def working(eta: Array) -> tuple[Array, Array]:
            nonlocal cuts
            cuts = fit_ordinal(levels, np.empty((len(levels), 0)), eta, cuts).cuts
            moments = moments_of(levels, cuts, eta)
            return moments.residuals, inverse_of(moments.variances)

        fit = QuasiFit.of(observed, working, lambda: start.eta)
        calibration, projection, eta = (
            cls.expected_calibration(len(levels), options.calibration),
            fit.projection,
            fit.eta,
        )
        if calibration != ASYMPTOTIC and fit.tau:
            eta = fit.eta_from_others
            projection = projection_at(observed, working(eta)[1], fit.tau)
        parts = (
            observed.design.covariates.times(projection.whitener),
            fit.residuals[:, None],
            np.ones(1),
            (calibration,),
        )
        model = cls(
            (name,),
            *parts,
            levels,
            cuts,
            eta,
            precision=projection.precision,
            components=fit.components(LOGISTIC_VARIANCE),
        )
        return model, warnings + fit.warnings(name)

    @cached_property
    def given_eta(self) -> OrdinalModel:
        residuals = moments_of(self.levels, self.cuts, self.eta).residuals[:, None]
        parts = self.intercept, residuals, self.scales, self.calibrations, self.levels, self.cuts, self.eta
        return OrdinalModel(self.traits, *parts)
