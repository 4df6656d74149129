"""Writing a table to a file that the user names, which must not replace anything else of theirs."""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa

from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.runs.tsv import tsv_header, tsv_rows


class Destination(NamedTuple):
    folder: Folder
    name: str

    @classmethod
    def of(cls, location: str, first_columns: Sequence[str]) -> "Destination":
        """Check where a table is to be written. It may replace only a table that has these first columns."""
        directory, name = os.path.split(location)
        folder, header = Folder(directory or "."), "\t".join(first_columns).encode()
        if not name or os.path.isdir(location):
            raise InputError(f"{location} is a folder; name a file")
        if folder.exists(name):
            with folder.open(name) as file:
                if file.read(len(header)) not in (b"", header):
                    raise InputError(f"{location} exists, and is another kind of file; choose another name")
        return cls(folder, name)

    def write(self, tables: Iterable[pa.Table]) -> int:
        """Write the tables as one, and count their rows."""
        n_rows = 0
        with self.folder.writing(self.name) as file:
            for number, table in enumerate(tables):
                file.write(b"" if number else tsv_header(table.schema))
                file.write(tsv_rows(table) if len(table) else b"")
                n_rows += len(table)
        return n_rows
