"""What every calibration offers. The base class is the asymptotic one: it takes scores to be normal."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.distributions.tails import fisher, log_chi2_tail, log_two_sided
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.choose import ASYMPTOTIC, NORMAL_EVERYWHERE, NORMAL_NOWHERE, NormalRange
from skatter.stats.tails.scores import Scores


class Calibration:
    """Gives one trait's scores for one mask the tails that they have under the null hypothesis.

    A `mixing` is columns x sums: each of its columns weights the mask's columns into one sum.
    """

    name: ClassVar[str] = ASYMPTOTIC

    def __init__(self, mask: Mask, trait: int) -> None:
        self.mask, self.trait = mask, trait
        self.raw, self.law = mask.scores(trait), mask.model.residual_law(trait)

    @classmethod
    def of(cls, mask: Mask, trait: int) -> "Calibration":
        """A calibration that does not suit a mask may give another in its place."""
        return cls(mask, trait)

    @classmethod
    def seconds(cls, entries: Array, bootstraps: int) -> Array:
        """The rough added cost of one mask of each set, from the sets' numbers of entries."""
        return np.zeros(len(entries))

    @classmethod
    def normal_range(cls, model: Model, trait: int) -> NormalRange:
        """Where the burden's, SKAT's and SKAT-O's p-values are the normal law's. For a subclass, nowhere."""
        return NORMAL_EVERYWHERE if cls is Calibration else NORMAL_NOWHERE

    def weighted(self, weights: Array) -> Scores:
        """The scores of the columns whose weight is positive, for the burden, SKAT and SKAT-O."""
        kept, covariance = self.mask.weighted_covariance(weights)
        return Scores(self.raw[kept] * weights[kept], covariance)

    def of_one_sum(self, weights: Array) -> Outcome:
        """Test one weighted sum of the columns, as a single variant is tested."""
        return self.weighted(weights).burden()

    def sums(self, mixing: Array) -> Scores:
        """The scores of some sums, for the same three tests."""
        return Scores(
            self.raw @ mixing, DenseCovariance(mixing.T @ self.mask.summary.covariance.times(mixing))
        )

    def rescaled(self, mixing: Array | None = None) -> Scores:
        """The scores of some sums, or of the columns, each with a variance at which it may be taken as
        normal.
        """
        return (
            Scores(self.raw, self.mask.summary.covariance)
            if mixing is None
            else Calibration.sums(self, mixing)
        )

    def _whitened(self, whitener: Array, mixing: Array | None) -> tuple[Array, str]:
        """Rescaling rows and columns of V is the same as rescaling the scores."""
        plain, calibrated = Calibration.rescaled(self, mixing), self.rescaled(mixing)
        factors = np.sqrt(plain.covariance.diagonal / calibrated.covariance.diagonal)
        return calibrated.values * factors @ whitener, calibrated.calibration

    def chi_square(self, whitener: Array, mixing: Array | None = None) -> Outcome:
        """The score test of all the sums, or all the columns. `whitener` is those x their rank."""
        components, method = self._whitened(whitener, mixing)
        statistic = float(components @ components)
        return Outcome(log_chi2_tail(statistic, len(components)), statistic, method)

    def fisher(self, whitener: Array, axes: Array) -> Outcome:
        """Fisher's combination of the whitened columns' scores along some `axes`, which are rank x axes."""
        components, method = self._whitened(whitener, None)
        statistic, log_p = fisher([log_two_sided(z) for z in components @ axes])
        return Outcome(log_p, statistic, method)


# log p of one sum of some scores, from its weights, its value and its variance.
Tail = Callable[[Array, float, float], float]
