"""Taking a planned run to its results, from wherever an earlier attempt stopped."""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

from skatter.engine.cluster.pool import Pool
from skatter.engine.gathering import Gathering
from skatter.engine.job import AnyJob, Ticket, details_of, forget_job, run_tile
from skatter.io.runs.manifest import Tile, Totals
from skatter.io.runs.results import details_table, write_table
from skatter.io.runs.run_folder import FINISHED, OWNED, part_name
from skatter.io.runs.tiles import Tiles

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
TROUBLE = {"failed", "killed_worker", "out_of_memory"}


class Engine:
    def __init__(self, job: AnyJob, pool: Pool) -> None:
        self.job, self.run, self.pool = job, job.run, pool
        job.manifest.attempt = uuid.uuid4().hex
        job.run.write_manifest(job.manifest)
        self._ticket = Ticket(type(job), job.run.folder, job.manifest.attempt)
        self.tiles = Tiles(job.run, job.manifest)

    def map(
        self,
        label: str | None,
        function: Callable[..., Result],
        tasks: Sequence[tuple[object, ...]],
        seconds: float = 0,
    ) -> list[Result]:
        """Call `function(ticket, *task)` on the workers. `seconds` is the estimated work."""
        return self.pool.run(label, function, [(self._ticket, *task) for task in tasks], seconds)

    def _pending_tiles(self) -> list[Tile]:
        tiles, present = self.job.manifest.tiles, set(self.run.folder.names("parts"))
        pending = [
            own for own in tiles if not (part_name(own.number) in present and self.job.is_complete(own))
        ]
        if len(pending) < len(tiles):
            logger.info(f"Resuming: {len(tiles) - len(pending):,} of {len(tiles):,} parts are already done")
        return pending

    def finish(self, *, tables: bool) -> Totals:
        """`tables` asks for results.tsv and results.parquet."""
        folder, started = self.run.folder, time.monotonic()
        pending = self._pending_tiles()
        folder.remove(FINISHED)
        folder.remove_matching("attempts", OWNED["attempts"])
        try:
            seconds = sum(own.stage.seconds / (own.stage.n_parts * len(own.stage.blocks)) for own in pending)
            self.map("Testing", run_tile, [(tile.number,) for tile in pending], seconds)
            gathered = Gathering(self.tiles, write=tables)
            details = [row for rows in self.map(None, details_of, gathered.top) for row in rows]
        finally:
            forget_job(self._ticket)
        write_table(folder, "top_sets.parquet", details_table(details, self.job.details_schema))
        for inside, pattern in (("attempts", OWNED["attempts"]), ("parts", "$^"), ("", "$^")):
            folder.remove_matching(inside, pattern)
        statuses = dict(gathered.statuses.most_common())
        totals = Totals(statuses, dict(gathered.tally), gathered.best, round(time.monotonic() - started, 1))
        self.run.write_totals(totals)
        counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
        level = logging.WARNING if TROUBLE & set(statuses) else logging.INFO
        logger.log(level, f"Results: {counts}, in {folder}/{'results.tsv' if tables else 'parts'}")
        if "ok" not in statuses:
            logger.warning("Results: nothing was tested. docs/results.md says what each status means")
        return totals
