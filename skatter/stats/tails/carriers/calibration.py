"""The `carriers` calibration: tails from the true law of the carriers' residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skatter.arrays import Array
from skatter.stats.distributions.covariance import BlockCovariance, Covariance, DenseCovariance
from skatter.stats.distributions.tails import fisher_sums
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.calibration import Calibration, Scores
from skatter.stats.tails.carriers.sampled_scores import SampledScores
from skatter.stats.tails.choose import CARRIERS, NORMAL_ABOVE, NormalRange
from skatter.stats.tails.laws import ResidualLaw
from skatter.stats.tails.published.saddlepoint import rescaled
from skatter.stats.tails.sampling.classes import RESOLUTION, group_carriers, unlinked
from skatter.stats.tails.sampling.population import Population, normal_population

SECONDS_A_MASK = 2.5e-4
# Past this many classes, only linked columns share their carriers. A far tail keeps them joint up to the
# second number, since one outlier who carries several variants counts there. If even unlinked classes are
# more than that, the commonest columns are taken as normal; but none with fewer than so many carriers.
MOST_JOINT_CLASSES, MOST_CLASSES, FEWEST_FOR_NORMAL = 600, 3000, 100
CLUSTERED_FROM_R2 = 0.02  # squared correlation


@dataclass(frozen=True)
class _MaskPeople:
    """The people behind some scores of a mask.

    `mixing` is columns x scores, or one weight for each column.
    """

    mask: Mask
    law: ResidualLaw
    mixing: Array
    covariance: Covariance | BlockCovariance

    @cached_property
    def _columns(self) -> Columns:
        """Each score's weight on each person's residual."""
        columns = self.mask.columns
        if self.mixing.ndim == 1:
            kept, _ = self.mask.weighted_covariance(self.mixing)
            weighted = columns.values * self.mixing.repeat(np.diff(columns.offsets))
            return columns.with_values(weighted).take(kept)
        matters = np.abs(self.mixing) > RESOLUTION / 8 * np.abs(self.mixing).max(axis=0)
        mixed = sparse.csc_array(columns.sparse() @ sparse.csc_array(self.mixing * matters))
        return Columns(
            columns.n_samples, mixed.indptr.astype(np.int64), mixed.indices.astype(np.int32), mixed.data
        )

    def behind_burden(self, is_far: bool) -> list[Population]:
        weights = self.mixing if self.mixing.ndim == 1 else self.mixing.sum(axis=1)
        burden = Columns.of_entries(self.mask.model.n_samples, [self.mask.columns.combined(weights)])
        grouping = group_carriers(self.law.on_drawn_scale(burden), RESOLUTION / 8)
        return self.law.populations(grouping, is_far)

    @cached_property
    def _clusters(self) -> Array:
        """A number for each score, which it shares with those in linkage with it."""
        if self.covariance.approximation:
            return np.arange(len(self._columns))
        matrix, diagonal = self.covariance.matrix, self.covariance.diagonal
        # One shared carrier of two rare variants is chance, but joining those adds few classes.
        is_linked = matrix**2 > CLUSTERED_FROM_R2 * diagonal * diagonal[:, None]
        return np.asarray(csgraph.connected_components(sparse.csr_array(is_linked), directed=False)[1])

    def behind_scores(self, is_far: bool) -> list[Population]:
        columns = self.law.on_drawn_scale(self._columns)
        lengths, exact = np.diff(columns.offsets), np.arange(len(columns))
        grouping = group_carriers(columns)
        if len(grouping.offsets) > (MOST_CLASSES if is_far else MOST_JOINT_CLASSES):
            grouping = unlinked(columns, self._clusters)
        while len(grouping.offsets) > MOST_CLASSES and (longest := lengths[exact].max()) > FEWEST_FOR_NORMAL:
            exact = exact[lengths[exact] <= max(longest / 4, FEWEST_FOR_NORMAL)]
            if not len(exact):
                return [normal_population(self.covariance, np.arange(len(columns)))]
            grouping = unlinked(columns.take(exact), self._clusters[exact])
        others = np.delete(np.arange(len(columns)), exact)
        normal = [normal_population(self.covariance, others)] if len(others) else []
        return self.law.populations(grouping._replace(columns=exact[grouping.columns]), is_far) + normal

    def as_binomials(self) -> Binomials | None:
        if self.mixing.ndim > 1 or self.covariance.approximation:
            return None
        kept, _ = self.mask.weighted_covariance(self.mixing)
        return self.law.as_binomials(self.mask.columns.take(kept), self.mixing[kept], self.covariance.matrix)

    def lost_variance(self) -> float:
        """Find the variance that S'S loses by the fourth cumulants (Lee et al. 2012, Equation 10)."""
        if self.law.kurtosis >= 0:
            return 0.0
        columns = self._columns
        samples, squares = columns.with_values(columns.values**2).combined(np.ones(len(columns)))
        return max(-float(squares**2 @ self.law.fourth_cumulants[samples]), 0.0)


class Carriers(Calibration):
    name = CARRIERS

    @classmethod
    def seconds(cls, entries: Array, bootstraps: int) -> Array:
        return np.full(len(entries), SECONDS_A_MASK)

    @classmethod
    def normal_range(cls, model: Model, trait: int) -> NormalRange:
        return NormalRange(departure=model.residual_law(trait).departure)

    def _sampled(self, plain: Scores, mixing: Array, normal_above: float = NORMAL_ABOVE) -> SampledScores:
        people = _MaskPeople(self.mask, self.law, mixing, plain.covariance)
        return SampledScores.of(plain, people, self.mask.settings, normal_above)

    def weighted(self, weights: Array) -> Scores:
        mask, plain = self.mask, super().weighted(weights)
        variances = mask.summary.covariance.diagonal / mask.model.mean_variance
        bound = self.normal_range(mask.model, self.trait).above(weights, variances, mask.features.copies)
        return self._sampled(plain, weights, float(bound))

    def of_uneven_sum(self) -> Outcome:
        """Test the mask's one column, whose carriers' weights are too unequal for the normal range."""
        return self._sampled(super().weighted(np.ones(1)), np.ones(1)).burden()

    def sums(self, mixing: Array) -> SampledScores:
        return self._sampled(super().sums(mixing), mixing)

    def rescaled(self, mixing: Array | None = None) -> Scores:
        def log_p(combination: Array, score: float, variance: float) -> float:
            if mixing is None:
                return self.weighted(combination).burden().log_p
            alone = Scores(np.array([score]), DenseCovariance(np.array([[variance]])))
            return self._sampled(alone, (mixing @ combination)[:, None]).burden().log_p

        return rescaled(super().rescaled(mixing), log_p, CARRIERS)

    def _nearest_rotation(self, whitener: Array, mixing: Array | None) -> Array:
        """Rank x sums: turns whitened scores so that each stays near one sum's own, and so keeps its few
        carriers.
        """
        scales = np.sqrt(Calibration.rescaled(self, mixing).covariance.diagonal)
        left, _, right = np.linalg.svd(scales[:, None] * whitener, full_matrices=False)
        return np.asarray(right.T @ left.T)

    def chi_square(self, whitener: Array, mixing: Array | None = None) -> Outcome:
        turned = whitener @ self._nearest_rotation(whitener, mixing)
        return self.sums(turned if mixing is None else mixing @ turned).skat()

    def fisher(self, whitener: Array, axes: Array) -> Outcome:
        rotation = self._nearest_rotation(whitener, None)
        outcome = Calibration(self.mask, self.trait).fisher(whitener, axes)._replace(method=CARRIERS)
        scores, to_axes = self.sums(whitener @ rotation), rotation.T @ axes
        if min(outcome.log_p, scores.screening_log_p - 1) > NORMAL_ABOVE:
            return outcome
        return scores.like_squares(
            lambda drawn: fisher_sums(drawn @ to_axes)[None], outcome.statistic, outcome.log_p
        )
