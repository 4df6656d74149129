"""Columns of text as numbers, however a spreadsheet wrote them."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel
from skatter.errors import InputError
from skatter.io.text.buffers import buffers_of
from skatter.io.text.lines import clip

MISSING_WORDS = frozenset(
    ["", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "missing"]
)
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
DECIMAL_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}([. ']\d{3})+),\d+(e[+-]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?", re.ASCII)
DOT_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+", re.ASCII)
POWERS = np.array([float(10**k) for k in range(17)])

# Makes the error for (row, cause).
Blame = Callable[[int, str], InputError]
MINUS, ZERO, NINE, POINT, LETTER_N, LETTER_A = b"-09.NA"


def distinct_words(column: pa.Array) -> tuple[list[str], Array]:
    """The distinct values, trimmed and in lower case, and which one each row has."""
    encoded = pc.fill_null(column, "").dictionary_encode()
    words = [word.strip().lower().replace("\u2212", "-") for word in encoded.dictionary.to_pylist()]
    return words, encoded.indices.to_numpy()


def commas_are_decimal(words: list[str], separator: str, blame: Callable[[str, str], InputError]) -> bool:
    """Whether a column's commas are decimal marks, or else group thousands. A doubt is an error."""
    with_comma = [word for word in words if "," in word]
    decimal = [word for word in with_comma if DECIMAL_COMMA.fullmatch(word) and not GROUPED.fullmatch(word)]
    grouped = [word for word in with_comma if GROUPED.fullmatch(word) and not DECIMAL_COMMA.fullmatch(word)]
    either = [word for word in with_comma if GROUPED.fullmatch(word) and DECIMAL_COMMA.fullmatch(word)]
    if decimal and grouped:
        raise blame(
            grouped[0], f"its commas group thousands, but the one in {clip(decimal[0])} is a decimal mark"
        )
    if either and not decimal and not grouped:
        if any("." in word and PLAIN.fullmatch(word) and not DOT_GROUPED.fullmatch(word) for word in words):
            return False
        if separator != ";":
            raise blame(
                either[0], "the comma could be a decimal mark or group thousands; write plain numbers"
            )
    return not grouped and bool(decimal or either)


@inner_kernel
def _parse_short_decimals(offsets: Array, data: Array, values: Array, is_left: Array) -> None:
    """Up to 15 digits, which one division rounds rightly; and NaN for NA, a point or nothing."""
    for row in range(len(values)):
        text = data[offsets[row] : offsets[row + 1]]
        is_negative = len(text) > 0 and text[0] == MINUS
        whole, digits, point, others = 0, 0, len(text) - 1, 0
        for at in range(int(is_negative), min(len(text), 17)):
            if ZERO <= text[at] <= NINE:
                whole, digits = 10 * whole + text[at] - ZERO, digits + 1
            else:
                point, others = at, others + (1 if text[at] == POINT else 2)
        is_left[row] = others > 1 or not 0 < digits < 16 or len(text) > 17
        values[row] = whole / POWERS[min(len(text) - 1 - point, 16)] * (-1.0 if is_negative else 1.0)
        is_na = len(text) == 2 and text[0] == LETTER_N and text[1] == LETTER_A
        if is_na or not len(text) or (len(text) == 1 and text[0] == POINT):
            values[row], is_left[row] = np.nan, False


def parse_numbers(column: pa.Array, blame: Blame, separator: str = "") -> tuple[Array, Array]:
    """The values, with NaN for a missing one; and which rows hold text that is not a number."""
    if not pa.types.is_large_string(column.type):
        return pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.zeros(
            len(column), bool
        )
    values, is_left = np.empty(len(column)), np.empty(len(column), bool)
    _parse_short_decimals(*buffers_of(column.fill_null("")), values, is_left)
    with suppress(pa.ArrowInvalid):
        if is_left.any():
            values[is_left] = pc.cast(column.filter(is_left), pa.float64()).to_numpy()
        return values, np.zeros(len(column), bool)
    words, which = distinct_words(column)

    def blame_word(word: str, cause: str) -> InputError:
        return blame(int(np.argmax(which == words.index(word))), f"{clip(word)}: {cause}")

    decimal_comma = commas_are_decimal(words, separator, blame_word)
    values = np.full(len(words), np.nan)
    text = np.zeros(len(words), bool)
    for k, word in enumerate(words):
        if decimal_comma and DOT_GROUPED.fullmatch(word):
            raise blame_word(
                word, "the column has decimal commas, so this point is ambiguous; write plain numbers"
            )
        if decimal_comma and DECIMAL_COMMA.fullmatch(word):
            values[k] = float(re.sub("[. ']", "", word).replace(",", "."))
        elif PLAIN.fullmatch(word) or GROUPED.fullmatch(word):
            values[k] = float(re.sub("[, ']", "", word))
        else:
            text[k] = word not in MISSING_WORDS
    return values[which], text[which]


def require_numbers(
    column: pa.Array, blame: Blame, what: str, low: float = -np.inf, high: float = np.inf
) -> Array:
    """Parse a column in which every row must be a finite number within bounds."""
    values, _ = parse_numbers(column, blame)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= low) & (values <= high)))):
        bounds = "" if low == -np.inf else f" from {low:g} " + ("up" if high == np.inf else f"to {high:g}")
        raise blame(bad[0], f"{what} must be a number{bounds}, not {clip(column[bad[0]].as_py())}")
    return values


def require_positions(column: pa.Array, blame: Blame, *, signed: bool = False) -> Array:
    values = require_numbers(column, blame, "the position", -(2**40) * signed, 2**40)
    if len(bad := np.flatnonzero(values % 1)):
        raise blame(bad[0], f"the position must be a whole number, not {clip(column[bad[0]].as_py())}")
    return values.astype(np.int64)
