"""What a test is given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skatter.arrays import Array
from skatter.stats.scores.mask import Mask, Remembering
from skatter.stats.tails.calibration import Calibration, Scores
from skatter.stats.tails.registry import CALIBRATIONS


@dataclass(frozen=True, eq=False)
class MaskScores(Remembering):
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
