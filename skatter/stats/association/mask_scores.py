"""What a test is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tails import log_t_tails, log_two_sided_each
from skatter.stats.genotypes.collapsing import Features
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask, Remembering
from skatter.stats.tails.calibration import Calibration, Scores
from skatter.stats.tails.carriers.calibration import Carriers
from skatter.stats.tails.choose import ASYMPTOTIC
from skatter.stats.tails.registry import CALIBRATIONS
from skatter.stats.tails.sums import SumTails


class Weighable(Remembering, ABC):
    """One trait's scores for some columns, from one study or several, to be tested under any weights."""

    @property
    @abstractmethod
    def features(self) -> Features: ...

    @property
    @abstractmethod
    def plain(self) -> Scores:
        """The scores with no weights, under the normal law."""

    @property
    @abstractmethod
    def method(self) -> str:
        """The name of the calibration."""

    @abstractmethod
    def weighted(self, weights: Array) -> Scores:
        """Give the calibrated scores of the columns whose weight is positive."""

    def of_one_sum(self, weights: Array) -> Outcome:
        """Test one weighted sum of the columns, as a single variant is tested."""
        return self.weighted(weights).burden()

    @property
    @abstractmethod
    def column_log_ps(self) -> Array:
        """Each column's own calibrated log p."""

    @property
    def column_method(self) -> str:
        return self.method

    # For the omnibus test

    @property
    @abstractmethod
    def sum_tails(self) -> SumTails | None:
        """The rough tails of weighted sums, or None under the normal law."""

    @property
    @abstractmethod
    def people(self) -> Array:
        """Each column's variance, as a number of average carriers."""

    @abstractmethod
    def by_carriers(self, weights: Array, *, is_quick: bool) -> Outcome:
        """Test one weighted sum under the `carriers` calibration, whatever the trait's own is."""

    @abstractmethod
    def with_effect(self, weights: Array, log_p: float) -> Outcome:
        """Make an outcome with this p-value, and the effect of one weighted sum. `method` is any refit's."""


@dataclass(frozen=True, eq=False)
class MaskScores(Weighable):
    """One trait's scores for one mask. `trait` is its place among the model's traits."""

    mask: Mask
    trait: int

    @cached_property
    def calibration(self) -> Calibration:
        """The calibration, which gives the scores under other weights, and those of sums of columns."""
        return CALIBRATIONS[self.mask.model.calibrations[self.trait]].of(self.mask, self.trait)

    @cached_property
    def scores(self) -> Scores:
        """The scores under the user's weights."""
        return self.calibration.weighted(self.mask.features.weights)

    @cached_property
    def marginal(self) -> Scores:
        """Unweighted, and each with a variance at which it may be taken as normal."""
        return self.calibration.rescaled()

    @cached_property
    def z(self) -> Array:
        """Each column's own score, in its calibrated standard deviations."""
        return np.asarray(self.marginal.values / np.sqrt(self.marginal.covariance.diagonal))

    @property
    def features(self) -> Features:
        return self.mask.features

    @cached_property
    def plain(self) -> Scores:
        return Scores(self.mask.scores(self.trait), self.mask.summary.covariance)

    @property
    def method(self) -> str:
        return self.mask.model.calibrations[self.trait]

    def weighted(self, weights: Array) -> Scores:
        return self.calibration.weighted(weights)

    def of_one_sum(self, weights: Array) -> Outcome:
        return self.calibration.of_one_sum(weights)

    @cached_property
    def column_log_ps(self) -> Array:
        """Student's t is used where it is exact."""
        z, df = self.z, self.mask.model.residual_df
        if df and self.marginal.calibration == ASYMPTOTIC:
            return log_t_tails(z * np.sqrt((df - 1) / np.maximum(df - z * z, 1e-12 * df)), df - 1)
        return log_two_sided_each(z)

    @property
    def column_method(self) -> str:
        return self.marginal.calibration

    @property
    def sum_tails(self) -> SumTails | None:
        return None if self.method == ASYMPTOTIC else self.mask.model.residual_law(self.trait).sum_tails

    @property
    def people(self) -> Array:
        return np.asarray(self.mask.summary.covariance.diagonal / self.mask.model.mean_variance)

    def by_carriers(self, weights: Array, *, is_quick: bool) -> Outcome:
        mask = self.mask.summed(weights)
        mask = replace(mask, settings=replace(mask.settings, quick_sampling=True)) if is_quick else mask
        return Carriers(mask, self.trait).of_uneven_sum()

    def with_effect(self, weights: Array, log_p: float) -> Outcome:
        mask = self.mask.summed(weights)
        if not (variance := float(mask.summary.covariance.diagonal[0])) > 0:
            return Outcome(log_p)
        score = float(mask.summary.scores[0, self.trait])
        found = mask.model.with_effect(
            mask, self.trait, Outcome(log_p, score**2 / variance, "", score / variance, variance**-0.5)
        )
        mask.memory.clear()  # a refit refers back to it, and would wait for the cycle collector
        return Outcome(log_p, method=str(found.method)[1:], beta=found.beta, se=found.se)
