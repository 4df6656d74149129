"""Some traits' null models, laid side by side."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.compiled.kernel import inner_kernel
from skatter.compiled.lanes import LANES
from skatter.stats.models.covariates import large_zeros
from skatter.stats.models.model import Model
from skatter.stats.scores.choice import ALONE, route_of
from skatter.stats.tails.choose import CARRIERS, NormalRange
from skatter.stats.tails.registry import CALIBRATIONS

# Who has which of a block's traits is one 64-bit word for each person.
MOST_TRAITS = 64
# A worker holds about 20 bytes for each person and trait of its block, or 50 for a binary trait.
LARGEST_BLOCK = 16_000_000


def traits_a_block(n_traits: int, n_people: int) -> int:
    """Blocks are as even as whole lanes allow."""
    most = min(max(LARGEST_BLOCK // n_people // LANES, 1) * LANES, MOST_TRAITS)
    return math.ceil(n_traits / math.ceil(max(n_traits, 1) / most) / LANES) * LANES


class Trait(NamedTuple):
    model: Model
    number: int  # its place among the model's traits

    @property
    def name(self) -> str:
        return self.model.traits[self.number]

    @property
    def calibration(self) -> str:
        return self.model.calibrations[self.number]

    @property
    def normal_range(self) -> NormalRange:
        return CALIBRATIONS[self.calibration].normal_range(self.model, self.number)


class PersonRows(NamedTuple):
    """What the kernels read. `width` is the number of traits, rounded up to whole lanes."""

    words: Array  # people: bit t is set if trait t is analysed
    residuals: Array  # people x width
    weights: Array  # people x width: D's diagonal; no rows if that is always 1
    table: Array  # people x covariate columns, with zeros to fill their lanes
    pair_offsets: Array  # D's other entries, as sparse rows; empty if there are none
    partners: Array
    pair_weights: Array  # entries x width


@dataclass(frozen=True)
class TraitBlock:
    """Arrays have a value for each lane, unless marked otherwise."""

    traits: list[Trait]
    people: PersonRows
    mixing: Array  # covariate columns x the largest rank x width
    n_samples: Array
    mean_variances: Array
    scales: Array
    normal_range: NormalRange
    refined_below: Array
    has_cases: Array
    case_words: Array  # people: bit t is set for a case of trait t

    @classmethod
    def of(cls, models: Sequence[Model]) -> "TraitBlock | None":
        """Make a block of those traits that it can test, if any."""
        # Only in format 1 do models have tables of their own.
        models = [model for model in models if model.covariates.table is models[0].covariates.table]
        traits: list[Trait] = []
        for model in models:
            if (
                route_of(None, None, model).back_end != ALONE
                and len(traits) + len(model.traits) <= MOST_TRAITS
            ):
                traits += [Trait(model, k) for k in range(len(model.traits))]
        if not traits:
            return None
        width = -(-len(traits) // LANES) * LANES
        table = traits[0].model.covariates.table
        n_columns = max(trait.model.covariates.columns.max() for trait in traits) + 1
        mixing = np.zeros((n_columns, max(trait.model.rank for trait in traits), width))
        for lane, (model, _) in enumerate(traits):
            mixing[model.covariates.columns, : model.rank, lane] = model.covariates.mixing

        cases = [
            None if model.is_case is None else model.covariates.people[model.is_case > 0]
            for model, _ in traits
        ]

        def by_lane(values: Sequence[float]) -> Array:
            return np.append(values, np.ones(width - len(values)))

        return cls(
            traits,
            _people(traits, table, width),
            mixing,
            by_lane([trait.model.n_samples for trait in traits]),
            by_lane([trait.model.mean_variance for trait in traits]),
            by_lane([trait.model.scales[trait.number] for trait in traits]),
            NormalRange(*map(by_lane, zip(*(trait.normal_range for trait in traits)))),
            by_lane([trait.model.refines_effect_below(trait.number) for trait in traits]),
            np.array([people is not None for people in cases] + [False] * (width - len(traits))),
            _words([np.empty(0, int) if people is None else people for people in cases], len(table), width),
        )

    @property
    def width(self) -> int:
        return len(self.scales)

    @cached_property
    def has_normal_range(self) -> Array:
        """Whether any of a lane's normal p-values may stand."""
        return np.asarray(self.normal_range.always_above) < 0

    @cached_property
    def lanes(self) -> list[slice]:
        """Each model's lanes."""
        return [
            slice(k, k + len(model.traits)) for k, (model, number) in enumerate(self.traits) if not number
        ]

    @cached_property
    def lessening(self) -> PersonRows | None:
        """The people with their fourth cumulants for D, in the lanes where those lessen SKAT's variance."""
        laws = [
            model.residual_law(k) if model.calibrations[k] == CARRIERS else None for model, k in self.traits
        ]
        cumulants = [law.fourth_cumulants if law and law.kurtosis < 0 else np.zeros(1) for law in laws]
        if not any(map(np.any, cumulants)):
            return None
        people, rows = self.people, [trait.model.covariates.people for trait in self.traits]
        weights = _side_by_side(cumulants, rows, len(people.table), self.width)
        no_table, no_pairs = np.empty((len(weights), 0)), people.pair_offsets[:0]
        # No score is wanted, so the weights stand for the residuals too, which saves fetching those.
        return people._replace(residuals=weights, weights=weights, table=no_table, pair_offsets=no_pairs)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(trait.name for trait in self.traits)


def _words(rows: list[Array], n_people: int, width: int) -> Array:
    """Make a word for each person, with a bit for each lane whose `rows` have them."""
    words = np.zeros(n_people, np.int64)
    for lane, people in enumerate(rows):
        words[people] |= np.int64(1) << lane
    return words.astype(np.uint8) if width == LANES else words  # so that it stays in the cache


def _people(traits: list[Trait], table: Array, width: int) -> PersonRows:
    given = [trait.model.block_weights for trait in traits]
    rows = [trait.model.covariates.people for trait in traits]
    words = _words(rows, len(table), width)
    residuals = _side_by_side([model.residuals[:, k] for model, k in traits], rows, len(table), width)
    weights = np.empty((0, width))
    if any(matrix and len(matrix.diagonal) for matrix in given):
        diagonals = [matrix.diagonal if matrix and len(matrix.diagonal) else np.ones(1) for matrix in given]
        weights = _side_by_side(diagonals, rows, len(table), width)

    keys, values = {}, {}
    for lane, (matrix, people) in enumerate(zip(given, rows)):
        if matrix and matrix.between is not None:
            first, second = (
                people[side].astype(np.int64) for side in (matrix.between.row, matrix.between.col)
            )
            keys[lane] = np.append(first * len(table) + second, second * len(table) + first)
            values[lane] = np.tile(matrix.between.data, 2)
    pairs = np.sort(np.concatenate([np.empty(0, np.int64), *keys.values()]))
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    pair_weights = large_zeros(len(pairs), width)
    for lane, listed in keys.items():
        pair_weights[np.searchsorted(pairs, listed), lane] = values[lane]
    owners, partners = np.divmod(pairs, len(table))
    offsets = offsets_of(np.bincount(owners, minlength=len(table))) if len(pairs) else np.empty(0, np.int64)
    return PersonRows(
        words, residuals, weights, table, offsets.astype(np.int32), partners.astype(np.int32), pair_weights
    )


def _side_by_side(columns: list[Array], rows: list[Array], n_people: int, width: int) -> Array:
    """People x width. Each column is given over its own `rows`."""
    matrix = large_zeros(n_people, width)
    for first in range(0, len(columns), LANES):
        by_lane = np.zeros((LANES, n_people))
        for lane, values, people in zip(by_lane, columns[first:], rows[first:]):
            lane[people] = values
        _transpose_into(by_lane, matrix, first)
    return matrix


@inner_kernel
def _transpose_into(by_lane: Array, matrix: Array, first: int) -> None:
    for person in range(len(matrix)):
        for lane_number in range(LANES):
            matrix[person, first + lane_number] = by_lane[lane_number, person]
