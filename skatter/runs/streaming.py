"""A finished run's large tables, a piece at a time."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.parquet import open_parquet
from skatter.runs.manifest import Manifest, ScanManifest
from skatter.runs.results import SINGLE_VARIANTS
from skatter.runs.run_folder import VARIANT_PARTS, RunFolder, part_name
from skatter.runs.tiles import Tiles, has_tiles, read_rows


def result_windows(
    run: RunFolder, manifest: Manifest, traits: Sequence[str] | None = None
) -> Iterator[pa.Table]:
    """Yield the result table in its order, some whole sets at a time."""
    if not has_tiles(run, manifest):
        yield read_rows(run, traits=traits).combine_chunks()
        return
    tiles = Tiles(run, manifest)
    ranks = tiles.ranks_of_traits(traits)
    for sets in tiles.windows(tiles.ranks_of_sets(None), len(ranks)):
        yield tiles.read(sets, ranks)


def has_single_variants(manifest: Manifest) -> bool:
    return isinstance(manifest, ScanManifest) and manifest.single_variants is not None


def single_variant_batches(
    run: RunFolder, manifest: Manifest, traits: Sequence[str] | None = None
) -> Iterator[pa.Table]:
    """Yield the rows of --single-variant. Each trait's are in the store's order."""
    assert isinstance(manifest, ScanManifest) and manifest.single_variants
    stage, names = manifest.single_variants, ["single_variants.parquet"]
    if not run.folder.exists(names[0]):  # as under --no-tables
        names = [f"{VARIANT_PARTS}/{part_name(tile)}" for tile in range(stage.n_parts * len(stage.blocks))]
    wanted = pa.array(manifest.traits if traits is None else traits, pa.string())
    yield SINGLE_VARIANTS.empty_table()  # so that a table with no rows still has its columns
    for name in names:
        try:
            with run.folder.open(name) as file:
                for batch in open_parquet(file).iter_batches(
                    columns=SINGLE_VARIANTS.names, use_threads=False
                ):
                    yield pa.table(batch.filter(pc.is_in(batch["trait"], wanted)))
        except (OSError, pa.ArrowException):
            raise InputError(
                f"{run}/{name} is missing or damaged. Run its command again to restore it"
            ) from None
