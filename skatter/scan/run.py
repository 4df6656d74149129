"""A scan from start to finish."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from skatter.engine.cluster.pool import Pool
from skatter.engine.reading import WorkerReaders
from skatter.engine.run import Engine
from skatter.engine.run_log import keeping_log
from skatter.importing.sources import Source, open_sources
from skatter.io.folder import Folder, fingerprint, is_present
from skatter.io.kinship.files import kinship_files
from skatter.io.lock import locked
from skatter.io.scratch import clearing_scratch
from skatter.io.tables.loco import as_file, prediction_files
from skatter.io.tables.table import some
from skatter.options.scan import AUTO, ScanOptions
from skatter.runs.manifest import ScanManifest, Totals
from skatter.runs.request import PREDICTIONS, Request, digest
from skatter.runs.run_folder import MANIFEST, RunFolder
from skatter.runs.summaries import write_index
from skatter.runs.tiles import Tiles
from skatter.scan.checks import check_options
from skatter.scan.costs import READING_AN_ENTRY
from skatter.scan.losses import log_losses
from skatter.scan.outputs.details import find_sets, write_details
from skatter.scan.outputs.single_variants import scan_single_variants
from skatter.scan.planning.hit_conditions import read_hit_conditions
from skatter.scan.preparation import begin
from skatter.scan.worker.job import ScanJob
from skatter.scan.worker.summaries import index_of

logger = logging.getLogger(__name__)

# Reading this much is enough work for processes, whatever the plan turns out to be.
EARLY_START_SECONDS = 2.0
# When only these have changed, each trait and set is compared with the run's, and the new ones are added.
MAY_ADD_TRAITS_OR_SETS = (
    *("pheno", "traits", "trait_sheet", "time", "entry_time", "covar", "loco", PREDICTIONS),
    *("sets", "anno", "keep_sets", "remove_sets", "regions", "remove_regions", "keep_variants"),
    *("weights", "frequencies", "mist_scores", "scores"),
)


def _request(options: ScanOptions, sources: list[Source], readers: WorkerReaders) -> Request:
    listed, loco = prediction_files(options.traits.loco), tuple(map(as_file, options.traits.loco))
    request = Request.of(
        "scan", replace(options, traits=replace(options.traits, loco=loco)), readers.fingerprints
    )
    request.inputs["genotypes"] = [mark for source in sources for mark in source.fingerprints]
    request.files["genotypes"] = [source.name for source in sources]
    if listed:
        named = [trait for trait in options.traits.traits or listed if trait in listed]
        # --traits is split at commas, so it cannot yet say whether a name that has one is wanted.
        maybe = [trait for trait, file in listed.items() if "," in trait and is_present(file)]
        files = {trait: listed[trait] for trait in (*named, *maybe)}
        marks = dict(zip(files, readers.fingerprints(list(files.values()))))
        request.inputs["loco"] = [marks[trait] for trait in named]
        request.inputs[PREDICTIONS] = [digest(marks)]
        request.files[PREDICTIONS] = list(options.traits.loco)
    if AUTO not in options.traits.kinship:  # a matrix's list of samples counts too
        for file in (
            file
            for location in options.traits.kinship
            for file in kinship_files(location)
            if file != location
        ):
            request.add_input("kinship", file, fingerprint(file))
    return request


def log_variants(manifest: ScanManifest, totals: Totals) -> None:
    """Log what became of a finished run's variants."""
    tally = Counter(totals.tally)
    tally.update(manifest.left_out)
    first = manifest.tallied_trait
    block = next(tile.block.traits for tile in manifest.tiles if first in tile.block.traits)
    log_losses(tally, f", counted for {some(block, 1)}" if len(block) < len(manifest.traits) else "")


def scan(genotypes: Sequence[object], options: ScanOptions, run: RunFolder, pool: Pool) -> None:
    check_options(options)
    scan_sources(open_sources(genotypes, options.genotypes), options, run, run.folder, pool)


def scan_sources(
    sources: list[Source], options: ScanOptions, run: RunFolder, common: Folder, pool: Pool
) -> None:
    """Run or resume a scan. What depends only on the genotypes goes to `common`, which strata share."""
    if (
        not options.output.overwrite
        and any(source.readers for source in sources)
        and run.folder.exists(MANIFEST)
    ):
        recorded = run.manifest().inputs.get("genotypes", [])
        for source in sources:
            source.recognise(recorded)
    request = _request(options, sources, WorkerReaders(pool, run.folder))
    with locked(run.folder), keeping_log(run) as log, clearing_scratch(run.folder):
        manifest = run.resumable(
            request, MAY_ADD_TRAITS_OR_SETS, pool.run_chore, overwrite=options.output.overwrite
        )
        if manifest and not request.changes_from(manifest.request):
            for level, message in manifest.notes:
                logger.log(level, message)
        else:
            entries = sum(source.store.n_entries for source in sources if source.store)
            if entries * READING_AN_ENTRY > EARLY_START_SECONDS:
                pool.start(float("inf"))  # the workers start while the inputs are read
            manifest = begin(options, sources, run, common, pool, request, log, manifest)
        assert isinstance(manifest, ScanManifest)
        manifest.stores = [source.stored(common, pool).folder.location for source in sources]
        manifest.folder = run.folder.location
        job, manifest.hit_conditions = ScanJob(run, manifest), None
        if tables := options.output.condition_hits:
            sets = set(Tiles(run, manifest).set_names.to_pylist())
            manifest.hit_conditions = read_hit_conditions(tables, job.catalog, manifest.traits, sets)
        engine = Engine(job, pool)
        detailed = find_sets(engine.tiles, options.output.detail) if options.output.detail else []
        if manifest.single_variants:
            scan_single_variants(engine, manifest, tables=options.output.tables)
        log_variants(manifest, engine.finish(options.output))
        if options.output.save_summaries:
            write_index(run.folder / "summaries", index_of(manifest, job.sets, job.models))
            logger.info(
                f"Summaries: {run}/summaries is all that a meta-analysis needs; "
                "the rest of the folder holds individual data"
            )
        if detailed:
            write_details(engine, detailed)
