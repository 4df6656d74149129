"""What the values of a trait mean."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.tables.missing import (
    SENTINELS,
    SUSPECT_CODES,
    not_a_number,
    numbers_and_words,
    warn_of_stray_codes,
    without_codes,
)
from skatter.io.tables.table import Column, as_text
from skatter.io.text.lines import clip
from skatter.io.text.numbers import MISSING_WORDS, distinct_words, parse_numbers

logger = logging.getLogger(__name__)

MOST_LEVELS = 30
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
    kind: str  # as in --trait-type
    coding: str
    answers: tuple[str, ...] = ()  # in lower case and in order, if it is written in words


def _order_of(words: set[str], column: Column, ordered: Sequence[str]) -> list[str] | None:
    """The answers from lowest to highest: the first of the `ordered` lists that has every word, or the
    column's own.
    """
    for order in (*(text.split("<") for text in ordered), column.order):
        if order and words <= set(answers := [answer.strip().lower() for answer in order]):
            return answers
    return None


def is_free_text(column: Column, ordered: Sequence[str] = ()) -> bool:
    """Whether a column holds words that no trait could, and no numbers."""
    values, text = parse_numbers(column.values, column.error, column.separator)
    if not text.any() or not np.isnan(values).all():
        return False
    words = set(distinct_words(column.values)[0]) - MISSING_WORDS
    answers = {answer.strip().lower() for order in ordered for answer in order.split("<")}
    return not (column.order or words & answers or any(words <= set(pair) for pair in BINARY_WORDS))


def _in_words(column: Column, values: Array, text: Array, kind: str, ordered: Sequence[str]) -> Trait:
    """Read a trait that is written in words: binary, or ordered answers, which are scored 0, 1, 2 and so on.

    `values` and `text` are (rows,), as `numbers_and_words` gives them.
    """
    words, which = distinct_words(as_text(column.values))
    seen = {words[k] for k in np.unique(which[text])}
    is_number = ~(np.isnan(values) | np.isin(values, SENTINELS))
    answers = _order_of(seen | {words[k] for k in np.unique(which[is_number])}, column, ordered)
    if not answers and not is_number.any():
        answers = next((list(pair) for pair in BINARY_WORDS if seen <= set(pair)), None)
    if not answers:
        listed = [answer.strip().lower() for order in ordered for answer in order.split("<")]
        unlisted = text & ~np.isin(words, listed)[which]
        raise not_a_number(
            column,
            unlisted if unlisted.any() else text,
            "Choose the traits with --traits, name a missing code with --missing, or order the answers "
            "with --ordered",
        )
    scores = np.array([answers.index(word) if word in answers else np.nan for word in words], float)[which]
    scores[np.isnan(values) & ~text] = np.nan
    if len(answers) == 2:
        coding = f"{answers[0]} = control, {answers[1]} = case"
        return Trait(scores, "binary" if kind == "auto" else kind, coding, tuple(answers))
    if kind == "binary":
        raise InputError(f"{column} has {len(answers)} ordered answers, and so is not binary")
    coding = ", ".join(f"{answer} = {score}" for score, answer in enumerate(answers))
    return Trait(scores, "quantitative" if kind == "auto" else kind, coding, tuple(answers))


def _check_not_binary(column: Column, values: Array, present: Array) -> None:
    """Stop, or warn, where a trait that would be taken as measured looks like a miscoded binary one.

    `values` is (rows,), and `present` holds those that are not NaN.
    """
    if len(np.unique(present[:1000])) > 6:
        return
    levels, counts = np.unique(present, return_counts=True)
    for pair in ((0, 1), (1, 2)):
        stray = ~np.isin(levels, pair)
        if np.sum(~stray) < 2:
            continue
        if np.isin(levels[stray], SUSPECT_CODES).all() and counts[stray].sum() < 0.25 * len(present):
            code = levels[stray][0]
            raise column.error(
                int(np.argmax(values == code)),
                f"the trait is {pair[0]} or {pair[1]} but for {counts[stray].sum():,} rows, such as this "
                f"{code:g}. "
                f"Pass --missing={','.join(f'{level:g}' for level in levels[stray])} if they are missing, "
                "or else --trait-type quantitative",
            )
        if stray.sum() == 1 and counts[stray][0] < 0.05 * len(present):
            logger.warning(
                f"{column} is {pair[0]} or {pair[1]} but for {levels[stray][0]:g} in {counts[stray][0]:,} "
                "rows, so it "
                f"is read as quantitative. If it is binary, pass --missing={levels[stray][0]:g}"
            )
    if len(levels) == 2:
        logger.warning(
            f"{column} has only the values {levels[0]:g} and {levels[1]:g}, and is read as quantitative. "
            "If it is binary, code it 0/1; if not, pass --trait-type quantitative"
        )


def _as_levels(column: Column, scored: Trait) -> Trait:
    """Keep only the order of a trait's values. With two levels, the model is the logistic one."""
    is_known = ~np.isnan(scored.values)
    levels, counts = np.unique(scored.values[is_known], return_counts=True)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{column} has {len(levels):,} different values, and an ordinal trait may have {MOST_LEVELS}. "
            "Analyse it as quantitative, with --rank-normal if only their order matters"
        )
    names = [scored.answers[int(level)] if scored.answers else f"{level:g}" for level in levels]
    if len(levels) == 2:
        cases = np.where(is_known, scored.values == levels[1], np.nan)
        return Trait(cases, "binary", f"{names[0]} = control, {names[1]} = case", scored.answers)
    coding = " < ".join(f"{name} [{count:,}]" for name, count in zip(names, counts))
    return Trait(scored.values, "ordinal", coding, scored.answers)


def read_trait(
    column: Column,
    kind: str,
    missing: Sequence[str] | None,
    ordered: Sequence[str] = (),
    *,
    plink: bool = False,
) -> Trait:
    """Read a column as a trait of some kind, or with `auto` as a binary or quantitative one.

    `plink` marks a .fam or .psam, in which 1/2 with 0 or -9 for missing is the format's own rule.
    """
    if kind == "ordinal":
        return _as_levels(column, read_trait(column, "quantitative", missing, ordered, plink=plink))
    values, text = numbers_and_words(column, missing)
    if text.any():
        return _in_words(column, values, text, kind, ordered)
    values = without_codes(column, values, [*(missing or ["-9"])] if plink else missing)
    present = values[~np.isnan(values)]
    if kind not in ("auto", "binary") or (kind == "auto" and not np.isin(present, (0, 1, 2)).all()):
        if kind == "auto":
            _check_not_binary(column, values, present)
        warn_of_stray_codes(column, values, missing)
        return Trait(values, "quantitative" if kind == "auto" else kind, "")
    if len(other := np.flatnonzero(~np.isnan(values) & ~np.isin(values, (0, 1, 2)))):
        cause = f"a binary trait is coded 0/1 or 1/2, not {values[other[0]]:g}"
        raise column.error(other[0], f"{cause}; name a missing code with --missing")
    if not (present == 2).any():
        return Trait(values, "binary", "0 = control, 1 = case")
    if not (present == 0).any():
        return Trait(values - 1, "binary", "1 = control, 2 = case")
    if kind == "auto" and not plink:
        raise InputError(
            f"{column}: it holds 0, 1 and 2. Pass --trait-type binary if "
            "1 = control, 2 = case and 0 = missing, or else --trait-type quantitative"
        )
    return Trait(np.where(values == 0, np.nan, values - 1), "binary", "1 = control, 2 = case, 0 = missing")


def read_sexes(column: Column) -> tuple[Array, Array]:
    """Which rows of a column are male, and which female. 0 is female unless 2 is, and then unknown."""
    words, which = distinct_words(as_text(column.values))
    known = {"0", "1", "2", "m", "f", "male", "female", "u", "unknown", "-9"} | MISSING_WORDS
    if odd := [k for k, word in enumerate(words) if word not in known]:
        raise column.error(
            int(np.argmax(which == odd[0])), f"{clip(words[odd[0]])} is not a sex; 1 or M is male"
        )
    female = ("f", "female", "2" if "2" in words else "0")
    return np.isin(words, ("1", "m", "male"))[which], np.isin(words, female)[which]
