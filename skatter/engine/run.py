"""Taking a planned run to its results, from wherever an earlier attempt stopped."""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

from skatter.engine.cluster.pool import Pool
from skatter.engine.gathering import Gathering
from skatter.engine.job import AnyJob, Ticket, details_of, forget_job, run_part
from skatter.io.runs.manifest import Totals
from skatter.io.runs.results import details_table, write_table
from skatter.io.runs.run_folder import FINISHED, OWNED

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
TROUBLE = {"failed", "killed_worker", "out_of_memory"}


class Engine:
    def __init__(self, job: AnyJob, pool: Pool) -> None:
        self.job, self.run, self.pool = job, job.run, pool
        job.manifest.attempt = uuid.uuid4().hex
        job.run.write_manifest(job.manifest)
        self._ticket = Ticket(type(job), job.run.folder, job.manifest.attempt)

    def map(
        self,
        label: str | None,
        function: Callable[..., Result],
        tasks: Sequence[tuple[object, ...]],
        seconds: float = 0,
    ) -> list[Result]:
        """Call `function(ticket, *task)` on the workers. `seconds` is the estimated work."""
        return self.pool.run(label, function, [(self._ticket, *task) for task in tasks], seconds)

    def _pending_parts(self) -> list[int]:
        n_parts, any_done = self.job.manifest.n_parts, bool(self.run.folder.names("parts"))
        pending = [part for part in range(n_parts) if not (any_done and self.job.is_complete(part))]
        if len(pending) < n_parts:
            logger.info(f"Resuming: {n_parts - len(pending):,} of {n_parts:,} parts are already done")
        return pending

    def finish(self) -> Totals:
        folder, manifest, started = self.run.folder, self.job.manifest, time.monotonic()
        pending = self._pending_parts()
        folder.remove(FINISHED)
        folder.remove_matching("attempts", OWNED["attempts"])
        try:
            seconds = manifest.seconds * len(pending) / manifest.n_parts
            self.map("Testing", run_part, [(part,) for part in pending], seconds)
            gathered = Gathering(self.run, manifest, self.job.schema)
            details = [row for rows in self.map(None, details_of, sorted(gathered.top)) for row in rows]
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
        logger.log(level, f"Results: {counts}, in {folder}/results.tsv")
        if "ok" not in statuses:
            logger.warning("Results: nothing was tested. docs/results.md says what each status means")
        return totals
