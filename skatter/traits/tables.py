"""Which columns of --pheno and --covar are read, each in the order of the genotyped samples."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.scratch import Readers
from skatter.io.tables.covariates import Covariate, read_covariate
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Column, ColumnReader, Table, as_text, plain, some
from skatter.io.tables.text import Hints
from skatter.io.tables.trait_sheet import TraitChoices, read_trait_sheets
from skatter.io.text.lines import clip
from skatter.io.text.numbers import parse_numbers
from skatter.options.scan import TraitOptions
from skatter.options.values import TableSource, rejoined
from skatter.stats.models.cox import CoxModel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ChosenColumns:
    traits: dict[str, ColumnReader]  # read one at a time
    sheet: dict[str, TraitChoices]  # for every trait
    times: dict[str, ColumnReader]  # those that the sheet names
    covariates: list[str]  # those of all traits
    factors: dict[str, list[Column]]  # of each covariate: its own column, or those that it is the product of
    categorical: set[str]  # in lower case
    sex: Column | None
    variance_groups: Column | None
    strata: Column | None  # None also for the sexes that the genotypes give


def _open_tables(sources: Sequence[TableSource], what: str, hints: Hints) -> list[Table]:
    tables = []
    for source in sources:
        tables.append(open_table(source, what, hints))
        unnamed = sum(name.startswith(hints.stem) for name in tables[-1].header)
        hints = replace(hints, first_number=hints.first_number + unnamed)
    return tables


def _all_columns(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table.data_columns()))


def _factors(term: str, tables: Sequence[Table]) -> list[str]:
    """The columns whose product a covariate is: age, age and sex for age^2*sex. A column's own name wins."""
    if any(table.has(term) for table in tables):
        return [term]
    factors: list[str] = []
    for piece in term.split("*"):
        power = re.fullmatch(r"(.+?)\s*\^\s*([1-9])", piece.strip())
        factors += [power[1]] * int(power[2]) if power else [piece.strip()]
    return factors


def _time_columns(sheet: Mapping[str, TraitChoices]) -> list[str]:
    return [name for choices in sheet.values() for name in (choices.time, choices.entry_time) if name]


def _strata_column(options: TraitOptions, tables: Sequence[Table]) -> str | None:
    name = options.strata and options.strata.partition("=")[0]
    return None if name and name.lower() == "sex" and not any(table.has(name) for table in tables) else name


def _column_names(
    options: TraitOptions,
    samples: Samples,
    phenos: list[Table],
    covars: list[Table],
    sheet: Mapping[str, TraitChoices],
) -> tuple[list[str], list[str]]:
    """The traits and the covariates."""
    headings = [name for table in (*phenos, *covars) for name in table.header]
    named = rejoined([*(options.covariates or ()), *options.categorical], headings)
    named += [options.interaction] if options.interaction else []
    extras = [name for choices in sheet.values() for name in choices.covariates]
    times = [*options.time, *options.entry_time, *_time_columns(sheet)]
    groupings = options.sex, options.variance_groups, _strata_column(options, [*phenos, *covars])
    columns = [name for name in (*named, *times, *groupings) if name]
    if (columns or extras) and not (covars or phenos):
        raise InputError(f"column {(columns or extras)[0]} needs a table: give --covar or --pheno")
    others = {name.lower() for name in columns}
    others |= {factor.lower() for name in named for factor in _factors(name, [*phenos, *covars])}
    available = _all_columns(phenos) if phenos else samples.traits
    traits = rejoined(options.traits, headings) or list(sheet)
    traits = traits or [name for name in available if name.lower() not in others]
    if not traits:
        raise InputError(
            f"{phenos[0].name} has no trait column"
            if phenos
            else f"{samples.source} holds no trait; give --pheno"
        )
    analysed = {name.lower() for name in traits}
    if both := [name for name in named if name.lower() in analysed]:
        role = "the exposure" if both[0] == options.interaction else "a covariate"
        raise InputError(f"{both[0]} is given as both a trait and {role}")
    if both := [name for name in times if name.lower() in analysed]:
        raise InputError(f"{both[0]} is given as both a trait and a time; --traits names the events")
    if covars and options.covariates is None:
        if (shared := {t.name for t in phenos} & {t.name for t in covars}) and not (options.traits or sheet):
            raise InputError(
                f"{min(shared)} is both --pheno and --covar; say which columns are which with --traits"
            )
        ends = {name.lower() for name in (*options.time, *(choices.time or "" for choices in sheet.values()))}
        every = [name for name in _all_columns(covars) if name.lower() not in ends]
        if also_traits := [name for name in every if name.lower() in analysed]:
            logger.warning(
                f"--covar's column {some(also_traits)} is analysed as a trait, so it is not a covariate"
            )
        named = [*(name for name in every if name.lower() not in analysed), *named]
    if options.stratum and (column := groupings[-1]):  # it is constant there
        named = [name for name in named if name.lower() != column.lower()]
    return traits, list({name.lower(): name for name in named}.values())


def _holders(name: str, *choices: Sequence[Table]) -> list[Table]:
    """The tables that have a column, among the first choice of tables that has it at all."""
    for tables in choices:
        if found := [table for table in tables if table.has(name)]:
            return found
    first, *others = (table for tables in choices for table in tables)
    raise InputError(
        f"{' and '.join([first.name, *(table.name for table in others)])} {'have' if others else 'has'} "
        "no column "
        f"{clip(name)}. {'The first has' if others else 'It has'} {some(first.header)}"
    )


def _matched(table: Table, names: list[str], samples: Samples) -> list[ColumnReader]:
    listed, columns = table.load(names)
    rows = samples.rows_in(listed)
    found = int(np.sum(rows >= 0))
    logger.log(
        logging.WARNING if found < min(len(samples), len(listed)) else logging.INFO,
        f"Samples: {found:,} of {len(samples):,} genotyped are among the {len(listed):,} of {table.name}, "
        f"by its column {' and '.join(table.id_columns)}",
    )
    return [column._replace(read=partial(_rows_of, column, rows)) for column in columns]


def _rows_of(read: ColumnReader, rows: Array) -> Column:
    return read().take(rows)


def _as_one(*readers: ColumnReader) -> Column:
    """A column that is in two tables. They may hold different samples, but must not disagree."""
    first, second = (read() for read in readers)
    texts = [as_text(column.values) for column in (first, second)]
    (ours, our_words), (theirs, their_words) = (
        parse_numbers(column.values, column.error, column.separator) for column in (first, second)
    )
    has_first, has_second = ~np.isnan(ours) | our_words, ~np.isnan(theirs) | their_words
    same = (ours == theirs) | pc.equal(*texts).to_numpy(zero_copy_only=False)
    if len(clash := np.flatnonzero(has_first & has_second & ~same)):
        row = int(clash[0])
        raise second.error(row, f"{clip(texts[1][row])} disagrees with {first.source}, {first.place(row)}")
    return replace(
        first,
        values=pc.if_else(pa.array(has_first), *texts),
        source=f"{first.source} with {second.source}",
        place=lambda row: (first if has_first[row] else second).place(row),
    )


def _log_passed_over(tables: Sequence[Table], wanted: Sequence[tuple[str, list[Table]]]) -> None:
    for name in dict.fromkeys(table.name for table in tables):
        of_source = [table for table in tables if table.name == name]
        read = {column.lower() for column, holders in wanted if any(table.name == name for table in holders)}
        if unread := [column for column in of_source[0].other_columns if column.lower() not in read]:
            # A table that gives nothing at all was probably meant to.
            logger.log(
                logging.INFO if read else logging.WARNING, f"{name}: column {some(unread)} is passed over"
            )


def _choices(
    traits: list[str], covariates: list[str], sheet: Mapping[str, TraitChoices]
) -> dict[str, TraitChoices]:
    """Give each trait's choices, with only those extra covariates that are not every trait's."""
    by_name = {name.lower(): choices for name, choices in sheet.items()}
    common = {name.lower() for name in covariates}
    found = {name: sheet.get(name) or by_name.get(name.lower(), TraitChoices()) for name in traits}
    if sheet and (absent := [name for name in traits if name.lower() not in by_name]):
        logger.warning(f"--trait-sheet has no row for {some(absent)}, so the command's own options apply")
    if twice := sorted(
        {name for choices in found.values() for name in choices.covariates if name.lower() in common}
    ):
        logger.warning(
            f"--trait-sheet: {some(twice)} is a covariate of every trait already; see --covariates"
        )
    for name, choices in found.items():
        if name.lower() in map(str.lower, choices.covariates):
            raise InputError(f"--trait-sheet: {name} is given as a covariate of itself")
        extras = {extra.lower(): extra for extra in choices.covariates if extra.lower() not in common}
        found[name] = replace(choices, covariates=tuple(extras.values()))
    return found


def _with_times(sheet: dict[str, TraitChoices], options: TraitOptions) -> dict[str, TraitChoices]:
    """The sheet's own columns win over --time, --entry-time and --event-codes."""
    count, timed = len(sheet), {}
    if len(options.time) not in (0, count) or len(options.entry_time) not in (0, 1, count):
        flag, given = (
            ("--time", options.time)
            if len(options.time) not in (0, count)
            else ("--entry-time", options.entry_time)
        )
        raise InputError(
            f"{flag} names {len(given)} columns for {count} traits ({some(list(sheet))}). Give one for "
            "each of --traits, in order; or use --trait-sheet to mix kinds of trait"
        )
    for (name, choices), time, entry in zip(
        sheet.items(), cycle(options.time or [""]), cycle(options.entry_time or [""])
    ):
        timed[name] = choices = replace(choices, time=choices.time or time or None)
        if choices.time:
            codes = choices.event_codes or options.event_codes
            timed[name] = replace(choices, entry_time=choices.entry_time or entry or None, event_codes=codes)
        elif (
            choices.entry_time or choices.event_codes or (choices.type or options.trait_type) == CoxModel.kind
        ):
            raise InputError(f"trait {name} needs a time: give --time, or a column time in --trait-sheet")
    if (options.entry_time or options.event_codes) and not _time_columns(timed):
        raise InputError(f"{'--entry-time' if options.entry_time else '--event-codes'} needs --time")
    return timed


def choose_columns(options: TraitOptions, samples: Samples, readers: Readers | None) -> ChosenColumns:
    phenos = _open_tables(options.pheno, "trait", Hints(options.id_column, samples, "PHENO", readers=readers))
    covars = _open_tables(
        options.covar, "covariate", Hints(options.id_column, samples, "COVAR", readers=readers)
    )
    tables = [*phenos, *covars]
    if options.id_column and not any(plain(options.id_column) == plain(t.id_columns[0]) for t in tables):
        having = f". {tables[0].name} has {some(tables[0].header)}" if tables else ""
        raise InputError(f"--id-column: no table has a column {clip(options.id_column)}{having}")
    sheet = read_trait_sheets(options.trait_sheet)
    traits, covariates = _column_names(options, samples, phenos, covars, sheet)
    sheet = _with_times(_choices(traits, covariates, sheet), options)
    terms = dict.fromkeys([*covariates, *(name for choices in sheet.values() for name in choices.covariates)])
    factors = {term: _factors(term, tables) for term in terms}
    groupings = options.sex, options.variance_groups, _strata_column(options, tables)
    others = dict.fromkeys([*(name for names in factors.values() for name in names), *groupings])
    wanted = {name: _holders(name, covars, phenos) for name in others if name}
    wanted |= {name: _holders(name, phenos, covars) for name in _time_columns(sheet)}
    wanted |= {name: _holders(name, phenos) for name in (traits if phenos else ())}
    _log_passed_over(tables, list(wanted.items()))
    columns: dict[str, ColumnReader] = {}
    for table in tables:
        names = [name for name, holders in wanted.items() if any(holder is table for holder in holders)]
        for name, read in zip(names, _matched(table, names, samples) if names else ()):
            if first := columns.get(name):
                columns[name] = ColumnReader(
                    partial(_as_one, first, read), first.is_shared and read.is_shared
                )
            else:
                columns[name] = read
    for name in () if phenos else traits:
        if name not in samples.traits:
            raise InputError(f"{samples.source} has no trait {name}; give --pheno")
        columns[name] = ColumnReader(
            partial(Column, name, samples.traits[name], samples.source, samples.place)
        )
    loaded = {name: columns[name]() for name in others if name}
    return ChosenColumns(
        {name: columns[name] for name in traits},
        sheet,
        {name: columns[name] for name in _time_columns(sheet)},
        covariates,
        {term: [loaded[name] for name in names] for term, names in factors.items()},
        {name.lower() for name in rejoined(options.categorical, covariates)},
        *(loaded[name] if name else None for name in groupings),
    )


def step_covariates(location: str, flag: str, samples: Samples) -> dict[str, Covariate]:
    """Read every column of a step's table as a covariate.

    Its name ends in `flag`, to tell it from a user's.
    """
    table = open_table(location, "covariate", Hints(None, samples, "COVAR"))
    columns = (
        (read() for read in _matched(table, table.data_columns(), samples)) if table.data_columns() else ()
    )
    return {f"{column.name} ({flag})": read_covariate(column, ()) for column in columns}
