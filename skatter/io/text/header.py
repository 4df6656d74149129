"""Finding a table's header and separator, and holding its rows to that header."""

import itertools
import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.text.lines import WHITE_SPACE, Fields, Lines, OpenQuote, clip
from skatter.io.text.picking import picked_fields

logger = logging.getLogger(__name__)

HEADER_WITHIN, ROWS_LOOKED_AT = 50, 20
SEPARATORS = ("\t", ";", ",", WHITE_SPACE)
COMMENTS = ("# ", "##")
# How sure it is that a line's fields are the header: 0 if they are not, else 1 or 2.
Rank = Callable[[list[str]], int]


@dataclass(frozen=True)
class Layout:
    after_line: int  # the rows are the lines with a higher number
    separator: str
    header: list[str]  # the column of R's row names has an empty heading

    def body(self, lines: Lines) -> Lines:
        return lines.where(lines.numbers > self.after_line).without(*COMMENTS)


def head_of(blocks: Iterable[Lines], name: str) -> Lines:
    """Read enough of a file's first lines to find its layout."""
    head = None
    for lines in filter(len, blocks):
        head = lines if head is None else head + lines
        # A wide table's block may have only a few lines, and those are enough.
        if len(head.without("##")) > HEADER_WITHIN + ROWS_LOOKED_AT or head.text.nbytes > 1 << 19:
            break
    if head is None:
        raise InputError(f"{name}: the file is empty")
    return head


def _headings(line: Lines, separator: str) -> list[str]:
    try:
        header = line.split(separator).row(0)
    except InputError:
        return []
    header = header[1:] if header[0] == "#" and separator == WHITE_SPACE else header
    while header and not header[-1]:
        header.pop()
    return header


def _counts(rows: Lines, separator: str) -> Array:
    try:
        return rows.split(separator).counts
    except InputError:  # the last of these rows may end inside a quoted field
        return rows.split(separator, quotes=False).counts


def fit_of(layout: Layout, lines: Lines) -> float:
    """Score how well the first rows fit: up to 1 for the header's width, and 0.5 for being split at all."""
    rows = layout.body(lines[: int(np.searchsorted(lines.numbers, layout.after_line)) + 1000])
    counts, width = _counts(rows[:ROWS_LOOKED_AT], layout.separator), len(layout.header)
    fitting = np.sum(counts == width) + 0.9 * np.sum(counts == width + 1) * (width > 1)
    return float(fitting + 0.5 * np.sum(counts > 1)) / max(len(counts), 1)


def find_layout(
    lines: Lines,
    rank: Rank,
    *,
    within: int = HEADER_WITHIN,
    may_be_header: Callable[[str], bool] = lambda _: True,
    may_be_row_names: Callable[[Collection[str]], bool] = lambda _: True,
) -> Layout | None:
    """Find the line and the separator that give the best header, and that best fit the rows below.

    `may_be_header` is a quick test of a whole line, since splitting a wide table's lines is slow.
    """
    best, best_score = None, 0.0
    top = lines[:100_000].without("##")[:within]
    for row, line in enumerate(top.text.to_pylist()):
        for separator in SEPARATORS if may_be_header(line) else ():
            header = _headings(top[row : row + 1], separator)
            if header and (sureness := rank(header)):
                layout = Layout(int(top.numbers[row]), separator, header)
                if (score := 2 * sureness + fit_of(layout, lines)) > best_score:
                    best, best_score = layout, score
        if best_score == 5.5:  # no later line can do better
            break
    return best and _fitted_to_rows(lines, best, may_be_row_names)


def _fitted_to_rows(
    lines: Lines, layout: Layout, may_be_row_names: Callable[[Collection[str]], bool]
) -> Layout:
    at = int(np.searchsorted(lines.numbers, layout.after_line))
    rows = layout.body(lines[: at + 1000])[:ROWS_LOOKED_AT]
    if not len(rows):
        return layout
    if layout.separator == "\t":  # REGENIE allows tabs and spaces in one file
        words, width = _headings(lines[at : at + 1], WHITE_SPACE), len(layout.header)
        if set(_counts(rows, WHITE_SPACE)) == {len(words)} and (
            len(words) > width or _counts(rows, "\t").min() < width
        ):
            layout = replace(layout, separator=WHITE_SPACE, header=words)
    try:
        fields = rows.split(layout.separator)
    except InputError:
        return layout
    width = len(layout.header)
    is_one_wider = set(fields.counts) == {width + 1} and any(fields.column(width).to_pylist())
    if is_one_wider and may_be_row_names(fields.column(0).to_pylist()):
        return replace(layout, header=["", *layout.header])
    return layout


def are_row_numbers(names: Collection[str]) -> bool:
    """Whether these could be R's default row names, perhaps of a subset."""
    return all(name.isdecimal() for name in names) and len(set(names)) == len(names)


def log_layout(layout: Layout, lines: Lines) -> None:
    """Say what is passed over: any title, and any row names."""
    above = lines[: int(np.searchsorted(lines.numbers, layout.after_line))].without("##")
    if len(above):
        first = clip(above.text[0].as_py())
        logger.info(f"{lines.name}: {len(above)} lines above the header, from {first}, are passed over")
    if not layout.header[0]:
        logger.info(f"{lines.name}: the first column has no heading, and is taken for R's row names")


def check_width(fields: Fields, width: int, last_block: bool = True) -> None:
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


def columns_in_blocks(
    blocks: Iterable[Lines], layout: Layout, positions: Array
) -> Iterator[tuple[pa.Array, Array]]:
    """Yield each block's wanted fields, one column after another, and its rows' line numbers.

    A block that ends inside a quoted field is joined to the next.
    """
    held = None
    for lines, following in itertools.pairwise(itertools.chain(blocks, [None])):
        assert lines is not None
        body = layout.body(lines) if held is None else held + layout.body(lines)
        held = None
        if (picked := picked_fields(body, layout.separator, len(layout.header), positions)) is not None:
            yield picked, body.numbers
            continue
        try:
            fields = body.split(layout.separator)
        except OpenQuote:
            if following is None:
                raise
            held = body
            continue
        check_width(fields, len(layout.header), following is None)
        yield fields.values.take((positions[:, None] + fields.offsets[:-1]).ravel()), fields.numbers
