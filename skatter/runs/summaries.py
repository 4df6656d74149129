"""A scan's `summaries` folder, for meta-analysis. docs/meta-analysis.md describes it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.parquet import open_parquet
from skatter.io.sets.masks import Masks
from skatter.runs.request import digest
from skatter.runs.run_folder import part_name
from skatter.stats.tails.sampling.empirical import EmpiricalLaw

FORMAT, VERSION = "skatter-summaries", 3
INDEX = "index.json"
ROW_GROUP_NUMBERS = 250_000
# The label of a variant that is not in the set, but is kept with it to be conditioned on.
NEIGHBOUR = "(neighbour)"
UNNAMED = "trait"  # the one trait of a tool's files that name none
REPEATED_TEXT = ("chrom", "allele", "other_allele", "label")


@dataclass(frozen=True)
class SetSummary:
    """One set under one null model. Scores and counts are of `allele`.

    V = S + S' - diag(S) - low_rank low_rank', where S is the sparse lower triangle in `pair_*`.
    """

    id: Array
    chrom: Array
    position: Array
    allele: Array
    other_allele: Array
    label: Array
    is_alt: Array  # whether `allele` was ALT in the study's file
    weight: Array
    n_called: Array
    copies: Array
    n_carriers: Array
    n_homozygous: Array
    carrier_risk: Array  # the carriers' mean fitted probability; empty for quantitative traits
    scales: Array  # one for each trait: its U is scores / scale, and its V is V / scale^2
    scores: Array  # variants x traits, flattened
    low_rank: Array  # variants x covariates, flattened
    pair_offsets: Array
    pair_columns: Array
    pair_values: Array
    phred: Array = field(default_factory=lambda: np.empty(0))  # variants x the index's scores, flattened


_TYPES = {
    **dict.fromkeys(["id", "chrom", "allele", "other_allele", "label"], pa.string()),
    **dict.fromkeys(["position", "n_called", "n_carriers", "n_homozygous", "pair_offsets"], pa.int64()),
    "pair_columns": pa.int32(),
    "is_alt": pa.bool_(),
}
SCHEMA = pa.schema(
    {"set": pa.string(), "model": pa.int32()}
    | {column.name: pa.list_(_TYPES.get(column.name, pa.float64())) for column in fields(SetSummary)}
)


class SummaryWriter:
    """A row group holds whole sets, and not much more than ROW_GROUP_NUMBERS."""

    def __init__(self, writer: pq.ParquetWriter) -> None:
        self._writer, self._size = writer, 0
        self._held: list[tuple[str, int, SetSummary]] = []

    def add(self, name: str, summaries: Sequence[SetSummary]) -> None:
        """One for each model."""
        self._held += [(name, model, summary) for model, summary in enumerate(summaries)]
        self._size += sum(len(summary.low_rank) + len(summary.pair_values) for summary in summaries)
        if self._size > ROW_GROUP_NUMBERS:
            self.flush()

    def flush(self) -> None:
        if self._held:
            names, models, summaries = zip(*self._held)
            columns: dict[str, object] = {"set": names, "model": models}
            columns |= {
                field.name: [getattr(summary, field.name) for summary in summaries]
                for field in fields(SetSummary)
            }
            self._writer.write_table(pa.table(columns, SCHEMA))
        self._held, self._size = [], 0


@contextmanager
def writing_summaries(folder: Folder, part: int, run_id: str) -> Iterator[SummaryWriter]:
    options = {
        "compression": "zstd",
        "use_dictionary": [f"{name}.list.element" for name in REPEATED_TEXT],
        "write_statistics": False,
        "write_page_checksum": True,
    }
    split = [f"{name}.list.element" for name in ("pair_values", "pair_columns", "low_rank", "scores")]
    schema = SCHEMA.with_metadata({"id": run_id})
    with (
        folder.writing(part_name(part)) as file,
        pq.ParquetWriter(file, schema, use_byte_stream_split=split, **options) as writer,
    ):
        summaries = SummaryWriter(writer)
        yield summaries
        summaries.flush()


class SummaryPart:
    def __init__(self, folder: Folder, part: int, run_id: str) -> None:
        self.name = f"{folder}/{part_name(part)}"
        with self._checked():
            repeated = [f"{name}.list.element" for name in REPEATED_TEXT]
            self._file = open_parquet(folder.open(part_name(part)), read_dictionary=repeated)
            if self._file.schema_arrow.metadata[b"id"].decode() != run_id:
                raise ValueError("it belongs to another run")
        self._group = -1
        self._columns: dict[str, tuple[list[int], Array]] = {}

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError, IndexError, pa.ArrowException) as error:
            raise InputError(f"{self.name} is missing or damaged ({str(error).strip()[:100]})") from None

    @cached_property
    def _places(self) -> dict[tuple[str, int], tuple[int, int]]:
        """The row group and row of each set and model."""
        places: dict[tuple[str, int], tuple[int, int]] = {}
        for group in range(self._file.num_row_groups):
            keys = self._file.read_row_group(group, ["set", "model"], use_threads=False).to_pydict().values()
            places |= {key: (group, row) for row, key in enumerate(zip(*keys))}
        return places

    def read(self, name: str, model: int) -> SetSummary | None:
        """Read a set's summary under one model; or None if the set had no variant, or failed."""
        with self._checked():
            if (place := self._places.get((name, model))) is None:
                return None
            group, row = place
            if group != self._group:
                stored = self._file.schema_arrow.names  # versions 1 and 2 have no scores
                table = self._file.read_row_group(
                    group,
                    [field.name for field in fields(SetSummary) if field.name in stored],
                    use_threads=False,
                )
                lists = (column.combine_chunks() for column in table.columns)
                self._columns = {
                    heading: (column.offsets.to_pylist(), column.values.to_numpy(zero_copy_only=False))
                    for heading, column in zip(table.column_names, lists)
                }
                self._group = group
            return SetSummary(
                **{heading: values[at[row] : at[row + 1]] for heading, (at, values) in self._columns.items()}
            )

    def close(self, *, verify: bool = False) -> None:
        with self._checked():
            for row_group in range(self._file.num_row_groups if verify else 0):
                self._file.read_row_group(row_group, use_threads=False)
            self._file.close(force=True)


@dataclass(frozen=True)
class StudyTrait:
    n: int
    n_cases: int | None
    calibration: str
    cohort: str  # a hash of who is analysed, which shows a study that is given twice
    residuals: EmpiricalLaw | None = None  # for a quantitative trait under the carriers calibration
    is_survival: bool = False
    is_ranked: bool | None = None  # None if it was not recorded
    is_ordinal: bool = False

    @property
    def kind(self) -> str:
        if self.n_cases is None:
            return "ordinal" if self.is_ordinal else "quantitative"
        return "survival" if self.is_survival else "binary"


class StudySet(NamedTuple):
    name: str
    chrom: str | None
    start: int | None
    end: int | None
    n_variants: int


class TraitPlace(NamedTuple):
    part: int  # its file; in a stage, what is added to a set's part to give that
    model: int
    column: int  # its place among the model's traits


@dataclass(frozen=True)
class StudyStage:
    """Where some traits' summaries of some sets are."""

    traits: dict[str, TraitPlace]
    sets: dict[str, int]  # each one's part


@dataclass(frozen=True)
class SummaryIndex:
    id: str
    skatter_version: str
    masks: Masks
    labels: list[str]
    has_weights: bool
    traits: dict[str, StudyTrait]
    sets: list[StudySet]
    stages: list[StudyStage]
    knows_reference: bool = False
    # The `id` is a hash of the first command's inputs. These have one for each thing that a later one added.
    added_traits: dict[str, str] = field(default_factory=dict)
    added_sets: dict[str, str] = field(default_factory=dict)
    score_names: list[str] = field(default_factory=list)  # those of the scan's --scores
    names_traits: bool = True  # if not, its one trait is UNNAMED

    @cached_property
    def contents(self) -> str:
        """A hash that changes whenever any of the study's summaries does."""
        mark = self.id if len(self.stages) == 1 else f"{self.id}+{len(self.stages) - 1}"
        if self.added_traits or self.added_sets:
            return f"{mark}+{digest([self.added_traits, self.added_sets])}"
        return mark

    def place_of(self, trait: str, name: str) -> TraitPlace | None:
        """Find where a trait's summary of one set is, or None if the study lacks it."""
        for stage in self.stages:
            if trait in stage.traits and name in stage.sets:
                return stage.traits[trait]._replace(part=stage.traits[trait].part + stage.sets[name])
        return None


def _as_one_stage(values: dict[str, Any]) -> dict[str, Any]:
    """Version 1 gave each trait's and each set's place in its own entry."""
    traits = {name: (0, trait["model"], trait["column"]) for name, trait in values["traits"].items()}
    stage = {"traits": traits, "sets": {entry[0]: entry[5] for entry in values["sets"]}}
    return values | {"sets": [entry[:5] for entry in values["sets"]], "stages": [stage]}


def write_index(folder: Folder, index: SummaryIndex) -> None:
    """Written last, so it marks the summaries as complete."""
    header = {"format": FORMAT, "format_version": VERSION}
    folder.write(INDEX, json.dumps(header | msgspec.to_builtins(index)).encode())


def read_index(folder: Folder) -> SummaryIndex:
    try:
        values = json.loads(folder.read(INDEX))
        if values["format"] != FORMAT:
            raise ValueError
        if (version := values["format_version"]) <= VERSION:
            return msgspec.convert(_as_one_stage(values) if version == 1 else values, SummaryIndex)
    except (ValueError, KeyError, TypeError, msgspec.ValidationError):
        raise InputError(f"{folder}/{INDEX} is damaged, or is not skatter's") from None
    raise InputError(f"{folder} has summary format {version}; upgrade skatter to read it")
