"""Tables in text: finding the header and the separator, and reading only the wanted columns."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.spool import SpooledColumns
from skatter.io.tables.table import Fetched, Table, is_row_count, no_id_column, plain, sample_columns
from skatter.io.text.lines import WHITE_SPACE, Fields, Lines, OpenQuote, clip
from skatter.io.text.picking import picked_fields

logger = logging.getLogger(__name__)

HEADER_WITHIN, ROWS_LOOKED_AT = 50, 20
MAX_COLUMNS = 200_000
SEPARATORS = ("\t", ";", ",", WHITE_SPACE)
COMMENTS = ("# ", "##")
FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SID"]  # sex is passed over with the parents


@dataclass(frozen=True)
class Layout:
    first_row: int  # the index of the first line of data
    separator: str
    header: list[str]


@dataclass(frozen=True)
class Hints:
    """What helps to read a table whose header does not say who each row is."""

    id_column: str | None = None
    genotyped: Samples | None = None
    stem: str = "COLUMN"  # a column with no heading is named this, then a number
    first_number: int = 1


def _named_layout(lines: Lines, id_column: str | None) -> Layout | None:
    """Find the header that names a sample column, and the separator that best fits the rows below it."""
    best, best_fit = None, -1.0
    wanted = sample_columns(id_column)
    for row, line in enumerate(lines.text[:HEADER_WITHIN].to_pylist()):
        if not any(name in plain(line) for name in wanted):
            continue
        for separator in SEPARATORS:
            try:
                header = lines[row : row + 1].split(separator).row(0)
            except InputError:
                continue
            header = header[1:] if header[0] == "#" and separator == WHITE_SPACE else header
            if any(plain(name) in wanted for name in header):
                below = lines[row + 1 : row + 1 + ROWS_LOOKED_AT]
                counts = below.split(separator, quotes=False).counts
                fit = float(np.sum(counts == len(header)) + 0.5 * np.sum(counts > 1)) / max(len(below), 1)
                fit += 2 * any(plain(name) in wanted[: 1 + bool(id_column)] for name in header)
                if fit > best_fit:
                    best, best_fit = Layout(row + 1, separator, header), fit
        if best_fit == 3.5:
            break
    return best and _fitted_to_rows(lines, best)


def _fitted_to_rows(lines: Lines, layout: Layout) -> Layout:
    separator, header = layout.separator, list(layout.header)
    while not header[-1]:
        header.pop()
    rows = lines[layout.first_row :].without(*COMMENTS)[:ROWS_LOOKED_AT]
    if not len(rows):
        return replace(layout, header=header)
    if separator == "\t":  # REGENIE allows tabs and spaces in one file
        words = lines[layout.first_row - 1 : layout.first_row].split(WHITE_SPACE).row(0)
        if set(rows.split(WHITE_SPACE, quotes=False).counts) == {len(words)} and (
            len(words) > len(header) or rows.split("\t", quotes=False).counts.min() < len(header)
        ):
            separator, header = WHITE_SPACE, words
    if _has_row_names(rows, separator, len(header)):
        logger.info(
            f"{lines.name}: each row has one more field than the header, which is taken for R's row name"
        )
        header.insert(0, "")
    return Layout(layout.first_row, separator, header)


def _has_row_names(rows: Lines, separator: str, width: int) -> bool:
    try:
        fields = rows.split(separator)
    except InputError:
        return False
    return set(fields.counts) == {width + 1} and any(fields.column(width).to_pylist())


def id_headings(fields: Fields, genotyped: Samples) -> list[str]:
    """What the first columns are, judged by the genotyped samples that they hold; empty if they hold none."""
    first, second = (
        genotyped.count_among(fields.column(k)) if fields.counts.min() > k else 0 for k in (0, 1)
    )
    if second and second >= first:
        return ["FID", "IID"]
    return ["IID"] if first else []


def _unnamed_layout(lines: Lines, hints: Hints) -> Layout | None:
    """Find the layout of a table whose sample column has no heading, by the genotyped samples in it.

    PLINK's and R SKAT's tables may have no header, and R's may have the IDs as row names.
    """
    rows = lines.without("#")
    if hints.genotyped is None or not len(rows):
        return None
    separator = max(SEPARATORS, key=lambda own: int(np.sum(rows[:ROWS_LOOKED_AT].counts_under(own) > 1)))
    first = rows[:1].split(separator).row(0)
    start = int(np.searchsorted(lines.numbers, rows.numbers[0]))
    body = (rows[1:] or rows).split(separator, quotes=False)
    body = replace(body, values=pc.ascii_trim(body.values, '"'))
    ids = id_headings(body, hints.genotyped)
    if not ids:
        return None
    if first[0] == "" or len(first) == body.counts[0] - 1:
        if is_row_count(body.column(0).to_numpy(zero_copy_only=False)):
            return None
        logger.warning(
            f"{lines.name}: no column is named IID or the like, so the row names are the sample IDs"
        )
        return Layout(start + 1, separator, ["IID", *first[first[0] == "" :]])
    is_data = hints.genotyped.count_among(pa.array(first[:2], body.values.type)) or any(
        _is_number(word) for word in first[len(ids) :]
    )
    if not is_data:
        return None
    ids = FAM_COLUMNS if lines.name.endswith(".fam") else ids
    names = [f"{hints.stem}{hints.first_number + k}" for k in range(len(first) - len(ids))]
    shown = [*ids[:2], *names] if len(names) < 4 else [*ids[:2], f"{names[0]} to {names[-1]}"]
    logger.warning(f"{lines.name} has no header, and is read as {', '.join(shown)}")
    return Layout(start, separator, [*ids, *names])


def _is_number(word: str) -> bool:
    return word.lstrip("+-").replace(".", "", 1).isdecimal()


def _check_width(fields: Fields, width: int, last_block: bool) -> None:
    """Refuse a row with the wrong number of fields. Empty ones after a trailing separator do not count."""
    counts = fields.counts
    wrong = counts < width
    if (counts > width).any():
        wrong[fields.listed_from(width)[0]] = True
    if wrong.any():
        row = int(wrong.argmax())
        cause = (
            "the file may be truncated"
            if last_block and row == len(fields) - 1 and counts[row] < width
            else "write NA for a missing value, and quote a value that holds the separator"
        )
        raise fields.error(row, f"it has {counts[row]} fields but the header has {width}; {cause}")


def _picked_in_blocks(
    blocks: Iterable[Lines], after_line: int, layout: Layout, positions: Array
) -> Iterator[tuple[pa.Array, Array]]:
    """For each block: the wanted columns' fields, one column after another; and its rows' line numbers.

    A block that ends inside a quoted field is joined to the next.
    """
    remaining = iter(blocks)
    lines = next(remaining, None)
    while lines is not None:
        following = next(remaining, None)
        body = lines.where(lines.numbers > after_line).without(*COMMENTS)
        if (picked := picked_fields(body, layout.separator, len(layout.header), positions)) is not None:
            yield picked, body.numbers
            lines = following
            continue
        try:
            fields = body.split(layout.separator)
        except OpenQuote:
            if following is None:
                raise
            lines += following
            continue
        _check_width(fields, len(layout.header), following is None)
        yield fields.values.take((positions[:, None] + fields.offsets[:-1]).ravel()), fields.numbers
        lines = following


def text_table(name: str, blocks: Callable[[], Iterable[Lines]], hints: Hints) -> Table:
    """Open a table of delimited text. `blocks` reads the text afresh at each call."""
    head = next((lines for lines in blocks() if len(lines)), None)
    if head is None:
        raise InputError(f"{name}: the file is empty")
    layout = _named_layout(head, hints.id_column) or _unnamed_layout(head[:5000], hints)
    if layout is None:
        raise no_id_column(name, head.text[0].as_py())
    if len(layout.header) > MAX_COLUMNS:
        raise InputError(f"{name}: {len(layout.header):,} columns are past the limit of {MAX_COLUMNS:,}")
    after_line = int(head.numbers[layout.first_row - 1]) if layout.first_row else 0
    if layout.first_row > 1:
        logger.info(
            f"{name}: {layout.first_row - 1} lines above the header, from {clip(head.text[0].as_py())}, "
            "are passed over"
        )

    def fetch(positions: list[int]) -> Fetched:
        columns, numbers = SpooledColumns(len(positions)), []
        for fields, own in _picked_in_blocks(blocks(), after_line, layout, np.array(positions)):
            columns.add(fields)
            numbers.append(own)
        return columns.column, np.concatenate(numbers)

    return Table(name, layout.header, fetch, hints.id_column, layout.separator)
