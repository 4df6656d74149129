"""Tables with a row for each sample: text, Parquet, xlsx or a dataframe."""

import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Location, opened
from skatter.io.samples import Samples
from skatter.io.text import lines as text_files
from skatter.io.text.lines import TEXT, WHITE_SPACE, Fields, Lines, clip
from skatter.io.text.numbers import Blame
from skatter.io.text.records import records

# In order of preference, without letter case, spaces, underscores or a leading #.
SAMPLE_COLUMNS = (
    "iid",
    "id2",
    "sampleid",
    "sample",
    "indid",
    "individualid",
    "eid",
    "personid",
    "subjectid",
    "id",
)
FAMILY_COLUMNS = ("fid", "id1", "famid", "familyid")
PEDIGREE_COLUMNS = ("pat", "mat", "sid", "fatid", "matid")
HEADER_WITHIN = 50
MAX_COLUMNS = 200_000


def _plain(name: str) -> str:
    return re.sub(r"[#\s_.]", "", name).lower()


def expand_names(names: Sequence[str]) -> list[str]:
    """`PC{1:3}` is PC1, PC2 and PC3, as in REGENIE."""
    expanded = []
    for name in names:
        match = re.fullmatch(r"(.*)\{(\d{1,5}):(\d{1,5})\}(.*)", name)
        expanded += (
            [f"{match[1]}{k}{match[4]}" for k in range(int(match[2]), int(match[3]) + 1)] if match else [name]
        )
    return list(dict.fromkeys(expanded))


@dataclass
class Table:
    """`fetch` gives the columns at some positions, and each row's line number."""

    name: str
    header: list[str]
    fetch: Callable[[list[int]], tuple[list[pa.Array], Array]]
    id_column: str | None = None
    separator: str = ""
    unit: str = "line"

    def _first_of(self, choices: Sequence[str]) -> int | None:
        plain = [_plain(name) for name in self.header]
        return next((plain.index(choice) for choice in choices if choice in plain), None)

    @property
    def _id_positions(self) -> list[int]:
        sample = self._first_of(_sample_columns(self.id_column))
        family = self._first_of(FAMILY_COLUMNS)
        if sample is None:
            raise _no_id_column(self.name, " ".join(self.header))
        return [sample] if family in (None, sample) else [sample, family]

    @property
    def data_columns(self) -> list[str]:
        ids = self._id_positions
        return [
            n for k, n in enumerate(self.header) if n and k not in ids and _plain(n) not in PEDIGREE_COLUMNS
        ]

    def position(self, column: str) -> int:
        found = [k for k, name in enumerate(self.header) if name == column]
        found = found or [k for k, name in enumerate(self.header) if name.lower() == column.lower()]
        if len(found) > 1:
            raise InputError(
                f"{self.name}: columns {found[0] + 1} and {found[1] + 1} are both named {clip(column)}"
            )
        if not found:
            listed = ", ".join(self.header[:30]) + (", ..." if len(self.header) > 30 else "")
            raise InputError(f"{self.name} has no column {clip(column)}. It has {listed}")
        return found[0]

    def load(self, columns: Sequence[str]) -> "Loaded":
        ids = self._id_positions
        arrays, numbers = self.fetch([*ids, *(self.position(column) for column in columns)])
        if not len(numbers):
            raise InputError(f"{self.name} has a header but no rows")
        iid, *fid = (as_text(array) for array in arrays[: len(ids)])

        def place(row: int) -> str:
            return f"{self.unit} {numbers[row]}"

        samples = Samples(self.name, iid, fid[0] if fid else None, place=place)
        return Loaded(samples, dict(zip(columns, arrays[len(ids) :])), self.separator)


@dataclass(frozen=True)
class Loaded:
    samples: Samples
    columns: dict[str, pa.Array]
    separator: str = ""

    def take(self, rows: Array) -> "Loaded":
        """A row of -1 is all missing. Rows that are left out have no say in how a column is read."""
        chosen = pa.array(rows, mask=rows < 0)
        samples = self.samples
        placed = Samples(samples.source, samples.iid.take(chosen), place=lambda row: samples.place(rows[row]))
        return Loaded(
            placed, {name: column.take(chosen) for name, column in self.columns.items()}, self.separator
        )

    def blame(self, column: str) -> Blame:
        return lambda row, cause: InputError(
            f"{self.samples.source}, {self.samples.place(row)}, column {column}: {cause}"
        )


def _sample_columns(id_column: str | None) -> Sequence[str]:
    return [_plain(id_column), *SAMPLE_COLUMNS] if id_column else SAMPLE_COLUMNS


def _no_id_column(name: str, first: str) -> InputError:
    return InputError(
        f"{name}: found no header with a sample column such as IID; it begins {clip(first)}. "
        "Add a header, or name the column with --id-column"
    )


def as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type) and pc.all(pc.equal(column, pc.floor(column))).as_py():
        column = pc.cast(column, pa.int64(), safe=False)
    return pc.utf8_trim_whitespace(pc.cast(column, TEXT).fill_null(""))


def open_table(source: Any, what: str, id_column: str | None = None) -> Table:
    if hasattr(source, "reset_index"):
        return _of_dataframe(source, f"the {what} dataframe", id_column)
    with opened(source) as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _of_parquet(source, id_column)
    if magic == b"PK\x03\x04":
        return _of_workbook(source, id_column)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{source}: this is an old Excel file; save it as .xlsx or CSV")
    return _of_text(Lines.read(source), id_column)


def _typed(column: Any, name: str) -> pa.Array:
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type) or pa.types.is_boolean(array.type):
        return array
    try:
        return pc.cast(array, TEXT)
    except pa.ArrowException:
        raise InputError(f"{name}: a column of type {array.type} holds neither numbers nor text") from None


def _of_dataframe(frame: Any, name: str, id_column: str | None) -> Table:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if not any(_plain(str(column)) in _sample_columns(id_column) for column in frame.columns):
        frame = (frame.rename_axis("IID") if frame.index.nlevels == 1 else frame).reset_index()

    def fetch(positions: list[int]) -> tuple[list[pa.Array], Array]:
        columns = [frame.iloc[:, k] for k in positions]
        columns = [column.astype("string") if column.dtype == object else column for column in columns]
        return [_typed(pa.array(column), name) for column in columns], np.arange(len(frame)) + 1

    return Table(name, [str(column).strip() for column in frame.columns], fetch, id_column, unit="row")


def _of_parquet(location: Location, id_column: str | None) -> Table:
    import pyarrow.parquet as pq

    def reading(action: Callable[[Any], Any]) -> Any:
        try:
            with opened(location) as file:
                return action(pq.ParquetFile(file))
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{location}: the Parquet file is truncated or damaged ({error})") from None

    names = reading(lambda file: file.schema_arrow.names)

    def fetch(positions: list[int]) -> tuple[list[pa.Array], Array]:
        table = reading(lambda file: file.read(sorted({names[k] for k in positions})))
        return [_typed(table[names[k]], str(location)) for k in positions], np.arange(len(table)) + 1

    return Table(str(location), [name.strip() for name in names], fetch, id_column, unit="row")


def _of_workbook(location: Location, id_column: str | None) -> Table:
    """The first sheet that names a sample column, turned into tab-separated lines."""
    import openpyxl

    def cell(value: Any) -> str:
        whole = isinstance(value, float) and value.is_integer()
        return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(int(value) if whole else value))

    with opened(location) as file:
        try:
            size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            if size > text_files.MAX_BYTES or size > max(
                text_files.BOMB_BYTES, text_files.BOMB_RATIO * file.seek(0, 2)
            ):
                raise InputError(f"{location}: it unpacks to {size:,} bytes, past the size limit")
            found: list[list[str]] = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = [[cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
                named = any(
                    _plain(text) in _sample_columns(id_column) for row in rows[:HEADER_WITHIN] for text in row
                )
                found = rows if named else found or rows
                if named:
                    break
        except InputError:
            raise
        except Exception as error:  # openpyxl lets its XML and zip libraries' errors through
            raise InputError(f"{location}: this is not a readable .xlsx workbook ({error})") from None
    width = max(map(len, found), default=0)
    text = "\n".join("\t".join(row + [""] * (width - len(row))) for row in found)
    return _of_text(Lines.of_bytes(text.encode(), str(location)), id_column)


def _find_header(lines: Lines, id_column: str | None) -> tuple[int, str, list[str]]:
    """The line that names a sample column, under the separator that best fits the rows below it."""
    best: tuple[float, int, str, list[str]] | None = None
    wanted = _sample_columns(id_column)
    for row, line in enumerate(lines.text[:HEADER_WITHIN].to_pylist()):
        if not any(name in _plain(line) for name in wanted):
            continue
        for separator in ("\t", ";", ",", WHITE_SPACE):
            try:
                header = lines[row : row + 1].split(separator).row(0)
            except InputError:
                continue
            header = header[1:] if header[0] == "#" and separator == WHITE_SPACE else header
            if any(_plain(name) in wanted for name in header):
                below = lines[row + 1 : row + 21]
                counts = below.split(separator, quotes=False).counts
                fit = float(np.sum(counts == len(header)) + 0.5 * np.sum(counts > 1)) / max(len(below), 1)
                fit += 2 * any(_plain(name) in wanted[: 1 + bool(id_column)] for name in header)
                if best is None or fit > best[0]:
                    best = fit, row, separator, header
        if best and best[0] == 3.5:
            break
    if best is None:
        raise _no_id_column(lines.name, lines.text[0].as_py() if len(lines) else "")
    if len(best[3]) > MAX_COLUMNS:
        raise InputError(f"{lines.name}: {len(best[3]):,} columns are past the limit of {MAX_COLUMNS:,}")
    return best[1:]


def _check_width(fields: Fields, width: int) -> None:
    """Surplus fields are fine where they are empty, as a trailing separator leaves them."""
    counts = fields.counts
    wrong = counts < width
    if (counts > width).any():
        wrong[fields.listed_from(width, "")[0]] = True
    if wrong.any():
        row = int(wrong.argmax())
        cause = (
            "the file may be truncated"
            if row == len(fields) - 1 and counts[row] < width
            else "write NA for a missing value, and quote a value that holds the separator"
        )
        raise fields.error(row, f"it has {counts[row]} fields but the header has {width}; {cause}")


def _of_text(lines: Lines, id_column: str | None) -> Table:
    row, separator, header = _find_header(lines, id_column)
    while not header[-1]:
        header.pop()
    body = lines[row + 1 :].without("# ", "##")
    sample = body[:20]
    if separator == "\t" and len(body):  # REGENIE allows tabs and spaces in one file
        words = lines[row : row + 1].split(WHITE_SPACE).row(0)
        if set(sample.split(WHITE_SPACE, quotes=False).counts) == {len(words)} and (
            len(words) > len(header) or sample.split("\t", quotes=False).counts.min() < len(header)
        ):
            separator, header = WHITE_SPACE, words
    if (
        len(body)
        and body.text[0].as_py().startswith('"')
        and sample.counts_under(separator).min() > len(header)
    ):
        header.insert(0, "")  # R's write.table gives its row names no heading

    def fetch(positions: list[int]) -> tuple[list[pa.Array], Array]:
        # Blocks bound the memory that a wide table takes. A quoted field may span lines, so it forbids them.
        step = len(body) if text_files.holds(body.text, '"') else (1 << 22) // len(header)
        pieces, numbers = [], [np.empty(0, int)]
        for start in range(0, len(body), max(step, 1)):
            fields = body[start : start + step].split(separator)
            _check_width(fields, len(header))
            pieces.append([fields.column(k) for k in positions])
            numbers.append(fields.numbers)
        return [pa.concat_arrays(list(column)) for column in zip(*pieces)], np.concatenate(numbers)

    return Table(lines.name, header, fetch, id_column, separator)


def read_sample_list(location: Location) -> Samples:
    """A keep or remove file: an IID, or an FID and an IID, on each line."""
    lines = Lines.read(location)
    paired = any(np.median(lines[:100].counts_under(separator)) > 1 for separator in (WHITE_SPACE, ",", ";"))
    fields = records(lines, 1 + paired, "FID and IID" if paired else "a sample ID")
    if paired and _plain(fields.row(0)[0]) == "iid":
        paired = False
    return Samples(str(location), fields.column(int(paired)), fields.column(0) if paired else None)
