"""What the page shows of every trait. The results are read a few traits at a time, and thinned to fit."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.samples import positions_in
from skatter.report.charts import inflation, inflation_at
from skatter.report.directions import Directions, TraitRows, columns_needed
from skatter.runs.hiding import Hiding
from skatter.runs.hits import read_finding
from skatter.runs.manifest import Manifest
from skatter.runs.results import results_schema
from skatter.runs.run_folder import RunFolder
from skatter.runs.tiles import read_rows
from skatter.stats.settings import OMNIBUS

ROWS_AT_ONCE = 2_000_000
# Limits on the points of all traits together, and of one. They keep the page under 15 MB.
# The single masks share half as many again.
MOST_POINTS, POINTS_A_TRAIT, MOST_NAMED_SETS = 180_000, 25_000, 40_000
MOST_QQ_POINTS, QQ_POINTS_A_CURVE, FEWEST_QQ_POINTS = 180_000, 120, 10
TOP_ROWS = 50
# A set's best row for one trait, and a point of a QQ plot. Sets and kinds of row go by their ranks.
POINT = np.dtype([("set", "<u4"), ("strength", "<f4"), ("kind", "<u2"), ("direction", "i1")])
QQ_POINT = np.dtype([("set", "<u4"), ("strength", "<f4"), ("rank", "<u4")])


def q_strengths(strengths: Array) -> Array:
    """-log10 of Benjamini and Hochberg's q-values, from -log10 p. Both are (tests,)."""
    order = np.argsort(strengths, kind="stable")
    adjusted = strengths[order] - np.log10(len(order) / np.arange(len(order), 0, -1))
    result = np.empty(len(order))
    result[order] = np.maximum(np.maximum.accumulate(adjusted), 0)
    return result


class TopRow(NamedTuple):
    strength: float
    q_strength: float
    trait: str
    set: int
    kind: int


class Curve(NamedTuple):
    """The QQ plot of one mask and test."""

    n_tests: int
    inflation: float | None
    points: Array


class Cloud(NamedTuple):
    """Each set's best row for one trait, among some kinds of row."""

    points: Array  # the strongest sets, and those of hits
    floor: float  # other sets below this strength are left out


@dataclass
class TraitOverview:
    clouds: list[Cloud]  # of the rows that make hits, and then of each mask that can be chosen
    n_tests: int
    best: float | None
    inflations: dict[str, float]  # by test, over all masks but the controls
    control_inflation: float | None
    curves: list[Curve]  # for each test and mask, and last the omnibus test's if there is one


def _inflation(strengths: Array) -> float | None:
    strengths = strengths[~np.isnan(strengths)]
    return inflation(strengths) if len(strengths) else None


def _curve(strengths: Array, n_points: int) -> Curve:
    """Make the QQ curve of one mask and test. It keeps the first ranks, and ever fewer of the rest."""
    count = int(np.count_nonzero(~np.isnan(strengths)))
    order, steps = np.argsort(-strengths, kind="stable")[:count], np.arange(1, min(n_points, count) + 1)
    ranks = np.maximum(steps, np.rint(count ** ((steps - 1) / max(len(steps) - 1, 1))).astype(int))
    points: Array = np.empty(len(ranks), QQ_POINT)
    points["set"], points["strength"], points["rank"] = order[ranks - 1], strengths[order[ranks - 1]], ranks
    if not count:
        return Curve(0, None, points)
    return Curve(
        count, inflation_at((strengths[order[(count - 1) // 2]] + strengths[order[count // 2]]) / 2), points
    )


def _sets(run: RunFolder, manifest: Manifest, any_trait: str) -> pa.Table:
    rows = read_rows(run, traits=[any_trait], columns=["set", "chrom", "start"])
    return rows.take(np.arange(0, len(rows), len(manifest.row_kinds)))


def _viewed(run: RunFolder) -> list[tuple[str, str]]:
    """List the traits and sets of which the page has a view."""
    effects = read_finding(run, "top_masks.parquet")
    rows = read_finding(run, "top_sets.parquet") if effects is None else effects
    assert rows is not None
    return list(dict.fromkeys(zip(rows["trait"].to_pylist(), rows["set"].to_pylist())))


class Share(NamedTuple):
    """What some traits add to an `Overview`."""

    traits: dict[str, TraitOverview]
    top_rows: list[TopRow]
    viewed: dict[tuple[str, int], Array]


@dataclass
class Overview:
    manifest: Manifest
    sets: pa.Table  # set, chrom and start
    traits: dict[str, TraitOverview] = field(default_factory=dict)
    top_rows: list[TopRow] = field(default_factory=list)
    viewed: dict[tuple[str, int], Array] = field(default_factory=dict)  # a strength for each mask and test

    @classmethod
    def of(
        cls, run: RunFolder, manifest: Manifest, names: Collection[str], hiding: Hiding | None = None
    ) -> "Overview":
        """Go through some traits.

        The traits and sets that have a view keep all their rows. Those sets keep all their traits.
        """
        names = [name for name in manifest.traits if name in names]
        overview, viewed = cls(manifest, _sets(run, manifest, names[0])), _viewed(run)
        ranks = dict(zip(viewed, overview.ranks_of([name for _, name in viewed]).tolist()))
        always = np.array([*dict.fromkeys(ranks.values())], int)
        directions = Directions(manifest, hiding)
        for trait, rows in overview._rows(run, names, columns_needed(hiding)):
            overview.traits[trait] = overview._of_trait(trait, rows, always, directions)
            overview.viewed |= {
                (trait, rank): rows.strengths[rank, : len(manifest.mask_kinds)].copy()
                for key, rank in ranks.items()
                if key[0] == trait
            }
        return overview

    def share(self) -> Share:
        return Share(self.traits, self.top_rows, self.viewed)

    @classmethod
    def joined(cls, run: RunFolder, manifest: Manifest, shares: Sequence[Share]) -> "Overview":
        """Put together what `of` would give for all the shares' traits."""
        ranks = {name: rank for rank, name in enumerate(manifest.traits)}
        traits = {name: trait for share in shares for name, trait in share.traits.items()}
        rows = sorted(
            (row for share in shares for row in share.top_rows),
            key=lambda row: (-row.strength, ranks[row.trait]),
        )
        viewed = sorted(
            (view for share in shares for view in share.viewed.items()), key=lambda view: ranks[view[0][0]]
        )
        sets = _sets(run, manifest, next(iter(ranks)))
        return cls(manifest, sets, {name: traits[name] for name in ranks}, rows[:TOP_ROWS], dict(viewed))

    def ranks_of(self, names: list[str]) -> Array:
        return positions_in(pa.array(names, pa.string()), self.sets["set"].combine_chunks())

    def _rows(self, run: RunFolder, names: list[str], columns: list[str]) -> Iterator[tuple[str, TraitRows]]:
        """Read each trait's rows, with those of the columns that the run has."""
        kinds, schema = self.manifest.row_kinds, results_schema(self.manifest)
        columns = [name for name in columns if name in schema.names]
        step = max(1, ROWS_AT_ONCE // (len(self.sets) * len(kinds)))
        for chunk in (names[at : at + step] for at in range(0, len(names), step)):
            is_all = len(chunk) == len(self.manifest.traits)
            table = read_rows(run, traits=None if is_all else chunk, columns=columns).combine_chunks()
            flat = np.arange(len(table)), table["mlog10p"].to_numpy(), table["beta"].to_numpy()
            arrays = [values.reshape(len(self.sets), len(chunk), len(kinds)) for values in flat]
            for number, trait in enumerate(chunk):
                yield trait, TraitRows(table, *(values[:, number] for values in arrays))

    @cached_property
    def controls(self) -> Array:
        """Marks the masks and limits that are negative controls."""
        return np.array(list(self.manifest.controls.values()))

    @property
    def has_omnibus(self) -> bool:
        return OMNIBUS in self.manifest.settings.tests

    @cached_property
    def qq_tests(self) -> list[str]:
        """The first tests: as many as there is room for."""
        curves_a_test = len(self.manifest.traits) * len(self.controls)
        return self.manifest.settings.mask_tests[
            : max(1, MOST_QQ_POINTS // FEWEST_QQ_POINTS // curves_a_test)
        ]

    @cached_property
    def choosable_masks(self) -> list[str]:
        """The masks that the page can show alone. An only mask is no choice, but beside the omnibus test."""
        return list(self.manifest.masks) if len(self.manifest.masks) > 1 or self.has_omnibus else []

    @cached_property
    def _cloud_kinds(self) -> list[tuple[Array, int]]:
        """Each cloud's kinds of row, and the number of a trait's sets that it has room for."""
        manifest, masks = self.manifest, self.choosable_masks
        room = (MOST_POINTS if len(self.sets) <= MOST_NAMED_SETS else MOST_NAMED_SETS) // len(manifest.traits)
        of_kinds = np.repeat(
            [selection.mask for selection in manifest.controls], len(manifest.settings.mask_tests)
        )
        return [
            (np.arange(len(manifest.row_kinds))[manifest.deciding], room),
            *((np.flatnonzero(of_kinds == mask), room // 2 // len(masks)) for mask in masks),
        ]

    def _cloud(
        self, rows: TraitRows, kinds: Array, room: int, always: Array, directions: Directions
    ) -> Cloud:
        """Keep the strongest sets. The first of `always` are kept too, up to a third as many."""
        known, room = np.nan_to_num(rows.strengths[:, kinds], nan=-1.0), min(max(room, 1), POINTS_A_TRAIT)
        best = known.max(axis=1)
        order = np.argsort(-best, kind="stable")[: np.count_nonzero(best >= 0)]
        kept = np.append(order[:room], np.intersect1d(always[: room // 3], order[room:]))
        best_kinds = kinds[known[kept].argmax(axis=1)]
        columns = [kept, best[kept], best_kinds, directions.of(rows, kept, best_kinds)]
        floor = float(best[order[room]]) if len(order) > room else 0.0
        return Cloud(np.rec.fromarrays(columns, dtype=POINT), floor)

    def _note_top_rows(self, trait: str, strengths: Array, points: Array) -> None:
        weakest = self.top_rows[-1].strength if len(self.top_rows) == TOP_ROWS else -1
        if len(points := points[:TOP_ROWS][points["strength"][:TOP_ROWS] > weakest]):
            qs, is_tested = np.zeros(strengths.shape), ~np.isnan(strengths)
            qs[is_tested] = q_strengths(strengths[is_tested])
            places = zip(points["set"].tolist(), (points["kind"] - self.manifest.deciding.start).tolist())
            rows = [TopRow(strengths[place], qs[place], trait, *place) for place in places]
            self.top_rows = sorted([*self.top_rows, *rows], key=lambda row: -row.strength)[:TOP_ROWS]

    def _of_trait(self, trait: str, rows: TraitRows, always: Array, directions: Directions) -> TraitOverview:
        tests, controls = self.manifest.settings.mask_tests, self.controls
        of_masks = rows.strengths[:, : len(self.manifest.mask_kinds)]
        strengths = rows.strengths[:, self.manifest.deciding]
        clouds = [self._cloud(rows, kinds, room, always, directions) for kinds, room in self._cloud_kinds]
        points = clouds[0].points
        self._note_top_rows(trait, strengths, points)
        by_test = of_masks.reshape(len(strengths), len(controls), len(tests)).transpose(2, 1, 0)
        n_curves = len(self.manifest.traits) * (len(controls) * len(self.qq_tests) + self.has_omnibus)
        n_points = min(QQ_POINTS_A_CURVE, max(3, MOST_QQ_POINTS // n_curves))
        of_interest = controls if controls.all() else ~controls
        inflations = {test: _inflation(values[of_interest]) for test, values in zip(self.qq_tests, by_test)}
        curves = [_curve(mask, n_points) for masks in by_test[: len(self.qq_tests)] for mask in masks]
        if self.has_omnibus:
            curves.append(_curve(strengths[:, 0], n_points))
            inflations[OMNIBUS] = curves[-1].inflation
        return TraitOverview(
            clouds,
            int(np.count_nonzero(~np.isnan(strengths))),
            float(np.nanmax(strengths)) if len(points) else None,
            {test: inflation for test, inflation in inflations.items() if inflation is not None},
            _inflation(by_test[:, controls]),
            curves,
        )
