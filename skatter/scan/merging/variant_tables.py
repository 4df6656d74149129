"""Merging the tables of --single-variant and of --detail."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.engine.job import Ticket
from skatter.engine.run import Engine
from skatter.errors import InputError
from skatter.io.genome import genome_rank
from skatter.runs.hits import read_finding
from skatter.runs.manifest import ScanManifest
from skatter.runs.plan import MemberLists, read_plan
from skatter.runs.results import write_tables
from skatter.runs.run_folder import RunFolder
from skatter.scan.merging.grid import Grid
from skatter.scan.merging.pieces import Piece
from skatter.scan.outputs.single_variants import Share, join_single_variants, rows_of_part, write_rows_share

# A part of the merged table: a piece's number for it, and the traits to take from each piece's folder.
Part = tuple[int, dict[str, list[str]]]


@dataclass
class _Stretch:
    """The single variants of one plan, which several pieces may have tested for their own traits."""

    piece: Piece  # the first of those
    parts: list[pa.RecordBatch]
    folders: dict[str, str] = field(default_factory=dict)  # where each trait is taken from

    def variants(self) -> Array:
        files = {name for part in self.parts for name in part["members_file"].to_pylist()}
        lists = (MemberLists.decode(self.piece.shared(name)).variants for name in files)
        return np.concatenate([np.empty(0, int), *lists])


def _check_once_each(stretches: Sequence[_Stretch], traits: set[str]) -> None:
    for stretch in stretches:
        if lacking := traits - set(stretch.folders):
            raise InputError(
                f"no run tests trait {min(lacking)} for just the single variants of {stretch.piece}. "
                "With --single-variant, split every trait in the same way"
            )
    variants = [stretch.variants() for stretch in stretches]
    for (one, ours), (other, theirs) in combinations(zip(stretches, variants), 2):
        same_stores = one.piece.manifest.store_fingerprints == other.piece.manifest.store_fingerprints
        if same_stores and (count := int(np.isin(ours, theirs, kind="table").sum())):
            raise InputError(
                f"{one.piece} and {other.piece} overlap: both test {count:,} single variants. "
                "With --single-variant, split a scan by --regions"
            )


def single_variant_parts(grid: Grid) -> list[Part]:
    """List the parts of the merged table of single variants, in genome order."""
    stretches: dict[tuple[str, ...], _Stretch] = {}
    for piece in grid.in_genome_order:
        stage = piece.manifest.single_variants
        assert stage
        parts = read_plan(piece.shared(stage.plan))
        stretch = stretches.setdefault(
            (stage.plan, *piece.manifest.store_fingerprints), _Stretch(piece, parts)
        )
        stretch.folders = dict.fromkeys(piece.manifest.traits, piece.run.folder.location) | stretch.folders
    _check_once_each(
        list(stretches.values()), {name for piece in grid.kept for name in piece.manifest.traits}
    )
    found: list[tuple[str, Part]] = []
    for stretch in stretches.values():
        traits: dict[str, list[str]] = {}
        for name, folder in stretch.folders.items():
            traits.setdefault(folder, []).append(name)
        found += [(part["chrom"][0].as_py(), (number, traits)) for number, part in enumerate(stretch.parts)]
    if len(stretches) > 1:  # else they keep their store's order, as in one scan
        found.sort(key=lambda placed: genome_rank(placed[0]))
    return [part for _, part in found]


def merged_share(ticket: Ticket, part: int, traits: dict[str, list[str]]) -> Share:
    tables = []
    for folder, names in traits.items():
        manifest = (run := RunFolder(folder)).manifest()
        assert isinstance(manifest, ScanManifest)
        rows = rows_of_part(run, manifest, part)
        tables.append(rows.filter(pc.is_in(rows["trait"], pa.array(names))))
    return write_rows_share(ticket, pa.concat_tables(tables))


def merge_single_variants(parts: Sequence[Part], engine: Engine) -> None:
    join_single_variants(engine, engine.map(None, merged_share, parts))


def merge_details(grid: Grid, engine: Engine) -> None:
    """Join the tables that --detail left in any of the pieces, with the sets in genome order."""
    for stem in ("variants", "leave_one_out"):
        name = f"{stem}.parquet"
        if tables := [read_finding(piece.run, name) for piece in grid.kept if piece.run.folder.exists(name)]:
            rows = pa.concat_tables(tables)
            order = np.argsort(pc.index_in(rows["set"], engine.tiles.set_names).to_numpy(), kind="stable")
            write_tables(engine.run.folder, stem, rows.schema, [rows.take(order)])
