"""--detail: the variants behind chosen sets, and those sets without each variant."""

import logging

from skatter.engine.job import Ticket, job_for
from skatter.engine.run import Engine
from skatter.errors import InputError
from skatter.io.runs.results import LEAVE_ONE_OUT, VARIANTS, details_table, results_table, write_tables
from skatter.io.runs.rows import DetailRow, ResultRow
from skatter.io.text.lines import clip
from skatter.scan.filters import set_names
from skatter.scan.job import ScanJob

logger = logging.getLogger(__name__)


def find_sets(job: ScanJob, given: tuple[str, ...]) -> list[tuple[int, str]]:
    """Each set's part and name."""
    part_of = {planned.name: part for part in range(job.manifest.n_parts) for planned in job.sets(part)}
    names = set(set_names(given, part_of))
    if absent := names - set(part_of):
        raise InputError(f"--detail: there is no set {clip(min(absent))}")
    return [(part, name) for name, part in part_of.items() if name in names]


def _rows(ticket: Ticket, part: int, name: str) -> tuple[list[DetailRow], list[ResultRow]]:
    job = job_for(ticket)
    assert isinstance(job, ScanJob)
    planned = job.set_named(part, name)
    return job.details(planned, None), job.leave_one_out(planned)


def write_details(engine: Engine, sets: list[tuple[int, str]]) -> None:
    found, folder = engine.map("Details", _rows, sets, seconds=len(sets)), engine.run.folder
    write_tables(folder, "variants", VARIANTS, (details_table(rows, VARIANTS) for rows, _ in found))
    write_tables(
        folder, "leave_one_out", LEAVE_ONE_OUT, (results_table(rows, LEAVE_ONE_OUT) for _, rows in found)
    )
    logger.info(f"Details: {folder}/variants.tsv and {folder}/leave_one_out.tsv")
