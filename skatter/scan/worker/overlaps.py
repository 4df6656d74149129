"""Sets that overlap, such as sliding windows, tested as the masks of one set so that they share its pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skatter.arrays import Array, look_up
from skatter.runs.plan import PlannedSet
from skatter.scan.worker.one_set import SetCalls
from skatter.stats.distributions.tridiagonal import LARGEST_UNBLOCKED

MOST_SETS = 8
# A set joins the last ones if at least this share of its variants is theirs.
LEAST_SHARED = 0.25


def _agree(first: PlannedSet, second: PlannedSet) -> bool:
    """Whether they share enough variants, and say the same of those."""
    if first.chrom != second.chrom or not len(first.variants) or not len(second.variants):
        return False
    if second.variants[0] > first.variants[-1]:
        return False
    rows = look_up(first.variants, second.variants)
    ours, theirs = rows[rows >= 0], rows >= 0
    values = [planned.values.reshape(len(planned.variants), -1) for planned in (first, second)]
    return bool(
        len(ours) >= LEAST_SHARED * len(rows)
        and np.array_equal(first.labels[ours], second.labels[theirs])
        and np.array_equal(values[0][ours], values[1][theirs], equal_nan=True)
    )


def union(sets: Sequence[PlannedSet]) -> PlannedSet:
    variants, first = np.unique(np.concatenate([planned.variants for planned in sets]), return_index=True)
    values = np.concatenate([planned.values.reshape(len(planned.variants), -1) for planned in sets])
    labels = np.concatenate([planned.labels for planned in sets])
    return replace(sets[0], variants=variants, labels=labels[first], values=values[first].ravel())


def overlapping_runs(sets: Sequence[PlannedSet], n_columns: Callable[[Array], int]) -> list[list[PlannedSet]]:
    """`n_columns` counts some variants' uncollapsed ones. A run has few enough for a block of traits."""
    runs: list[list[PlannedSet]] = []
    held = sets[0]
    for planned in sets:
        if runs and len(runs[-1]) < MOST_SETS and _agree(held, planned):
            held = union([held, planned])
            if n_columns(held.variants) < LARGEST_UNBLOCKED:
                runs[-1].append(planned)
                continue
        runs.append([planned])
        held = planned
    return runs


def as_masks(given: SetCalls, run: Sequence[PlannedSet]) -> SetCalls:
    """Turn the calls of a run's union into masks: each selection, within each set in turn."""
    selections, in_mask = [], dict[str, Array]()
    for number, planned in enumerate(run):
        inside = look_up(planned.variants, given.planned.variants) >= 0
        selections += [
            selection._replace(mask=f"{number} {selection.mask}") for selection in given.selections
        ]
        in_mask |= {f"{number} {name}": marked & inside for name, marked in given.in_mask.items()}
    return replace(given, selections=selections, in_mask=in_mask)
