"""The columns of a time to an event: who had the event, and when follow-up began and ended."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.tables.codings import Trait, read_trait
from skatter.io.tables.dates import are_dates, as_years
from skatter.io.tables.missing import not_a_number, numbers_and_words, without_codes
from skatter.io.tables.table import Column, as_text, some
from skatter.io.text.lines import clip
from skatter.io.text.numbers import PLAIN, distinct_words
from skatter.stats.models.cox import CoxModel
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.model import ENTRY_TIME, TIME

logger = logging.getLogger(__name__)

NEVER_AT_RISK = "end on or before their entry"
# A warning is drawn if the shares of events and of the censored who have a time differ by more than this.
UNEVEN_LOSS = 0.25
MOST_EVENT_CODES = 10


def _coded_events(column: Column, codes: Sequence[str], missing: Sequence[str] | None) -> Trait:
    values, is_word = numbers_and_words(column, missing)
    values = without_codes(column, values, missing)
    words, which = distinct_words(as_text(column.values))
    is_event, is_known = np.zeros(len(values), bool), is_word | ~np.isnan(values)
    for code in map(str.lower, codes):
        has_code = values == float(code) if PLAIN.fullmatch(code) else np.isin(words, code)[which]
        if not has_code.any():
            logger.warning(f"{column}: nobody has the event code {code}")
        is_event |= has_code
    censored = sorted(words[k] for k in np.unique(which[is_known & ~is_event]))
    coding = f"{some(censored, 5) or 'nothing'} = censored, {', '.join(codes)} = event"
    return Trait(np.where(is_known, is_event, np.nan), CoxModel.kind, coding)


def read_events(
    column: Column, codes: Sequence[str], missing: Sequence[str] | None, ordered: Sequence[str] = ()
) -> Trait:
    """Read who had the event. Without `codes` for it, the column must be coded as a binary trait is."""
    if codes:
        return _coded_events(column, codes, missing)
    values, is_word = numbers_and_words(column, missing)
    values = without_codes(column, values, missing)
    levels = [f"{level:g}" for level in np.unique(values[~np.isnan(values)])[: MOST_EVENT_CODES + 1]]
    is_binary = set(levels) <= {"0", "1"} or set(levels) <= {"1", "2"}
    if is_word.any():
        words, which = distinct_words(column.values)
        levels += [clip(words[k]) for k in np.unique(which[is_word])]
        is_binary = len(levels) <= 2
    if not is_binary and len(levels) <= MOST_EVENT_CODES:
        *others, last = levels
        raise InputError(
            f"{column}: it holds {' and '.join(filter(None, [', '.join(others), last]))}, as when there are "
            "competing events. Name the event's codes with --event-codes, and the others are censored. "
            "Name any missing code with --missing"
        )
    events = read_trait(column, LogisticModel.kind, missing, ordered)
    coding = events.coding.replace("= control", "= censored").replace("= case", "= event")
    return replace(events, kind=CoxModel.kind, coding=coding)


def _read_time(column: Column, missing: Sequence[str] | None) -> tuple[Array, bool]:
    """The values, and whether they are dates."""
    values, text = numbers_and_words(column, missing)
    if not text.any():
        return without_codes(column, values, missing), False
    words, which = distinct_words(column.values)
    dated = np.unique(which[text])
    if not np.isnan(values).all() or not are_dates([words[k] for k in dated]):
        raise not_a_number(column, text, "A time is a number or a date; name a missing code with --missing")
    years = np.full(len(words), np.nan)
    years[dated] = as_years(column, [words[k] for k in dated])
    return years[which], True


class FollowUp(NamedTuple):
    columns: dict[str, Array]  # as a survival model's `Observations.columns`, with NaN for a missing value
    scale: str  # the time scale, in words


def _warn_of_uneven_loss(events: Array, times: Array, column: Column) -> None:
    """Warn if mostly one outcome lacks its time, as when the column is the date of a diagnosis."""
    lacking = {who: np.isnan(times[events == code]) for who, code in (("censored samples", 0), ("events", 1))}
    if all(map(len, lacking.values())):
        worse, better = sorted(lacking, key=lambda who: -lacking[who].mean())
        if lacking[worse].mean() - lacking[better].mean() > UNEVEN_LOSS:
            counts = [f"{lacking[who].sum():,} of the {len(lacking[who]):,} {who}" for who in (worse, better)]
            logger.warning(
                f"{column}: {counts[0]} lack a value and are left out, but only {counts[1]}. "
                "Everyone needs a time: that of the event, or else the end of their follow-up"
            )


def read_follow_up(
    events: Array, time: Column, entry: Column | None, missing: Sequence[str] | None
) -> FollowUp:
    """Read when each sample's follow-up ended, and when it began. `events` has 1 for an event."""
    ends, are_dated = _read_time(time, missing)
    _warn_of_uneven_loss(events, ends, time)
    if entry is None:
        if are_dated:
            raise InputError(f"{time} holds dates, so name the dates of entry with --entry-time")
        if len(bad := np.flatnonzero(ends < 0)):
            raise time.error(
                bad[0], f"the time {ends[bad[0]]:g} is negative. Write NA for an event before follow-up"
            )
        return FollowUp({TIME: ends}, f"the time scale is {time.name}, with everyone at risk from 0")
    starts, starts_are_dated = _read_time(entry, missing)
    if starts_are_dated != are_dated:
        raise InputError(f"{time} and {entry} must both be dates, or both be numbers")
    _warn_of_uneven_loss(events, starts, entry)
    scale = f"the calendar date ({time.name}), not the time since entry" if are_dated else time.name
    return FollowUp(
        {TIME: ends, ENTRY_TIME: starts}, f"the time scale is {scale}, with entry at {entry.name}"
    )


def follow_up_needs(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Who can be analysed, by the cause for which the others cannot."""
    needs = {f"lack its {name}": ~np.isnan(values) for name, values in columns.items()}
    if ENTRY_TIME in columns:
        needs[NEVER_AT_RISK] = columns[TIME] > columns[ENTRY_TIME]
    return needs
