"""--detail: the variants behind chosen sets, and those sets without each variant."""

import logging

import numpy as np

from skatter.engine.job import Ticket, job_for
from skatter.engine.run import Engine
from skatter.errors import InputError
from skatter.io.text.lines import clip
from skatter.runs.results import LEAVE_ONE_OUT, VARIANTS, details_table, results_table, write_tables
from skatter.runs.rows import DetailRow, ResultRow
from skatter.runs.tiles import Tiles
from skatter.scan.planning.filters import set_names
from skatter.scan.worker.job import ScanJob

logger = logging.getLogger(__name__)


def find_sets(tiles: Tiles, given: tuple[str, ...]) -> list[tuple[int, str]]:
    """Each set's tiles, and its name."""
    rank_of = {name: rank for rank, name in enumerate(tiles.set_names.to_pylist())}
    names = set(set_names(given, rank_of))
    if absent := names - set(rank_of):
        raise InputError(f"--detail: there is no set {clip(min(absent))}")
    return [
        (tile.number, name)
        for name in sorted(names, key=rank_of.__getitem__)
        for tile in tiles.holding(np.array([rank_of[name]]), tiles.ranks_of_traits(None))
    ]


def _rows(ticket: Ticket, number: int, name: str) -> tuple[list[DetailRow], list[ResultRow]]:
    job = job_for(ticket)
    assert isinstance(job, ScanJob)
    tile = job.manifest.tiles[number]
    planned = job.set_named(tile, name)
    return job.details(planned, tile), job.leave_one_out(planned, tile)


def write_details(engine: Engine, sets: list[tuple[int, str]]) -> None:
    found, folder = engine.map("Details", _rows, sets, seconds=len(sets)), engine.run.folder
    write_tables(folder, "variants", VARIANTS, (details_table(rows, VARIANTS) for rows, _ in found))
    write_tables(
        folder, "leave_one_out", LEAVE_ONE_OUT, (results_table(rows, LEAVE_ONE_OUT) for _, rows in found)
    )
    logger.info(f"Details: {folder}/variants.tsv and {folder}/leave_one_out.tsv")
