"""Having the workers write a large table: each its share of the rows, which are then joined."""

import math
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import pyarrow as pa

from skatter.engine.cluster.pool import Pool
from skatter.engine.job import Ticket, job_for
from skatter.io.folder import Folder
from skatter.io.scratch import open_scratch, scratch_name
from skatter.runs.joined_parquet import COPIED_AT_ONCE, join_parquet
from skatter.runs.results import write_tables
from skatter.runs.tiles import Tiles

WRITING_A_ROW, JOINING_A_ROW = 3e-6, 3e-7  # seconds
# A share is some windows, which are read together.
LEAST_SHARES, MOST_WINDOWS = 32, 4


def write_share(folder: Folder, schema: pa.Schema, tables: Iterable[pa.Table]) -> str:
    """Write some of a table's rows, and return the name to give `join_shares`."""
    write_tables(folder, stem := scratch_name(), schema, tables, durable=False)
    return stem


def _join_tsv(pieces: Iterable[IO[bytes]], joined: IO[bytes]) -> None:
    for number, piece in enumerate(pieces):
        if number:
            piece.readline()  # the header
        shutil.copyfileobj(piece, joined, COPIED_AT_ONCE)


JOINERS: dict[str, Callable[[Iterable[IO[bytes]], IO[bytes]], None]] = {
    ".tsv": _join_tsv,
    ".parquet": join_parquet,
}


def join_file(folder: Folder, stem: str, suffix: str, shares: Sequence[str]) -> None:
    def pieces() -> Iterator[IO[bytes]]:
        for share in shares:
            with open_scratch(folder, share + suffix) as piece:
                yield piece

    with folder.writing(stem + suffix) as joined:
        JOINERS[suffix](pieces(), joined)


def join_shares(pool: Pool, folder: Folder, stem: str, shares: Sequence[str], n_rows: int) -> None:
    """Make STEM.tsv and STEM.parquet from their shares, which are then removed."""
    tasks = [(folder, stem, suffix, shares) for suffix in JOINERS]
    pool.run_chore(join_file, tasks, len(tasks) * n_rows * JOINING_A_ROW)
    pool.clear_scratch(folder)


def write_results_share(ticket: Ticket, sets: range) -> str:
    tiles = job_for(ticket).tiles
    traits = np.arange(len(tiles.trait_ranks))
    table, rows_a_set = tiles.read(np.array(sets, int), traits), len(traits) * len(tiles.manifest.row_kinds)
    step = tiles.sets_a_window(len(traits)) * rows_a_set
    return write_share(
        ticket.folder, tiles.schema, (table.slice(at, step) for at in range(0, len(table), step))
    )


def write_results(pool: Pool, ticket: Ticket, tiles: Tiles) -> None:
    """Write results.tsv and results.parquet. Their bytes follow the windows, and not the shares."""
    sets, window = range(len(tiles.set_names)), tiles.sets_a_window(len(tiles.trait_ranks))
    step = window * min(math.ceil(len(sets) / window / LEAST_SHARES), MOST_WINDOWS)
    tasks = [(ticket, sets[at : at + step]) for at in sets[::step]]
    label = "Writing the tables" if len(tasks) > 2 * LEAST_SHARES else None
    shares = pool.run(label, write_results_share, tasks, tiles.n_rows * WRITING_A_ROW)
    join_shares(pool, ticket.folder, "results", shares, tiles.n_rows)
