"""A set's masks in every lane of a block, with their counts and the results that need no more work."""

import math
from dataclasses import replace

import numpy as np

from skatter.arrays import Array
from skatter.stats.genotypes.variants import VariantScores
from skatter.stats.genotypes.weights import Weights, have_weight
from skatter.stats.scores.block.columns import BlockColumns
from skatter.stats.scores.block.counting import words_of
from skatter.stats.scores.block.entries import entries_of
from skatter.stats.scores.block.normal_tests import (
    BETA,
    BURDEN,
    LOG_P,
    NUMBERS,
    SE,
    SKAT,
    SKATO,
    TESTS,
    normal_tests,
)
from skatter.stats.scores.block.products import products_of
from skatter.stats.scores.choice import IN_BLOCK, route_of
from skatter.stats.tails.choose import SKATO_OVER_SKAT


class BlockMasks(BlockColumns):
    """A set's masks, with the tests that a block runs for many traits at once."""

    def counts(self) -> Array:
        """Count what each mask holds, as masks x lanes x the fields of `Counts`."""
        collapsing = self.collapsing
        carriers = [self.counted.carriers_of(words, self.block) for words in words_of(collapsing.members)]
        everyone, cases = np.swapaxes(carriers, 0, 1)
        sizes = collapsing.n_variants, collapsing.n_collapsed
        return np.stack([*sizes, everyone, collapsing.mask_macs, cases, everyone - cases], axis=2)

    def normal_results(self) -> tuple[Array, Array]:
        """Run the tests that a block has, under the normal law, and say which results need no more work.

        The first array is masks x lanes x the settings' tests x NUMBERS. The second lacks the last dimension.
        """
        names, is_tested = self.settings.mask_tests, self.collapsing.is_tested
        numbers = np.full((*is_tested.shape, len(names), len(NUMBERS)), np.nan)
        stands = np.repeat(~is_tested[:, :, None], len(names), axis=2)
        places = {
            name: k for k, name in enumerate(names) if route_of(name, self.settings).back_end == IN_BLOCK
        }
        if "burden-max" in places:
            place = places.pop("burden-max")
            numbers[:, :, place], stands[:, :, place] = self._largest_count_results()
        if not places:
            return numbers, stands
        weights = np.where(self.collapsing.in_mask, self._features.weights, 0.0)
        weights = np.where(have_weight(weights), weights, 0.0)
        masks, lanes = np.nonzero(
            is_tested & weights.any(axis=2) & ~self.is_alone & self.block.has_normal_range
        )
        weights, lanes = weights[masks, lanes], lanes.copy()
        rhos = self.settings.grid if TESTS[SKATO] in places else np.empty(0)
        with_skat = list(places) != [TESTS[BURDEN]]
        fourths = self._fourth_products() if with_skat else np.empty((0, 0))
        found = normal_tests(self._products, fourths, weights, lanes, with_skat, rhos)
        found[:, BURDEN, [BETA, SE]] *= self.block.scales[lanes, None]
        is_final = self._is_final(found[:, :, LOG_P], lanes, weights)
        for name, place in places.items():
            numbers[masks, lanes, place] = found[:, TESTS.index(name)]
            stands[masks, lanes, place] = is_final[:, TESTS.index(name)]
        return numbers, stands

    def _fourth_products(self) -> Array:
        """Find the Gram matrix of the squared columns under the fourth cumulants; no rows if none matter."""
        if not (people := self.block.lessening):
            return np.empty((0, 0))
        squared = entries_of(self.counted, self.collapsing.single, words_of(self.collapsing.groups), power=2)
        return products_of(squared, people, np.empty((0, 0, self.block.width))).covariance

    def _is_final(self, log_ps: Array, lanes: Array, weights: Array) -> Array:
        """Mark the normal p-values, as problems x TESTS, that need no calibration and no better effect."""
        normal_range, log_ps = self.block.normal_range, log_ps.copy()
        log_ps[:, SKATO] = np.minimum(log_ps[:, SKATO], log_ps[:, SKAT] + SKATO_OVER_SKAT)
        bounds = np.asarray(normal_range.always_above)[lanes]
        if len(near := np.flatnonzero((log_ps <= bounds[:, None]).any(axis=1))):
            sizes = self._variances[lanes[near]], self._features.copies[lanes[near]]
            bounds[near] = normal_range.of_lanes(lanes[near]).above(weights[near], *sizes)
        is_final = log_ps > bounds[:, None]
        is_final[:, BURDEN] &= log_ps[:, BURDEN] >= self.block.refined_below[lanes]
        return is_final

    def _largest_count_results(self) -> tuple[Array, Array]:
        """Run burden-max, which is the unweighted burden once every variant is collapsed.

        Someone with no call at any variant would take the mean, so a mask that has one does not stand.
        """
        settings = replace(
            self.settings, tests=(TESTS[BURDEN],), weights=Weights("flat"), collapse_mac=math.inf
        )
        members, blank = self.collapsing.members, VariantScores.blank(len(self.scores.weights))
        numbers, stands = BlockMasks(self.block, self.counted, members, blank, settings).normal_results()
        has_uncalled = np.array([self.counted.has_uncalled(marked) for marked in members])
        return numbers[:, :, 0], stands[:, :, 0] & ~(has_uncalled & self.collapsing.is_tested)
