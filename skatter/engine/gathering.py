"""From a run's tiles to its result table, a window of sets at a time."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.runs.results import write_tables
from skatter.io.runs.tiles import Tiles

TOP_SETS = 12


class Gathering:
    """Counts what the tiles hold, and writes results.tsv and results.parquet if they are wanted."""

    def __init__(self, tiles: Tiles, *, write: bool) -> None:
        self._tiles, self._traits = tiles, list(tiles.manifest.traits)
        self.statuses: Counter[str] = Counter()
        self._best = np.zeros(len(self._traits))
        self._top: list[tuple[float, int, int]] = []  # log10 p, set and trait
        if write:
            write_tables(tiles.run.folder, "results", tiles.schema, self._windows(None))
        else:
            for _ in self._windows(["mlog10p", "status"]):
                pass

    def _windows(self, columns: list[str] | None) -> Iterator[pa.Table]:
        tiles, traits = self._tiles, np.arange(len(self._traits))
        for sets in tiles.windows(tiles.ranks_of_sets(None), len(traits)):
            table = tiles.read(sets, traits, columns)
            counts = table["status"].value_counts().to_pylist()
            self.statuses.update({own["values"]: own["counts"] for own in counts})
            strengths = table["mlog10p"].to_numpy().reshape(len(sets), len(traits), -1)
            self._note(sets, np.fmax.reduce(strengths, axis=2, initial=-1.0))
            yield table

    def _note(self, sets: Array, strengths: Array) -> None:
        """`strengths` is sets x traits: the largest -log10 p, or -1."""
        self._best = np.maximum(self._best, strengths.max(axis=0))
        for place in np.argsort(-strengths, axis=None, kind="stable")[:TOP_SETS].tolist():
            row, trait = divmod(place, len(self._traits))
            if strengths[row, trait] >= 0:
                self._top.append((-strengths[row, trait], int(sets[row]), trait))
        self._top = sorted(self._top)[:TOP_SETS]

    @property
    def best(self) -> dict[str, float]:
        """Each trait's largest -log10 p."""
        return dict(zip(self._traits, self._best.tolist()))

    @property
    def top(self) -> list[tuple[int, str, str]]:
        """The tile, set and trait of the strongest results."""
        tiles = self._tiles
        return sorted(
            (tile.number, tiles.set_names[own].as_py(), self._traits[trait])
            for _, own, trait in self._top
            for tile in tiles.holding(np.array([own]), np.array([trait]))
        )

    @property
    def tally(self) -> Counter[str]:
        """What became of the variants, in the block of the first trait that is tested."""
        tiles, tally = self._tiles, Counter[str]()
        first = tiles.trait_ranks[tiles.manifest.tallied_trait]
        for tile in tiles.holding(tiles.ranks_of_sets(None), np.array([first])):
            tally.update(tiles.tally(tile))
        return tally
