"""The result table, and how tables are written."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from skatter.io.folder import Folder
from skatter.io.runs.rows import DetailRow, ResultRow, p_columns

if TYPE_CHECKING:
    import pandas

_TEXT = pa.string()
_FLOAT = pa.float64()
_INTEGER = pa.int64()
RESULTS = pa.schema(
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
META_RESULTS = pa.schema(
    [*RESULTS, ("n_studies", _INTEGER), ("direction", _TEXT), ("cochran_q", _FLOAT), ("i2", _FLOAT)]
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
LEAVE_ONE_OUT = pa.schema([*RESULTS, ("left_out", _TEXT)])
STUDY_EFFECTS = pa.schema(
    {
        **dict.fromkeys(["trait", "set", "mask"], _TEXT),
        "max_maf": _FLOAT,
        "study": _TEXT,
        "beta": _FLOAT,
        "se": _FLOAT,
    }
)
FORMULA = re.compile(r"[=+\-@\t\r]")
BATCH_ROWS = 100_000


def _columns_of(records: Sequence[NamedTuple]) -> dict[str, Sequence[object]]:
    return dict(zip(records[0]._fields, zip(*records))) if records else {}


def _table_of(columns: Mapping[str, Sequence[object]], schema: pa.Schema) -> pa.Table:
    return pa.table(
        [pa.array(columns.get(own.name, []), own.type, from_pandas=True) for own in schema], schema=schema
    )


def details_table(rows: Sequence[DetailRow], schema: pa.Schema) -> pa.Table:
    return _table_of(_columns_of(rows), schema)


def results_table(rows: Sequence[ResultRow], schema: pa.Schema) -> pa.Table:
    """The schema chooses among the rows' fields by name."""
    columns: dict[str, Sequence[object]] = {
        "test": [row.test for row in rows],
        "left_out": [row.left_out for row in rows],
    }
    for part in ("subject", "outcome", "counts", "across_studies"):
        columns |= _columns_of([getattr(row, part) for row in rows])
    columns |= dict(zip(("p", "mlog10p"), zip(*(p_columns(row.outcome.log_p) for row in rows))))
    return _table_of(columns, schema)


def _cell(text: str, column: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if FORMULA.match(text) and column != "direction":
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[\t\r\n"]', text) else text


def tsv_header(schema: pa.Schema) -> bytes:
    return ("\t".join(schema.names) + "\n").encode()


def tsv_rows(table: pa.Table) -> bytes:
    columns = []
    for name, column in zip(table.column_names, table.columns):
        encoded = column.combine_chunks().dictionary_encode()
        values = encoded.dictionary.to_pylist()
        if pa.types.is_floating(column.type):
            cells = [f"{value:.10g}" for value in values]
        else:
            cells = [_cell(value, name) if isinstance(value, str) else str(value) for value in values]
        columns.append(pa.array(cells, _TEXT).take(encoded.indices).fill_null("NA"))
    return "".join(line + "\n" for line in pc.binary_join_element_wise(*columns, "\t").to_pylist()).encode()


def write_tables(folder: Folder, stem: str, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    """Stream tables into STEM.parquet and STEM.tsv, holding one batch at a time."""
    with (
        folder.writing(f"{stem}.tsv") as text,
        folder.writing(f"{stem}.parquet") as binary,
        pq.ParquetWriter(binary, schema, compression="zstd") as writer,
    ):
        text.write(tsv_header(schema))
        held: list[pa.Table] = []

        def flush() -> None:
            if held:
                batch = pa.concat_tables(held).replace_schema_metadata(None)
                writer.write_table(batch)
                text.write(tsv_rows(batch))
                held.clear()

        for table in tables:
            held.append(table)
            if sum(map(len, held)) >= BATCH_ROWS:
                flush()
        flush()


def read_table(folder: Folder, name: str) -> pa.Table:
    with folder.open(name) as file:
        return pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)


def write_table(folder: Folder, name: str, table: pa.Table) -> None:
    with folder.writing(name) as file:
        pq.write_table(table, file, compression="zstd", write_statistics=False, write_page_checksum=True)


def as_dataframe(table: pa.Table) -> "pandas.DataFrame":
    """Counts stay whole numbers, even in a column that has NA."""
    import pandas

    return table.to_pandas(types_mapper={_INTEGER: pandas.Int64Dtype()}.get)
