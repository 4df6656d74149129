"""Testing one set against a group's traits: together in a block where that will do, and else one by one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.runs.set_results import SetResults
from skatter.scan.losses import causes_of
from skatter.scan.worker.one_set import SetCalls
from skatter.stats.association.registry import run_tests
from skatter.stats.genotypes.collapsing import SetColumns
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.outcome import Counts, Outcome
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.masks import BlockMasks
from skatter.stats.scores.block.normal_tests import NUMBERS
from skatter.stats.scores.choice import TESTS, why_tests_go_alone
from skatter.stats.scores.summary import Summary
from skatter.stats.settings import Settings

# For one trait: each mask's counts, and its outcome of each test.
Findings = list[tuple[Counts, list[Outcome]]]
NOT_COUNTED = Counts()


def _distinct(members: Sequence[Array]) -> tuple[list[Array], list[int]]:
    """Nested limits often select the same variants. Also gives each selection's place among the distinct."""
    keys = [selected.T.tobytes() for selected in members]
    distinct = dict(zip(keys, members))
    return list(distinct.values()), [list(distinct).index(key) for key in keys]


def findings_alone(
    variants: Variants,
    members: Sequence[Array],
    model: Model,
    traits: Sequence[int],
    settings: Settings,
    tests: Sequence[Sequence[str]],
    known: Sequence[Summary | None] = (),
) -> list[Findings]:
    """Test each mask against the given traits, one trait at a time.

    Each of `members` has its own `tests`.

    `known` has any summaries that a block made. If it made them all, its counts are not made again.
    """
    distinct, places = _distinct(members)
    columns, tests_of = SetColumns(variants, distinct, settings), dict(zip(places, tests))
    masks = columns.masks(model, list(dict(zip(places, known)).values()))
    outcomes = [run_tests(mask, tests_of[place], traits) for place, mask in enumerate(masks)]
    counts = [NOT_COUNTED] * len(distinct) if known and all(known) else columns.counts(model)
    return [[(counts[place], outcomes[place][k]) for place in places] for k in range(len(traits))]


class _Together(NamedTuple):
    is_left: Array  # traits x rows
    causes: Array  # from `causes_of`
    summary: Callable[[Model, int], Summary | None]  # of a selection


def _scan_in_block(
    given: SetCalls, block: TraitBlock, settings: Settings, rows: list[int], results: SetResults
) -> _Together:
    """Fills the block's `rows` of `results`."""
    counted, tests = given.for_block(block), settings.mask_tests
    members = given.members(counted.counts)
    distinct, places = _distinct(members)
    found = BlockMasks(block, counted, distinct, given.given_weights, settings).results()
    of_selection = np.repeat(places, len(tests))
    of_test = [TESTS.index(test) for test in tests] * len(places)
    numbers, counts = found.numbers[:, of_selection, of_test], found.counts[:, of_selection]
    statuses, calibrations = (
        found.statuses[:, of_selection],
        np.array([trait.calibration for trait in block.traits], object),
    )
    columns = dict(zip(NUMBERS, np.moveaxis(numbers, 2, 0))) | dict(
        zip(Counts._fields, np.moveaxis(counts, 2, 0))
    )
    columns |= {
        "status": statuses,
        "method": np.where(np.isnan(columns["log_p"]), np.array(None), calibrations[:, None]),
    }
    for name, values in columns.items():
        results.columns[name][rows, : len(of_test)] = values
    return _Together(
        found.is_left[:, of_selection, of_test],
        causes_of(counted.counts, members, given.has_mask_label)[: len(rows)],
        lambda model, selection: found.summaries.of(model, places[selection]),
    )


def scan_set(given: SetCalls, settings: Settings, trait_names: list[str], results: SetResults) -> Array:
    """Fills each trait's row of `results`. Returns what became of each variant, for each trait or model."""
    row_of = {name: row for row, name in enumerate(trait_names)}
    everything = tuple(range(len(given.selections) * len(settings.mask_tests)))
    left: dict[str, tuple[int, ...]] = {}
    causes = []
    if block := None if why_tests_go_alone(settings) else given.models.block:
        names = [trait.name for trait in block.traits]
        is_left, by_trait, summary_of = _scan_in_block(
            given, block, settings, [row_of[name] for name in names], results
        )
        left, causes = dict.fromkeys(names, ()), list(by_trait)
        left |= {
            names[k]: tuple(np.flatnonzero(is_left[k]).tolist()) for k in np.flatnonzero(is_left.any(axis=1))
        }
    for number, entry in enumerate(given.models.entries):
        # By the rows that they need, and whether the block has tested them.
        by_need: dict[tuple[tuple[int, ...], bool], list[int]] = {}
        for trait, name in enumerate(entry.traits):
            if rows := left.get(name, everything):
                by_need.setdefault((rows, name in left), []).append(trait)
        if not by_need:
            continue
        model, is_in_block = given.models.model(number), all(name in left for name in entry.traits)
        needed = {
            given.selections[row // len(settings.mask_tests)].mask for rows, _ in by_need for row in rows
        }
        variants = given.for_model(model, needed if is_in_block else None)
        members = given.members(variants.counts)
        if not is_in_block:
            causes.append(causes_of(variants.counts, members, given.has_mask_label))
        for (rows, was_tested), traits in by_need.items():
            tests: dict[int, list[str]] = {}
            for selection, test in (divmod(row, len(settings.mask_tests)) for row in rows):
                tests.setdefault(selection, []).append(settings.mask_tests[test])
            known = [summary_of(model, k) for k in tests if was_tested]
            found = findings_alone(
                variants, [members[k] for k in tests], model, traits, settings, [*tests.values()], known
            )
            for trait, findings in zip(traits, found):
                records = ((outcome, counts) for counts, outcomes in findings for outcome in outcomes)
                for row, (outcome, counts) in zip(rows, records):
                    results.put(row_of[entry.traits[trait]], row, outcome)
                    if counts is not NOT_COUNTED:
                        results.put(row_of[entry.traits[trait]], row, counts.with_carriers(outcome.carriers))
    return np.array(causes)
