"""The `carriers` calibration: tails from the true law of the carriers' residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from skatter.arrays import Array
from skatter.stats.distributions.covariance import BlockCovariance, Covariance, DenseCovariance
from skatter.stats.distributions.tails import fisher_sums
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.model import Model
from skatter.stats.outcome import Outcome
from skatter.stats.scores.mask import Mask
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.calibration import Calibration
from skatter.stats.tails.carriers.sampled_scores import SampledScores
from skatter.stats.tails.choose import CARRIERS, NORMAL_ABOVE, SMALL, NormalRange, concentration, departure_of
from skatter.stats.tails.laws import BernoulliLaw
from skatter.stats.tails.published.rescaling import rescaled
from skatter.stats.tails.sampling.classes import RESOLUTION, Grouping, group_carriers, split_by, unlinked
from skatter.stats.tails.sampling.empirical import EmpiricalLaw
from skatter.stats.tails.sampling.population import FEW_CASES, SMALLEST_RISK, Population, normal_population
from skatter.stats.tails.scores import Scores

SECONDS_A_MASK = 2.5e-4
# Past this many classes, only linked columns share their carriers. Past the second, the commonest columns are
# taken as normal; but none with fewer than so many carriers.
MOST_JOINT_CLASSES, MOST_CLASSES, FEWEST_FOR_NORMAL = 600, 3000, 100
CLUSTERED_FROM_R2 = 0.02  # squared correlation
# Far in the tail, or with few carriers in all, it matters that a small class's risks differ. It is split by
# log odds, in steps of this.
RISK_STEP, SMALL_CLASS = 0.8, 100


@dataclass(frozen=True)
class _MaskPeople:
    """The people behind some scores of a mask.

    `mixing` is columns x scores, or one weight for each column.
    """

    mask: Mask
    law: BernoulliLaw | EmpiricalLaw
    mixing: Array
    covariance: Covariance | BlockCovariance

    def _spread(self, columns: Columns) -> Columns:
        return columns.weighted(self.mask.model.spreads)

    @cached_property
    def _columns(self) -> Columns:
        """Each score's weight on each person's residual."""
        columns = self._spread(self.mask.columns)
        if self.mixing.ndim == 1:
            kept, _ = self.mask.weighted_covariance(self.mixing)
            return columns.with_values(columns.values * self.mixing.repeat(np.diff(columns.offsets))).take(
                kept
            )
        matters = np.abs(self.mixing) > RESOLUTION / 8 * np.abs(self.mixing).max(axis=0)
        mixed = sparse.csc_array(columns.sparse() @ sparse.csc_array(self.mixing * matters))
        return Columns(
            columns.n_samples, mixed.indptr.astype(np.int64), mixed.indices.astype(np.int32), mixed.data
        )

    def _population(self, grouping: Grouping, numbers: Array, is_far: bool) -> Population:
        """Make a population of the grouped carriers.

        `numbers` says which score each of the grouped columns is.
        """
        if (is_far or len(grouping.samples) <= SMALL_CLASS) and isinstance(self.law, BernoulliLaw):
            steps = np.floor(special.logit(self.law.risks[grouping.samples]) / RISK_STEP).astype(int)
            is_small = np.bincount(grouping.own_class)[grouping.own_class] <= SMALL_CLASS
            grouping = split_by(grouping, steps * is_small)
        sizes, n_people = np.bincount(grouping.own_class).astype(float), self.mask.source.n_samples
        others = n_people - len(grouping.samples)
        is_split = len(grouping.samples) > len(np.unique(grouping.samples))
        # Those who stand in several classes may be too many for a population of the true size.
        sizes = np.append(max(others, n_people // 2 * is_split), sizes)
        rows = np.append(0, grouping.offsets), numbers[grouping.columns], grouping.values
        if isinstance(self.law, EmpiricalLaw):
            return Population(sizes, *rows, law=self.law, is_whole=True)
        cases, expected = (
            np.bincount(grouping.own_class, self.law.risks[grouping.samples]),
            self.law.expected_cases,
        )
        risks = np.append(expected * sizes[0] / n_people if is_split else expected - cases.sum(), cases)
        risks = (risks / np.maximum(sizes, 1)).clip(SMALLEST_RISK, 1 - SMALLEST_RISK)
        if is_split:  # one case may count in several classes, so the classes' total is not fixed
            return Population(sizes, *rows, risks=risks)
        # Fixing the number of cases costs time, and changes little if the carriers have few of many.
        matters = is_far or expected <= FEW_CASES or cases.sum() > 0.1 * expected
        return Population(sizes, *rows, risks=risks, is_whole=True, may_fix_cases=matters)

    def behind_burden(self, is_far: bool) -> list[Population]:
        weights = self.mixing if self.mixing.ndim == 1 else self.mixing.sum(axis=1)
        burden = Columns.of_entries(self.mask.source.n_samples, [self.mask.combination(weights)])
        grouping = group_carriers(self._spread(burden), RESOLUTION / 8)
        return [self._population(grouping, np.zeros(1, np.int64), is_far)]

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
        columns = self._columns
        lengths, exact = np.diff(columns.offsets), np.arange(len(columns))
        grouping = group_carriers(columns)
        if len(grouping.offsets) > MOST_JOINT_CLASSES:
            grouping = unlinked(columns, self._clusters)
        while len(grouping.offsets) > MOST_CLASSES and (longest := lengths[exact].max()) > FEWEST_FOR_NORMAL:
            exact = exact[lengths[exact] <= max(longest / 4, FEWEST_FOR_NORMAL)]
            if not len(exact):
                return [normal_population(self.covariance, np.arange(len(columns)))]
            grouping = unlinked(columns.take(exact), self._clusters[exact])
        others = np.setdiff1d(np.arange(len(columns)), exact)
        normal = [normal_population(self.covariance, others)] if len(others) else []
        return [self._population(grouping, exact, is_far), *normal]

    def as_binomials(self) -> Binomials | None:
        """Describe the scores as counts of cases, where they are nearly independent ones.

        With few cases, it matters that their number is fixed.
        """
        mask, law = self.mask, self.law
        if not isinstance(law, BernoulliLaw) or law.expected_cases <= FEW_CASES or law.kurtosis < 0:
            return None
        if self.mixing.ndim > 1 or self.covariance.approximation or len(mask.model.spreads):
            return None
        kept, _ = mask.weighted_covariance(self.mixing)
        return Binomials.of(
            mask.source, mask.chosen[kept], self.mixing[kept], law.risks, self.covariance.matrix
        )

    def lost_variance(self) -> float:
        """Find the variance that S'S loses by the fourth cumulants (Lee et al. 2012, Equation 10)."""
        if self.law.kurtosis >= 0:
            return 0.0
        columns = self._columns
        samples, squares = columns.with_values(columns.values**2).combined(np.ones(len(columns)))
        if isinstance(self.law, EmpiricalLaw):
            return float(-self.law.kurtosis * self.law.variance**2 * squares @ squares)
        variances = self.law.variances[samples]
        return max(float(squares**2 @ (variances * (6 * variances - 1))), 0.0)


class Carriers(Calibration):
    name = CARRIERS

    @classmethod
    def seconds(cls, entries: Array, bootstraps: int) -> Array:
        return np.full(len(entries), SECONDS_A_MASK)

    @classmethod
    def normal_range(cls, model: Model, trait: int) -> NormalRange:
        law = model.residual_law(trait)
        assert isinstance(law, BernoulliLaw | EmpiricalLaw)
        if law.kurtosis < 0:  # see `screening_log_p`
            return NormalRange(0.0, 0.0)
        return NormalRange(NORMAL_ABOVE, SMALL, departure_of(law.skewness, law.kurtosis))

    def _sampled(self, plain: Scores, mixing: Array, below: float = NORMAL_ABOVE) -> SampledScores:
        law = self.mask.model.residual_law(self.trait)
        assert isinstance(law, BernoulliLaw | EmpiricalLaw)
        people = _MaskPeople(self.mask, law, mixing, plain.covariance)
        return SampledScores(
            plain.values,
            plain.covariance,
            CARRIERS,
            people=people,
            settings=self.mask.settings,
            normal_above=below,
        )

    @cached_property
    def _normal_above(self) -> Callable[[Array], float]:
        """A function from the columns' weights to the log p above which the normal law will do."""
        mask, normal = self.mask, self.normal_range(self.mask.model, self.trait)
        sizes = mask.summary.covariance.diagonal / mask.model.mean_variance, mask.source.sums()[mask.chosen]
        return lambda weights: min(float(normal.above(concentration(weights, *sizes))), NORMAL_ABOVE)

    def weighted(self, weights: Array) -> Scores:
        return self._sampled(super().weighted(weights), weights, self._normal_above(weights))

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
