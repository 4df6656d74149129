"""The linear model of quantitative traits."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.options.scan import ModelOptions
from skatter.stats.distributions.covariance import DenseCovariance, whitening
from skatter.stats.distributions.tails import log_two_sided
from skatter.stats.models.design import Design
from skatter.stats.models.model import EXPLAINED, Model, Observations, SampleWeights
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, quantitative_calibration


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


def standardised(observed: Observations, name: str, options: ModelOptions) -> tuple[Array, float]:
    """A trait's residuals over their standard deviation, and that. REGENIE's predictions are in its units."""
    design = observed.design
    n, rank = design.n_samples, design.rank
    residual = design.residual(transformed(observed.traits[name], design, options))
    scale = math.sqrt(residual @ residual / (n - rank))
    if observed.predictions:
        residual -= scale * observed.predictions[name]
        scale = math.sqrt(residual @ residual / (n - rank))
        residual = design.residual(residual)
    return residual / scale, scale


@dataclass(frozen=True)
class LinearModel(Model):
    """A trait's residuals are divided by its scale, their standard deviation, so that all share V."""

    kind = "quantitative"
    shares_covariance = True

    @classmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple[Model, list[str]]:
        residuals, scales = zip(*(standardised(observed, name, options) for name in observed.traits))
        calibrations = tuple(
            quantitative_calibration(residual, options.calibration) for residual in residuals
        )
        parts = observed.design.covariates, np.column_stack(residuals), np.array(scales)
        return cls(tuple(observed.traits), *parts, calibrations), []

    @property
    def sample_weights(self) -> SampleWeights | None:
        return SampleWeights(self.variances)

    @property
    def residual_df(self) -> int | None:
        return self.n_samples - self.rank

    def regression(self, mask: Mask, trait: int, *, roughly: bool) -> tuple[float, float]:
        """Least squares estimates the residual variance again. A mixed model keeps its components."""
        beta, se = super().regression(mask, trait, roughly=roughly)
        if (df := self.residual_df) is None:
            return beta, se
        return beta, se * math.sqrt(max(df - (beta / se) ** 2, 0.0) / (df - 1))

    def likelihood_ratio(self, mask: Mask, trait: int, score_test: Outcome) -> Outcome:
        n, df, scale = self.n_samples, self.n_samples - self.rank, float(self.scales[trait])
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
