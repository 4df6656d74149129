"""Opening a table of samples: text, xlsx, Parquet or a dataframe."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.folder import Location, opened
from skatter.io.tables.table import Fetched, Table, plain, sample_columns
from skatter.io.tables.text import Hints, text_table
from skatter.io.tables.workbook import workbook_lines
from skatter.io.text.lines import TEXT

if TYPE_CHECKING:
    import pandas
    import pyarrow.parquet as pq

logger = logging.getLogger(__name__)


def open_table(source: "Location | pandas.DataFrame", what: str, hints: Hints = Hints()) -> Table:
    """Open a table of samples, in whichever format it has. `what` names a dataframe in messages."""
    if not isinstance(source, str | os.PathLike):
        return _of_dataframe(source, f"the {what} dataframe", hints.id_column)
    with opened(source) as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _of_parquet(source, hints.id_column)
    if magic == b"PK\x03\x04":
        return text_table(workbook_lines(source, hints.id_column), hints)
    return text_table(str(source), hints)


def _numbers_or_text(column: pa.Array | pa.ChunkedArray, name: str) -> pa.Array:
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type) or pa.types.is_boolean(array.type):
        return array
    try:
        return pc.cast(array, TEXT)
    except pa.ArrowException:
        raise InputError(f"{name}: a column of type {array.type} holds neither numbers nor text") from None


def _with_index_as_ids(frame: "pandas.DataFrame", name: str) -> "pandas.DataFrame":
    index = frame.index
    if index.nlevels > 1:
        return frame.reset_index()
    if index.name is None and index.dtype.kind in "iu":
        if index.min() == 0 and index.max() < 2 * len(index):
            raise InputError(
                f"{name} has no sample column such as IID, and its index only counts rows. Name the column "
                "with id_column, or name the index IID if it does hold the IDs"
            )
        logger.warning(f"{name} has no sample column such as IID, so its unnamed index is taken for the IDs")
    return frame.rename_axis("IID").reset_index()


def _of_dataframe(given: "pandas.DataFrame", name: str, id_column: str | None) -> Table:
    frame = given.to_frame() if given.ndim == 1 else given
    if id_column and plain(id_column) in [plain(str(level)) for level in frame.index.names]:
        frame = frame.reset_index(drop=plain(id_column) in [plain(str(column)) for column in frame.columns])
    if not any(plain(str(column)) in sample_columns(id_column) for column in frame.columns):
        frame = _with_index_as_ids(frame, name)

    def fetch(positions: list[int]) -> Fetched:
        def column(k: int) -> pa.Array:
            series = frame.iloc[:, positions[k]]
            return _numbers_or_text(
                pa.array(series.astype("string") if series.dtype == object else series), name
            )

        return Fetched(column, np.arange(len(frame)) + 1)

    header = [str(column).strip() for column in frame.columns]
    categories = {
        heading: tuple(map(str, dtype.categories)) if dtype.ordered else ()
        for heading, dtype in zip(header, frame.dtypes)
        if dtype.name == "category"
    }
    return Table(name, header, fetch, id_column, unit="row", categories=categories)


@contextmanager
def _parquet_file(
    location: Location, metadata: "pq.FileMetaData | None" = None
) -> Iterator["pq.ParquetFile"]:
    from skatter.io.parquet import open_parquet

    try:
        with opened(location) as file:
            yield open_parquet(file, metadata=metadata)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{location}: the Parquet file is truncated or damaged ({error})") from None


def _of_parquet(location: Location, id_column: str | None) -> Table:
    with _parquet_file(location) as file:
        schema, metadata = file.schema_arrow, file.metadata
    from_pandas = (schema.pandas_metadata or {}).get("columns", [])
    categorical = (column for column in from_pandas if column["pandas_type"] == "categorical")
    categories = {str(column["name"]).strip(): () for column in categorical}
    names = schema.names

    def fetch(positions: list[int]) -> Fetched:
        def column(k: int) -> pa.Array:
            with _parquet_file(location, metadata) as file:
                values = file.read([names[positions[k]]], use_threads=False).column(0)
                return _numbers_or_text(values, str(location))

        return Fetched(column, np.arange(metadata.num_rows) + 1, is_shared=True)

    header = [name.strip() for name in names]
    return Table(str(location), header, fetch, id_column, unit="row", categories=categories)
