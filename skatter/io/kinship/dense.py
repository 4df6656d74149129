"""Matrices with a value for every pair: R's, GEMMA's, PLINK's .rel and .king, and GCTA's .grm.bin."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.kinship.entries import (
    SAME_ENTRY,
    THIRD_DEGREE,
    Entries,
    genotyped_rows,
    parse_estimates,
    warn_of_unlisted,
)
from skatter.io.kinship.matrices import LEAST_USUAL_DIAGONAL, entries_among, least_kept
from skatter.io.samples import Samples
from skatter.io.text.header import SEPARATORS
from skatter.io.text.lines import TEXT, Fields, Lines
from skatter.io.text.numbers import PLAIN
from skatter.io.text.records import TITLE_LINES
from skatter.stats.models.mixed.families import FULL_FROM, LARGEST_FULL

logger = logging.getLogger(__name__)

LARGEST_VALUE, MOST_ENTRIES = 4, 50_000_000
# A line's number, or 0, and its values.
Row = tuple[int, Array]


def _is_value(word: str) -> bool:
    """Whether a word could be a relatedness. KING's estimate can be far below 0, or undefined."""
    number = word.lower().replace(",", ".")
    return number.lstrip("-") == "nan" or bool(PLAIN.fullmatch(number) and float(number) <= LARGEST_VALUE)


@dataclass(frozen=True)
class TextMatrix:
    first_line: int
    separator: str
    header: list[str]
    has_row_names: bool

    @classmethod
    def of_head(cls, head: Lines) -> "TextMatrix | None":
        """Find the layout of a square or a lower triangle of small numbers. None for any other file."""
        separator = max(SEPARATORS, key=lambda mark: head[-1:].counts_under(mark)[0] > 1)
        fields = head[: TITLE_LINES + 4].split(separator).without_empty()
        rows = [fields.row(row) for row in range(len(fields))]
        # A header of IDs is no row of values, and nor is a title. Judge by the last values of each line.
        is_data = [all(map(_is_value, row[len(row) > 1 :][-50:])) for row in rows]
        if not is_data[-1]:
            return None
        start = max((k + 1 for k, row in enumerate(rows) if not is_data[k] or _is_name_alone(row)), default=0)
        if start > len(rows) - 2:
            return None
        widths, n_rows = np.array([len(row) for row in rows[start:]]), len(head) - start
        if not (np.diff(widths) == 1).all() and (np.ptp(widths) or n_rows > widths[0]):
            return None
        above = rows[start - 1] if start else []
        has_row_names = not all(_is_value(row[0]) for row in rows[start:])
        has_row_names |= len(above) > 1 and rows[start][0] in above[:2] and above[-1] != rows[start][-1]
        has_row_names |= len(above) > 1 and widths[0] == len(above) + 1
        n_values = widths[0] - has_row_names
        header = above[-n_values:] if len(above) - n_values in (0, 1) and not np.ptp(widths) else []
        return cls(int(fields.numbers[start]), separator, header, bool(has_row_names))

    def rows(self, location: str, names: list[str]) -> Iterator[Row]:
        """Yield each row, and add its name to `names`."""
        for lines in Lines.in_blocks(location):
            if not len(lines := lines.where(lines.numbers >= self.first_line)):
                continue
            fields = lines.split(self.separator).without_empty()
            names += fields.column(0).to_pylist() if self.has_row_names else []
            counts = fields.counts - self.has_row_names
            cells = fields.values.take(expand_ranges(fields.offsets[:-1] + self.has_row_names, counts))
            values = _numbers(cells, fields, np.repeat(np.arange(len(fields)), counts), self.separator)
            yield from zip(fields.numbers.tolist(), np.split(values, offsets_of(counts)[1:-1]))


def _is_name_alone(row: list[str]) -> bool:
    return len(row) == 1 and not _is_value(row[0])


def _numbers(cells: pa.Array, fields: Fields, rows: Array, separator: str) -> Array:
    return parse_estimates(cells, lambda k, cause: fields.error(rows[k], cause), separator, "the value")


def _binary_rows(location: str, listed: Samples, is_king: bool) -> Iterator[Row]:
    """Yield the rows of a square or a lower triangle, of 4- or 8-byte numbers. The size says which."""
    n = len(listed)
    shapes = [np.full(n, n), np.arange(1, n + 1 - is_king)]
    with opened(location) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        fitting = [(widths, width) for widths in shapes for width in (4, 8) if widths.sum() * width == size]
        if not fitting:
            raise InputError(
                f"{location} has {size:,} bytes, which is no matrix of the {n:,} samples in {listed.source}. "
                "Check that the file is whole, and that the two belong together"
            )
        widths, n_bytes = fitting[0]
        for width in widths.tolist():
            yield 0, np.frombuffer(file.read(width * n_bytes), f"<f{n_bytes}").astype(float)


def _checked_rows(location: str, rows: Iterable[Row], is_king: bool, n: int) -> Iterator[Row]:
    """Yield the n rows of a square or of a lower triangle, each with its diagonal."""
    is_triangle, n_rows = False, 0
    for row, (line, values) in enumerate(rows):
        if not row and (is_triangle := len(values) == 1 < n) and is_king:
            yield line, np.array([0.5])
        if is_triangle and is_king:  # it has no diagonal, so no row for the first sample
            row, values = row + 1, np.append(values, 0.5)
        place = f"{location}, line {line}" if line else f"{location}, row {row + 1}"
        if row >= n or len(values) != (row + 1 if is_triangle else n):
            raise InputError(f"{place}: {len(values):,} values do not fit a matrix of {n:,} samples")
        if not (is_king or np.isfinite(values).all()):
            raise InputError(f"{place}: a value is missing or infinite")
        n_rows = row + 1
        yield line, values
    if n_rows != n:
        raise InputError(f"{location} ends after {n_rows:,} of its {n:,} rows; is the file whole?")


def _to_grm_scale(location: str, diagonal: Array) -> float:
    """Find the factor that gives a diagonal of about 1. It changes the heritability, but no p-value."""
    usual = float(np.median(diagonal))
    if abs(usual - 0.5) < 0.05:
        logger.info(f"Kinship: the diagonal of {location} is about 0.5, so its values are kinships")
        return 2.0
    if usual > 0 and not LEAST_USUAL_DIAGONAL < usual < 2:
        logger.warning(f"Kinship: the diagonal of {location} is about {usual:.3g}, and is scaled to 1")
        return 1 / usual
    return 1.0


def _entries(location: str, rows: Iterable[Row], least: float) -> tuple[Array, Array, Array]:
    """Keep the values that count. Return their rows and columns, (2, entries), the values, and the lines."""
    kept, n_kept = [], 0
    for row, (line, values) in enumerate(rows):
        is_kept = values >= least * values[row] if least else values != 0
        is_kept[row] = True
        columns = np.flatnonzero(is_kept).astype(np.int32)
        kept.append(
            (np.array([np.full_like(columns, row), columns]), values[columns], np.full(len(columns), line))
        )
        if (n_kept := n_kept + len(columns)) > MOST_ENTRIES:
            raise InputError(f"{location} relates too many pairs, past the limit of {MOST_ENTRIES:,}")
    indices, values, lines = (np.concatenate(parts, axis=-1) for parts in zip(*kept))
    return indices, values * _to_grm_scale(location, values[indices[0] == indices[1]]), lines


def _in_full(location: str, rows: Iterable[Row], n: int) -> Array:
    """Keep every value, in a symmetric matrix."""
    full, is_square = np.empty((n, n)), True
    for row, (line, values) in enumerate(rows):
        place, is_square = (
            f"{location}, line {line}" if line else f"{location}, row {row + 1}",
            is_square and len(values) == n,
        )
        if values[row] <= 0:
            raise InputError(f"{place}: the diagonal must be above 0")
        if is_square and (differs := np.abs(values[:row] - full[:row, row]) > SAME_ENTRY).any():
            raise InputError(
                f"{place}: value {differs.argmax() + 1:,} differs from its mirror image in the matrix"
            )
        full[row, : len(values)], full[:row, row] = values, values[:row]
    full *= _to_grm_scale(location, full.diagonal())
    return full


def _among(full: Array, listed: Samples, samples: Samples, location: str) -> Array:
    """Put a full matrix in the genotyped samples' order. Anyone whom it lacks has no relatives."""
    logger.info(f"Kinship: {location} is a dense matrix, with {len(listed):,} samples")
    warn_of_unlisted(rows := genotyped_rows(listed, samples), samples, listed.source)
    kinship, known = np.eye(len(samples)), np.flatnonzero(rows >= 0)
    for row in known:
        kinship[rows[row], rows[known]] = full[row, known]
    return kinship


def _named_in(matrix: TextMatrix, row_names: list[str], location: str, samples: Samples) -> Samples:
    """Find whose the rows are. R may have rewritten the header, or numbered the rows."""
    given = [pa.array(names, TEXT) for names in (row_names, matrix.header) if names]
    known = [names for names in given if samples.count_among(names)]
    if len(known) == 2 and sorted(row_names) == sorted(matrix.header) and row_names != matrix.header:
        raise InputError(f"{location}: its rows and its columns are in different orders")
    if given:
        return Samples(location, max(given, key=samples.count_among))
    logger.warning(
        f"Kinship: {location} names no samples, so its rows are taken to be those of {samples.source}, in "
        f"order. If they are not, list them in {location}.id"
    )
    return samples


def read_dense(
    location: str, matrix: TextMatrix | None, listed: Samples | None, samples: Samples
) -> Entries | Array:
    """Read a matrix in text, or with no `matrix` in binary. `listed` are the samples of its .id file.

    One that a mixed model can use in full is given so, over the genotyped samples.
    """
    is_king, row_names = ".king" in os.path.basename(location), list[str]()
    if matrix is None:
        assert listed is not None
        rows, n = _binary_rows(location, listed, is_king), len(listed)
    else:
        rows = matrix.rows(location, row_names)
        n = len(matrix.header) or len(listed or samples)
        if matrix.has_row_names and not matrix.header:
            n = sum(int(np.sum(lines.numbers >= matrix.first_line)) for lines in Lines.in_blocks(location))
    rows = _checked_rows(location, rows, is_king, n)
    is_full = not is_king and n >= FULL_FROM and max(n, len(samples)) <= LARGEST_FULL
    read = (
        _in_full(location, rows, n)
        if is_full
        else _entries(location, rows, 2 * THIRD_DEGREE if is_king else least_kept(location, n))
    )
    if matrix is not None and (listed is None or len(listed) != n):
        listed = _named_in(matrix, row_names, location, samples)
    elif matrix is not None and listed is not None:
        # Names that the .id lacks altogether, such as R's V1, are only placeholders.
        names, ids = matrix.header or row_names, listed.iid.to_pylist()
        if set(names) & set(ids) and (
            clash := [k for k, pair in enumerate(zip(names, ids)) if len({*pair}) > 1]
        ):
            raise InputError(
                f"{location}: sample {clash[0] + 1} is {names[clash[0]]} here, but {ids[clash[0]]} in "
                f"{listed.source}. Move that file away if the matrix's own names are right"
            )
    assert listed is not None
    if isinstance(read, np.ndarray):
        return _among(read, listed, samples, location)
    return entries_among(samples, location, "a dense matrix", listed, read)
