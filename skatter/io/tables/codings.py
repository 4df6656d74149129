"""What the values of a trait or covariate mean."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.tables.table import Loaded, as_text
from skatter.io.text.lines import clip
from skatter.io.text.numbers import MISSING_WORDS, distinct_words, parse_numbers

logger = logging.getLogger(__name__)

MAX_LEVELS = 500
SENTINELS = (-9.0, -999.0, -99.0, -9999.0)
BINARY_WORDS = (
    ("control", "case"),
    ("controls", "cases"),
    ("false", "true"),
    ("f", "t"),
    ("no", "yes"),
    ("n", "y"),
    ("unaffected", "affected"),
)


@dataclass(frozen=True)
class Trait:
    values: Array  # NaN where missing
    binary: bool
    coding: str


@dataclass(frozen=True)
class Covariate:
    values: Array  # level numbers, if there are levels; NaN where missing
    levels: list[str] | None = None


def _numbers(table: Loaded, name: str, missing: Sequence[str] | None) -> tuple[Array, Array]:
    values, text = parse_numbers(table.columns[name], table.blame(name), table.separator)
    if text.any() and missing:
        words, which = distinct_words(table.columns[name])
        text &= ~np.isin(words, [code.lower() for code in missing])[which]
    if len(infinite := np.flatnonzero(np.abs(values) > 1e100)):
        raise table.blame(name)(
            infinite[0], f"{values[infinite[0]]} is not a usable number; write NA if it is missing"
        )
    return values, text


def _without_sentinels(table: Loaded, name: str, values: Array, missing: Sequence[str] | None) -> Array:
    """A code such as -9 is missing only where it cannot be a measurement; in doubt, the user must say."""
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
            raise table.blame(name)(
                int(np.argmax(values == code)),
                f"{code:g} could be a measurement or mean missing. Pass --missing={code:g} or --missing=none",
            )
        logger.warning(f"{table.samples.source}, column {name}: {code:g} is read as missing ({count:,} rows)")
    return np.where(coded, np.nan, values)


def _not_a_number(table: Loaded, name: str, text: Array, remedy: str) -> InputError:
    row = int(text.argmax())
    return table.blame(name)(row, f"{clip(table.columns[name][row].as_py())} is not a number. {remedy}")


def is_free_text(table: Loaded, name: str) -> bool:
    """Whether a column holds words that no trait could, and no numbers."""
    values, text = parse_numbers(table.columns[name], table.blame(name), table.separator)
    if not text.any() or not np.isnan(values).all():
        return False
    words = set(distinct_words(table.columns[name])[0]) - MISSING_WORDS
    return not any(words <= set(pair) for pair in BINARY_WORDS)


def read_trait(
    table: Loaded, name: str, kind: str, missing: Sequence[str] | None, *, plink: bool = False
) -> Trait:
    """`plink` marks a .fam or .psam, in which 1/2 with 0 or -9 for missing is the format's own rule."""
    values, text = _numbers(table, name, missing)
    if text.any():
        words, which = distinct_words(table.columns[name])
        seen = {words[k] for k in np.unique(which[text])}
        pair = next((pair for pair in BINARY_WORDS if seen <= set(pair)), None)
        if pair is None or not (np.isnan(values) | np.isin(values, SENTINELS)).all():
            raise _not_a_number(
                table, name, text, "Choose the traits with --traits, or name a missing code with --missing"
            )
        values = np.array([pair.index(word) if word in pair else np.nan for word in words])[which]
        return Trait(values, kind != "quantitative", f"{pair[0]} = control, {pair[1]} = case")
    values = _without_sentinels(table, name, values, [*(missing or ["-9"])] if plink else missing)
    present = values[~np.isnan(values)]
    if kind == "quantitative" or (kind == "auto" and not np.isin(present, (0, 1, 2)).all()):
        return Trait(values, False, "")
    if len(other := np.flatnonzero(~np.isnan(values) & ~np.isin(values, (0, 1, 2)))):
        raise table.blame(name)(other[0], f"a binary trait is coded 0/1 or 1/2, not {values[other[0]]:g}")
    if not (present == 2).any():
        return Trait(values, True, "0 = control, 1 = case")
    if not (present == 0).any():
        return Trait(values - 1, True, "1 = control, 2 = case")
    if kind == "auto" and not plink:
        raise InputError(
            f"{table.samples.source}, column {name}: it holds 0, 1 and 2. Pass --trait-type binary if "
            "1 = control, 2 = case and 0 = missing, or else --trait-type quantitative"
        )
    return Trait(np.where(values == 0, np.nan, values - 1), True, "1 = control, 2 = case, 0 = missing")


def read_covariate(
    table: Loaded, name: str, missing: Sequence[str] | None, *, categorical: bool
) -> Covariate:
    if not categorical:
        values, text = _numbers(table, name, missing)
        numeric = ~np.isnan(values) & ~np.isin(values, SENTINELS)
        if not text.any():
            return Covariate(_without_sentinels(table, name, values, missing))
        if numeric.sum() > text.sum():
            raise _not_a_number(
                table, name, text, "Name a missing code with --missing, or the column with --categorical"
            )
    words, which = distinct_words(as_text(table.columns[name]))
    absent = MISSING_WORDS | {code.lower() for code in (["-9", "-999"] if missing is None else missing)} - {
        "none"
    }
    levels = sorted(set(words) - absent)
    counts = Counter(np.array(words)[which].tolist())
    filled = sum(counts[level] for level in levels)
    if len(levels) > MAX_LEVELS or (len(levels) > filled / 2 and len(levels) > 5):
        raise InputError(
            f"{table.samples.source}, column {name}: {len(levels):,} levels in {filled:,} rows, such as "
            f"{clip(levels[0])}, look like IDs or numbers with units. A categorical covariate may have "
            f"{MAX_LEVELS} levels, and one for every two rows. Choose the covariates with --covariates"
        )
    if lone := [level for level in levels if counts[level] == 1]:
        logger.warning(
            f"{table.samples.source}, column {name}: {len(lone)} levels, such as {clip(lone[0])}, "
            "have one sample each, which then adds nothing to the tests. Are they misspelt?"
        )
    number = {level: k for k, level in enumerate(levels)}
    return Covariate(np.array([number.get(word, np.nan) for word in words])[which], levels)


def design_columns(covariates: dict[str, Covariate], chosen: Array) -> tuple[Array, list[str]]:
    """The numeric columns for the chosen samples. The commonest level is each baseline."""
    columns, names = [], []
    for name, covariate in covariates.items():
        values = covariate.values[chosen]
        if covariate.levels is None:
            columns.append(values)
            names.append(name)
            continue
        counts = np.bincount(values.astype(int))
        levels = [level for level in np.flatnonzero(counts) if level != counts.argmax()]
        columns += [values == level for level in levels] or [np.zeros(len(values))]
        names += [f"{name}={covariate.levels[level]}" for level in levels] or [name]
    return np.array(columns, float).reshape(len(columns), len(chosen)).T, names


def read_males(table: Loaded, name: str) -> Array:
    words, which = distinct_words(as_text(table.columns[name]))
    known = {"0", "1", "2", "m", "f", "male", "female", "u", "unknown", "-9"} | MISSING_WORDS
    if odd := [k for k, word in enumerate(words) if word not in known]:
        raise table.blame(name)(
            int(np.argmax(which == odd[0])), f"{clip(words[odd[0]])} is not a sex; 1 or M is male"
        )
    return np.isin(words, ("1", "m", "male"))[which]
