"""Dates, as years with a fraction."""

import re
from contextlib import suppress
from datetime import date, datetime

import numpy as np

from skatter.arrays import Array
from skatter.io.tables.table import Column
from skatter.io.text.lines import clip

LOOKS_LIKE_A_DATE = re.compile(r"(\d{1,4}[-/. ](\d{1,2}|[a-z]{3})[-/. ]\d{1,4})([t ]\d\d?:\d\d.*)?")
ORDERS = ("%Y-%m-%d", "%d-%b-%Y", "%d-%m-%Y", "%m-%d-%Y")
DAYS_A_YEAR = 365.2425


def are_dates(words: list[str]) -> bool:
    return bool(words) and all(LOOKS_LIKE_A_DATE.fullmatch(word) for word in words)


def as_years(column: Column, words: list[str]) -> Array:
    """Convert words that `are_dates` to fractional years, (words,). The time of day is dropped."""
    days = [re.sub(r"[/. ]", "-", LOOKS_LIKE_A_DATE.sub(r"\1", word)) for word in words]
    readings = set()
    for order in ORDERS:
        with suppress(ValueError):
            readings.add(tuple(datetime.strptime(day, order).toordinal() for day in days))
    if len(readings) != 1:
        cause = "could have the day or the month first" if readings else "are not all dates in one order"
        raise column.error(0, f"values such as {clip(words[0])} {cause}; write them as YYYY-MM-DD")
    since_1970: Array = np.array(readings.pop()) - date(1970, 1, 1).toordinal()
    return 1970 + since_1970 / DAYS_A_YEAR
