"""One p-value for a whole set: the Cauchy combination of many burdens, of single variants, and of SKAT-O."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.association.acat import POOLED_UP_TO_MAC
from skatter.stats.association.mask_scores import Weighable
from skatter.stats.association.registry import attempt
from skatter.stats.association.weightings import Weighting, Weightings
from skatter.stats.distributions.spectrum import NO_BURDEN
from skatter.stats.distributions.tails import cauchy, log_two_sided_each
from skatter.stats.genotypes.weights import check_weights
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.settings import OMNIBUS, Selection, Settings

# Each family's share of the combination, which its parts divide equally. docs/tests.md has the power.
KERNELS, FLAT_BURDENS, SCORED_BURDENS, SINGLE_VARIANTS = 0.4, 0.15, 0.35, 0.1
# Below this combined p, burdens are calibrated in turn, until the others add at most this share of the sum.
CALIBRATED_BELOW, LEFT_UNCALIBRATED, MOST_CALIBRATED = math.log(0.02), 0.15, 10


class Kernel(NamedTuple):
    """SKAT or SKAT-O of one mask, as its own row has it."""

    selection: Selection
    test: str
    outcome: Outcome


class Winner(NamedTuple):
    """The part that has the smallest p-value."""

    weighting: str  # in words
    selection: Selection
    weights: Array  # of the variants. The largest is 1

    @property
    def leading(self) -> Array:
        """Marks the variants with at least half of the largest weight, whose carriers a hit describes."""
        return np.asarray(self.weights >= 0.5)


class OmnibusRow(NamedTuple):
    outcome: Outcome
    winner: Winner | None = None


def _shares(is_scored: Array, n_single: int, n_kernels: int) -> Array:
    """Divide each family's share among its parts: the burdens, then single variants, then kernels."""
    n_scored = int(is_scored.sum())
    flat = (FLAT_BURDENS + SCORED_BURDENS * (not n_scored)) / max(len(is_scored) - n_scored, 1)
    families = [np.where(is_scored, SCORED_BURDENS / max(n_scored, 1), flat)]
    families += [
        np.full(count, share) / count for share, count in ((SINGLE_VARIANTS, n_single), (KERNELS, n_kernels))
    ]
    return np.asarray((shares := np.concatenate(families)) / shares.sum())


class _Burdens:
    """The weighted burdens, and then each variant that is common enough to be tested alone."""

    def __init__(self, given: Weighable, weightings: Weightings, may_be_alone: Array) -> None:
        self.given, self.weightings, plain = given, weightings, given.plain
        weights, diagonal = weightings.weights, plain.covariance.diagonal
        variances, squares = np.einsum("ij,ji->i", weights, plain.covariance.times(weights.T)), weights**2
        unlinked = squares @ diagonal
        self.sums = np.flatnonzero(variances > NO_BURDEN * len(diagonal) * unlinked)
        self.single = np.flatnonzero(may_be_alone & (given.features.weights > 0))
        variances = np.append(variances[self.sums], diagonal[self.single])
        z = np.append(weights[self.sums] @ plain.values, plain.values[self.single]) / np.sqrt(variances)
        self.log_ps = log_two_sided_each(z) if len(z) else z
        if (tails := given.sum_tails) and len(z):
            people, squares = given.people, squares[self.sums]
            sizes = np.append((squares @ people) ** 2 / (squares**2 @ people), people[self.single])
            self.log_ps = tails.log_ps(z, sizes)

    def weights(self, number: int) -> Array:
        if number < len(self.sums):
            return np.asarray((weights := self.weightings.weights[self.sums[number]]) / weights.max())
        return np.asarray(
            1.0 * (np.arange(len(self.given.features.mac)) == self.single[number - len(self.sums)])
        )

    def calibrate(self, log_shares: Array, others: float) -> list[str]:
        """Replace the rough p-values that decide the combination, and give their methods.

        `others` is the logarithm of the other parts' sum of share / p. What is left rough is corrected as
        much as the rest were, and may not lead them.
        """
        rough, is_left, methods = self.log_ps.copy(), self.log_ps < -math.log(2), list[str]()
        while is_left.any() and len(methods) < MOST_CALIBRATED:
            terms = log_shares - self.log_ps
            total = np.logaddexp(np.logaddexp.reduce(terms), others)
            if np.logaddexp.reduce(terms[is_left]) < total + math.log(LEFT_UNCALIBRATED):
                break
            leading = int(np.argmax(np.where(is_left, terms, -np.inf)))
            outcome = self.given.by_carriers(self.weights(leading), is_quick=bool(methods))
            self.log_ps[leading], is_left[leading] = outcome.log_p, False
            methods.append(str(outcome.method))
        if methods:
            done = ~is_left & (rough < -math.log(2))
            factor = min(self.log_ps[done].sum() / rough[done].sum(), 1.0)
            self.log_ps[is_left] = np.maximum(factor * rough[is_left], self.log_ps[done].min())
        return methods

    def winner(self, number: int, masks: Mapping[Selection, Array]) -> Winner:
        if number < len(self.sums):
            weighting = self.weightings[self.sums[number]]
            return Winner(f"burden: {weighting}", weighting.selection, self.weights(number))
        variant = self.single[number - len(self.sums)]
        selection = min((each for each in masks if masks[each][variant]), key=lambda each: masks[each].sum())
        words = f"one variant: {selection.name}, MAC={self.given.features.mac[variant]:.0f}"
        return Winner(words, selection, self.weights(number))


def _search(
    given: Weighable,
    masks: Mapping[Selection, Array],
    is_lof: Array,
    settings: Settings,
    kernels: Sequence[Kernel],
) -> tuple[Outcome, Winner]:
    """Combine the parts, and find the winner. Every array follows the columns."""
    check_weights(given.features.weights)
    kernels = [kernel for kernel in kernels if kernel.outcome.status == "ok"]
    mac, weightings = given.features.mac, Weightings(masks, given.features, is_lof, settings)
    may_be_alone = (
        np.logical_or.reduce(list(masks.values())) & (mac > POOLED_UP_TO_MAC) & (mac >= settings.min_mac)
    )
    burdens = _Burdens(given, weightings, may_be_alone)
    n_burdens = len(burdens.log_ps)
    if not (n_burdens or kernels):
        raise Untestable("no_variance")
    shares = _shares(weightings.is_scored[burdens.sums], len(burdens.single), len(kernels))
    of_kernels, methods = np.array([kernel.outcome.log_p for kernel in kernels]), [given.method]
    log_ps = np.append(burdens.log_ps, of_kernels)
    terms = np.log(shares) - log_ps
    # A part near 1 could hide the others in the combination itself.
    if given.sum_tails and cauchy(np.minimum(log_ps, -math.log(2)), shares) < CALIBRATED_BELOW:
        methods += burdens.calibrate(np.log(shares[:n_burdens]), np.logaddexp.reduce(terms[n_burdens:]))
        log_ps = np.append(burdens.log_ps, of_kernels)
    if (best := int(log_ps.argmin())) < n_burdens:
        winner = burdens.winner(best, masks)
    else:
        selection, test, outcome = kernels[best - n_burdens]
        weights = masks[selection] * given.features.weights
        winner = Winner(f"{test}: {Weighting(selection)}", selection, weights / weights.max())
        methods.append(str(outcome.method))
    outcome = given.with_effect(winner.weights, cauchy(log_ps, shares))
    return outcome._replace(method=joint_method([*methods, *filter(None, [outcome.method])])), winner


def omnibus(
    given: Weighable,
    variants: Array,
    masks: Mapping[Selection, Array],
    is_lof: Array,
    settings: Settings,
    kernels: Sequence[Kernel],
) -> OmnibusRow:
    """Test a set. The columns of `given` are some of its `variants`, none of them collapsed.

    `masks` marks each one's variants among all the set's, and `is_lof` the losses of function.
    """
    winners = []

    def run() -> Outcome:
        of_columns = {selection: members[variants] for selection, members in masks.items()}
        outcome, winner = _search(given, of_columns, is_lof[variants], settings, kernels)
        winners.append(winner._replace(weights=np.bincount(variants, winner.weights, len(is_lof))))
        return outcome

    return OmnibusRow(attempt(run, OMNIBUS), *winners)
