"""A run's results as a Dask dataframe."""

from collections.abc import Sequence
from functools import lru_cache

import dask
import dask.dataframe as dd
import pandas as pd

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.runs.results import as_dataframe
from skatter.runs.run_folder import RunFolder
from skatter.runs.tiles import Tiles, has_tiles, read_rows


@lru_cache(1)
def _tiles(location: str, attempt: str) -> Tiles:
    run = RunFolder(location)
    if (manifest := run.manifest()).attempt != attempt:
        raise InputError(f"{run} has been run again since its results were opened; open them again")
    return Tiles(run, manifest)


def _partition(
    sets: Array,
    location: str,
    attempt: str,
    traits: Array,
    max_p: float | None,
    columns: list[str] | None = None,
) -> pd.DataFrame:
    """Dask gives `columns` when only some are needed."""
    frame = as_dataframe(_tiles(location, attempt).read(sets, traits, columns, max_p))
    return frame if columns is None else frame[columns]


def lazy_rows(
    run: RunFolder, traits: Sequence[str] | None, sets: Sequence[str] | None, max_p: float | None
) -> dd.DataFrame:
    """A partition is a window of sets."""
    run.finished_totals()
    tiles = Tiles(run, run.manifest())
    with dask.config.set({"dataframe.convert-string": False}):
        if not has_tiles(run, tiles.manifest):
            return dd.from_pandas(as_dataframe(read_rows(run, traits=traits, sets=sets, max_p=max_p)), 1)
        ranks = tiles.ranks_of_traits(traits)
        return dd.from_map(
            _partition,
            tiles.windows(tiles.ranks_of_sets(sets), len(ranks)),
            args=[run.folder.location, tiles.manifest.attempt, ranks, max_p],
            meta=as_dataframe(tiles.schema.empty_table()),
            label="skatter-results",
        )
