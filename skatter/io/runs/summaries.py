"""A scan's `summaries` folder, for meta-analysis. docs/meta-analysis.md describes it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.runs.manifest import Masks
from skatter.io.runs.run_folder import part_name
from skatter.stats.sampling.empirical import EmpiricalLaw

FORMAT, VERSION = "skatter-summaries", 2
INDEX = "index.json"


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


_TYPES = {
    **dict.fromkeys(["id", "chrom", "allele", "other_allele", "label"], pa.string()),
    **dict.fromkeys(["position", "n_called", "n_carriers", "n_homozygous", "pair_offsets"], pa.int64()),
    "pair_columns": pa.int32(),
    "is_alt": pa.bool_(),
}
SCHEMA = pa.schema(
    {"set": pa.string(), "model": pa.int32()}
    | {field.name: pa.list_(_TYPES.get(field.name, pa.float64())) for field in fields(SetSummary)}
)


class SummaryWriter:
    def __init__(self, writer: pq.ParquetWriter) -> None:
        self._writer = writer

    def add(self, name: str, summaries: dict[int, SetSummary]) -> None:
        """One row group a set, so that a reader takes only the sets that it needs."""
        columns = {"set": [name] * len(summaries), "model": list(summaries)}
        columns |= {
            f.name: [getattr(summary, f.name) for summary in summaries.values()] for f in fields(SetSummary)
        }
        self._writer.write_table(pa.table(columns, SCHEMA))


@contextmanager
def writing_summaries(folder: Folder, part: int, run_id: str) -> Iterator[SummaryWriter]:
    options = {
        "compression": "zstd",
        "use_dictionary": False,
        "write_statistics": False,
        "write_page_checksum": True,
    }
    split = [f"{name}.list.element" for name in ("pair_values", "pair_columns", "low_rank", "scores")]
    schema = SCHEMA.with_metadata({"id": run_id})
    with (
        folder.writing(part_name(part)) as file,
        pq.ParquetWriter(file, schema, use_byte_stream_split=split, **options) as writer,
    ):
        yield SummaryWriter(writer)


class SummaryPart:
    def __init__(self, folder: Folder, part: int, run_id: str) -> None:
        self.name = f"{folder}/{part_name(part)}"
        with self._checked():
            self._file = pq.ParquetFile(folder.open(part_name(part)), page_checksum_verification=True)
            if self._file.schema_arrow.metadata[b"id"].decode() != run_id:
                raise ValueError("it belongs to another run")

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError, IndexError, pa.ArrowException) as error:
            raise InputError(f"{self.name} is missing or damaged ({str(error).strip()[:100]})") from None

    def read(self, row_group: int) -> dict[int, SetSummary]:
        with self._checked():
            table = self._file.read_row_group(row_group, use_threads=False)
            return {
                model: SetSummary(
                    *(table[f.name][row].values.to_numpy(zero_copy_only=False) for f in fields(SetSummary))
                )
                for row, model in enumerate(table["model"].to_pylist())
            }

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
    model: int
    column: int  # its place among the model's traits
    residuals: EmpiricalLaw | None = None  # for a quantitative trait under the carriers calibration


class StudySet(NamedTuple):
    name: str
    chrom: str | None
    start: int | None
    end: int | None
    n_variants: int
    part: int
    row_group: int


@dataclass(frozen=True)
class SummaryIndex:
    id: str
    skatter_version: str
    masks: Masks
    labels: list[str]
    has_weights: bool
    traits: dict[str, StudyTrait]
    sets: list[StudySet]
    knows_reference: bool = False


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
            return msgspec.convert(values, SummaryIndex)
    except (ValueError, KeyError, TypeError, msgspec.ValidationError):
        raise InputError(f"{folder}/{INDEX} is damaged, or is not skatter's") from None
    raise InputError(f"{folder} has summary format {version}; upgrade skatter to read it")
