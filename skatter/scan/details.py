"""--detail: the variants behind chosen sets, and those sets without each variant."""

import logging

from skatter.engine.run import Engine, Job, Ticket, job_for
from skatter.errors import InputError
from skatter.io.runs.results import LEAVE_ONE_OUT, VARIANTS, Row, table_of, write_tables
from skatter.io.text.lines import clip
from skatter.scan.filters import set_names
from skatter.scan.job import ScanJob

logger = logging.getLogger(__name__)


def find_sets(job: Job, given: tuple[str, ...]) -> list[tuple[int, str]]:
    """Each set's part and name."""
    part_of = {planned["set"]: part for part in range(job.manifest["n_parts"]) for planned in job.sets(part)}
    names = set(set_names(given, part_of))
    found = [(part, name) for name, part in part_of.items() if name in names]
    if absent := set(names) - {name for _, name in found}:
        raise InputError(f"--detail: there is no set {clip(min(absent))}")
    return found


def _rows(ticket: Ticket, part: int, name: str) -> tuple[list[Row], list[Row]]:
    job = job_for(ticket)
    assert isinstance(job, ScanJob)
    planned = job.set_named(part, name)
    return job.details(planned, None), job.leave_one_out(planned)


def write_details(engine: Engine, sets: list[tuple[int, str]]) -> None:
    variants, left_out = zip(*engine.map("Details", _rows, sets, seconds=len(sets)))
    for stem, schema, by_set in (
        ("variants", VARIANTS, variants),
        ("leave_one_out", LEAVE_ONE_OUT, left_out),
    ):
        write_tables(engine.run.folder, stem, schema, (table_of(rows, schema) for rows in by_set))
    logger.info(f"Details: {engine.run}/variants.tsv and {engine.run}/leave_one_out.tsv")
