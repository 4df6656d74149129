"""The merged run's manifest and index of summaries, from those of its pieces."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import offsets_of
from skatter.errors import InputError
from skatter.importing.cohort import find_store
from skatter.io.genome import genome_rank
from skatter.runs.manifest import Block, MergedPiece, ModelEntry, ScanManifest, Stage, TraitEntry
from skatter.runs.plan import encode_plan, read_plan
from skatter.runs.request import Request, digest
from skatter.runs.summaries import StudyStage, StudyTrait, SummaryIndex, read_index
from skatter.scan.merging.grid import Grid
from skatter.scan.merging.pieces import CHOOSE_SETS, CHOOSE_TRAITS, Piece

COPYING_A_ROW = 2e-6  # seconds


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(item for items in lists for item in items))


def merged_request(pieces: Sequence[Piece]) -> Request:
    """Make the request: the options that the pieces share, all their inputs, and the pieces themselves."""
    manifests, choosing = [piece.manifest for piece in pieces], (*CHOOSE_TRAITS, *CHOOSE_SETS)
    options = {name: value for name, value in manifests[0].options.items() if name not in choosing}
    request = Request("scan", options, {}, {})
    for name in _union(manifest.inputs for manifest in manifests):
        request.inputs[name] = _union(manifest.inputs.get(name, ()) for manifest in manifests)
        request.files[name] = _union(manifest.files.get(name, ()) for manifest in manifests)
    for piece, manifest in zip(pieces, manifests):
        request.add_input("runs", str(piece), digest([manifest.request.id, manifest.shared]))
    return request


def copy_name(piece: Piece, name: str) -> str:
    """Name the merged run's copy of a shared file.

    A model's files are named by what decides them, so two machines' may differ in the last digit.
    """
    return digest([name, piece.manifest.shared[name]]) + name[16:] if "-null" in name else name


def _copied_model(piece: Piece, entry: ModelEntry) -> ModelEntry:
    files = {chrom: copy_name(piece, name) for chrom, name in entry.files.items()}
    return replace(entry, files=files, values=copy_name(piece, entry.values))


def _copied_stage(
    piece: Piece, stage: Stage, kept: set[str], share: Callable[[str, memoryview], str]
) -> Stage:
    """Keep some of a stage's sets. Every part stays, even if empty, so that the tiles keep their order."""
    names = pa.array(list(kept), pa.string())
    parts = [part.filter(pc.is_in(part["set"], names)) for part in read_plan(piece.shared(stage.plan))]
    sets = pa.Table.from_batches(parts)
    blocks = [
        Block(block.traits, [_copied_model(piece, entry) for entry in block.models]) for block in stage.blocks
    ]
    n_rows = len(sets) * sum(len(block.traits) for block in blocks) * len(piece.manifest.row_kinds)
    plan = share("plan.arrow", encode_plan(sets, offsets_of([len(part) for part in parts])))
    return replace(stage, plan=plan, blocks=blocks, seconds=n_rows * COPYING_A_ROW)


def _traits(pieces: Sequence[Piece]) -> dict[str, TraitEntry]:
    traits: dict[str, TraitEntry] = {}
    cohorts: dict[str, set[str]] = {}
    for piece in pieces:
        for name, entry in piece.manifest.traits.items():
            cohorts.setdefault(name, set()).add(entry.cohort)
            traits.setdefault(name, entry)
    return {
        name: replace(entry, cohort=digest(sorted(cohorts[name]))) if len(cohorts[name]) > 1 else entry
        for name, entry in traits.items()
    }


def _notes(pieces: Sequence[Piece]) -> list[tuple[int, str]]:
    """List the messages that all the pieces gave, and then each one's other warnings."""
    counts = Counter(note for piece in pieces for note in dict.fromkeys(piece.manifest.notes))
    givers: dict[tuple[int, str], list[str]] = {}
    for piece in pieces:
        for note in piece.manifest.notes:
            if note[0] >= logging.WARNING and counts[note] < len(pieces):
                givers.setdefault(note, []).append(str(piece))
    return [note for note, count in counts.items() if count == len(pieces)] + [
        (level, f"{', '.join(names)}: {message}") for (level, message), names in givers.items()
    ]


def located(pieces: Sequence[Piece]) -> list[MergedPiece]:
    """Say where each piece is now, and its stores, which only `skatter carriers` will need."""
    found = []
    for piece, first_tile in zip(
        pieces, offsets_of([len(piece.manifest.tiles) for piece in pieces]).tolist()
    ):
        manifest, folder, stores = piece.manifest, piece.run.folder, list(piece.manifest.stores)
        for number, fingerprint in enumerate(manifest.store_fingerprints):
            with suppress(InputError):
                stores[number] = find_store(
                    folder, manifest.folder, stores[number], fingerprint
                ).folder.location
        found.append(
            MergedPiece(folder.location, manifest.id, first_tile, stores, manifest.store_fingerprints)
        )
    return found


def merged_manifest(
    pieces: Sequence[Piece], grid: Grid, request: Request, share: Callable[[str, memoryview], str]
) -> ScanManifest:
    """Join the manifests. `share` stores a plan. The caller lists the shared files."""
    manifests, traits = [piece.manifest for piece in pieces], _traits(pieces)
    first, sets = manifests[0], grid.plan()
    merged = ScanManifest(
        id=request.id,
        **vars(request),
        skatter_version=first.skatter_version,
        traits=traits,
        settings=first.settings,
        masks={
            name: None if labels is None else _union(manifest.masks[name] or () for manifest in manifests)
            for name, labels in first.masks.items()
        },
        limits=first.limits,
        plan=share("plan.arrow", encode_plan(sets, offsets_of([len(sets)]))),
        stages=[
            _copied_stage(piece, stage, grid.kept[piece], share)
            for piece in pieces
            for stage in piece.manifest.stages
        ],
        shared={},
        notes=_notes(pieces),
        extensions=_union(manifest.extensions for manifest in manifests),
        labels=_union(manifest.labels for manifest in manifests),
        store_fingerprints=[],
        knows_reference=all(manifest.knows_reference for manifest in manifests),
        single_variants=first.single_variants,  # it says that there are some. Only their table is merged
        chromosomes=sorted(_union(manifest.chromosomes for manifest in manifests), key=genome_rank),
    )
    tallied = (Counter(each.left_out) for each in manifests if merged.tallied_trait in each.traits)
    merged.left_out = dict(sum(tallied, Counter[str]()))
    return merged


def merged_index(pieces: Sequence[Piece], grid: Grid, manifest: ScanManifest) -> SummaryIndex:
    """Join the indexes of summaries. Under --loco, the first chromosome's residuals stand for all."""
    indexes = {piece: read_index(piece.run.folder / "summaries") for piece in pieces}
    stages = []
    for (piece, index), place in zip(indexes.items(), manifest.pieces):
        for stage in index.stages:
            places = {name: at._replace(part=at.part + place.first_tile) for name, at in stage.traits.items()}
            parts = {name: part for name, part in stage.sets.items() if name in grid.kept[piece]}
            stages.append(StudyStage(places, parts))
    traits: dict[str, StudyTrait] = {}
    for piece in grid.in_genome_order:
        traits = indexes[piece].traits | traits
    listed = {(piece, each.name): each for piece, index in indexes.items() for each in index.sets}
    return replace(
        indexes[pieces[0]],
        id=manifest.id,
        masks=manifest.masks,
        labels=manifest.labels,
        traits={
            name: replace(traits[name], cohort=manifest.traits[name].cohort)
            for name in _union(index.traits for index in indexes.values())
        },
        sets=[listed[claim.piece, name] for name, claim in grid.sets.items()],
        stages=stages,
        knows_reference=manifest.knows_reference,
        added_traits={},
        added_sets={},
    )
