"""--single-variant: every variant's own test, in tiles of their own under the run's models.

A variant may be in no set, or in many, so these tiles follow the genome and not the sets.
"""

import itertools
import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.engine.job import Ticket, job_for
from skatter.engine.run import TROUBLE, Engine
from skatter.engine.tables import join_shares, write_share
from skatter.errors import InputError
from skatter.options.scan import ScanOutputOptions
from skatter.runs.manifest import ScanManifest, Tile
from skatter.runs.request import digest
from skatter.runs.results import SINGLE_VARIANTS
from skatter.runs.rows import p_columns
from skatter.runs.run_folder import FINISHED, OWNED, VARIANT_PARTS, RunFolder, part_name
from skatter.scan.worker.job import ScanJob
from skatter.scan.worker.one_set import SetCalls
from skatter.scan.worker.sites import Sites
from skatter.stats.association.single import VariantTests, variant_tests
from skatter.stats.models.model import Model
from skatter.stats.scores.block.single_variants import block_variant_tests
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)

# A block has eight lanes at the least, which costs as much as this many traits alone.
FEWEST_FOR_A_BLOCK = 3
ORDER = "order"  # a further column of a tile: the variant's place in its part
Share = tuple[str, dict[str, int]]  # its name in the scratch folder, and its rows by status


def _tests_by_trait(given: SetCalls, settings: Settings, least_mac: float) -> dict[str, VariantTests]:
    """Test each variant against each of a block's traits.

    A block does what it can, and leaves some variants to each model.
    """

    def alone(calls: SetCalls, model: Model, traits: Sequence[int]) -> list[VariantTests]:
        variants = calls.for_model(model)
        return variant_tests(
            variants, variants.counts.usable & (variants.mac >= least_mac), model, traits, settings
        )

    found: dict[str, VariantTests] = {}
    if (block := given.models.block) and len(block.traits) >= FEWEST_FOR_A_BLOCK:
        in_block = block_variant_tests(block, given.in_block, least_mac, settings)
        for trait, (tests, left) in zip(block.traits, in_block):
            if len(left):
                (others,) = alone(given.only(left), trait.model, [trait.number])
                tests = VariantTests.join([tests, others._replace(variant=left[others.variant])])
            found[trait.name] = tests
    for model in given.models.every:
        if model.traits[0] not in found:
            found |= zip(model.traits, alone(given, model, range(len(model.traits))))
    return found


def _table(by_trait: dict[str, VariantTests], sites: Sites, manifest: ScanManifest) -> pa.Table:
    tests, entries = VariantTests.join(list(by_trait.values())), [manifest.traits[name] for name in by_trait]
    of_trait = np.repeat(np.arange(len(by_trait)), [len(results.variant) for results in by_trait.values()])
    alleles = pa.array(np.append(sites.allele, sites.other_allele), pa.string())
    minor = tests.variant + tests.is_flipped * len(sites.allele)
    columns = {
        "trait": pa.array(list(by_trait)).take(of_trait),
        **{
            name: pa.array([getattr(entry, name) for entry in entries], pa.int64()).take(of_trait)
            for name in ("n", "n_cases")
        },
        "variant": pa.array(sites.id, pa.string()).take(tests.variant),
        "chrom": pa.array(sites.chrom, pa.string()).take(tests.variant),
        "position": sites.position[tests.variant],
        "minor_allele": alleles.take(minor),
        "major_allele": alleles.take((minor + len(sites.allele)) % len(alleles)),
        "n_control_carriers": tests.n_carriers - tests.n_case_carriers,
    }
    columns = tests._asdict() | dict(zip(("p", "mlog10p"), p_columns(tests.log_p))) | columns
    arrays = [
        pa.array(columns[column.name], from_pandas=True).cast(column.type) for column in SINGLE_VARIANTS
    ]
    return pa.table(arrays, schema=SINGLE_VARIANTS).append_column(ORDER, [tests.variant])


def _label(manifest: ScanManifest, tile: Tile) -> str:
    """All that decides a tile, since a run that gains traits or sets may deal them anew."""
    return digest([manifest.id, tile.stage.plan, tile.part, tile.block.traits])


def scan_tile(ticket: Ticket, number: int) -> None:
    job = job_for(ticket)
    assert isinstance(job, ScanJob) and job.manifest.single_variants
    tile = job.manifest.single_variants.tile(number)
    (planned,) = job.sets(tile)
    least_mac = float(
        str(job.manifest.options.get("single_variant_mac", ScanOutputOptions.single_variant_mac))
    )
    given = job.read(planned, tile)
    assert given
    by_trait = _tests_by_trait(given, job.settings, least_mac)
    sites = Sites.of(job.cohort, planned.variants, np.empty(0))
    job.run.write_part(
        number, _label(job.manifest, tile), _table(by_trait, sites, job.manifest), {}, VARIANT_PARTS
    )


def _stored_rows(run: RunFolder, manifest: ScanManifest, number: int) -> pa.Table | None:
    assert manifest.single_variants
    found = run.read_part(number, _label(manifest, manifest.single_variants.tile(number)), VARIANT_PARTS)
    return found[0].replace_schema_metadata(None) if found else None


def is_tile_sound(ticket: Ticket, number: int) -> bool:
    job = job_for(ticket)
    return _stored_rows(job.run, job.manifest, number) is not None


def rows_of_part(run: RunFolder, manifest: ScanManifest, part: int) -> pa.Table:
    """Read a part's rows for all the traits, a block after another."""
    stage, tables = manifest.single_variants, []
    assert stage
    for number in range(part, stage.n_parts * len(stage.blocks), stage.n_parts):
        if (rows := _stored_rows(run, manifest, number)) is None:
            raise InputError(f"{run}/{VARIANT_PARTS}/{part_name(number)} is damaged. Run its command again")
        tables.append(rows)
    return pa.concat_tables(tables)


def write_rows_share(ticket: Ticket, rows: pa.Table) -> Share:
    """Write a part's share of the table. Each variant's traits come together."""
    traits = pa.array(list(job_for(ticket).manifest.traits))
    order = np.lexsort([pc.index_in(rows["trait"], traits).to_numpy(), rows[ORDER].to_numpy()])
    stem = write_share(ticket.folder, SINGLE_VARIANTS, [rows.drop_columns(ORDER).take(order)])
    return stem, {count["values"]: count["counts"] for count in rows["status"].value_counts().to_pylist()}


def write_part_share(ticket: Ticket, part: int) -> Share:
    job = job_for(ticket)
    return write_rows_share(ticket, rows_of_part(job.run, job.manifest, part))


def join_single_variants(engine: Engine, shares: Sequence[Share]) -> None:
    """Make single_variants.tsv and its Parquet twin, and log their statuses."""
    run, counts = engine.run, sum((Counter(statuses) for _, statuses in shares), Counter[str]())
    stems = [stem for stem, _ in shares] or [write_share(run.folder, SINGLE_VARIANTS, [])]
    join_shares(engine.pool, run.folder, "single_variants", stems, counts.total())
    listed = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    level = logging.WARNING if not counts or TROUBLE & set(counts) else logging.INFO
    logger.log(level, f"Single variants: {listed or 'none is common enough'}, in {run}/single_variants.tsv")


def scan_single_variants(engine: Engine, manifest: ScanManifest, *, tables: bool) -> None:
    run, stage = engine.run, manifest.single_variants
    assert stage
    n_tiles, present = stage.n_parts * len(stage.blocks), set(run.folder.names(VARIANT_PARTS))
    written = [(number,) for number in range(n_tiles) if part_name(number) in present]
    done = set(itertools.compress(written, engine.map(None, is_tile_sound, written)))
    pending = [(number,) for number in range(n_tiles) if (number,) not in done]
    if len(pending) < n_tiles:
        logger.info(f"Resuming: {n_tiles - len(pending):,} of {n_tiles:,} parts of single variants are done")
    run.folder.remove(FINISHED)
    engine.map("Single variants", scan_tile, pending, stage.seconds * len(pending) / max(n_tiles, 1))
    for name in present - set(map(part_name, range(n_tiles))):
        if re.fullmatch(OWNED[VARIANT_PARTS], name):
            run.folder.remove(f"{VARIANT_PARTS}/{name}")
    if tables:
        parts = [(part,) for part in range(stage.n_parts)]
        join_single_variants(engine, engine.map(None, write_part_share, parts))
