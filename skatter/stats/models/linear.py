"""The linear model of quantitative traits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.options.scan import ModelOptions
from skatter.stats.distributions.covariance import DenseCovariance, whitening
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.models.design import Design
from skatter.stats.models.model import EXPLAINED, EXPOSURE, Model, Observations, SampleWeights
from skatter.stats.models.variance import VarianceModel, fit_variances, has_pattern
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, NORMAL_ABOVE, quantitative_calibration


def rank_normal(values: Array) -> Array:
    """Normal quantiles of the ranks, with Blom's offset. Ties share their mean rank."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which]
    return np.asarray(ndtri((ranks - 0.375) / (len(values) + 0.25)))


def transformed(values: Array, design: Design, options: ModelOptions) -> Array:
    """Rank-normalise a trait if the options ask, and centre it.

    Ranked residuals must be adjusted for the covariates again (Sofer et al. 2019).
    """
    if options.rank_normal_residuals:
        # Rounding keeps tied residuals tied, whatever order the samples are in.
        residuals = design.residual(values - values.mean())
        values = rank_normal(np.round(residuals / residuals.std(), 9))
    elif options.rank_normal:
        values = rank_normal(values)
    return np.asarray(values - values.mean())


def standardised(observed: Observations, name: str, options: ModelOptions) -> tuple[VarianceModel, float]:
    """Give a trait's residuals over their standard deviations, and the unit of those.

    Predictions are in that unit. Without a variance model, its other arrays are empty.
    """
    design = observed.design
    n, rank = design.n_samples, design.rank
    residual = design.residual(transformed(observed.traits[name], design, options))
    scale = math.sqrt(residual @ residual / (n - rank))
    if observed.predictions:
        residual -= scale * observed.predictions[name]
        scale = math.sqrt(residual @ residual / (n - rank))
        residual = design.residual(residual)
    has_groups = observed.variance_groups or EXPOSURE in observed.columns  # the user's own variance model
    if options.calibration != ASYMPTOTIC and not has_groups and has_pattern(residual, design):
        return fit_variances(residual / scale, design), scale
    return VarianceModel(residual / scale, np.empty(0), np.empty(0, np.int8)), scale


def stored_variances(fits: Sequence[VarianceModel]) -> dict[str, Any]:
    """Give `LinearModel`'s three fields for the variance models among some traits' fits."""
    varied = [k for k, fit in enumerate(fits) if len(fit.strata)]
    deviations = np.array([fits[k].deviations for k in varied], np.float32)
    return {
        "varied": np.array(varied, int),
        "deviations": deviations,
        "strata": np.array([fits[k].strata for k in varied]),
    }


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class LinearModel(Model):
    """A trait's residuals are divided by their standard deviations, so that all traits share V.

    That is the trait's scale for everyone, unless it has a variance model.
    """

    kind = "quantitative"
    shares_covariance = True

    varied: Array = field(default_factory=_nothing, kw_only=True)  # the traits that have a variance model
    deviations: Array = field(default_factory=_nothing, kw_only=True)  # those x samples, over their scales
    strata: Array = field(default_factory=_nothing, kw_only=True)  # those x samples

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        fits, scales = zip(*(standardised(observed, name, options) for name in observed.traits))
        calibrations = tuple(
            quantitative_calibration(fit.residuals, options.calibration, fit.strata) for fit in fits
        )
        parts = observed.design.covariates, np.column_stack([fit.residuals for fit in fits]), np.array(scales)
        return cls(tuple(observed.traits), *parts, calibrations, **stored_variances(fits)), []

    def strata_of(self, trait: int) -> Array:
        return np.ravel(self.strata[self.varied == trait])

    def variance_note(self, trait: int) -> str:
        if trait not in self.varied:
            return ""
        low, high = self.scales[trait] * np.percentile(self.deviations[self.varied == trait], [1, 99])
        return (
            f"standard deviations from {low:.3g} to {high:.3g}, and {self.strata_of(trait).max() + 1} strata"
        )

    def _carriers_deviation(self, mask: Mask, trait: int) -> float:
        """Find the factor that takes an effect on the scaled residuals to the trait's own units."""
        if trait not in self.varied:
            return 1.0
        samples, burdens = mask.columns.combined(mask.features.weights)
        deviations = self.deviations[np.flatnonzero(self.varied == trait)[0], samples]
        return float(burdens @ burdens / (burdens @ (burdens / deviations)))

    def refines_effect_below(self, trait: int) -> float:
        return NORMAL_ABOVE if trait in self.varied else super().refines_effect_below(trait)

    effect_refined_below = Model.effect_refined_below  # `refines_effect_below` has this `with_effect`'s bound

    def with_effect(self, mask: Mask, trait: int, burden: Outcome) -> Outcome:
        is_notable = burden.log_p < self.refines_effect_below(trait)
        scale = self.scales[trait] * (self._carriers_deviation(mask, trait) if is_notable else 1.0)
        return burden._replace(beta=float(burden.beta * scale), se=float(burden.se * scale))

    @property
    def sample_weights(self) -> SampleWeights | None:
        return SampleWeights(self.variances)

    @property
    def residual_df(self) -> int | None:
        return self.n_samples - self.rank

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        """Least squares estimates the residual variance again. A mixed model keeps its components."""
        factor = self._carriers_deviation(mask, trait)
        beta, se = (factor * value for value in super().regression(mask, trait, roughly=roughly))
        if (df := self.residual_df) is None:
            return beta, se
        return beta, se * math.sqrt(max(df - (beta / se) ** 2, 0.0) / (df - 1))

    def likelihood_ratio(self, mask: Mask, trait: int, score_test: Outcome) -> Outcome:
        n, df = self.n_samples, self.n_samples - self.rank
        scale = float(self.scales[trait]) * self._carriers_deviation(mask, trait)
        unexplained = max(1 - score_test.statistic / df, 1e-300)
        statistic = -n * math.log(unexplained)
        se = score_test.se * scale * math.sqrt(unexplained * df / (df - 1))
        return Outcome(
            log_two_sided(math.sqrt(statistic)), statistic, ASYMPTOTIC, score_test.beta * scale, se
        )

    def refitted(self, mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> tuple[Mask, str]:
        """A Schur complement of V, with the residual variance estimated again."""
        key = "linear refit", mixing.tobytes(), tested
        to_whitened, weighted_link, after = mask.once(key, lambda: projected_off(mask, mixing, tested, link))
        explained = mask.scores(trait) @ to_whitened
        df = self.n_samples - self.rank
        if df - explained @ explained <= EXPLAINED * df or df <= len(explained):
            raise Untestable("no_variance")
        scale = math.sqrt((df - explained @ explained) / (df - len(explained)))
        scores = (tested.features.weights * tested.scores(trait) - weighted_link @ explained) / scale
        by_trait = np.broadcast_to(scores[:, None], tested.summary.scores.shape)
        return replace(after, summary=replace(after.summary, scores=by_trait)), ""


def projected_off(mask: Mask, mixing: Array, tested: Mask, link: Array) -> tuple[Array, Array, Mask]:
    """The map to the sums' whitened scores; their link with `tested`'s weighted ones; and what is left of
    those.
    """
    weights = tested.features.weights
    whitener = whitening(mixing.T @ mask.summary.covariance.times(mixing))
    link = weights[:, None] * link @ whitener
    before = tested.summary.covariance.scaled(weights).matrix
    after = before - link @ link.T
    if np.trace(after) <= EXPLAINED * np.trace(before):
        raise Untestable("no_variance")
    summary = replace(tested.summary, covariance=DenseCovariance(after))
    features = replace(tested.features, weights=np.ones(len(weights)))  # they are in the summary now
    return mixing @ whitener, link, replace(tested, summary=summary, features=features, memory={})


def one_step_refit(mask: Mask, trait: int, mixing: Array, tested: Mask, link: Array) -> Mask:
    """Refit by one step of a working linear model, which is a Schur complement of V."""
    to_whitened, weighted_link, after = projected_off(mask, mixing, tested, link)
    scores = tested.features.weights * tested.scores(trait) - weighted_link @ (
        mask.scores(trait) @ to_whitened
    )
    return replace(after, summary=replace(after.summary, scores=scores[:, None]))
