"""A sampler of some scores under the null hypothesis, matched to their true covariance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from skatter.arrays import Array, offsets_of, owners
from skatter.compiled.kernel import kernel
from skatter.stats.tails.sampling.classes import BERNOULLI, NORMAL, Classes
from skatter.stats.tails.sampling.draws import Draws, draw
from skatter.stats.tails.sampling.empirical import TiltedLaws
from skatter.stats.tails.sampling.population import Population
from skatter.stats.tails.sampling.proposal import Directions, Proposal, aimed

# The shares of an extreme S'S that come from who the cases are, rather than from what they share.
LEANINGS = (0.25, 0.6)
MOST_SHIFTS, TRIAL_DRAWS = 5, 80
MOST_DIRECTIONS = 500
SAMPLED_TOGETHER_FROM_R2 = 0.5  # squared correlation
NO_DIRECTIONS = Directions(np.zeros(1, np.int64), np.empty(0, np.int64), np.empty(0), 0.0)


class Sampler:
    """Each score is scaled to its true variance, which allows for covariates, relatives and rounding."""

    def __init__(self, populations: Sequence[Population], variances: Array) -> None:
        self.populations, size = populations, len(variances)
        empirical = [population.law for population in populations if population.law]
        self.laws = TiltedLaws.of(tuple(empirical))
        bounds = offsets_of([len(population.sizes) for population in populations])
        offsets = offsets_of(
            np.concatenate([group.offsets[1:] - group.offsets[:-1] for group in populations])
        )
        columns, values = (
            np.concatenate([getattr(population, name) for population in populations])
            for name in ("columns", "values")
        )
        self._rows = owners(offsets)
        self._variances = np.concatenate([population.variances for population in populations])
        population = owners(bounds)
        entry_variances = self._variances[self._rows]
        self._totals = np.add.reduceat(self._variances, bounds[:-1])
        sums = np.bincount(
            population[self._rows] * size + columns, values * entry_variances, len(populations) * size
        )
        fixed = np.sqrt([population.fixed_share for population in populations])
        self._means = sums.reshape(-1, size) * (fixed / self._totals)[:, None]
        drawn_variances = (
            np.bincount(columns, values**2 * entry_variances, size) - self._totals @ self._means**2
        )
        scales = np.sqrt(variances / np.where(drawn_variances > 1e-9 * variances, drawn_variances, np.inf))
        values, self._means = values * scales[columns], self._means * scales
        plain_burdens = np.bincount(self._rows, values, bounds[-1])
        self.burden_variance = float(
            plain_burdens**2 @ self._variances - self._means.sum(axis=1) ** 2 @ self._totals
        )

        sizes = np.concatenate([population.sizes for population in populations])
        drifts = sizes * np.array([population.mean_and_variance[0] for population in populations])[population]
        self._drifts = np.bincount(columns, values * drifts[self._rows], size)[:, None]
        is_conditioned = np.array([population.has_few_cases for population in populations])
        sizes[bounds[:-1][is_conditioned]] = 0
        is_centred = np.array([population.is_whole for population in populations]) & ~is_conditioned
        centring = self._means * is_centred[:, None]
        self._burdens = (plain_burdens - centring.sum(axis=1)[population]) * (sizes > 0)
        risks = np.concatenate(
            [np.full(len(group.sizes), 0.5) if group.risks is None else group.risks for group in populations]
        )
        kinds = [NORMAL if group.risks is None else BERNOULLI for group in populations]
        kinds = [empirical.index(group.law) if group.law else kind for group, kind in zip(populations, kinds)]
        by_risk = risks, special.logit(risks), np.log1p(-risks)
        self.classes = Classes(sizes, *by_risk, offsets, columns, values, bounds, np.array(kinds), centring)
        self._true_variances = variances

    @property
    def fixes_cases(self) -> bool:
        return any(population.has_few_cases for population in self.populations)

    def with_cases_free(self) -> "Sampler":
        return Sampler(
            [replace(population, may_fix_cases=False) for population in self.populations],
            self._true_variances,
        )

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the drawn scores. Its diagonal is the true one."""
        classes = self.classes
        gram = _gram(
            classes.offsets, classes.columns, classes.values, self._variances, len(self._true_variances)
        )
        return np.asarray(gram - self._means.T @ (self._totals[:, None] * self._means))

    @cached_property
    def _directions(self) -> Directions:
        """Each normal class, and each score with the weaker ones in linkage with it; the strongest first."""
        classes, size = self.classes, len(self._true_variances)
        is_normal = np.repeat(classes.law == NORMAL, np.diff(classes.bounds))
        exact = ~is_normal[self._rows]
        columns, values, rows = classes.columns[exact], classes.values[exact], self._rows[exact]
        unlinked = np.bincount(columns, values**2 * self._variances[rows], size)
        gains = np.ones(size)
        if 1 < size <= 4 * MOST_DIRECTIONS:
            gains = _linkage_gains(self.covariance, unlinked)
        normal = np.flatnonzero(is_normal)
        lengths = np.sqrt(np.bincount(self._rows, classes.values**2, len(is_normal)))[normal]
        strengths = np.append(unlinked * gains**2, lengths**2 * classes.size[normal])
        chosen = np.argsort(-strengths.astype(np.float32), kind="stable")[:MOST_DIRECTIONS]
        chosen = chosen[strengths[chosen] > 1e-4 * strengths.max()]
        places = np.full(len(strengths), -1)
        places[chosen] = np.arange(len(chosen))
        direction = places[np.append(columns, size + np.arange(len(normal)))]
        members, loadings = np.append(rows, normal), np.append(values * gains[columns], lengths)
        order = np.argsort(direction, kind="stable")[np.sum(direction < 0) :]
        offsets = offsets_of(np.bincount(direction[order], minlength=len(chosen)))
        rest = max(float(self._true_variances.sum() - strengths[chosen].sum()), 0.0)
        return Directions(offsets, members[order], loadings[order], rest)

    def _leanings(self, squares: float) -> list[Array]:
        if not self.fixes_cases:
            return []
        classes, gain = self.classes, (squares - self._true_variances.sum()) / len(self.populations)
        lengths = np.split(
            np.bincount(self._rows, classes.values**2, len(classes.size)), classes.bounds[1:-1]
        )
        wanted = gain * np.array(LEANINGS)
        return list(np.hstack([group.leanings(at, wanted) for group, at in zip(self.populations, lengths)]))

    def aimed(self, burden: float | None, squares: float | None) -> Proposal:
        """A proposal for draws whose burden, or sum of squares, is about this large.

        Where cases are few, those that make a draw extreme are missing elsewhere. So all risks are shifted
        until the draws have about as many cases as there are.
        """
        classes, shifts = self.classes, np.zeros(len(self.populations))
        leanings, directions = (self._leanings(squares), self._directions) if squares else ([], NO_DIRECTIONS)
        for _ in range(MOST_SHIFTS):
            floor = shifts.repeat(np.diff(classes.bounds))
            proposal = aimed(classes, self.laws, self._burdens, floor, leanings, directions, burden, squares)
            if not self.fixes_cases:
                break
            totals = self.draw(proposal, TRIAL_DRAWS, np.random.default_rng(0)).totals
            # Many overshoot, so this is below their median.
            typical = np.sign(totals.sum(axis=1)) * np.sort(np.abs(totals))[:, int(0.3 * TRIAL_DRAWS)]
            changes = [
                population.further_shift(*now) for population, *now in zip(self.populations, shifts, typical)
            ]
            if not any(changes):
                break
            shifts += changes
        return proposal

    def draw(self, proposal: Proposal, count: int, rng: np.random.Generator) -> Draws:
        directions = self._directions if proposal.n_rungs.size else NO_DIRECTIONS
        draws = draw(rng, self.classes, self.laws, directions, proposal, count)
        if self._drifts.any():
            draws.scores[:] -= self._drifts
        for population, excess in zip(self.populations, draws.totals):
            if population.has_few_cases:
                draws.log_weights[:] += population.log_chance_of_the_rest(excess)
        return draws


@kernel
def _gram(offsets: Array, columns: Array, values: Array, variances: Array, size: int) -> Array:
    gram = np.zeros((size, size))
    for row in range(len(variances)):
        for e in range(offsets[row], offsets[row + 1]):
            for other in range(offsets[row], offsets[row + 1]):
                gram[columns[e], columns[other]] += variances[row] * values[e] * values[other]
    return gram


def _linkage_gains(covariance: Array, variances: Array) -> Array:
    """Find how far each linked cluster moves with its strongest score. Other scores get 0."""
    diagonal = np.maximum(covariance.diagonal(), 1e-300)
    linked = covariance**2 >= SAMPLED_TOGETHER_FROM_R2 * diagonal * diagonal[:, None]
    gains, is_free = np.ones(len(variances)), variances > 0
    clustered = np.flatnonzero(linked.sum(axis=1) > 1)
    for leader in clustered[np.argsort(-variances[clustered].astype(np.float32), kind="stable")]:
        if is_free[leader]:
            cluster = linked[leader] & is_free
            gains[cluster], is_free[cluster] = 0.0, False
            gains[leader] = np.linalg.norm(covariance[leader, cluster]) / diagonal[leader]
    return gains
