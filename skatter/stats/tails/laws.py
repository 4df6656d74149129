"""The law of one trait's residuals under the null hypothesis, which is what a calibration works from."""

from functools import cached_property

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.stats.genotypes.columns import Columns
from skatter.stats.tails.binomials import Binomials
from skatter.stats.tails.choose import departure_of
from skatter.stats.tails.sampling.classes import Grouping, split_by
from skatter.stats.tails.sampling.empirical import EmpiricalLaw
from skatter.stats.tails.sampling.population import FEW_CASES, SMALLEST_RISK, Population
from skatter.stats.tails.sums import SumTails

NO_BOOTSTRAPS = np.empty((0, 0), np.uint8)
# Far in the tail, or with few carriers in all, it matters that a small class's risks differ. It is split by
# log odds, in steps of this.
RISK_STEP, SMALL_CLASS = 0.8, 100


class ResidualLaw:
    """Normal residuals, of which nothing is known beyond their covariance. Subclasses know more."""

    risks = np.empty(0)  # each sample's, if residuals count cases
    bootstraps = NO_BOOTSTRAPS  # samples x bytes of bits: phenotypes drawn from those risks
    histogram: EmpiricalLaw | None = None  # what summaries keep of a quantitative trait's residuals
    skewness = 0.0  # of a sum of residuals, times the root of their number
    kurtosis = 0.0  # its excess, times their number

    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples

    @cached_property
    def departure(self) -> float:
        return departure_of(self.skewness, self.kurtosis)

    @cached_property
    def fourth_cumulants(self) -> Array:
        """Each sample's residual's."""
        return np.zeros(self.n_samples)

    @cached_property
    def sum_tails(self) -> SumTails | None:
        """The rough tails of weighted sums of the residuals; None if those are normal."""
        if len(self.risks):
            return SumTails.of_risk(float(self.risks.mean()))
        return SumTails(*self.histogram.atoms(self.n_samples)) if self.histogram else None

    def on_drawn_scale(self, columns: Columns) -> Columns:
        """Turn weights on the samples' residuals into weights on those that a population draws."""
        return columns

    def populations(self, grouping: Grouping, is_far: bool) -> list[Population]:
        """Make the populations to sample from: one for each stratum that has a law of its own.

        `is_far` asks for what matters only far in the tail.
        """
        return [
            Population(
                *grouping.with_everyone_else(self.n_samples),
                law=self.histogram,
                is_whole=not grouping.is_split,
            )
        ]

    def as_binomials(self, columns: Columns, weights: Array, covariance: Array) -> Binomials | None:
        """Describe weighted scores as counts of cases, if they are nearly independent ones."""
        return None

    def mean_risks(self, carriers: Columns) -> Array:
        """Find each column's mean risk over its carriers, by their copies; empty if there are no risks."""
        if not len(self.risks):
            return self.risks
        return np.asarray(carriers.sums(self.risks) / np.maximum(carriers.sums(), 1e-300))


class DealtLaw(ResidualLaw):
    """A trait's own residuals, dealt at random to the samples of each stratum, times each one's spread."""

    def __init__(self, exchangeable: Array, spreads: Array, strata: Array) -> None:
        """`spreads` and `strata` are empty if they are the same for all."""
        super().__init__(len(exchangeable))
        self.histogram = pooled = EmpiricalLaw.of(exchangeable)
        self.skewness, self.kurtosis, self._spreads = pooled.skewness, pooled.kurtosis, spreads
        self._strata = strata if len(strata) else np.zeros(len(exchangeable), np.int8)
        self._sizes = np.bincount(self._strata).tolist()
        self._laws = [pooled]
        if len(self._sizes) > 1:
            parts = (exchangeable[strata == stratum] for stratum in range(len(self._sizes)))
            self._laws = [EmpiricalLaw.of(part) if part.std() > 1e-6 else pooled for part in parts]

    @cached_property
    def departure(self) -> float:
        return max(departure_of(law.skewness, law.kurtosis) for law in self._laws)

    @cached_property
    def fourth_cumulants(self) -> Array:
        cumulants = np.array([law.kurtosis * law.variance**2 for law in self._laws])[self._strata]
        return np.asarray(cumulants * self._spreads**4 if len(self._spreads) else cumulants)

    def populations(self, grouping: Grouping, is_far: bool) -> list[Population]:
        if len(self._laws) == 1 or not len(grouping.samples):
            return super().populations(grouping, is_far)
        shape = len(self._laws), len(grouping.offsets) - 1
        cells = self._strata[grouping.samples].astype(int) * shape[1] + grouping.class_of
        by_stratum = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
        return [
            Population(*grouping.with_everyone_else(n_samples, sizes), law, is_whole=not grouping.is_split)
            for law, n_samples, sizes in zip(self._laws, self._sizes, by_stratum)
            if sizes.any()
        ]

    def on_drawn_scale(self, columns: Columns) -> Columns:
        return columns.weighted(self._spreads)


class BernoulliLaw(ResidualLaw):
    """Each sample is a case, independently, with its own risk."""

    def __init__(self, risks: Array, bootstraps: Array = NO_BOOTSTRAPS) -> None:
        super().__init__(len(risks))
        self.risks, self.bootstraps, self.expected_cases = risks, bootstraps, float(risks.sum())
        variances = risks * (1 - risks)
        self.variances: Array = variances
        self.skewness = float(variances @ np.abs(1 - 2 * risks) / len(risks) / variances.mean() ** 1.5)
        self.kurtosis = float(variances @ (1 - 6 * variances) / len(risks) / variances.mean() ** 2)

    @cached_property
    def fourth_cumulants(self) -> Array:
        return np.asarray(self.variances * (1 - 6 * self.variances))

    def populations(self, grouping: Grouping, is_far: bool) -> list[Population]:
        risks, expected = self.risks[grouping.samples], self.expected_cases
        if is_far or len(risks) <= SMALL_CLASS:
            is_small = np.bincount(grouping.class_of)[grouping.class_of] <= SMALL_CLASS
            grouping = split_by(grouping, np.floor(special.logit(risks) / RISK_STEP).astype(int) * is_small)
        sizes, offsets, columns, values = grouping.with_everyone_else(self.n_samples)
        cases = np.bincount(grouping.class_of, risks)
        among_others = expected * sizes[0] / self.n_samples if grouping.is_split else expected - cases.sum()
        risks = (np.append(among_others, cases) / np.maximum(sizes, 1)).clip(SMALLEST_RISK, 1 - SMALLEST_RISK)
        # Fixing the number of cases costs time, and changes little if the carriers have few of many.
        matters = is_far or expected <= FEW_CASES or cases.sum() > 0.1 * expected
        # If one case may count in several classes, the classes' total is not fixed.
        return [Population(sizes, offsets, columns, values, None, risks, not grouping.is_split, matters)]

    def as_binomials(self, columns: Columns, weights: Array, covariance: Array) -> Binomials | None:
        if min(self.expected_cases, self.n_samples - self.expected_cases) <= FEW_CASES:
            return None  # it matters that their number is fixed
        return Binomials.of(columns, weights, self.risks, covariance)
