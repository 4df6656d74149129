"""Tables in text: finding the header and the separator, and reading only the wanted columns."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.scratch import Readers
from skatter.io.spool import Spool, SpooledColumns
from skatter.io.tables.table import Fetched, Table, is_row_count, no_id_column, plain, sample_columns
from skatter.io.tables.text_pieces import take_columns, take_from_text, take_on_workers
from skatter.io.text.decoding import text_blocks
from skatter.io.text.header import (
    ROWS_LOOKED_AT,
    SEPARATORS,
    Layout,
    find_layout,
    head_of,
    log_layout,
)
from skatter.io.text.lines import Fields, Lines

logger = logging.getLogger(__name__)

MAX_COLUMNS = 200_000
FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SID"]  # sex is passed over with the parents


@dataclass(frozen=True)
class Hints:
    """What helps to read a table: one whose header does not say who each row is, or a large one."""

    id_column: str | None = None
    genotyped: Samples | None = None
    stem: str = "COLUMN"  # a column with no heading is named this, then a number
    first_number: int = 1
    readers: Readers | None = None  # who may read a large text file


def _named_layout(lines: Lines, id_column: str | None) -> Layout | None:
    """Find the header that names a sample column, best of all IID or the user's."""
    wanted = sample_columns(id_column)

    def rank(header: list[str]) -> int:
        names = set(map(plain, header))
        return 2 if names & set(wanted[: 1 + bool(id_column)]) else int(bool(names & set(wanted)))

    def may_be_header(line: str) -> bool:
        return any(map(plain(line).__contains__, wanted))

    return find_layout(lines, rank, may_be_header=may_be_header)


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
    separator = max(SEPARATORS, key=lambda mark: int(np.sum(rows[:ROWS_LOOKED_AT].counts_under(mark) > 1)))
    first = rows[:1].split(separator).row(0)
    start = int(rows.numbers[0])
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
        return Layout(start, separator, ["IID", *first[first[0] == "" :]])
    is_data = hints.genotyped.count_among(pa.array(first[:2], body.values.type)) or any(
        _is_number(word) for word in first[len(ids) :]
    )
    if not is_data:
        return None
    ids = FAM_COLUMNS if lines.name.endswith(".fam") else ids
    names = [f"{hints.stem}{hints.first_number + k}" for k in range(len(first) - len(ids))]
    shown = [*ids[:2], *names] if len(names) < 4 else [*ids[:2], f"{names[0]} to {names[-1]}"]
    logger.warning(f"{lines.name} has no header, and is read as {', '.join(shown)}")
    return Layout(start - 1, separator, [*ids, *names])


def _is_number(word: str) -> bool:
    return word.lstrip("+-").replace(".", "", 1).isdecimal()


def text_table(source: str | Lines, hints: Hints) -> Table:
    """Open a table of delimited text, from a file's location or from its lines."""
    name = source if isinstance(source, str) else source.name
    head = head_of(Lines.in_blocks(source) if isinstance(source, str) else [source], name)
    layout = _named_layout(head, hints.id_column) or _unnamed_layout(head[:5000], hints)
    if layout is None:
        raise no_id_column(name, head.text[0].as_py())
    if len(layout.header) > MAX_COLUMNS:
        raise InputError(f"{name}: {len(layout.header):,} columns are past the limit of {MAX_COLUMNS:,}")
    log_layout(layout, head)

    def fetch(positions: list[int]) -> Fetched:
        wanted, shared = (layout, np.array(positions)), None
        if not isinstance(source, str):
            found = take_columns([source], *wanted, Spool())
        elif hints.readers and (shared := take_on_workers(source, *wanted, hints.readers)):
            found = shared
        else:
            found, _ = take_from_text(text_blocks(source), name, *wanted, Spool())
        columns = SpooledColumns([taken.block for taken in found], len(positions))
        numbers = np.concatenate([np.empty(0, int), *(taken.numbers for taken in found)])
        return Fetched(columns.column, numbers, is_shared=bool(shared))

    return Table(name, layout.header, fetch, hints.id_column, layout.separator)
