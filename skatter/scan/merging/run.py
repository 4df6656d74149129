"""A merge from start to finish."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from skatter.engine.cluster.pool import Pool
from skatter.engine.run import Engine
from skatter.engine.run_log import RunLog, keeping_log
from skatter.engine.stages import SharedFiles
from skatter.errors import InputError
from skatter.io.lock import locked
from skatter.io.scratch import clearing_scratch
from skatter.options.common import OutputOptions
from skatter.runs.manifest import ScanManifest
from skatter.runs.request import Request
from skatter.runs.run_folder import COPYING_A_FILE, RunFolder
from skatter.runs.summaries import write_index
from skatter.scan.merging.grid import Grid
from skatter.scan.merging.job import MergeJob, copy_tile
from skatter.scan.merging.joining import copy_name, located, merged_index, merged_manifest, merged_request
from skatter.scan.merging.pieces import Piece, check_alike, warn_of_other_files
from skatter.scan.merging.variant_tables import merge_details, merge_single_variants, single_variant_parts
from skatter.scan.run import log_variants

logger = logging.getLogger(__name__)


def _begin(
    pieces: list[Piece], grid: Grid, request: Request, run: RunFolder, pool: Pool, log: RunLog
) -> ScanManifest:
    """Write the manifest, and copy the pieces' plans and models, so that the merged run stands alone."""
    share = SharedFiles(run, None)
    manifest = merged_manifest(pieces, grid, request, share)
    copies = {
        copy_name(piece, name): (piece.run, name, checksum)
        for piece in pieces
        for name, checksum in piece.manifest.shared.items()
    }
    tasks = [(*source, new_name) for new_name, source in copies.items()]
    pool.run_chore(run.copy_shared, tasks, COPYING_A_FILE * len(tasks))
    manifest.shared = share.checksums | {name: checksum for name, (_, _, checksum) in copies.items()}
    manifest.notes = log.lasting([]) + manifest.notes
    run.begin(manifest, keep_imports=[])
    return manifest


def merge(locations: Sequence[str], output: OutputOptions, run: RunFolder, pool: Pool) -> None:
    if not locations:
        raise InputError("no runs were given")
    pieces = [Piece.open(location) for location in locations]
    if any(piece.run.folder.location == run.folder.location for piece in pieces):
        raise InputError(f"--out {run} is one of the runs; choose another folder")
    check_alike(pieces)
    grid, request = Grid.of(pieces), merged_request(pieces)
    variant_parts = single_variant_parts(grid) if pieces[0].manifest.single_variants else None
    with locked(run.folder), keeping_log(run) as log, clearing_scratch(run.folder):
        manifest = run.resumable(request, (), pool.run_chore, overwrite=output.overwrite)
        n_traits = len({name for piece in pieces for name in piece.manifest.traits})
        logger.info(f"Merge: {len(pieces):,} runs, with {len(grid.sets):,} sets and {n_traits:,} traits")
        grid.log_chromosomes()
        warn_of_other_files(pieces)
        manifest = manifest or _begin(pieces, grid, request, run, pool, log)
        assert isinstance(manifest, ScanManifest)
        manifest.pieces, manifest.folder = located(pieces), run.folder.location
        engine = Engine(MergeJob(run, manifest), pool)
        if variant_parts is not None:
            merge_single_variants(variant_parts, engine)
        merge_details(grid, engine)
        output = replace(output, hit_p=output.hit_p or pieces[0].totals.hit_p)
        log_variants(manifest, engine.finish(output, "Merging", copy_tile))
        if manifest.saves_summaries:
            write_index(run.folder / "summaries", merged_index(pieces, grid, manifest))
