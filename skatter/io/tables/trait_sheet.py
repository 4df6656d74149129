"""--trait-sheet: a row for each trait, with the choices that differ between traits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from skatter.errors import InputError
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Table, as_text, plain, some
from skatter.io.tables.text import Hints
from skatter.io.text.lines import clip
from skatter.io.text.numbers import MISSING_WORDS
from skatter.options.values import NAMES, TableSource
from skatter.stats.models.registry import MODELS

TRAIT = "trait"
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


def read_trait_sheets(sources: Sequence[TableSource]) -> dict[str, TraitChoices]:
    allowed = {
        "type": {own: own for own in ("auto", *MODELS)},
        "transform": {own: own for own in TRANSFORMS},
        "sex": SEXES,
    }
    sheet: dict[str, TraitChoices] = {}
    for table in map(_open, sources):
        if unknown := [
            name
            for name in table.other_columns
            if plain(name) not in (*allowed, "covariates", "time", "entrytime", "eventcodes", "notes")
        ]:
            raise InputError(
                f"{table.name}: a trait sheet has the columns trait, type, transform, sex, covariates, "
                f"time, entry_time and notes, not {some(unknown)}"
            )
        listed, readers = table.load(table.other_columns)
        cells = {
            plain(column.name): as_text(column.values).to_pylist() for column in (read() for read in readers)
        }
        for row, name in enumerate(listed.iid.to_pylist()):
            place = f"{table.name}, {listed.place(row)}"
            if not name or name in sheet:
                raise InputError(
                    f"{place}: " + (f"trait {clip(name)} is listed twice" if name else "no trait is named")
                )
            given = {
                own: column[row] for own, column in cells.items() if column[row].lower() not in MISSING_WORDS
            }
            chosen = {}
            for heading in allowed.keys() & given.keys():
                if (word := given[heading].lower().replace("_", "-")) not in allowed[heading]:
                    choices = ", ".join(dict.fromkeys(allowed[heading].values()))
                    raise InputError(
                        f"{place}: {heading} must be one of {choices}, not {clip(given[heading])}"
                    )
                chosen[heading] = allowed[heading][word]
            covariates, codes = (_listed(given.get(name, ""), place) for name in ("covariates", "eventcodes"))
            sheet[name] = TraitChoices(
                **chosen,
                covariates=covariates,
                time=given.get("time"),
                entry_time=given.get("entrytime"),
                event_codes=codes,
            )
    return sheet
