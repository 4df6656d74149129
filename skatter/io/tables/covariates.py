"""Covariates: numbers, dates, categories, and their products."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.tables.dates import are_dates, as_years
from skatter.io.tables.missing import (
    SENTINELS,
    not_a_number,
    numbers_and_words,
    warn_of_stray_codes,
    without_codes,
)
from skatter.io.tables.table import Column, as_text
from skatter.io.text.lines import clip, holds
from skatter.io.text.numbers import MISSING_WORDS, distinct_words

logger = logging.getLogger(__name__)

MAX_LEVELS, SMALLEST_VARIANCE_GROUP = 500, 20
# So few different dates are batches, and more are a time.
MOST_DATES_AS_LEVELS = 20


@dataclass(frozen=True)
class Covariate:
    values: Array  # level numbers, if there are levels; NaN where missing
    levels: list[str] | None = None
    description: str = ""
    missing_word: str | None = None  # a word that was read as missing, but could be a level
    is_imputed: bool = False  # a missing value is taken as the analysed samples' mean, as for a variant


def read_covariate(
    column: Column,
    missing: Sequence[str] | None,
    not_missing: Sequence[str] = (),
    *,
    categorical: bool = False,
) -> Covariate:
    """Read a column as a numeric or categorical covariate."""
    categorical = categorical or column.is_category
    if not categorical:
        values, text = numbers_and_words(column, missing)
        if not text.any():
            values = without_codes(column, values, missing)
            warn_of_stray_codes(column, values, missing)
            return Covariate(values)
        if np.sum(~np.isnan(values) & ~np.isin(values, SENTINELS)) > text.sum():
            raise not_a_number(
                column, text, "Name a missing code with --missing, or the column with --categorical"
            )
    words, which = distinct_words(as_text(column.values))
    codes = {code.lower() for code in (["-9", "-999"] if missing is None else missing)} - {"none"}
    absent = (MISSING_WORDS | codes) - {word.lower() for word in not_missing}
    if "+" in words:
        absent -= {"-"}
    levels = sorted(set(words) - absent)
    number = {level: k for k, level in enumerate(levels)}
    values = np.array([number.get(word, np.nan) for word in words])[which]
    counts = np.bincount(values[~np.isnan(values)].astype(int), minlength=len(levels))
    too_many = len(levels) > MAX_LEVELS or len(levels) > max(counts.sum() / 2, 5)
    if not categorical and (too_many or len(levels) > MOST_DATES_AS_LEVELS) and are_dates(levels):
        years = np.append(as_years(column, levels), np.nan)
        return Covariate(years[np.nan_to_num(values, nan=-1).astype(int)], description="dates, in years")
    if too_many:
        raise InputError(
            f"{column}: {len(levels):,} levels in {counts.sum():,} rows, such as "
            f"{clip(levels[0])}, look like IDs or numbers with units. A categorical covariate may have "
            f"{MAX_LEVELS} levels, and one for every two rows. Choose the covariates with --covariates"
        )
    if len(lone := np.flatnonzero(counts == 1)):
        logger.warning(
            f"{column}: {len(lone)} levels, such as {clip(levels[lone[0]])}, "
            "have one sample each, which then adds nothing to the tests. Are they misspelt?"
        )
    word = next((word.upper() for word in words if word in absent - codes - {""}), None)
    return Covariate(values, levels, f"{len(levels)} levels", word)


def listed_numbers(column: Column) -> list[Column]:
    """Split a column of lists such as [0.1, -0.2] into a column for each place. Any other gives none."""
    if not pa.types.is_large_string(column.values.type) or not holds(column.values, "["):
        return []
    cells = as_text(column.values)
    is_list = pc.match_substring_regex(cells, r"^\[.*,.*\]$").to_numpy(zero_copy_only=False)
    if not is_list.any():
        return []
    words, which = distinct_words(cells)
    if len(others := np.flatnonzero(~is_list & ~np.isin(words, list(MISSING_WORDS))[which])):
        raise column.error(others[0], f"{clip(cells[others[0]].as_py())} is not a list, as other rows are")
    lists = pc.split_pattern(pc.ascii_trim(pc.if_else(is_list, cells, None), "[]"), ",")
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    width = int(lengths[is_list.argmax()])
    if len(odd := np.flatnonzero(is_list & (lengths != width))):
        raise column.error(odd[0], f"the list has {lengths[odd[0]]} numbers, but an earlier one has {width}")
    parts = {f"{column.name}[{k + 1}]": as_text(pc.list_element(lists, k)) for k in range(width)}
    return [replace(column, name=name, values=values, separator="") for name, values in parts.items()]


def product_of(name: str, factors: Sequence[Covariate]) -> dict[str, Covariate]:
    """A term such as age*sex, by name. A category gives a product for each level but its first."""
    width = math.prod(len(factor.levels) - 1 for factor in factors if factor.levels is not None)
    if width > MAX_LEVELS:
        raise InputError(f"covariate {name} would have {width:,} columns, and the limit is {MAX_LEVELS}")
    if not width:  # one factor has a single level
        return {}
    terms = {name: np.ones(len(factors[0].values))}
    for factor in factors:
        if factor.levels is None:
            terms = {term: values * factor.values for term, values in terms.items()}
        else:
            terms = {
                f"{term}={level}": values * (factor.values == k) + 0 * factor.values
                for term, values in terms.items()
                for k, level in list(enumerate(factor.levels))[1:]
            }
    return {term: Covariate(values) for term, values in terms.items()}


def as_exposure(name: str, covariate: Covariate) -> Array:
    """Turn a covariate into the numbers of an exposure. Of two levels, the later in the alphabet is 1."""
    if covariate.levels is not None and len(covariate.levels) > 2:
        raise InputError(
            f"--interaction: {name} has {len(covariate.levels)} levels. An exposure is a number, or has two"
        )
    if np.nanmin(covariate.values) == np.nanmax(covariate.values):
        raise InputError(f"--interaction: {name} is the same for everyone")
    return covariate.values


def members_by_level(groups: Covariate, chosen: Array) -> dict[str, Array]:
    """Mark the members of each variance group that the `chosen` rows have."""
    members = {level: groups.values[chosen] == k for k, level in enumerate(groups.levels or ())}
    for level, is_member in members.items():
        if 0 < is_member.sum() < SMALLEST_VARIANCE_GROUP:
            raise InputError(
                f"--variance-groups: group {clip(level)} has {is_member.sum()} analysed samples, and a "
                f"variance needs {SMALLEST_VARIANCE_GROUP}. Merge it with another"
            )
    return {level: is_member for level, is_member in members.items() if is_member.any()}
