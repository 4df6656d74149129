"""--trait-sheet: a row for each trait, with the choices that differ between traits."""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

from skatter.errors import InputError
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Table, as_text, plain, some
from skatter.io.tables.text import Hints
from skatter.io.text.lines import clip
from skatter.io.text.numbers import MISSING_WORDS
from skatter.options.values import NAMES, TableSource
from skatter.stats.models.registry import MODELS

logger = logging.getLogger(__name__)

TRAIT = "trait"
CHOICES = ("type", "transform", "sex", "covariates", "time", "entrytime", "eventcodes")
MISSPELT_FROM = 0.8  # difflib's ratio of likeness
TRANSFORMS = ("none", "log", "rank-normal", "rank-normal-residuals")
SEXES = {"m": "male", "male": "male", "f": "female", "female": "female", "both": "both", "all": "both"}


@dataclass(frozen=True)
class TraitChoices:
    """None leaves a choice to the command's options."""

    type: str | None = None
    transform: str | None = None
    sex: str | None = None
    covariates: tuple[str, ...] = ()
    time: str | None = None
    entry_time: str | None = None
    event_codes: tuple[str, ...] = ()
    notes: dict[str, str] = field(default_factory=dict)  # the sheet's other columns


def _open(source: TableSource) -> Table:
    try:
        table = open_table(source, "trait sheet", Hints(TRAIT))
        if plain(table.id_columns[0]) == TRAIT:
            return table
    except InputError as error:
        if "sample column" not in str(error):
            raise
    name = source if isinstance(source, str) else "the dataframe"
    raise InputError(f"{name} was read as a trait sheet, but has no header with a column named trait")


def _listed(cell: str, place: str) -> tuple[str, ...]:
    return cast(tuple[str, ...], NAMES.parse(re.split("[,;]", cell), place))


def _kept_columns(table: Table) -> list[str]:
    """List the columns that only describe a trait. One that looks like a misspelt choice is refused."""
    kept = [name for name in table.other_columns if plain(name) not in CHOICES]
    absent = [name for name in CHOICES if name not in map(plain, table.header)]
    for name in kept:
        if meant := difflib.get_close_matches(plain(name), absent, 1, MISSPELT_FROM):
            raise InputError(f"{table.name}: a trait sheet's column is {meant[0]}, not {name}; rename it")
        if meant := [choice for choice in absent if choice in re.split(r"[\W_]", name.lower())]:
            logger.warning(
                f"{table.name}: column {name} is only kept as a note. Name it {meant[0]} to apply it"
            )
    if kept:
        logger.info(f"{table.name}: column {some(kept)} is kept as a note on each trait")
    return kept


def _choices_of(cells: dict[str, str], notes: dict[str, str], place: str) -> TraitChoices:
    """Read one row's choices, from its cells that are not empty."""
    allowed = {
        "type": {kind: kind for kind in ("auto", *MODELS)},
        "transform": {name: name for name in TRANSFORMS},
        "sex": SEXES,
    }
    chosen = {}
    for heading in allowed.keys() & cells.keys():
        if (word := cells[heading].lower().replace("_", "-")) not in allowed[heading]:
            choices = ", ".join(dict.fromkeys(allowed[heading].values()))
            raise InputError(f"{place}: {heading} must be one of {choices}, not {clip(cells[heading])}")
        chosen[heading] = allowed[heading][word]
    return TraitChoices(
        **chosen,
        covariates=_listed(cells.get("covariates", ""), place),
        time=cells.get("time"),
        entry_time=cells.get("entrytime"),
        event_codes=_listed(cells.get("eventcodes", ""), place),
        notes=notes,
    )


def read_trait_sheets(sources: Sequence[TableSource]) -> dict[str, TraitChoices]:
    sheet: dict[str, TraitChoices] = {}
    for table in map(_open, sources):
        kept = _kept_columns(table)
        listed, readers = table.load(table.other_columns)
        columns = {column.name: as_text(column.values).to_pylist() for column in (read() for read in readers)}
        if twice := [
            name for name, count in Counter(map(plain, columns)).items() if count > 1 and name in CHOICES
        ]:
            raise InputError(f"{table.name}: two columns are named {twice[0]}")
        for row, name in enumerate(listed.iid.to_pylist()):
            place = f"{table.name}, {listed.place(row)}"
            if not name or name in sheet:
                raise InputError(
                    f"{place}: " + (f"trait {clip(name)} is listed twice" if name else "no trait is named")
                )
            filled = {heading: cells[row] for heading, cells in columns.items()}
            filled = {heading: cell for heading, cell in filled.items() if cell.lower() not in MISSING_WORDS}
            notes = {heading: filled.pop(heading) for heading in kept if heading in filled}
            sheet[name] = _choices_of(
                {plain(heading): cell for heading, cell in filled.items()}, notes, place
            )
    return sheet
