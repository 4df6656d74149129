"""Taking a planned run to its results, from wherever an earlier attempt stopped."""

import logging
import platform
import time
import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy

from skatter.engine.cluster.pool import Pool
from skatter.engine.gathering import GATHERING_A_ROW, Gathering, gather_traits
from skatter.engine.hits import Hits
from skatter.engine.job import AnyJob, Ticket, forget_job, is_tile_complete, run_tile
from skatter.engine.tables import write_results
from skatter.engine.verdict import announce
from skatter.options.common import OutputOptions
from skatter.runs.manifest import Tile, Totals
from skatter.runs.run_folder import FINISHED, OWNED, part_name

logger = logging.getLogger(__name__)

Result = TypeVar("Result")
CHECKING_A_TILE, CHECKING_A_ROW = 2e-3, 5e-7  # seconds
TROUBLE = {"failed", "killed_worker", "out_of_memory"}


class Engine:
    def __init__(self, job: AnyJob, pool: Pool) -> None:
        self.job, self.run, self.pool = job, job.run, pool
        job.manifest.attempt = uuid.uuid4().hex
        job.run.write_manifest(job.manifest)
        self._ticket = Ticket(type(job), job.run.folder, job.manifest.attempt)
        self.tiles = job.tiles
        pool.clear_scratch(job.run.folder)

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
        written = [(self._ticket, tile.number) for tile in tiles if part_name(tile.number) in present]
        seconds = len(written) * (CHECKING_A_TILE + CHECKING_A_ROW * self.tiles.n_rows / len(tiles))
        are_sound = self.pool.run_chore(is_tile_complete, written, seconds)
        done = {number for (_, number), is_sound in zip(written, are_sound) if is_sound}
        pending = [tile for tile in tiles if tile.number not in done]
        if len(pending) < len(tiles):
            logger.info(f"Resuming: {len(tiles) - len(pending):,} of {len(tiles):,} parts are already done")
        return pending

    def finish(
        self,
        output: OutputOptions,
        label: str = "Testing",
        write_tile: Callable[[Ticket, int], None] = run_tile,
    ) -> Totals:
        """Write the tiles that are not yet there, and then the tables, hits and verdicts."""
        folder, started = self.run.folder, time.monotonic()
        pending = self._pending_tiles()
        folder.remove(FINISHED)
        folder.remove_matching("attempts", OWNED["attempts"])
        try:
            seconds = sum(
                tile.stage.seconds / (tile.stage.n_parts * len(tile.stage.blocks)) for tile in pending
            )
            self.map(label, write_tile, [(tile.number,) for tile in pending], seconds)
            blocks = [(block.traits, output.hit_p) for block in self.job.manifest.blocks]
            gathered = Gathering.joined(
                self.map(None, gather_traits, blocks, self.tiles.n_rows * GATHERING_A_ROW)
            )
            if output.tables:
                write_results(self.pool, self._ticket, self.tiles)
            hits = Hits(self.tiles, gathered, output.hit_p)
            hits.write(self.job, hits.explained(self.map))
        finally:
            forget_job(self._ticket)
        for inside, pattern in (("attempts", OWNED["attempts"]), ("parts", "$^"), ("", "$^")):
            folder.remove_matching(inside, pattern)
        statuses = dict(sorted(gathered.statuses.items(), key=lambda item: (-item[1], item[0])))
        best, n_tests = (
            dict(zip(self.job.manifest.traits, by_trait.tolist()))
            for by_trait in (gathered.best, gathered.n_tests)
        )
        versions = {"Python": platform.python_version(), "NumPy": np.__version__, "SciPy": scipy.__version__}
        seconds = round(time.monotonic() - started, 1)
        verdicts = {verdict.trait: verdict.verdict for verdict in gathered.verdicts.values()}
        judged = verdicts, announce(self.run, list(gathered.verdicts.values()))
        totals = Totals(
            statuses, dict(gathered.tally), best, seconds, n_tests, output.hit_p, versions, *judged
        )
        self.run.write_totals(totals)
        counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
        level = logging.WARNING if TROUBLE & set(statuses) else logging.INFO
        logger.log(level, f"Results: {counts}, in {folder}/{'results.tsv' if output.tables else 'parts'}")
        if "ok" not in statuses:
            logger.warning("Results: nothing was tested. docs/results.md says what each status means")
        return totals
