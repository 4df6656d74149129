"""The proportional-odds model of ordered answers."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.options.scan import ModelOptions
from skatter.stats.effects.firth import FIRTH_BELOW, CarrierBurden, root_of_score
from skatter.stats.models.design import Design
from skatter.stats.models.linear import one_step_refit
from skatter.stats.models.logistic import MIN_CASES
from skatter.stats.models.logistic_fit import whitener_of
from skatter.stats.models.model import Model, Observations, Refusal, SampleWeights
from skatter.stats.models.ordinal_fit import OrdinalFit, fit_ordinal, moments_of
from skatter.stats.models.strata import FEWEST_IN_A_STRATUM
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS

# Residuals are dealt among those whose eta lies between the same two of these quantiles.
STRATA_AT = (0.2, 0.5, 0.8)


def fit_levels(observed: Observations) -> tuple[Array, OrdinalFit, list[str]]:
    """Number the levels from 0, and fit the covariates. Any warning comes last."""
    ((name, values),) = observed.traits.items()
    levels = np.unique(values, return_inverse=True)[1].astype(np.int8)
    offset = observed.predictions.get(name, np.zeros(len(levels)))
    fit = fit_ordinal(levels, observed.design.basis[:, 1:], offset)
    warning = (
        f"{name}: a covariate marks samples who all have one extreme level. They add nothing to the tests"
    )
    return levels, fit, [warning] * fit.diverged


@dataclass(frozen=True)
class OrdinalModel(Model):
    """r and D are each sample's score and information in eta (Bi et al. 2023). Two levels make it logistic.

    A shift of all the cuts is projected out with the intercept. Their spacing is not, which makes V too
    large by a negligible share.
    """

    kind, effect_kind = "ordinal", "odds ratio"

    levels: Array  # samples, from 0
    cuts: Array
    eta: Array  # samples

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        """Predictions are an offset, in log odds."""
        (levels, fit, warnings), basis = fit_levels(observed), observed.design.basis
        residuals, variances, _ = moments_of(levels, fit.cuts, fit.eta)
        covariates = observed.design.covariates.times(whitener_of((basis.T * variances) @ basis))
        calibrations = (cls.expected_calibration(len(levels), options.calibration),)
        parts = covariates, residuals[:, None], np.ones(1), calibrations, levels, fit.cuts, fit.eta
        return cls(tuple(observed.traits), *parts), warnings

    @classmethod
    def refusal(cls, name: str, values: Array, design: Design | None = None) -> Refusal | None:
        if 0 < (n_others := len(values) - np.unique(values, return_counts=True)[1].max()) < MIN_CASES:
            return Refusal(
                "too_few_cases",
                f"trait {name} has {n_others} samples outside its commonest level; it needs {MIN_CASES}",
            )
        return super().refusal(name, values, design)

    @classmethod
    def expected_calibration(cls, n_samples: int, asked: str) -> str:
        return ASYMPTOTIC if asked == ASYMPTOTIC else CARRIERS

    def why_calibrated(self, trait: int) -> str:
        return "it is ordinal"

    @cached_property
    def _variances(self) -> Array:
        return moments_of(self.levels, self.cuts, self.eta).variances

    @property
    def variances(self) -> Array:
        return self._variances

    @cached_property
    def mean_variance(self) -> float:
        return float(self.variances.mean())

    @property
    def sample_weights(self) -> SampleWeights | None:
        return SampleWeights(self.variances)

    def exchangeable_residuals(self, trait: int) -> Array:
        return np.asarray(self.residuals[:, 0] / math.sqrt(self.variances.mean()))

    def strata_of(self, trait: int) -> Array:
        """The chances of the rare levels follow eta."""
        strata = np.searchsorted(np.quantile(eta := self.eta.round(6), STRATA_AT), eta)
        _, strata, sizes = np.unique(strata, return_inverse=True, return_counts=True)
        return strata.astype(np.int8) if sizes.min() >= FEWEST_IN_A_STRATUM else super().strata_of(trait)

    @property
    def effect_refined_below(self) -> float:
        return -math.inf if self.calibrations[0] == ASYMPTOTIC else FIRTH_BELOW

    def with_effect(self, mask: Mask, trait: int, burden: Outcome) -> Outcome:
        if not burden.log_p < self.effect_refined_below:
            return burden
        beta, se = OrdinalModel.regression(self, mask, trait, roughly=True)
        return burden._replace(beta=beta, se=se, method=f"{burden.method}+firth")

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        """Estimate the log odds of a higher level, with Firth's penalty.

        The carriers' likelihood is exact. The cuts and the covariates move as in Newton's first step.
        """
        samples, adjusted, score, variance = CarrierBurden.of(mask)
        levels, eta = self.levels[samples], self.eta[samples]

        def cumulants(beta: float) -> tuple[float, float, float]:
            residuals, variances, slopes = moments_of(levels, self.cuts, eta + beta * adjusted)
            return -float(adjusted @ residuals), float(adjusted**2 @ variances), float(adjusted**3 @ slopes)

        others = max(variance - cumulants(0.0)[1], 0.0)
        return root_of_score(score, others, cumulants, 2 / np.abs(adjusted).max())

    def refitted(self, mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> tuple[Mask, str]:
        return one_step_refit(mask, trait, mixing, tested, link), ""
