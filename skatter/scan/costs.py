"""Rough costs on one core. They balance the tiles and inform --dry-run, and never affect a result."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skatter.arrays import Array
from skatter.compiled.lanes import LANES
from skatter.stats.distributions.covariance import DENSE_LIMIT
from skatter.stats.scores.block.block import MOST_TRAITS, traits_a_block
from skatter.stats.scores.choice import ALONE, IN_BLOCK, route_of
from skatter.stats.settings import OMNIBUS, Settings
from skatter.stats.tails.choose import ASYMPTOTIC, CARRIERS
from skatter.stats.tails.registry import CALIBRATIONS
from skatter.traits.phenotypes import AnalysedTrait

# Seconds, on a machine where `slowness` is 1.
READING_AN_ENTRY, A_SET = 1.2e-8, 1.5e-3
ENTRY_IN_A_BLOCK, ENTRY_ALONE = 1.4e-9, 2e-8
MASK_IN_A_BLOCK, TEST_ALONE, A_COLUMN, A_CUBED_COLUMN = 2e-5, 1e-4, 5e-7, 3e-11
A_ROW, STARTING = 6e-6, 2.0
AN_OMNIBUS = 1.2  # times one test of a trait alone
PROBE = 1.2e-2
# Bytes.
A_PROCESS, A_LANE, A_TRAIT_ALONE, A_WINDOW_ROW = 350e6, 24, 24, 1000


def slowness() -> float:
    """How long this machine takes over a little Python and NumPy, beside the one on which costs were set."""
    numbers, times = np.random.default_rng(0).random(100_000), []
    for _ in range(5):
        started = time.thread_time()
        sorted(numbers[:20_000].tolist())
        np.log(np.sort(numbers, kind="stable")[::8]).sum()
        times.append(time.thread_time() - started)
    return min(times) / PROBE


def peak_bytes() -> float:
    """The most memory that this process has held; or, on a system that does not say, what it holds now."""
    with suppress(OSError, IndexError):
        return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import psutil

    return float(psutil.Process().memory_info().rss)


def _calibration(trait: AnalysedTrait) -> str:
    expected = trait.model.expected_calibration(trait.n, trait.options.calibration)
    return CARRIERS if trait.looks_skewed else expected


@dataclass(frozen=True)
class Costs:
    """Arrays have a value for each set."""

    entries: Array
    columns: Array  # its variants that are not collapsed
    n_masks: int
    settings: Settings
    saves_summaries: bool

    def of(self, traits: Sequence[AnalysedTrait]) -> Array:
        """Each set's seconds."""
        mask = self.columns * A_COLUMN + np.minimum(self.columns, 2 * DENSE_LIMIT) ** 3 * A_CUBED_COLUMN
        together = self.entries * ENTRY_IN_A_BLOCK + self.n_masks * (MASK_IN_A_BLOCK + mask)
        a_test, reading = self.n_masks * (TEST_ALONE + mask / 2), A_SET / 2 + self.entries * ENTRY_ALONE
        back_ends = [route_of(test, self.settings).back_end for test in self.settings.mask_tests]
        costs = math.ceil(len(traits) / MOST_TRAITS) * (A_SET + self.entries * READING_AN_ENTRY)
        costs = costs + -len(traits) % LANES * self.entries * ENTRY_IN_A_BLOCK  # the empty lanes
        by_calibration = Counter((_calibration(trait), trait.options.bootstraps) for trait in traits)
        for (name, bootstraps), count in by_calibration.items():
            n_singly = len(back_ends) - back_ends.count(IN_BLOCK) * (name in (ASYMPTOTIC, CARRIERS))
            testing = (reading if ALONE in back_ends else together) + n_singly * a_test
            calibrating = self.n_masks * CALIBRATIONS[name].seconds(self.entries, bootstraps)
            summarising = 4 * (reading + len(back_ends) * a_test) * self.saves_summaries
            searching = AN_OMNIBUS * (reading + a_test) * (OMNIBUS in self.settings.tests)
            costs = costs + count * (testing + calibrating + summarising + searching)
        return np.asarray(costs)


def single_variant_seconds(n_entries: int, n_traits: int) -> float:
    return n_entries * (
        math.ceil(n_traits / MOST_TRAITS) * READING_AN_ENTRY + max(n_traits, LANES) * 2 * ENTRY_IN_A_BLOCK
    )


def worker_bytes(traits: Sequence[AnalysedTrait], n_people: int, largest_set: float) -> float:
    """Estimate a worker's peak memory. `largest_set` is in entries."""
    block = sorted(
        A_LANE * (1 + (trait.n_cases is not None)) + A_TRAIT_ALONE * (trait.model.kind != trait.kind)
        for trait in traits
    )
    n_covariates = max(len(trait.covariates) for trait in traits) + 1
    a_person = sum(block[-traits_a_block(len(block), n_people) :]) + 40 * n_covariates
    return A_PROCESS + n_people * a_person + 100 * largest_set
