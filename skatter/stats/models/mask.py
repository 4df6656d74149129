"""What a test is given: one mask's columns and summary, for one trait."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.calibration.saddlepoint import carrier_log_p
from skatter.stats.calibration.scores import Scores, Tail
from skatter.stats.calibration.small_sample import Resampled, SmallSample
from skatter.stats.distributions.covariance import Covariance, DenseCovariance
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.design import Null
from skatter.stats.models.summary import Summary, summarise
from skatter.stats.settings import Settings

Result = TypeVar("Result")
# Weights so far below the largest add nothing, and their squares' squares could underflow.
SMALLEST_WEIGHT = 1e-30


@dataclass(frozen=True)
class Features:
    """What is known of each column, apart from its entries."""

    maf: Array
    mac: Array
    weights: Array
    characteristics: Array

    def take(self, chosen: Array) -> "Features":
        return Features(
            self.maf[chosen], self.mac[chosen], self.weights[chosen], self.characteristics[chosen]
        )


@dataclass(frozen=True, eq=False)
class Region:
    """The columns `chosen` of a set. Traits that share a null model share this, and its decompositions."""

    source: Columns
    called: Callable[[], Columns]  # `source` with missing calls as 0
    chosen: Array
    summary: Summary
    features: Features
    null: Null
    settings: Settings
    memory: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, columns: Columns, weights: Array, null: Null, settings: Settings, summary: Summary | None = None
    ) -> "Region":
        """For derived columns, which have no frequency or characteristics."""
        summary = summary or summarise(columns, null)
        blank = np.full(len(columns), np.nan)
        chosen = np.flatnonzero(summary.informative)
        if not len(chosen):
            raise Untestable("no_variance")
        features = Features(blank, blank, weights, np.empty((len(columns), 0))).take(chosen)
        return cls(columns, lambda: columns, chosen, summary.take(chosen), features, null, settings)

    @cached_property
    def columns(self) -> Columns:
        return self.source if len(self.chosen) == len(self.source) else self.source.take(self.chosen)

    @cached_property
    def resampled(self) -> Resampled:
        return Resampled.of(self.columns, self.summary.low_rank, self.null)

    @cached_property
    def calibration(self) -> str:
        too_large = self.null.calibration == "small-sample" and self.summary.covariance.approximation
        return "saddlepoint" if too_large else self.null.calibration

    @cached_property
    def carriers(self) -> tuple[Array, Array]:
        """The number of equal carriers that would give each column its skew, and their mean risk."""
        squared = self.columns.with_values(self.columns.values**2)
        second = squared.sums()
        third = squared.with_values(squared.values * self.columns.values).sums()
        return second**3 / third**2, squared.sums(self.null.mean) / second

    def weighted_covariance(self, weights: Array) -> tuple[Array, Covariance]:
        """The columns that have weight, and their weighted covariance."""
        key = weights.tobytes()
        if key not in self.memory:
            if np.isnan(weights).any():
                raise Untestable("missing_weight")
            kept = np.flatnonzero(weights > SMALLEST_WEIGHT * weights.max())
            if not len(kept):
                raise Untestable("zero_weights")
            covariance = self.summary.covariance
            covariance = covariance if len(kept) == len(weights) else covariance.take(kept)
            self.memory[key] = kept, covariance.scaled(weights[kept])
        return self.memory[key]

    def spread(self, weights: Array) -> Array:
        """The weights, with 0 for the source's other columns."""
        return np.bincount(self.chosen, weights, len(self.source))

    def combination(self, weights: Array) -> tuple[Array, Array]:
        """The entries of a weighted sum of the columns."""
        return self.source.combined(self.spread(weights))


@dataclass(frozen=True)
class Trial:
    region: Region
    trait: int
    memory: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def raw(self) -> Array:
        """The unweighted scores."""
        return np.ascontiguousarray(self.region.summary.scores[:, self.trait])

    @cached_property
    def scores(self) -> Scores:
        """The scores under the user's weights."""
        return self.weighted(self.region.features.weights)

    def tail(self, mixing: Callable[[Array], Array]) -> Tail:
        """`mixing` turns a combination of the scores at hand into one of the region's columns."""

        def log_p(combination: Array, score: float, variance: float) -> float:
            region = self.region
            weights = mixing(combination)
            key = "tail", (weights / np.abs(weights).max()).tobytes()  # many tests ask about the same variant
            if key not in self.memory:
                entries = region.combination(weights)
                low_rank = weights @ region.summary.low_rank
                self.memory[key] = carrier_log_p(*entries, low_rank, region.null, score, variance)
            return self.memory[key]

        return log_p

    def weighted(self, weights: Array) -> Scores:
        """Calibrated scores of the columns whose weight is positive."""
        region = self.region
        kept, covariance = region.weighted_covariance(weights)
        scores = Scores(self.raw[kept] * weights[kept], covariance)
        if region.calibration == "saddlepoint":
            tail = self.tail(lambda c: weights * np.bincount(kept, c, len(weights)))
            return scores.corrected(tail, lambda: (region.carriers[0][kept], region.carriers[1][kept]))
        if region.calibration == "small-sample" and isinstance(covariance, DenseCovariance):
            adjustment = SmallSample(region.resampled.weighted(kept, weights[kept]), covariance)
            return Scores(scores.values, covariance, "small-sample", adjustment)
        return scores

    def sums(self, mixing: Array, *, moments: bool = True) -> Scores:
        """Calibrated scores of the weighted sums in `mixing`'s columns.

        Without `moments`, the test cannot use the small-sample adjustment, and gets the saddlepoint.
        """
        region = self.region
        covariance = DenseCovariance(mixing.T @ region.summary.covariance.times(mixing))
        scores = Scores(self.raw @ mixing, covariance)
        if region.calibration == "small-sample" and moments:
            adjustment = SmallSample(region.resampled.mixed(mixing), covariance)
            return Scores(scores.values, covariance, "small-sample", adjustment)
        return (
            scores if region.calibration == "asymptotic" else scores.rescaled(self.tail(lambda c: mixing @ c))
        )

    @cached_property
    def marginal(self) -> Scores:
        """The unweighted scores, each with a calibrated variance."""
        scores = Scores(self.raw, self.region.summary.covariance)
        return scores if self.region.calibration == "asymptotic" else scores.rescaled(self.tail(lambda c: c))


def shared(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compute once for a trial or region, however many tests ask."""

    @wraps(function)
    def remembered(owner: Trial | Region, *arguments: Any) -> Result:
        key = (function, *arguments)
        if key not in owner.memory:
            owner.memory[key] = function(owner, *arguments)
        return owner.memory[key]

    return remembered
