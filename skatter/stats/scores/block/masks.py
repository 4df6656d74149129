"""From a set's counted calls to each mask's results, in every lane of a block."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.tridiagonal import LARGEST_UNBLOCKED
from skatter.stats.genotypes.columns import COMMON_OVERLAP, free_slots
from skatter.stats.outcome import Counts
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.counting import BlockCalls, marked_sums, words_of
from skatter.stats.scores.block.entries import column_sums, entries_of
from skatter.stats.scores.block.normal_tests import (
    BETA,
    BURDEN,
    LOG_P,
    NUMBERS,
    SE,
    SKAT,
    SKATO,
    normal_tests,
)
from skatter.stats.scores.block.products import products_of
from skatter.stats.scores.block.summaries import BlockSummaries
from skatter.stats.scores.choice import TESTS
from skatter.stats.scores.mask import SMALLEST_WEIGHT
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import NormalRange, concentration

# A column whose variance is below this share of its size may be explained by the covariates.
SUSPECT = 1e-6
STATUSES = np.array(["no_variants", "low_mac", "ok"], object)


@dataclass(frozen=True)
class BlockResults:
    """Each array begins with traits x masks."""

    counts: Array  # x the fields of `Counts`
    numbers: Array  # x TESTS x NUMBERS
    statuses: Array
    is_left: Array  # x TESTS: to be tested alone
    summaries: BlockSummaries


class BlockMasks:
    """As `SetColumns` is for one trait. A word has a bit for each lane."""

    def __init__(
        self,
        block: TraitBlock,
        counted: BlockCalls,
        members: list[Array],
        given_weights: Array,
        settings: Settings,
    ) -> None:
        """Each of `members` is lanes x variants."""
        self.block, self.counted, self.given_weights, self.settings = block, counted, given_weights, settings
        limits = np.array([settings.collapse_at(n) for n in block.n_samples.tolist()])
        words = np.array([_words(selected) for selected in members])
        in_any, merged = np.bitwise_or.reduce(words), _words(counted.counts.mac <= limits[:, None])
        single = (in_any & ~merged)[None]
        # Large sets and common variants are faster through BLAS.
        self.is_left = (
            (_sums(in_any[None], counted.is_special) > 0)
            | (self._sizes(single) >= LARGEST_UNBLOCKED)
            | (_sums(single, counted.n_entries) > COMMON_OVERLAP * block.n_samples)
        )
        self.members = words & ~_words(self.is_left.T)  # masks x variants
        self.collapsed = self.members & merged
        self.single = np.flatnonzero(np.bitwise_or.reduce(self.members) & ~merged)

    def _sizes(self, words: Array) -> Array:
        return marked_sums(words, np.ones((words.shape[1], self.block.width)))

    def _in_mask(self) -> Array:
        """Masks x lanes x columns."""
        single = (self.members & ~self.collapsed)[:, self.single]
        words = np.hstack([single, np.diag(np.bitwise_or.reduce(self.collapsed, 1))])
        return np.asarray(words[:, None, :] >> np.arange(self.block.width)[:, None] & 1 > 0)

    def _weights(self, pseudo_copies: Array) -> Array:
        """Lanes x columns. `pseudo_copies` is lanes x masks."""
        rule, counts = self.settings.weights, self.counted.counts
        pseudo = pseudo_copies / (2 * counts.n_samples)
        maf = np.hstack([counts.frequency[:, self.single], np.minimum(pseudo, 1 - pseudo)])
        weights = (
            np.ones(maf.shape)
            if rule.kind == "given"
            else rule.at(maf.clip(1e-12, 1).ravel()).reshape(maf.shape)
        )
        if rule.kind == "given" or rule.times_given:
            totals = _sums(self.collapsed, counts.mac * self.given_weights)
            means = totals / np.maximum(_sums(self.collapsed, counts.mac), 1e-300)
            weights *= np.hstack([np.tile(self.given_weights[self.single], (len(maf), 1)), means.T])
        return weights

    def _counts(self) -> Array:
        """Masks x lanes x the fields of `Counts`."""
        everyone, cases = np.swapaxes(
            [self.counted.carriers_of(selected, self.block) for selected in self.members], 0, 1
        )
        mac = _sums(self.members, self.counted.counts.mac)
        sizes = self._sizes(self.members), self._sizes(self.collapsed)
        return np.stack([*sizes, everyone, mac, cases, everyone - cases], axis=2)

    def _stands(self, log_ps: Array, lanes: Array, weights: Array, variances: Array, copies: Array) -> Array:
        """Which of some normal p-values, as problems x TESTS, need no calibration and no better effect."""
        normal_range, log_ps = self.block.normal_range, log_ps.copy()
        log_ps[:, SKATO] = np.minimum(log_ps[:, SKATO], log_ps[:, SKAT] + np.log(2))
        bounds = np.asarray(normal_range.always_above)[lanes]
        if len(near := np.flatnonzero((log_ps <= bounds[:, None]).any(axis=1))):
            near_lanes = lanes[near]
            own_range = NormalRange(*(np.asarray(part)[near_lanes] for part in normal_range))
            bounds[near] = own_range.above(
                concentration(weights[near], variances[near_lanes], copies[near_lanes])
            )
        stands = log_ps > bounds[:, None]
        stands[:, BURDEN] &= log_ps[:, BURDEN] >= self.block.refined_below[lanes]
        return stands

    def results(self) -> BlockResults:
        block, settings, counts, tests = self.block, self.settings, self._counts(), self.settings.mask_tests
        has_variants = counts[:, :, 0] > 0
        is_tested = has_variants & (counts[:, :, Counts._fields.index("mac")] >= settings.min_mac)
        entries = entries_of(self.counted, self.single, self.collapsed)
        products = products_of(entries, block.people, block.mixing, free_slots(len(block.people.words)))
        pseudo_copies = column_sums(entries, len(self.single)).T
        in_mask = self._in_mask()
        weights = np.where(in_mask, self._weights(pseudo_copies), 0.0)
        copies = np.hstack([self.counted.counts.copies[:, self.single], pseudo_copies])
        variances, typical = products.variances.T, block.mean_variances[:, None]
        is_suspect = ~(variances > SUSPECT * np.maximum(products.squares.T, copies * typical))
        largest = weights.max(axis=2, keepdims=True)
        is_left = self.is_left | (
            is_tested & (((weights > 0) & is_suspect).any(axis=2) | ~(largest[:, :, 0] > 0))
        )

        summaries = BlockSummaries(block, products, in_mask, ~is_left & ~(in_mask & is_suspect).any(axis=2))
        masks, lanes = np.nonzero(is_tested & ~is_left)
        weights = np.where(weights > SMALLEST_WEIGHT * largest, weights, 0.0)[masks, lanes]
        rhos = settings.grid if TESTS[SKATO] in tests else np.empty(0)
        found = normal_tests(products, weights, lanes.copy(), tests != [TESTS[BURDEN]], rhos)
        found[:, BURDEN, [BETA, SE]] *= block.scales[lanes, None]
        stands = self._stands(found[:, :, LOG_P], lanes, weights, variances / typical, copies)
        is_left = np.repeat(is_left[:, :, None], len(TESTS), axis=2)
        numbers = np.full((*is_left.shape, len(NUMBERS)), np.nan)
        numbers[masks, lanes], is_left[masks, lanes] = found, ~stands
        by_mask = counts, numbers, STATUSES[1 * has_variants + is_tested], is_left
        counts, numbers, statuses, is_left = (array.swapaxes(0, 1)[: len(block.traits)] for array in by_mask)
        return BlockResults(counts, numbers, statuses, is_left, summaries)


def _words(marked: Array) -> Array:
    return words_of(np.ascontiguousarray(marked.T))


def _sums(words: Array, values: Array) -> Array:
    return marked_sums(words, np.ascontiguousarray(values.T, float))
