"""Which of a column's values are missing, and which look like codes for that."""

import logging
from collections.abc import Sequence

import numpy as np

from skatter.arrays import Array
from skatter.io.tables.table import Column
from skatter.io.text.lines import clip
from skatter.io.text.numbers import distinct_words, parse_numbers

logger = logging.getLogger(__name__)

# Read as missing, unless they could be measurements.
SENTINELS = (-9.0, -999.0, -99.0, -9999.0)
# Never read as missing unasked. Questionnaires use them for "unknown"; the small negative ones are UK
# Biobank's.
SUSPECT_CODES = (
    *(9.0, 77.0, 88.0, 98.0, 99.0, 777.0, 888.0, 998.0, 999.0, 7777.0, 8888.0, 9999.0, 99999.0, 999999.0),
    *(-1.0, -2.0, -3.0, -7.0, -8.0, -10.0, -121.0, -818.0, -888.0, -99999.0, *SENTINELS),
)


def numbers_and_words(column: Column, missing: Sequence[str] | None) -> tuple[Array, Array]:
    """The values, with NaN for any text; and which rows hold text that does not mean missing."""
    values, text = parse_numbers(column.values, column.error, column.separator)
    if text.any() and missing:
        words, which = distinct_words(column.values)
        text &= ~np.isin(words, [code.lower() for code in missing])[which]
    if len(infinite := np.flatnonzero(np.abs(values) > 1e100)):
        raise column.error(
            infinite[0], f"{values[infinite[0]]} is not a usable number; write NA if it is missing"
        )
    return values, text


def not_a_number(column: Column, text: Array, remedy: str) -> Exception:
    """The error for the first row that `text`, (rows,), marks."""
    row = int(text.argmax())
    return column.error(row, f"{clip(column.values[row].as_py())} is not a number. {remedy}")


def without_codes(column: Column, values: Array, missing: Sequence[str] | None) -> Array:
    """`values`, (rows,), with NaN for the missing codes.

    A code such as -9 is missing only where it cannot be a measurement; in doubt, the user must say.
    """
    if missing is not None:
        codes = [float(code) for code in missing if code.lstrip("+-").replace(".", "", 1).isdecimal()]
        return np.where(np.isin(values, codes), np.nan, values)
    if not (values <= -9).any() or not (coded := np.isin(values, SENTINELS)).any():
        return values
    others = values[~coded & ~np.isnan(values)]
    lowest, spread = (others.min(), others.std()) if len(others) else (0, 0)
    for code in np.unique(values[coded]):
        count = int(np.sum(values == code))
        if lowest < 0 and lowest - code < (2 if count > 1 else 20) * spread:
            if code in SENTINELS[2:] or (
                count < 0.001 * len(others) and lowest < code and (others % 1).any()
            ):
                coded &= values != code  # no more often than any other measurement
                continue
            raise column.error(
                int(np.argmax(values == code)),
                f"{code:g} could be a measurement or mean missing. Pass --missing={code:g} or --missing=none",
            )
        logger.warning(f"{column}: {code:g} is read as missing ({count:,} rows)")
    return np.where(coded, np.nan, values)


def warn_of_stray_codes(column: Column, values: Array, missing: Sequence[str] | None) -> None:
    """Warn of likely codes among `values`, (rows,), that stand well apart from the measurements.

    `--missing=none` says that there are none.
    """
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if "none" in (missing or ()) or not (low in SUSPECT_CODES or high in SUSPECT_CODES):
        return
    codes, counts = np.unique(values[np.isin(values, SUSPECT_CODES)], return_counts=True)
    others = values[~np.isin(values, codes) & ~np.isnan(values)]
    if len(np.unique(others)) < 2:
        return
    low, high = others.min(), others.max()
    # A scale of whole numbers may run on to -1 or 9, so there a code is stray only beyond a gap.
    on_a_scale = np.isin(codes, (low - 1, high + 1)) & (high - low < 10) & (not (others % 1).any())
    apart = (codes > high + max(1, (high - low) / 2)) | (codes < low - max(1, (high - low) / 2))
    apart |= (codes < 0) & (low >= 0)
    for code, count in zip(codes[apart & ~on_a_scale], counts[apart & ~on_a_scale]):
        logger.warning(
            f"{column}: {code:g} ({count:,} rows) is read as a measurement, though the others run from "
            f"{low:g} "
            f"to {high:g}. Pass --missing={code:g} if it means missing, or --missing=none if not"
        )
