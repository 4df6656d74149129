"""Tables as tab-separated text."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.compiled.kernel import inner_kernel
from skatter.io.text.buffers import buffers_of, text_of
from skatter.io.text.lines import TEXT

FORMULA = re.compile(r"[=+\-@\t\r]")
DIGITS, LONGEST_NUMBER = 10, 17
SAMPLED = 2000  # the rows that show whether a column's values repeat
ZERO, POINT, MINUS, PLUS, LETTER_E = b"0.-+e"


def _cell(text: str, column: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    if FORMULA.match(text) and column != "direction":
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[\t\r\n"]', text) else text


def _numbers_as_text(values: Array) -> pa.Array:
    """Write each number as f"{value:.10g}" would. Python does those few whose rounding is in doubt."""
    with np.errstate(all="ignore"):
        exponents = np.floor(np.log10(np.abs(values)))
        scaled = np.abs(values) * 10.0 ** (DIGITS - 1 - exponents)
        whole = np.rint(scaled)
        is_sure = (np.abs(scaled - whole) < 0.4999) & (scaled > 1e9 - 0.01) & (whole < 1e10)
    data, lengths = np.empty(LONGEST_NUMBER * len(values), np.uint8), np.empty(len(values), np.int64)
    digits, exponents = (np.where(is_sure, part, 0).astype(np.int64) for part in (whole, exponents))
    _write_numbers(values < 0, digits, exponents, data, lengths)
    others = pa.array([f"{value:.10g}" for value in values[~is_sure].tolist()], TEXT)
    return pc.replace_with_mask(text_of(offsets_of(lengths), data), pa.array(~is_sure), others)


@inner_kernel
def _write_digits(number: int, count: int, data: Array, at: int) -> int:
    for place in range(at + count - 1, at - 1, -1):
        data[place], number = ZERO + number % 10, number // 10
    return at + count


@inner_kernel
def _write_numbers(is_negative: Array, digits: Array, exponents: Array, data: Array, lengths: Array) -> None:
    at = 0
    for row in range(len(digits)):
        start, number, exponent, count = at, digits[row], exponents[row], DIGITS
        data[at] = MINUS
        at += is_negative[row]
        is_plain = -4 <= exponent < DIGITS
        before_point = max(exponent + 1, 1) if is_plain else 1
        count += max(-exponent, 0) * is_plain  # leading zeros
        while count > before_point and number % 10 == 0:
            number, count = number // 10, count - 1
        at = _write_digits(number, count, data, at)
        if count > before_point:
            for place in range(at, at - count + before_point, -1):
                data[place] = data[place - 1]
            data[at - count + before_point] = POINT
            at += 1
        if not is_plain:
            data[at], data[at + 1] = LETTER_E, MINUS if exponent < 0 else PLUS
            at = _write_digits(abs(exponent), 2 + (abs(exponent) > 99), data, at + 2)
        lengths[row] = at - start


def tsv_header(schema: pa.Schema) -> bytes:
    return ("\t".join(_cell(name, "") for name in schema.names) + "\n").encode()


def _cells(name: str, column: pa.Array) -> tuple[pa.Array, Array]:
    """Write a column's different values as text, and say which each row has. A missing one has the last."""
    if pa.types.is_floating(column.type) and 2 * len(column[:SAMPLED].unique()) > SAMPLED:
        is_known = column.is_valid().to_numpy(zero_copy_only=False)  # so few repeat that all are written
        values, which = (
            column.drop_null(),
            np.where(is_known, np.cumsum(is_known) - 1, len(column) - column.null_count),
        )
    else:
        encoded = column.dictionary_encode()
        values, which = encoded.dictionary, encoded.indices.fill_null(len(encoded.dictionary)).to_numpy()
    if pa.types.is_floating(column.type):
        cells = _numbers_as_text(values.to_numpy())
    elif pa.types.is_integer(column.type):
        cells = values.cast(TEXT)
    else:
        cells = pa.array(
            [_cell(value, name) if isinstance(value, str) else str(value) for value in values.to_pylist()],
            TEXT,
        )
    return pa.concat_arrays([cells, pa.array(["NA"], TEXT)]), which


def tsv_rows(table: pa.Table) -> bytes:
    """Write the rows. Each different cell is written once, and then all are picked in the rows' order."""
    cells: list[pa.Array] = []
    picks = np.empty((table.num_columns, len(table)), np.int32)
    for number, (name, column) in enumerate(zip(table.column_names, table.columns)):
        texts, which = _cells(name, column.combine_chunks())
        picks[number] = which + sum(map(len, cells))
        ending = "\n" if number == table.num_columns - 1 else "\t"
        cells.append(pc.binary_join_element_wise(texts, pa.scalar("", TEXT), pa.scalar(ending, TEXT)))
    offsets, data = buffers_of(pa.concat_arrays(cells).take(picks.T.ravel()))
    return data[: offsets[-1]].tobytes()
