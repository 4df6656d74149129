"""A merge as a worker does it: tiles and explanations are taken from the pieces, and not computed."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from skatter.engine.job import Ticket, job_for
from skatter.errors import InputError
from skatter.runs.explanations import Explanations, read_explanations
from skatter.runs.hits import Explanation, Lead
from skatter.runs.manifest import Tile
from skatter.runs.plan import PlannedSet
from skatter.runs.run_folder import RunFolder, part_name
from skatter.runs.summaries import SummaryPart
from skatter.scan.worker.job import ScanJob


class MergeJob(ScanJob):
    @cached_property
    def _explanations(self) -> Callable[[str], Explanations]:
        return lru_cache(1)(lambda folder: read_explanations(RunFolder(folder)))

    def explain(self, planned: PlannedSet, tile: Tile, lead: Lead) -> Explanation:
        """Give what the piece found. It had fewer tests, and so every hit of the whole was a hit there."""
        folder = self.manifest.piece_of(tile).folder
        in_piece, found = self._explanations(folder).get((lead.trait, lead.set), (None, None))
        if lead.is_hit and not (in_piece and in_piece.is_hit):
            raise InputError(
                f"{folder} did not count {lead.set} as a hit for {lead.trait}, and explaining one needs the "
                "genotypes. Repeat each scan's command with this --hit-p, which redoes no test"
            )
        if found is None:
            raise LookupError("the piece has no explanation either")
        return found if lead.is_shown else found._replace(masks=(), details=())


def copy_tile(ticket: Ticket, number: int) -> None:
    """Copy a piece's tile and its summaries, for the sets that the merged run takes from it."""
    job = job_for(ticket)
    tile = job.manifest.tiles[number]
    piece = job.manifest.piece_of(tile)
    source, its_number = RunFolder(piece.folder), number - piece.first_tile
    if (part := source.read_part(its_number, piece.id)) is None:
        raise InputError(
            f"{source}/parts/{part_name(its_number)} is missing or damaged. Run its command again"
        )
    (table, tally), names = part, [planned.name for planned in job.sets(tile)]
    with job.open_files(tile) as writer:
        if writer:
            summaries = SummaryPart(source.folder / "summaries", its_number, piece.id)
            for name in names:
                by_model = [summaries.read(name, model) for model in range(len(tile.block.models))]
                writer.add(name, list(filter(None, by_model)))
            summaries.close()
    rows = table.filter(pc.is_in(table["set"], pa.array(names, pa.string())))
    job.run.write_part(number, job.manifest.id, rows, tally)
