"""The scores of a set's columns, and their covariances, in every lane.

Each sum takes its terms in the order of the variants, and another trait's terms are exact zeros. So a trait
gets the same digits in any block.
"""

from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, kernel, prefetch, tiny_kernel
from skatter.compiled.lanes import LANES, Lanes, aligned, aligned_zeros, any_of, load, spread, store
from skatter.stats.genotypes.columns import free_slots
from skatter.stats.scores.block.block import PersonRows
from skatter.stats.scores.block.entries import Entries, value_of

# Entries are handled this many at a time, while the next ones' rows are fetched from memory.
BATCH = 32


class Products(NamedTuple):
    """The last dimension of each is the lanes."""

    scores: Array  # columns
    covariance: Array  # a packed lower triangle
    squares: Array  # columns: G'DG's diagonal
    sums: Array  # (columns x the table's columns): G'D table
    low_rank: Array  # (columns x the largest rank): G'DX

    @property
    def variances(self) -> Array:
        columns = np.arange(len(self.scores))
        return self.covariance[columns * (columns + 3) // 2]


@tiny_kernel
def triangle(row: int, column: int) -> int:
    """The place of an element of a packed lower triangle."""
    return row * (row + 1) // 2 + column


@tiny_kernel
def _add(matrix: Array, row: int, at: int, values: Lanes) -> None:
    store(matrix, row * matrix.shape[1] + at, load(matrix, row * matrix.shape[1] + at) + values)


def _without_pairs(entries: Entries, people: PersonRows, mixing: Array, n_covariances: int) -> Products:
    """Find all but the covariances, and the terms of `squares` that come from pairs of entries."""
    size, width = len(entries.offsets) - 1, mixing.shape[2]
    heights = size, n_covariances, size, size * people.table.shape[1], size * mixing.shape[1]
    found, weighted = Products(*(aligned_zeros(height, width) for height in heights)), aligned(BATCH, width)
    _with_oneself(entries, people, found, weighted)
    if len(people.pair_offsets):
        _relatives_covariates(entries, people, found.sums, weighted, np.empty(BATCH, np.int32))
    _mix_covariates(found, mixing)
    return found


def products_of(entries: Entries, people: PersonRows, mixing: Array) -> Products:
    """`mixing` takes the table's columns to each trait's covariates X."""
    found = _without_pairs(entries, people, mixing, triangle(len(entries.offsets) - 1, 0))
    chain = np.empty((len(entries.people), 2), np.int32)
    _pairs_of_entries(entries, people, found, chain, free_slots(len(people.words)))
    _take_out_covariates(found, mixing.shape[1])
    return found


def sparse_products(entries: Entries, people: PersonRows, mixing: Array) -> tuple[Products, Array, Array]:
    """Find the products of many columns, but not their covariance, which would be too large.

    It also gives the places in G'DG's lower triangle at which any lane is not 0, and their values.
    """
    found = _without_pairs(entries, people, mixing, len(entries.offsets) - 1)
    return found, *_sparse_pairs(entries, people, found, free_slots(len(people.words)))


@inner_kernel
def _add_covariates(sums: Array, column: int, weighted: Array, table: Array, rows: Array) -> None:
    """Adds weighted' table[rows] to a column's `sums`, eight covariates by eight lanes at a time."""
    count, width = table.shape[1], sums.shape[1]
    for at in range(0, width, LANES):
        for first in range(0, count, 8):
            place = (column * count + first) * width + at
            a, b = load(sums, place), load(sums, place + width)
            c, d = load(sums, place + 2 * width), load(sums, place + 3 * width)
            e, f = load(sums, place + 4 * width), load(sums, place + 5 * width)
            g, h = load(sums, place + 6 * width), load(sums, place + 7 * width)
            for i in range(len(rows)):
                x, w = table[np.uint32(rows[i]), first:], load(weighted, i * width + at)
                a, b, c, d = a + w * x[0], b + w * x[1], c + w * x[2], d + w * x[3]
                e, f, g, h = e + w * x[4], f + w * x[5], g + w * x[6], h + w * x[7]
            totals = a, b, c, d, e, f, g, h
            for k in range(8):
                store(sums, place + k * width, totals[k])


@inner_kernel
def _with_oneself(entries: Entries, people: PersonRows, found: Products, weighted: Array) -> None:
    """G'r, and what D's diagonal gives to G'DG's and to the `sums`."""
    sums = found.sums
    width, count, last = sums.shape[1], people.table.shape[1], len(entries.people) - 1
    for j in range(len(found.scores)):
        for start in range(entries.offsets[j], entries.offsets[j + 1], BATCH):
            stop = min(start + BATCH, entries.offsets[j + 1])
            for at in range(0, width, LANES):
                score, square = load(found.scores, j * width + at), load(found.squares, j * width + at)
                for e in range(start, stop):
                    place, ahead = entries.people[e] * width + at, entries.people[min(e + BATCH, last)]
                    value = weight = value_of(entries, e, at)
                    prefetch(people.residuals, ahead * width + at)
                    if len(people.weights):
                        prefetch(people.weights, ahead * width + at)
                        weight = value * load(people.weights, place)
                    score, square = score + value * load(people.residuals, place), square + weight * value
                    store(weighted, (e - start) * width + at, weight)
                store(found.scores, j * width + at, score)
                store(found.squares, j * width + at, square)
            for k in range(0, count, LANES):
                for ahead in entries.people[start + BATCH : stop + BATCH]:
                    prefetch(people.table, ahead * count + k)
            _add_covariates(sums, j, weighted, people.table, entries.people[start:stop])


@tiny_kernel
def _fetch_relatives(entries: Entries, people: PersonRows, e: int, with_weights: bool) -> None:
    """Prefetch a later entry's relatives; and for one later still, where they are listed."""
    last, width = len(entries.people) - 1, people.pair_weights.shape[1]
    prefetch(people.pair_offsets, entries.people[min(e + 2 * BATCH, last)])
    pair = people.pair_offsets[entries.people[min(e + BATCH, last)]]
    prefetch(people.partners, pair)
    if with_weights:
        prefetch(people.pair_weights, pair * width)


@inner_kernel
def _relatives_covariates(
    entries: Entries, people: PersonRows, sums: Array, weighted: Array, rows: Array
) -> None:
    """What the rest of D gives to the `sums`."""
    width, offsets = sums.shape[1], people.pair_offsets
    for j in range(len(entries.offsets) - 1):
        held = 0
        for e in range(entries.offsets[j], entries.offsets[j + 1]):
            _fetch_relatives(entries, people, e, True)
            for pair in range(offsets[entries.people[e]], offsets[entries.people[e] + 1]):
                for at in range(0, width, LANES):
                    weight = load(people.pair_weights, pair * width + at)
                    store(weighted, held * width + at, value_of(entries, e, at) * weight)
                rows[held], held = people.partners[pair], held + 1
                prefetch(people.table, people.partners[pair] * people.table.shape[1])
                prefetch(people.table, (people.partners[pair] + 1) * people.table.shape[1] - 1)
                if held == BATCH:
                    _add_covariates(sums, j, weighted, people.table, rows)
                    held = 0
        _add_covariates(sums, j, weighted, people.table, rows[:held])


@inner_kernel
def _add_pairs(
    lower: Array, first: int, entries: Entries, chain: Array, e: int, other: int, weights: Array, row: int
) -> None:
    """Add the products of entry e with the `other`, and with the earlier ones of its person.

    The row of e's column begins at `first` in `lower`. D's entry is a row of `weights`.
    """
    width = lower.shape[1]
    while other >= 0:
        for at in range(0, width, LANES):
            weight = load(weights, row * width + at) if len(weights) else spread(1.0)
            product = weight * value_of(entries, e, at) * value_of(entries, other, at)
            _add(lower, first + chain[other, 1], at, product)
        other = chain[other, 0]


@inner_kernel
def _pairs_of_column(
    entries: Entries, people: PersonRows, found: Products, j: int, first: int, chain: Array, slots: Array
) -> None:
    """Put row j of G'DG's lower triangle in `found.covariance`, from `first` on. Earlier rows come first.

    Each person's entries are chained, so only the pairs that meet cost anything.
    """
    lower, offsets = found.covariance, people.pair_offsets
    for e in range(entries.offsets[j], entries.offsets[j + 1]):
        person = entries.people[e]
        prefetch(slots, entries.people[min(e + BATCH, len(entries.people) - 1)])
        chain[e, 0], chain[e, 1], slots[person] = slots[person], j, e
        if chain[e, 0] >= 0:
            _add_pairs(lower, first, entries, chain, e, chain[e, 0], people.weights, person)
        if len(offsets):
            _fetch_relatives(entries, people, e, False)
            for pair in range(offsets[person], offsets[person + 1]):
                other = slots[people.partners[pair]]
                if other >= 0:
                    _add_pairs(lower, first, entries, chain, e, other, people.pair_weights, pair)
    for at in range(0, lower.shape[1], LANES):
        place = (first + j) * lower.shape[1] + at
        _add(found.squares, j, at, 2.0 * load(lower, place))
        store(lower, place, load(found.squares, j * lower.shape[1] + at))


@inner_kernel
def _pairs_of_entries(
    entries: Entries, people: PersonRows, found: Products, chain: Array, slots: Array
) -> None:
    for j in range(len(found.scores)):
        _pairs_of_column(entries, people, found, j, triangle(j, 0), chain, slots)
    for person in entries.people:
        slots[person] = -1


@kernel
def _sparse_pairs(entries: Entries, people: PersonRows, found: Products, slots: Array) -> tuple[Array, Array]:
    row, chain = found.covariance, np.empty((len(entries.people), 2), np.int32)
    places, values, count = np.empty((16 * len(row), 2), np.int32), np.empty((16 * len(row), row.shape[1])), 0
    for j in range(len(row)):
        _pairs_of_column(entries, people, found, j, 0, chain, slots)
        if count + j >= len(places):
            places, values = np.vstack((places, places)), np.vstack((values, values))
        for other in range(j + 1):
            is_used = False
            for at in range(0, row.shape[1], LANES):
                value = load(row, other * row.shape[1] + at)
                store(values, count * row.shape[1] + at, value)
                store(row, other * row.shape[1] + at, 0.0)
                is_used |= any_of(abs(value) > 0.0)
            places[count, 0], places[count, 1] = j, other
            count += is_used
    for person in entries.people:
        slots[person] = -1
    return places[:count], values[:count]


@inner_kernel
def _mix_covariates(found: Products, mixing: Array) -> None:
    """From the `sums` to G'DX."""
    (count, rank, width), size = mixing.shape, len(found.scores)
    padded = len(found.sums) // max(size, 1)
    for at in range(0, width, LANES):
        for j in range(size):
            for r in range(rank):
                total = spread(0.0)
                for k in range(count):
                    total += load(found.sums, (j * padded + k) * width + at) * load(
                        mixing, (k * rank + r) * width + at
                    )
                store(found.low_rank, (j * rank + r) * width + at, total)


@inner_kernel
def _take_out_covariates(found: Products, rank: int) -> None:
    """V = G'DG - (G'DX)(G'DX)'."""
    low_rank, width = found.low_rank, found.scores.shape[1]
    for at in range(0, width, LANES):
        for j in range(len(found.scores)):
            for other in range(j + 1):
                total, row, other_row = spread(0.0), j * rank * width + at, other * rank * width + at
                for r in range(rank):
                    total -= load(low_rank, row + r * width) * load(low_rank, other_row + r * width)
                _add(found.covariance, triangle(j, other), at, total)


@kernel
def lane_matrix(products: Products, chosen: Array, lane: int) -> Array:
    """Give V of one lane's chosen columns."""
    covariance = np.empty((len(chosen), len(chosen)))
    for i, column in enumerate(chosen):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = products.covariance[triangle(column, chosen[j]), lane]
    return covariance


@kernel
def lane_rows(places: Array, values: Array, chosen: Array, lane: int) -> tuple[Array, Array, Array]:
    """Give G'DG of one lane's chosen columns as SciPy's data, indices and offsets of sparse rows.

    `places` and `values` are from `sparse_products`. `chosen` marks the columns.
    """
    number, offsets = np.cumsum(chosen) - 1, np.zeros(np.count_nonzero(chosen) + 2, np.int32)
    for row, column in places:
        if chosen[row] and chosen[column]:
            offsets[number[row] + 2] += 1
            offsets[number[column] + 2] += row != column
    for k in range(2, len(offsets)):
        offsets[k] += offsets[k - 1]
    data, indices = np.empty(offsets[-1]), np.empty(offsets[-1], np.int32)
    for pair, (row, column) in enumerate(places):
        for side in range(1 + (row != column) if chosen[row] and chosen[column] else 0):
            own, other = (number[column], number[row]) if side else (number[row], number[column])
            data[offsets[own + 1]], indices[offsets[own + 1]] = values[pair, lane], other
            offsets[own + 1] += 1
    return data, indices, offsets[:-1]
