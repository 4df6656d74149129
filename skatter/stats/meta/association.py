"""The tests of Lee et al. (2013), on studies' aligned scores."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.registry import AssociationTest
from skatter.stats.distributions.covariance import BlockCovariance
from skatter.stats.distributions.tails import fisher, log_two_sided, two_sided_z
from skatter.stats.genotypes.weights import have_weight
from skatter.stats.meta.pooled_people import Block, PooledPeople
from skatter.stats.meta.pooling import (
    Contribution,
    counts_log_p,
    pooled_carriers,
    pooled_covariance,
    pooled_frequency,
)
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.settings import Settings
from skatter.stats.tails.calibration import Scores
from skatter.stats.tails.carriers.sampled_scores import SampledScores
from skatter.stats.tails.choose import CARRIERS, NORMAL_WITHIN, SADDLEPOINT
from skatter.stats.tails.published.saddlepoint import CorrectedScores


@dataclass(frozen=True)
class MetaMask:
    """One mask of one set. `groups` lists the studies of each group."""

    studies: Sequence[Contribution]
    groups: Sequence[Sequence[int]]
    members: Array  # marks the mask's variants among those of all studies
    given_weights: Array
    settings: Settings
    calibration: str

    def _weights(self, group: Sequence[int]) -> Array:
        if self.settings.weights.kind == "given":
            if np.isnan(self.given_weights[self.members]).any():
                raise Untestable("missing_weight")
            return np.where(self.members, self.given_weights, 0)
        frequency = pooled_frequency([self.studies[k] for k in group])
        return self.members * self.settings.weights.at(
            np.maximum(np.minimum(frequency, 1 - frequency), 1e-12)
        )

    def _stacked(self, blocks: Sequence[tuple[Sequence[int], Array]]) -> Scores:
        """Add within each block's studies, under its weights, and stack the blocks."""
        parts = []
        for group, weights in blocks:
            studies = [self.studies[k] for k in group]
            varying = np.logical_or.reduce([study.variances > 0 for study in studies])
            if len(chosen := np.flatnonzero(varying & have_weight(np.abs(weights)))):
                parts.append(Block(studies, chosen, weights[chosen]))
        if not parts:
            raise Untestable("no_variants")
        values = np.concatenate(
            [w * sum(study.scores[chosen] for study in studies) for studies, chosen, w in parts]
        )
        matrices = tuple(pooled_covariance(studies, chosen).scaled(w) for studies, chosen, w in parts)
        stacked = Scores(values, matrices[0] if len(parts) == 1 else BlockCovariance(matrices))
        if self.calibration == CARRIERS:
            people = PooledPeople(parts)
            return SampledScores.of(stacked, people, self.settings, people.normal_above)

        def tail(combination: Array, score: float, variance: float) -> float:
            pieces = np.split(combination, np.cumsum([len(chosen) for _, chosen, _ in parts[:-1]], dtype=int))
            terms = [
                (study, np.bincount(chosen, w * piece, len(self.members)))
                for (studies, chosen, w), piece in zip(parts, pieces)
                if piece.any()
                for study in studies
            ]
            return counts_log_p(terms, score, variance)

        def carriers() -> tuple[Array, Array]:
            counts, risks = np.concatenate(
                [pooled_carriers(studies)[:, chosen] for studies, chosen, _ in parts], axis=1
            )
            return counts, risks

        return CorrectedScores.of(stacked, tail, carriers) if self.calibration == SADDLEPOINT else stacked

    @cached_property
    def pooled_weights(self) -> Array:
        return self._weights(range(len(self.studies)))

    @cached_property
    def homogeneous(self) -> Scores:
        return self._stacked([(range(len(self.studies)), self.pooled_weights)])

    @cached_property
    def heterogeneous(self) -> Scores:
        return self._stacked([(group, self._weights(group)) for group in self.groups])

    def _each(self, test: Callable[[int], Outcome]) -> dict[int, Outcome]:
        found = {}
        for k in range(len(self.studies)):
            try:
                found[k] = test(k)
            except Untestable:
                continue
        return found

    @cached_property
    def burdens(self) -> dict[int, Outcome]:
        """Each study's burden test. They share the pooled weights, so that their effects are in one unit."""
        return self._each(lambda k: self._stacked([([k], self.pooled_weights)]).burden())

    @cached_property
    def skatos(self) -> dict[int, Outcome]:
        """Each study's SKAT-O, with the variants weighted and oriented as in its own scan."""
        return self._each(
            lambda k: self._stacked([([k], self._weights([k]) * self.studies[k].signs)]).skato(
                self.settings.grid
            )
        )


def _some(outcomes: dict[int, Outcome]) -> tuple[list[Outcome], str]:
    if not outcomes:
        raise Untestable("no_variants")
    return list(outcomes.values()), joint_method(outcome.method for outcome in outcomes.values())


def fisher_of_studies(mask: MetaMask) -> Outcome:
    outcomes, method = _some(mask.skatos)
    statistic, log_p = fisher([outcome.log_p for outcome in outcomes])
    return Outcome(log_p, statistic, method)


def stouffer(mask: MetaMask) -> Outcome:
    outcomes, method = _some(mask.skatos)
    sizes = np.array([mask.studies[k].n for k in mask.skatos], float)
    z = np.sqrt(sizes / sizes.sum()) @ -special.ndtri_exp(
        [min(outcome.log_p, -1e-16) for outcome in outcomes]
    )
    return Outcome(float(special.log_ndtr(-z)), float(z), method)


def study_effects(outcomes: Sequence[Outcome]) -> tuple[Array, Array]:
    """Effects and variances. Under a calibration, a variance is the one that gives the corrected p."""
    betas = np.array([outcome.beta for outcome in outcomes])
    errors = [
        o.se if o.statistic < NORMAL_WITHIN**2 else abs(o.beta) / two_sided_z(min(o.log_p, -0.1))
        for o in outcomes
    ]
    return betas, np.array(errors) ** 2


def heterogeneity(mask: MetaMask) -> tuple[float, float]:
    """Cochran's Q and I^2."""
    if len(mask.burdens) < 2:
        return math.nan, math.nan
    betas, variances = study_effects(list(mask.burdens.values()))
    weights = 1 / variances
    q = float((betas - weights @ betas / weights.sum()) ** 2 @ weights)
    return q, max(0.0, 1 - (len(betas) - 1) / q) if q else 0.0


def reml_variance(betas: Array, variances: Array) -> float:
    """The variance between studies. The likelihood can have two peaks, so a grid picks the higher.

    Near its top, heights differ by less than their rounding, so the top is found from the slope.
    """

    def slope(between: float) -> float:
        weights = 1 / (variances + between)
        total = weights.sum()
        residuals = betas - weights @ betas / total
        return float(weights**2 @ (residuals**2 + 1 / total) - total)

    grid = np.append(
        0, np.geomspace(1e-6 * variances.min(), 10 * (np.ptp(betas) ** 2 + variances.max()), 200)
    )
    weights = 1 / (variances + grid[:, None])
    total = weights.sum(axis=1)
    residuals = betas - (weights @ betas / total)[:, None]
    best = int(np.argmax(np.log(weights).sum(axis=1) - np.log(total) - (weights * residuals**2).sum(axis=1)))
    below, above = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    if slope(below) > 0 > slope(above):
        return float(optimize.brentq(slope, below, above, xtol=1e-15 * variances.min()))
    return float(grid[best])


def random_effects_burden(mask: MetaMask) -> Outcome:
    outcomes, method = _some(mask.burdens)
    betas, variances = study_effects(outcomes)
    weights = 1 / (variances + (reml_variance(betas, variances) if len(betas) > 1 else 0))
    beta = float(weights @ betas / weights.sum())
    se = float(weights.sum() ** -0.5)
    return Outcome(log_two_sided(beta / se), (beta / se) ** 2, method + "+reml", beta, se)


SHARED = "SKAT-type tests for effects that the studies share"
DIFFERING = "SKAT-type tests for effects that differ between studies"
COMBINED = "a combination of the studies' SKAT-O p-values"
META_TESTS: dict[str, AssociationTest[MetaMask]] = {
    "burden": AssociationTest(lambda mask: mask.homogeneous.burden(), "a weighted burden test"),
    "hom-skat": AssociationTest(lambda mask: mask.homogeneous.skat(), SHARED),
    "hom-skato": AssociationTest(lambda mask: mask.homogeneous.skato(mask.settings.grid), SHARED),
    "het-skat": AssociationTest(lambda mask: mask.heterogeneous.skat(), DIFFERING),
    "het-skato": AssociationTest(lambda mask: mask.heterogeneous.skato(mask.settings.grid), DIFFERING),
    "burden-re": AssociationTest(random_effects_burden, "a random-effects burden test"),
    "fisher": AssociationTest(fisher_of_studies, COMBINED),
    "stouffer": AssociationTest(stouffer, COMBINED),
}
