"""The omnibus test of one set against a tile's traits, once their other rows are known."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from skatter.runs.set_results import SetResults
from skatter.scan.worker.one_set import SetCalls
from skatter.stats.association.omnibus import Kernel
from skatter.stats.genotypes.collapsing import stacked
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts
from skatter.stats.scores.block.columns import UncollapsedColumns
from skatter.stats.scores.choice import ALONE, route_of
from skatter.stats.scores.whole_set import WholeSet, uncollapsed
from skatter.stats.settings import Selection, Settings


def _in_block(
    given: SetCalls, searched: Collection[Selection], settings: Settings
) -> Iterator[tuple[Model, WholeSet]]:
    """Yield the models for which a block can make the set's summary."""
    if route_of(None, settings).back_end == ALONE or not (block := given.models.block):
        return
    masks = given.marked(given.in_block.counts, searched)
    members = stacked([np.logical_or.reduce(list(masks.values()))])
    columns = UncollapsedColumns(block, given.in_block, members, given.scores, uncollapsed(settings))
    for lanes in block.lanes:
        if columns.collapsing.is_tested[0, lane := lanes.start] and not columns.is_alone[lane]:
            of_lane = {selection: marks[lane] for selection, marks in masks.items()}
            whole = WholeSet(columns.mask(0, lanes), np.flatnonzero(members[0, lane]), of_lane, given.is_lof)
            yield block.traits[lane].model, whole


def _whole_sets(
    given: SetCalls, searched: Collection[Selection], settings: Settings
) -> Iterator[tuple[Model, WholeSet]]:
    done = set()
    for model, whole in _in_block(given, searched, settings):
        done.add(model.traits)
        yield model, whole
    for model in (model for model in given.models.every if model.traits not in done):
        variants = given.for_model(model)
        yield (
            model,
            WholeSet.alone(variants, given.marked(variants.counts, searched), given.is_lof, model, settings),
        )


def add_omnibus_rows(
    given: SetCalls,
    searched: Collection[Selection],
    settings: Settings,
    traits: list[str],
    kernels: Callable[[int], list[Kernel]],
    results: SetResults,
) -> None:
    """Fill in each trait's last row. Its counts are of the variants to which the winner gives any weight."""
    for model, whole in _whole_sets(given, searched, settings):
        for number, trait in enumerate(map(traits.index, model.traits)):
            outcome, winner = whole.test(number, kernels(trait))
            results.put(trait, -1, outcome, Counts(0, 0, mac=0.0))
            if winner and not isinstance(whole.mask, str):
                has_weight = winner.weights[whole.variants] > 0
                counts = Counts(int(has_weight.sum()), 0, mac=float(whole.mask.features.mac @ has_weight))
                results.put(trait, -1, winner, counts)
