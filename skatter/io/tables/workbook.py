"""Tables in Excel's .xlsx."""

import logging
import os
import re
import zipfile
from typing import TYPE_CHECKING

import numpy as np

from skatter.errors import InputError, RunError
from skatter.io.folder import Location, opened
from skatter.io.tables.table import plain, sample_columns
from skatter.io.text.decoding import Cleaner, check_unpacked_size
from skatter.io.text.header import HEADER_WITHIN
from skatter.io.text.lines import Lines

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

logger = logging.getLogger(__name__)

# Only the cells that hold something, by row and then by column. Formatting alone can reach XFD1048576.
Cells = dict[int, dict[int, str]]


def _cell_text(value: object) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return re.sub(r'[\t\r\n"]', " ", f"{value:.0f}" if whole else str(value))


def _cells(sheet: "ReadOnlyWorksheet") -> Cells:
    sheet.reset_dimensions()
    cells = {}
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if row and row.count(None) < len(row):
            cells[number] = {k: _cell_text(value) for k, value in enumerate(row) if value is not None}
    return cells


def _names_samples(cells: Cells, id_column: str | None) -> bool:
    top = list(cells.values())[:HEADER_WITHIN]
    return any(plain(text) in sample_columns(id_column) for row in top for text in row.values())


def _chosen_sheet(location: Location, sheets: list["ReadOnlyWorksheet"], id_column: str | None) -> Cells:
    """The first visible sheet that names a sample column, or else the first that holds anything."""
    title, found = "", dict[int, dict[int, str]]()
    for sheet in sheets:
        cells = _cells(sheet) if sheet.sheet_state == "visible" else {}
        named = _names_samples(cells, id_column)
        if named or not found:
            title, found = sheet.title, cells
        if named:
            break
    others = [s.title + " (hidden)" * (s.sheet_state != "visible") for s in sheets if s.title != title]
    logger.info(f"{location}: sheet {title} is read" + (f", and not {', '.join(others)}" if others else ""))
    return found


def workbook_lines(location: Location, id_column: str | None) -> Lines:
    """One sheet, as tab-separated lines that are numbered as its rows are."""
    import openpyxl

    with opened(location) as file:
        packed = file.seek(0, os.SEEK_END)
        try:
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            check_unpacked_size(location, unpacked, packed)
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            cells = _chosen_sheet(location, sheets, id_column)
        except (InputError, RunError):
            raise
        except Exception as error:  # openpyxl lets its XML and zip libraries' errors through
            raise InputError(f"{location}: this is not a readable .xlsx workbook ({error})") from None
    used = sorted({column for row in cells.values() for column in row})
    check_unpacked_size(location, len(used) * len(cells), packed)
    text = "\n".join("\t".join(row.get(column, "") for column in used) for row in cells.values())
    lines = Lines.of_bytes(Cleaner(str(location))(text.encode()), str(location), first_line=0)
    return Lines(lines.name, lines.text, np.array(list(cells), int)[lines.numbers])
