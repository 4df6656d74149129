"""The result table, and how tables are written."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from skatter.io.folder import Folder
from skatter.io.parquet import open_parquet
from skatter.runs.rows import DetailRow, ResultRow, p_columns
from skatter.runs.tsv import tsv_header, tsv_rows
from skatter.stats.settings import OMNIBUS

if TYPE_CHECKING:
    import pandas

    from skatter.runs.manifest import Manifest

_TEXT = pa.string()
_FLOAT = pa.float64()
_INTEGER = pa.int64()
_RESULTS = pa.schema(
    {
        **dict.fromkeys(["trait", "set", "mask"], _TEXT),
        "max_maf": _FLOAT,
        **dict.fromkeys(["test", "chrom"], _TEXT),
        **dict.fromkeys(["start", "end"], _INTEGER),
        **dict.fromkeys(["p", "mlog10p", "statistic", "beta", "se", "rho"], _FLOAT),
        **dict.fromkeys(["n", "n_cases", "n_variants", "n_collapsed", "n_carriers"], _INTEGER),
        "mac": _FLOAT,
        **dict.fromkeys(["method", "status"], _TEXT),
    }
)
# Later columns come last in each table, so that the earlier ones keep their places.
_BY_STATUS = [("n_case_carriers", _INTEGER), ("n_control_carriers", _INTEGER)]
RESULTS = pa.schema([*_RESULTS, *_BY_STATUS])
META_RESULTS = pa.schema(
    [*_RESULTS, ("n_studies", _INTEGER), ("direction", _TEXT), ("cochran_q", _FLOAT), ("i2", _FLOAT)]
)
VARIANTS = pa.schema(
    {
        **dict.fromkeys(["trait", "set", "variant", "chrom"], _TEXT),
        "position": _INTEGER,
        **dict.fromkeys(["minor_allele", "major_allele", "label"], _TEXT),
        **dict.fromkeys(["maf", "mac"], _FLOAT),
        "n_carriers": _INTEGER,
        **dict.fromkeys(["weight", "beta", "se", "p", "mlog10p"], _FLOAT),
    }
)
SINGLE_VARIANTS = pa.schema(
    {
        **dict.fromkeys(["trait", "variant", "chrom"], _TEXT),
        "position": _INTEGER,
        **dict.fromkeys(["minor_allele", "major_allele"], _TEXT),
        **dict.fromkeys(["p", "mlog10p", "beta", "se", "maf", "mac"], _FLOAT),
        **dict.fromkeys(["n", "n_cases", "n_called", "n_carriers"], _INTEGER),
        **dict(_BY_STATUS),
        **dict.fromkeys(["method", "status"], _TEXT),
    }
)
LEAVE_ONE_OUT = pa.schema([*_RESULTS, ("left_out", _TEXT), *_BY_STATUS])
STUDY_EFFECTS = pa.schema(
    {
        **dict.fromkeys(["trait", "set", "mask"], _TEXT),
        "max_maf": _FLOAT,
        "study": _TEXT,
        "beta": _FLOAT,
        "se": _FLOAT,
    }
)
# A tile's file is read this many rows at a time.
ROW_GROUP = 8192


def with_weighting(schema: pa.Schema, tests: Collection[str]) -> pa.Schema:
    """Add the column that says which of the omnibus test's parts won, if that is among the tests."""
    return schema.append(pa.field("weighting", _TEXT)) if OMNIBUS in tests else schema


def results_schema(manifest: "Manifest") -> pa.Schema:
    return with_weighting(META_RESULTS if manifest.kind == "meta" else RESULTS, manifest.settings.tests)


def _columns_of(records: Sequence[NamedTuple]) -> dict[str, Sequence[object]]:
    return dict(zip(records[0]._fields, zip(*records))) if records else {}


def _table_of(columns: Mapping[str, Sequence[object]], schema: pa.Schema) -> pa.Table:
    return pa.table(
        [pa.array(columns.get(column.name, []), column.type, from_pandas=True) for column in schema],
        schema=schema,
    )


def details_table(rows: Sequence[DetailRow], schema: pa.Schema) -> pa.Table:
    return _table_of(_columns_of(rows), schema)


def results_table(rows: Sequence[ResultRow], schema: pa.Schema) -> pa.Table:
    """The schema chooses among the rows' fields by name."""
    columns: dict[str, Sequence[object]] = {
        "test": [row.test for row in rows],
        "left_out": [row.left_out for row in rows],
    }
    columns |= _columns_of([row.subject for row in rows]) | _columns_of([row.outcome for row in rows])
    columns |= _columns_of([row.counts.with_carriers(row.outcome.carriers) for row in rows])
    columns["p"], columns["mlog10p"] = (
        column.tolist() for column in p_columns([row.outcome.log_p for row in rows])
    )
    return _table_of(columns, schema)


def _repetitive(schema: pa.Schema) -> list[str]:
    return [
        column.name for column in schema if column.type != _FLOAT or column.name in ("max_maf", "rho", "mac")
    ]


def write_tables(
    folder: Folder, stem: str, schema: pa.Schema, tables: Iterable[pa.Table], *, durable: bool = True
) -> None:
    """Stream tables into STEM.parquet and STEM.tsv, holding one at a time."""
    with (
        folder.writing(f"{stem}.tsv", durable=durable) as text,
        folder.writing(f"{stem}.parquet", durable=durable) as binary,
        pq.ParquetWriter(binary, schema, compression="zstd", use_dictionary=_repetitive(schema)) as writer,
    ):
        text.write(tsv_header(schema))
        for table in filter(len, tables):
            writer.write_table(table.replace_schema_metadata(None))
            text.write(tsv_rows(table))


def read_table(folder: Folder, name: str) -> pa.Table:
    with folder.open(name) as file:
        return open_parquet(file).read(use_threads=False)


def write_table(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.writing(name) as file:
        pq.write_table(
            table,
            file,
            ROW_GROUP,
            compression="zstd",
            use_dictionary=_repetitive(table.schema),
            write_statistics=["p"],
            write_page_checksum=True,
        )


def as_dataframe(table: pa.Table) -> "pandas.DataFrame":
    """Counts stay whole numbers, even in a column that has NA."""
    import pandas

    return table.to_pandas(use_threads=False, types_mapper={_INTEGER: pandas.Int64Dtype()}.get)
