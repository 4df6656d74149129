"""A run's results, read from its tiles: only those that hold the traits and sets that are wanted."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.parquet import open_parquet
from skatter.io.samples import positions_in
from skatter.io.text.lines import clip
from skatter.options.values import rejoined
from skatter.runs.manifest import Manifest, Tile
from skatter.runs.plan import read_plan_column
from skatter.runs.results import results_schema
from skatter.runs.run_folder import RunFolder, part_name

# The table is handled in windows of sets that have about this many rows, and no more than this many sets.
WINDOW_ROWS, WINDOW_SETS = 100_000, 4096


class Tiles:
    """Sets and traits are known by their ranks: their places in the order of the result table."""

    def __init__(self, run: RunFolder, manifest: Manifest) -> None:
        self.run, self.manifest = run, manifest
        self.schema = results_schema(manifest)
        self.trait_ranks = {name: rank for rank, name in enumerate(manifest.traits)}

    def _set_names(self, plan: str) -> list[pa.Array]:
        return read_plan_column(self.run.folder.read(f"shared/{plan}"), "set")

    @cached_property
    def set_names(self) -> pa.Array:
        return pa.concat_arrays(self._set_names(self.manifest.plan))

    @cached_property
    def _set_ranks(self) -> dict[str, list[Array]]:
        """The sets' ranks in genome order, by plan and part."""
        ranks = {}
        for plan in {stage.plan for stage in self.manifest.stages}:
            parts = self._set_names(plan)
            every = positions_in(pa.concat_arrays(parts), self.set_names)
            ranks[plan] = np.split(every, offsets_of([len(part) for part in parts])[1:-1])
        return ranks

    def ranks_of_sets(self, names: Sequence[str] | None) -> Array:
        if names is None:
            return np.arange(len(self.set_names))
        names = rejoined(names, self.set_names.filter(pc.match_substring(self.set_names, ",")).to_pylist())
        ranks = positions_in(pa.array(names, pa.string()), self.set_names)
        if (ranks < 0).any():
            raise InputError(f"{self.run} has no set {clip(names[int(ranks.argmin())])}")
        return np.unique(ranks)

    def ranks_of_traits(self, names: Sequence[str] | None) -> Array:
        names = list(self.trait_ranks) if names is None else rejoined(names, self.trait_ranks)
        if absent := [name for name in names if name not in self.trait_ranks]:
            raise InputError(f"{self.run} has no trait {clip(absent[0])}")
        return np.array(sorted({self.trait_ranks[name] for name in names}), int)

    def holding(self, sets: Array, traits: Array) -> Iterator[Tile]:
        """The tiles that have any of these ranks of each."""
        wanted = set(traits.tolist())
        is_wanted = np.bincount(sets, minlength=len(self.set_names)) > 0
        first = 0
        for stage in self.manifest.stages:
            parts = [k for k, ranks in enumerate(self._set_ranks[stage.plan]) if is_wanted[ranks].any()]
            for block in stage.blocks:
                if any(self.trait_ranks[name] in wanted for name in block.traits):
                    yield from (self.manifest.tiles[first + part] for part in parts)
                first += stage.n_parts

    def numbers_of(self, sets: Array, traits: Array) -> Array:
        """The tile that holds each pair of ranks."""
        numbers, first = np.zeros(len(sets), int), 0
        for stage in self.manifest.stages:
            part_of, block_of = np.full(len(self.set_names), -1), np.full(len(self.trait_ranks), -1)
            for part, part_ranks in enumerate(self._set_ranks[stage.plan]):
                part_of[part_ranks] = part
            for number, block in enumerate(stage.blocks):
                block_of[[self.trait_ranks[name] for name in block.traits]] = number
            is_here = (part_of[sets] >= 0) & (block_of[traits] >= 0)
            numbers[is_here] = (first + block_of[traits] * stage.n_parts + part_of[sets])[is_here]
            first += len(stage.blocks) * stage.n_parts
        return numbers

    @property
    def n_rows(self) -> int:
        return len(self.set_names) * len(self.trait_ranks) * len(self.manifest.row_kinds)

    def sets_a_window(self, n_traits: int) -> int:
        return int(np.clip(WINDOW_ROWS // max(n_traits * len(self.manifest.row_kinds), 1), 1, WINDOW_SETS))

    def windows(self, sets: Array, n_traits: int) -> list[Array]:
        step = self.sets_a_window(n_traits)
        return [sets[at : at + step] for at in range(0, max(len(sets), 1), step)]

    def _opened(self, tile: Tile) -> pq.ParquetFile:
        file = open_parquet(self.run.folder.open(f"parts/{part_name(tile.number)}"))
        label = json.loads(file.schema_arrow.metadata[b"skatter"])
        if (label["id"], label["part"]) != (self.manifest.id, tile.number):
            file.close(force=True)
            raise ValueError("it belongs to another run")
        return file

    def tally(self, tile: Tile) -> dict[str, int]:
        file = self._opened(tile)
        file.close(force=True)
        return dict(json.loads(file.schema_arrow.metadata[b"skatter"])["tally"])

    def _rows_of(
        self, tile: Tile, sets: Array, traits: Array, columns: list[str], max_p: float | None
    ) -> tuple[pa.Table, Array]:
        """The wanted rows, and the place of each in the whole table."""
        tile_sets = self._set_ranks[tile.stage.plan][tile.part]
        tile_traits = np.array([self.trait_ranks[name] for name in tile.block.traits])
        n_kinds = len(self.manifest.row_kinds)
        pairs = np.flatnonzero(np.isin(tile_sets, sets)[:, None] & np.isin(tile_traits, traits))
        rows = (pairs[:, None] * n_kinds + np.arange(n_kinds)).ravel()
        file = self._opened(tile)
        try:
            groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
            bounds = offsets_of([group.num_rows for group in groups])
            group = np.searchsorted(bounds, rows, "right") - 1
            is_read = np.bincount(group, minlength=len(groups)) > 0
            if max_p is not None:
                ranges = (group.column(file.schema_arrow.get_field_index("p")).statistics for group in groups)
                is_read &= [not (bounds and bounds.has_min_max) or bounds.min <= max_p for bounds in ranges]
            stored = [name for name in {*columns, "p"} if name in file.schema_arrow.names]
            table = file.read_row_groups(np.flatnonzero(is_read).tolist(), stored, use_threads=False)
        finally:
            file.close(force=True)
        rows, group = rows[is_read[group]], group[is_read[group]]
        at = rows - bounds[group] + offsets_of(np.diff(bounds) * is_read)[group]
        if max_p is not None:
            is_small = table["p"].to_numpy()[at] <= max_p
            rows, at = rows[is_small], at[is_small]
        pairs, kinds = np.divmod(rows, n_kinds)
        of_set, of_trait = np.divmod(pairs, len(tile_traits))
        places = (tile_sets[of_set] * len(self.trait_ranks) + tile_traits[of_trait]) * n_kinds + kinds
        is_slice = len(at) and at[-1] - at[0] == len(at) - 1
        return self.with_columns(table.slice(at[0], len(at)) if is_slice else table.take(at), columns), places

    def with_columns(self, table: pa.Table, columns: list[str]) -> pa.Table:
        """An older release's table lacks the later columns."""
        fields = [self.schema.field(name) for name in columns]
        arrays = [
            table[field.name] if field.name in table.schema.names else pa.nulls(len(table), field.type)
            for field in fields
        ]
        return pa.table(arrays, schema=pa.schema(fields))

    def read(
        self, sets: Array, traits: Array, columns: list[str] | None = None, max_p: float | None = None
    ) -> pa.Table:
        """The rows of these ranks, in the table's order."""
        columns = columns or self.schema.names
        tables, places = [self.with_columns(self.schema.empty_table(), columns)], [np.empty(0, np.int64)]
        for tile in self.holding(sets, traits):
            try:
                table, tile_places = self._rows_of(tile, sets, traits, columns, max_p)
            except (OSError, ValueError, KeyError, TypeError, IndexError, pa.ArrowException):
                raise InputError(
                    f"{self.run}/parts/{part_name(tile.number)} is missing or damaged. "
                    "Run its command again to restore it"
                ) from None
            tables.append(table)
            places.append(tile_places)
        return (
            pa.concat_tables(tables).take(np.argsort(np.concatenate(places), kind="stable")).combine_chunks()
        )


def _from_gathered(
    tiles: Tiles,
    sets: Sequence[str] | None,
    traits: Sequence[str] | None,
    columns: list[str],
    max_p: float | None,
) -> pa.Table:
    wanted = pc.scalar(True) if max_p is None else pc.field("p") <= max_p
    for column, names in (("set", sets), ("trait", traits)):
        wanted &= pc.scalar(True) if names is None else pc.field(column).isin(pa.array(names, pa.string()))
    try:
        with tiles.run.folder.open("results.parquet") as file:
            stored = open_parquet(file)
            is_whole = max_p is None and sets is None and traits is None
            read = columns if is_whole else (*columns, "set", "trait", "p")
            needed = [name for name in stored.schema_arrow.names if name in read] or ["p"]
            batches = stored.iter_batches(columns=needed, use_threads=False)
            tables = (pa.table(batch) if is_whole else pa.table(batch).filter(wanted) for batch in batches)
            return pa.concat_tables([tiles.with_columns(table, columns) for table in tables])
    except (OSError, pa.ArrowException):
        raise InputError(
            f"{tiles.run}/results.parquet is missing or damaged. Run its command again to restore it"
        ) from None


def has_tiles(run: RunFolder, manifest: Manifest) -> bool:
    """A folder may have been copied without its individual data, or its parts."""
    present = set(run.folder.names("parts"))
    return all(part_name(tile.number) in present for tile in manifest.tiles) and all(
        run.folder.exists(f"shared/{plan}")
        for plan in {manifest.plan, *(stage.plan for stage in manifest.stages)}
    )


def read_rows(
    run: RunFolder,
    *,
    traits: Sequence[str] | None = None,
    sets: Sequence[str] | None = None,
    max_p: float | None = None,
    columns: list[str] | None = None,
) -> pa.Table:
    """Read some rows of a finished run.

    The whole table is quicker to read from results.parquet, if there is one.
    """
    run.finished_totals()
    tiles = Tiles(run, run.manifest())
    trait_ranks, is_whole = tiles.ranks_of_traits(traits), traits is None and sets is None and max_p is None
    if (is_whole and run.folder.exists("results.parquet")) or not has_tiles(run, tiles.manifest):
        return _from_gathered(tiles, sets, traits, columns or tiles.schema.names, max_p)
    return tiles.read(tiles.ranks_of_sets(sets), trait_ranks, columns, max_p)
