"""The weightings of a set's variants that the omnibus test searches over."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.stats.genotypes.collapsing import Features
from skatter.stats.settings import Selection, Settings

MAC_LIMITS = np.array([np.inf, 2500, 500, 100, 25, 5, 1])
# A variant's percentile in a score is raised to 1, 2, 4, 8 and 16. The last puts half the weight on the top
# 4%.
N_POWERS = 5
FEWEST_ALLELES = 5


class Weighting(NamedTuple):
    selection: Selection
    mac_limit: float = np.inf
    shape: str = ""  # how the weights follow a score, if they do

    def __str__(self) -> str:
        limits = [f"MAF<={self.selection.max_maf:g}"] if self.selection.max_maf else []
        limits = [f"MAC<={self.mac_limit:g}"] if self.mac_limit < np.inf else limits
        return ", ".join([self.selection.name, *limits, *filter(None, [self.shape])])


@kernel
def _shapes(members: Array, ranks: Array, orders: Array) -> Array:
    """Give one mask's flat weights, and then each power of each score's percentile.

    Ties share their mean rank.

    `ranks` is scores x variants, and `orders` sorts each row.
    """
    shapes = np.zeros((1 + N_POWERS * len(ranks), len(members)))
    for variant in range(len(members)):
        shapes[0, variant] = members[variant]
    for score in range(len(ranks)):
        order, first, start, row = (
            orders[score][members[orders[score]]],
            1 + N_POWERS * score,
            0,
            ranks[score],
        )
        for stop in range(1, len(order) + 1):
            if stop == len(order) or row[order[stop]] > row[order[start]]:
                for variant in order[start:stop]:
                    shapes[first, variant] = (start + stop + 1) / 2
                start = stop
        highest = shapes[first, order[-1]] if len(order) else 1.0
        for variant in order:
            value = shapes[first, variant] / highest
            for power in range(N_POWERS):
                shapes[first + power, variant], value = value, value * value
    return shapes


@kernel
def _distinct(masks: Array, ranks: Array, weights: Array, mac: Array, fewest: float) -> tuple[Array, Array]:
    """List each weighting that has enough alleles once, as its mask, shape and limit, and as weights."""
    orders, levels = np.empty(ranks.shape, np.int64), np.zeros(len(mac), np.int64)
    for score in range(len(ranks)):
        orders[score] = np.argsort(ranks[score])
    for variant in range(len(mac)):
        while (
            levels[variant] + 1 < len(MAC_LIMITS) and mac[variant] <= MAC_LIMITS[levels[variant] + 1] + 1e-9
        ):
            levels[variant] += 1
    most, count = len(masks) * (1 + N_POWERS * len(ranks)) * len(MAC_LIMITS), 0
    places, found, marks = np.empty((most, 3), np.int64), np.empty((most, len(mac))), np.empty(most)
    unrelated = np.sqrt(np.arange(2, len(mac) + 2))  # two weightings are the same if they give these one mean
    for mask in range(len(masks)):
        for number, shape in enumerate(_shapes(masks[mask], ranks, orders)):
            sums = np.zeros((len(MAC_LIMITS) + 1, 3))
            for variant in range(len(mac)):
                weight, row = shape[variant] * weights[variant], levels[variant]
                sums[row, 0] += mac[variant] * (weight > 0)
                sums[row, 1] += weight * unrelated[variant]
                sums[row, 2] += weight
            for limit in range(len(MAC_LIMITS) - 1, -1, -1):
                for k in range(3):
                    sums[limit, k] += sums[limit + 1, k]
            for limit in range(len(MAC_LIMITS)):
                is_new, marks[count] = sums[limit, 0] >= fewest, sums[limit, 1] / sums[limit, 2]
                for earlier in range(count):
                    is_new &= abs(marks[earlier] - marks[count]) > 1e-11
                if is_new:
                    for variant in range(len(mac)):
                        found[count, variant] = shape[variant] * weights[variant] * (levels[variant] >= limit)
                    places[count, 0], places[count, 1], places[count, 2] = mask, number, limit
                    count += 1
    return places[:count], found[:count]


class Weightings:
    """Every mask, crossed with limits on the MAC and with the shapes of each score. No two are the same.

    Only a score's order matters, so it may be on any scale. A loss of function that lacks it ranks highest.
    """

    def __init__(
        self, masks: Mapping[Selection, Array], features: Features, is_lof: Array, settings: Settings
    ) -> None:
        """`masks` marks each one's variants, and `features` describes them."""
        ranks = np.ascontiguousarray(np.where(is_lof & (features.ranks.T == 0), 2.0, features.ranks.T))
        self._selections, self._score_names = list(masks), settings.score_names
        given = ranks, features.weights, features.mac, float(max(FEWEST_ALLELES, settings.min_mac))
        self._places, weights = _distinct(np.array(list(masks.values())), *given)
        self.weights: Array = weights  # weightings x variants
        self.is_scored: Array = self._places[:, 1] > 0

    def __getitem__(self, number: int) -> Weighting:
        mask, shape, limit = self._places[number].tolist()
        score, power = divmod(shape - 1, N_POWERS)
        words = f"percentile({self._score_names[score]})^{2**power}" if shape else ""
        return Weighting(self._selections[mask], float(MAC_LIMITS[limit]), words)
