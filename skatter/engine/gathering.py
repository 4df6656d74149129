"""From a run's tiles to its result table, a window of sets at a time."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.engine.verdict import PValueCounts
from skatter.runs.hits import ALPHA
from skatter.runs.results import write_tables
from skatter.runs.tiles import Tiles

TOP_SETS = 12
# The best row of one trait and set. Sets, traits and kinds of row go by their ranks.
BEST_ROW = np.dtype([("strength", float), ("set", int), ("trait", int), ("kind", int)])


class Gathering:
    """Counts what the tiles hold, and writes results.tsv and results.parquet if they are wanted."""

    def __init__(self, tiles: Tiles, hit_p: float | None, *, write: bool) -> None:
        self._tiles, self._hit_p = tiles, hit_p
        self.statuses: Counter[str] = Counter()
        self.n_tests = np.zeros(len(tiles.manifest.traits), int)  # each trait's p-values
        self.best = np.zeros(len(self.n_tests))  # each trait's largest -log10 p
        self.leads = np.empty(0, BEST_ROW)  # the hits and the top sets, strongest first
        self._counts = PValueCounts(tiles.manifest)
        if write:
            write_tables(tiles.run.folder, "results", tiles.schema, self._windows(None))
        else:
            for _ in self._windows(["mlog10p", "beta", "se", "status"]):
                pass
        self.verdicts = self._counts.verdicts()

    def _windows(self, columns: list[str] | None) -> Iterator[pa.Table]:
        tiles, traits = self._tiles, np.arange(len(self.n_tests))
        for sets in tiles.windows(tiles.ranks_of_sets(None), len(traits)):
            table = tiles.read(sets, traits, columns)
            counts = table["status"].value_counts().to_pylist()
            self.statuses.update({count["values"]: count["counts"] for count in counts})
            shape, n_kinds = (len(sets), len(traits), -1), len(tiles.manifest.mask_kinds)
            strengths, betas, errors = (
                table[name].to_numpy().reshape(shape) for name in ("mlog10p", "beta", "se")
            )
            strengths = np.nan_to_num(strengths, nan=-1.0)
            self._note(sets, strengths[:, :, tiles.manifest.deciding])
            self._counts.add(strengths[:, :, :n_kinds], betas, errors)
            yield table

    def _note(self, sets: Array, strengths: Array) -> None:
        """Count some sets' tests, and keep their best rows.

        `strengths` is sets x traits x deciding kinds: -log10 p, or -1. Thresholds only fall, so no hit is
        lost.
        """
        self.n_tests += np.sum(strengths >= 0, axis=(0, 2))
        rows: Array = np.empty(strengths.shape[:2], BEST_ROW)
        rows["strength"], rows["kind"] = strengths.max(axis=2), strengths.argmax(axis=2)
        rows["kind"] += self._tiles.manifest.deciding.start
        rows["set"], rows["trait"] = sets[:, None], np.arange(len(self.n_tests))
        self.best = np.maximum(self.best, rows["strength"].max(axis=0))
        rows = np.append(self.leads, rows[rows["strength"] >= 0])
        rows = rows[np.argsort(-rows["strength"], kind="stable")]
        self.leads = rows[self.is_hit(rows) | (np.arange(len(rows)) < TOP_SETS)]

    @property
    def thresholds(self) -> Array:
        """The p-value below which each trait has a hit."""
        if self._hit_p:
            return np.full(len(self.n_tests), self._hit_p)
        return np.asarray(ALPHA / np.maximum(self.n_tests, 1))

    def is_hit(self, rows: Array) -> Array:
        return np.asarray(rows["strength"] > -np.log10(self.thresholds[rows["trait"]]))

    @property
    def tally(self) -> Counter[str]:
        """What became of the variants, in the block of the first trait that is tested."""
        tiles, tally = self._tiles, Counter[str]()
        first = tiles.trait_ranks[tiles.manifest.tallied_trait]
        for tile in tiles.holding(tiles.ranks_of_sets(None), np.array([first])):
            tally.update(tiles.tally(tile))
        return tally
