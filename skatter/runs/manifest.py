"""A run's manifest.json: all that a worker needs to do any part of it."""

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import msgspec

from skatter.errors import InputError
from skatter.io.sets.masks import Masks, crossed, negative_controls
from skatter.runs.request import Request
from skatter.runs.rows import RowKind
from skatter.stats.settings import OMNIBUS, Selection, Settings
from skatter.version import __version__

FORMAT, VERSION = "skatter-run", 3
# The shared file of a meta-analysis of gene tables.
STUDY_ROWS = "study-rows.arrow"


@dataclass(frozen=True)
class TraitEntry:
    n: int
    n_cases: int | None
    calibration: str
    refused: str | None = None  # the status of a trait that is not tested
    cohort: str = ""  # a hash of who is analysed
    names: list[str | None] = field(default_factory=list)  # in a meta-analysis, its name in each study
    variance_components: dict[str, float] = field(default_factory=dict)
    digest: str = ""  # a hash of all that decides its results, but for the options and the sets
    model: str = ""  # its kind
    covariates: list[str] = field(default_factory=list)
    is_ranked: bool | None = None  # whether it was rank-normalised. Format 1 leaves that to the options
    notes: dict[str, str] = field(default_factory=dict)  # the trait sheet's other columns
    has_variance_model: bool = False


@dataclass(frozen=True)
class ModelEntry:
    """Where a null model is kept. Each text but a trait's name is a shared file."""

    traits: list[str]
    people: str  # those whom any trait may analyse
    files: dict[str, str]  # by chromosome under --loco, and else under ""
    covariates: list[str] = field(default_factory=list)
    values: str = ""  # the traits as they were given


@dataclass(frozen=True)
class Block:
    """The traits of a tile, and a scan's models of them. A trait that was refused has none."""

    traits: list[str]
    models: list[ModelEntry] = field(default_factory=list)


@dataclass(frozen=True)
class Stage:
    """Some sets by some traits. A run has one, and gains more when sets or traits are added to it."""

    plan: str  # a shared file
    n_parts: int
    blocks: list[Block]
    seconds: float  # the estimated work
    masks: Masks
    labels: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # the names of a planned set's `values`

    def tile(self, number: int) -> "Tile":
        """Give a tile by its number, as if this were the only stage."""
        return Tile(number, self, number % self.n_parts, self.blocks[number // self.n_parts])


class Tile(NamedTuple):
    """One part of a stage's sets by one block of its traits: one task, and one file."""

    number: int
    stage: Stage
    part: int
    block: Block


@dataclass(kw_only=True)
class Manifest:
    format: str = FORMAT
    format_version: int = VERSION
    skatter_version: str = __version__
    id: str
    kind: str
    options: dict[str, object]
    inputs: dict[str, list[str]]
    files: dict[str, list[str]]
    created: str = ""
    attempt: str = ""  # tells a worker that another command has taken the folder over

    traits: dict[str, TraitEntry]
    settings: Settings
    masks: Masks
    limits: list[float]
    plan: str  # a shared file, with every set in the order of the results
    stages: list[Stage]
    shared: dict[str, int]  # each shared file's checksum
    notes: list[tuple[int, str]]  # the messages so far, with their levels, to be shown again on resuming
    extensions: list[str] = field(default_factory=list)  # modules that add a model or a test

    @property
    def request(self) -> Request:
        return Request(self.kind, self.options, self.inputs, self.files)

    @cached_property
    def tiles(self) -> list[Tile]:
        """A block's come together, so that a worker seldom loads other models."""
        blocks = ((stage, block) for stage in self.stages for block in stage.blocks)
        grid = ((stage, part, block) for stage, block in blocks for part in range(stage.n_parts))
        return [Tile(number, *place) for number, place in enumerate(grid)]

    @property
    def blocks(self) -> list[Block]:
        """Each trait once. A stage that adds sets has the earlier stages' blocks again.

        Merged runs may have dealt the same traits differently, and a block then lists only some of its own.
        """
        blocks: list[Block] = []
        seen: set[str] = set()
        for stage in reversed(self.stages):
            unseen = ((block, [name for name in block.traits if name not in seen]) for block in stage.blocks)
            blocks = [replace(block, traits=names) for block, names in unseen if names] + blocks
            seen.update(name for block in stage.blocks for name in block.traits)
        return blocks

    @property
    def tallied_trait(self) -> str:
        """The first that is tested. What became of the variants is counted in its block."""
        return next(name for name, entry in self.traits.items() if not entry.refused)

    @cached_property
    def mask_kinds(self) -> list[RowKind]:
        """Each test of each mask and limit."""
        selections, tests = crossed(self.masks, self.limits), self.settings.mask_tests
        return [
            RowKind(selection.name, selection.max_maf, test) for selection in selections for test in tests
        ]

    @cached_property
    def controls(self) -> dict[Selection, bool]:
        """Whether each mask and limit is a negative control."""
        return {
            selection: selection.mask in negative_controls(self.masks)
            for selection in crossed(self.masks, self.limits)
        }

    @cached_property
    def row_kinds(self) -> list[RowKind]:
        """The rows that each trait and set has."""
        return self.mask_kinds + [RowKind(test, None, test) for test in self.settings.set_tests]

    @property
    def deciding(self) -> slice:
        """The kinds of row that make hits: the omnibus test's if there is one, or else the masks'."""
        n_kinds = len(self.row_kinds)
        return (
            slice(n_kinds - 1, n_kinds) if OMNIBUS in self.settings.tests else slice(0, len(self.mask_kinds))
        )

    def to_json(self) -> bytes:
        text = json.dumps(msgspec.to_builtins(self)).encode()
        with suppress(msgspec.DecodeError):  # it cannot indent a NaN, but is many times as fast as `json`
            return msgspec.json.format(text, indent=1)
        return text


@dataclass(frozen=True)
class MergedPiece:
    """One of the scans that a merged run was made from. Its stages keep their order, and their variants."""

    folder: str  # where the last command found it
    id: str
    first_tile: int  # the merged run's number for its tile 0
    stores: list[str]
    store_fingerprints: list[str]


@dataclass(kw_only=True)
class ScanManifest(Manifest):
    labels: list[str]
    store_fingerprints: list[str]
    stores: list[str] = field(default_factory=list)  # where the last command found them
    folder: str = ""  # where the run was then
    left_out: dict[str, int] = field(default_factory=dict)  # set members, by cause
    knows_reference: bool = False
    single_variants: Stage | None = None  # its plan has a run of variants in each part
    hit_conditions: dict[str, dict[str, list[int]]] | None = None  # --condition-hits, by trait and set
    chromosomes: list[str] = field(default_factory=list)  # those on which the genotypes have variants
    pieces: list[MergedPiece] = field(default_factory=list)  # only in a merged run, which has no `stores`

    def piece_of(self, tile: Tile) -> MergedPiece:
        return next(piece for piece in reversed(self.pieces) if piece.first_tile <= tile.number)

    def with_stores_of(self, tile: Tile) -> "ScanManifest":
        """Give the manifest with the stores that number a tile's variants, which differ in a merged run."""
        if not self.pieces:
            return self
        piece = self.piece_of(tile)
        return replace(self, stores=piece.stores, store_fingerprints=piece.store_fingerprints)

    @property
    def saves_summaries(self) -> bool:
        return bool(self.options.get("save_summaries"))


@dataclass(kw_only=True)
class MetaManifest(Manifest):
    groups: list[str | int]  # each study's
    studies: list[str] = field(default_factory=list)  # where they are now

    @property
    def combines_gene_tables(self) -> bool:
        """Whether its studies gave only results for each gene, and no scores."""
        return any(name.endswith(STUDY_ROWS) for name in self.shared)


def _from_format_1(values: dict[str, Any]) -> dict[str, Any]:
    """Adapt a manifest that has one block of all traits, and no stages, to format 2."""
    groups = values["groups"] if values["kind"] == "scan" else ()
    groups = [{"people": group["samples"], "models": group["models"]} for group in groups]
    return values | {"stages": [values | {"blocks": [{"traits": list(values["traits"]), "groups": groups}]}]}


def _from_format_2(values: dict[str, Any]) -> dict[str, Any]:
    """Adapt a manifest whose blocks hold groups of models, each group with its people."""
    for stage in filter(None, [*values["stages"], values.get("single_variants")]):
        for block in stage["blocks"]:
            groups = block["groups"]
            block["models"] = [m | {"people": group["people"]} for group in groups for m in group["models"]]
    return values


def read_manifest(data: bytes, name: str) -> Manifest:
    """Decode a manifest of any format version."""
    try:
        values = json.loads(data)
        if values["format"] != FORMAT:
            raise ValueError
        if (version := values["format_version"]) <= VERSION:
            kind = {"scan": ScanManifest, "meta": MetaManifest}[values["kind"]]
            for adapt in (_from_format_1, _from_format_2)[version - 1 :]:
                values = adapt(values)
            return msgspec.convert(values, kind)
    except (ValueError, KeyError, TypeError, msgspec.ValidationError):
        raise InputError(
            f"{name} is damaged, or is not skatter's; move it, or choose another folder"
        ) from None
    raise InputError(f"{name} has run format {version}; upgrade skatter to read it")


@dataclass(frozen=True)
class Totals:
    """A finished run's finished.json."""

    statuses: dict[str, int]  # rows, by status
    tally: dict[str, int]  # variants, by what became of them
    best: dict[str, float]  # each trait's largest -log10 p
    seconds: float = 0.0
    n_tests: dict[str, int] = field(default_factory=dict)  # each trait's; empty without hits.tsv
    hit_p: float | None = None  # the threshold for hits, if one was given
    versions: dict[str, str] = field(default_factory=dict)  # of Python and the numerical libraries
    verdicts: dict[str, str] = field(default_factory=dict)  # each trait's, on inflation
    warnings: list[str] = field(default_factory=list)  # of the traits that are inflated
