"""Testing one set against a tile's traits: together in a block where that will do, and else one by one."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np

from skatter.arrays import Array
from skatter.runs.set_results import SetResults
from skatter.scan.losses import causes_of
from skatter.scan.worker.one_set import SetCalls
from skatter.stats.association.registry import run_tests
from skatter.stats.genotypes.collapsing import stacked
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts, Outcome
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.masks import BlockMasks
from skatter.stats.scores.block.normal_tests import NUMBERS
from skatter.stats.scores.choice import ALONE, route_of
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings


def _distinct(members: list[Array]) -> tuple[list[Array], list[int]]:
    """Drop repeats, which nested limits often make, and give each one's place in the rest."""
    keys = [selected.T.tobytes() for selected in members]
    distinct = dict(zip(keys, members))
    return list(distinct.values()), [list(distinct).index(key) for key in keys]


class _SetScan:
    """Fills in one set's results. A trait has a row for each test of each selection."""

    def __init__(self, given: SetCalls, settings: Settings, traits: list[str], results: SetResults) -> None:
        self.given, self.settings, self.tests, self.results = given, settings, settings.mask_tests, results
        self.place_of = {name: place for place, name in enumerate(traits)}

    def _finish(
        self, model: Model, members: list[Array], mask_of: Callable[[int], Mask | str], is_left: Array
    ) -> None:
        """Run the tests that `is_left` marks, as selections x the model's traits x tests."""
        done: dict[bytes, dict[int, list[Outcome]]] = {}
        for selection, marks in enumerate(is_left.tolist()):
            left = {trait: [*compress(range(len(row)), row)] for trait, row in enumerate(marks) if any(row)}
            if not left:
                continue
            if (key := members[selection].tobytes()) not in done:
                names = {trait: [self.tests[k] for k in tests] for trait, tests in left.items()}
                done[key] = run_tests(mask_of(selection), names)
            for trait, tests in left.items():
                for test, outcome in zip(tests, done[key][trait]):
                    records = [outcome, outcome.carriers] if outcome.carriers else [outcome]
                    self.results.put(
                        self.place_of[model.traits[trait]], selection * len(self.tests) + test, *records
                    )

    def alone(self, model: Model) -> Array:
        """Test a model's traits with no block, and return what became of each variant."""
        variants, width = self.given.for_model(model), len(self.tests)
        members = self.given.members(variants.counts)
        distinct, places = _distinct(members)
        masks = ModelMasks(variants, distinct, model, self.settings)
        counts = [*map(masks.counts, range(len(distinct)))]
        traits = [self.place_of[name] for name in model.traits]
        for selection, place in enumerate(places):
            self.results.put(traits, slice(selection * width, (selection + 1) * width), counts[place])
        is_left = np.ones((len(members), len(traits), width), bool)
        self._finish(model, members, lambda selection: masks.mask(places[selection]), is_left)
        return causes_of(variants.counts, members, self.given.has_mask_label)

    def in_block(self, block: TraitBlock) -> Array:
        """Test a block's traits, and return what became of each variant for each."""
        counted, n_traits = self.given.in_block, len(block.traits)
        members = self.given.members(counted.counts)
        distinct, places = _distinct(members)
        masks = BlockMasks(block, counted, stacked(distinct), self.given.scores, self.settings)
        numbers, stands = masks.normal_results()

        of_row, tests = np.repeat(places, len(self.tests)), np.tile(np.arange(len(self.tests)), len(places))
        columns = dict(zip(NUMBERS, numbers[of_row, :n_traits, tests].T))
        columns |= dict(zip(Counts._fields, masks.counts()[of_row, :n_traits].T))
        columns["status"] = masks.collapsing.statuses[of_row, :n_traits].T
        calibrations = np.array([[trait.calibration] for trait in block.traits], object)
        columns["method"] = np.where(np.isnan(columns["log_p"]), np.array(None), calibrations)
        traits = [self.place_of[trait.name] for trait in block.traits]
        for name, values in columns.items():
            self.results.columns[name][traits, : len(of_row)] = values

        def mask_of(lanes: slice, selection: int) -> Mask:
            return masks.mask(places[selection], lanes)

        is_left = ~stands[places]
        has_left, is_alone = np.asarray(is_left.any(axis=(0, 2))).tolist(), masks.is_alone.tolist()
        for lanes in block.lanes:
            model = block.traits[lanes.start].model
            if is_alone[lanes.start]:
                self.alone(model)
            elif any(has_left[lanes]):
                of_model = [selected[lanes.start] for selected in members]
                self._finish(model, of_model, partial(mask_of, lanes), is_left[:, lanes])
        return causes_of(counted.counts, members, self.given.has_mask_label)[:n_traits]


def scan_set(given: SetCalls, settings: Settings, traits: list[str], results: SetResults) -> Array:
    """Fill in each trait's results for a set. Return what became of each variant, for each trait or model."""
    scan, models = _SetScan(given, settings, traits, results), given.models
    block = None if route_of(None, settings).back_end == ALONE else models.block
    causes, done = ([scan.in_block(block)], block.names) if block else ([], frozenset[str]())
    return np.vstack(causes + [scan.alone(model) for model in models.every if model.traits[0] not in done])
