"""A scan from start to finish."""

import logging
from typing import Any

from skatter.engine.cluster.pool import Pool
from skatter.engine.notes import taking_notes
from skatter.engine.run import Engine
from skatter.io.folder import fingerprint
from skatter.io.lock import locked
from skatter.io.runs.run_folder import Request, RunFolder
from skatter.io.runs.summaries import write_index
from skatter.io.tables.loco import prediction_files
from skatter.scan.cohort import Source, open_sources
from skatter.scan.details import find_sets, write_details
from skatter.scan.filters import names_in
from skatter.scan.job import ScanJob
from skatter.scan.options import ScanOptions
from skatter.scan.plan import SECONDS_AN_ENTRY
from skatter.scan.preparation import begin
from skatter.scan.sharing import index_of

logger = logging.getLogger(__name__)

# Reading this much is enough work for processes, whatever the plan turns out to be.
EARLY_START_SECONDS = 2.0


def _request(options: ScanOptions, sources: list[Source]) -> Request:
    values, prints, files = options.described()
    prints["genotypes"] = [mark for source in sources for mark in source.fingerprints]
    files["genotypes"] = [source.name for source in sources]
    if options.loco:
        listed = prediction_files(options.loco)
        prints["loco"] = [fingerprint(listed[trait]) for trait in options.traits or listed if trait in listed]
    return Request("scan", values, prints, files)


def scan(
    genotypes: Any,
    options: ScanOptions,
    run: RunFolder,
    pool: Pool,
    *,
    overwrite: bool,
    detail: tuple[str, ...],
) -> None:
    sources = open_sources(genotypes, options.hard_calls)
    request = _request(options, sources)
    with locked(run.folder), taking_notes(run) as notes:
        if manifest := run.resumable(request, overwrite=overwrite):
            for level, message in manifest["notes"]:
                logger.log(level, message)
        else:
            entries = sum(source.store.n_entries for source in sources if source.store)
            if entries * SECONDS_AN_ENTRY > EARLY_START_SECONDS:
                pool.start(float("inf"))  # the workers start while the inputs are read
            manifest = begin(options, sources, run, pool, request, notes)
        manifest["stores"] = [source.stored(run.folder, pool).folder.location for source in sources]
        engine = Engine(ScanJob, run, manifest, pool)
        detailed = find_sets(engine.job, names_in(detail)) if detail else []
        engine.finish()
        if options.save_summaries:
            write_index(run.folder / "summaries", index_of(engine.job))
            logger.info(
                f"Summaries: {run}/summaries is all that a meta-analysis needs; "
                "the rest of the folder holds individual data"
            )
        if detailed:
            write_details(engine, detailed)
