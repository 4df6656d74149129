"""Which columns of --pheno and --covar are read, each in the order of the genotyped samples."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.io.samples import Samples
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Column, Table, as_text, plain, some
from skatter.io.tables.text import Hints
from skatter.io.text.lines import clip
from skatter.io.text.numbers import parse_numbers
from skatter.options.scan import TraitOptions
from skatter.options.values import TableSource, rejoined

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ChosenColumns:
    traits: list[Column]
    covariates: list[Column]
    categorical: set[str]  # in lower case
    sex: Column | None
    variance_groups: Column | None


def _open_tables(sources: Sequence[TableSource], what: str, hints: Hints) -> list[Table]:
    tables = []
    for source in sources:
        tables.append(open_table(source, what, hints))
        unnamed = sum(name.startswith(hints.stem) for name in tables[-1].header)
        hints = replace(hints, first_number=hints.first_number + unnamed)
    return tables


def _all_columns(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table.data_columns()))


def _column_names(
    options: TraitOptions, samples: Samples, phenos: list[Table], covars: list[Table]
) -> tuple[list[str], list[str]]:
    """The traits and the covariates."""
    headings = [name for table in (*phenos, *covars) for name in table.header]
    named = rejoined([*(options.covariates or ()), *options.categorical], headings)
    if (named or options.sex or options.variance_groups) and not (covars or phenos):
        raise InputError("--covariates, --sex and --variance-groups need a table: give --covar or --pheno")
    others = {name.lower() for name in (*named, options.sex or "", options.variance_groups or "")}
    traits = rejoined(options.traits, headings) or [
        name for name in (_all_columns(phenos) if phenos else samples.traits) if name.lower() not in others
    ]
    if not traits:
        raise InputError(
            f"{phenos[0].name} has no trait column"
            if phenos
            else f"{samples.source} holds no trait; give --pheno"
        )
    analysed = {name.lower() for name in traits}
    if both := [name for name in named if name.lower() in analysed]:
        raise InputError(f"{both[0]} is given as both a trait and a covariate")
    if covars and options.covariates is None:
        if (shared := {t.name for t in phenos} & {t.name for t in covars}) and not options.traits:
            raise InputError(
                f"{min(shared)} is both --pheno and --covar; say which columns are which with --traits"
            )
        every = _all_columns(covars)
        if also_traits := [name for name in every if name.lower() in analysed]:
            logger.warning(
                f"--covar's column {some(also_traits)} is analysed as a trait, so it is not a covariate"
            )
        named = [*(name for name in every if name.lower() not in analysed), *named]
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


def _matched(table: Table, names: list[str], samples: Samples) -> list[Column]:
    listed, columns = table.load(names)
    rows = samples.rows_in(listed)
    found = int(np.sum(rows >= 0))
    logger.log(
        logging.WARNING if found < min(len(samples), len(listed)) else logging.INFO,
        f"Samples: {found:,} of {len(samples):,} genotyped are among the {len(listed):,} of {table.name}, "
        f"by its column {' and '.join(table.id_columns)}",
    )
    return [column.take(rows) for column in columns]


def _as_one(first: Column, second: Column) -> Column:
    """A column that is in two tables. They may hold different samples, but must not disagree."""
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
        own = [table for table in tables if table.name == name]
        read = {column.lower() for column, holders in wanted if any(table.name == name for table in holders)}
        if unread := [column for column in own[0].other_columns if column.lower() not in read]:
            # A table that gives nothing at all was probably meant to.
            logger.log(
                logging.INFO if read else logging.WARNING, f"{name}: column {some(unread)} is passed over"
            )


def choose_columns(options: TraitOptions, samples: Samples) -> ChosenColumns:
    phenos = _open_tables(options.pheno, "trait", Hints(options.id_column, samples, "PHENO"))
    covars = _open_tables(options.covar, "covariate", Hints(options.id_column, samples, "COVAR"))
    tables = [*phenos, *covars]
    if options.id_column and not any(plain(options.id_column) == plain(t.id_columns[0]) for t in tables):
        having = f". {tables[0].name} has {some(tables[0].header)}" if tables else ""
        raise InputError(f"--id-column: no table has a column {clip(options.id_column)}{having}")
    traits, covariates = _column_names(options, samples, phenos, covars)
    wanted = [(name, _holders(name, phenos)) for name in (traits if phenos else ())]
    wanted += [
        (name, _holders(name, covars, phenos))
        for name in (*covariates, options.sex, options.variance_groups)
        if name
    ]
    _log_passed_over(tables, wanted)
    columns: dict[str, Column] = {}
    for table in tables:
        names = list(dict.fromkeys(name for name, holders in wanted if any(own is table for own in holders)))
        for column in _matched(table, names, samples) if names else ():
            columns[column.name] = _as_one(columns[column.name], column) if column.name in columns else column
    for name in () if phenos else traits:
        if name not in samples.traits:
            raise InputError(f"{samples.source} has no trait {name}; give --pheno")
        columns[name] = Column(name, samples.traits[name], samples.source, samples.place)
    return ChosenColumns(
        [columns[name] for name in traits],
        [columns[name] for name in covariates],
        {name.lower() for name in rejoined(options.categorical, covariates)},
        columns[options.sex] if options.sex else None,
        columns[options.variance_groups] if options.variance_groups else None,
    )
