"""One export: the tables that it reads from a run, the files that it writes, and what it had to leave out."""

import gzip
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.io.folder import Folder
from skatter.io.tables.table import some
from skatter.io.text.buffers import buffers_of
from skatter.runs.hiding import Hiding
from skatter.runs.hits import read_finding
from skatter.runs.run_folder import RunFolder
from skatter.runs.streaming import has_single_variants, result_windows, single_variant_batches
from skatter.runs.tsv import tsv_header, tsv_rows

logger = logging.getLogger(__name__)

OPEN_FILES, LONGEST_NAME = 200, 150
FILES = pa.schema({"file": pa.string(), "trait": pa.string(), "rows": pa.int64()})
# A format's columns by name, and `trait`, which says in whose file each row goes. None is a column of NA.
Columns = dict[str, pa.Array | pa.ChunkedArray | None]


class Layout(NamedTuple):
    """Another tool's table, of which each trait gets a file."""

    file_name: str  # with {} for the trait
    columns_of: Callable[[pa.Table], Columns]  # from some of the run's rows
    header_of: Callable[[str], Sequence[str]]  # the columns that a trait's file has
    holds: Collection[str]  # the run's columns that it has a place for
    separator: str = "\t"
    missing: str = "NA"
    preamble: str = ""


class Export:
    """Every table that this gives has its counts hidden, if there is a `hiding`."""

    def __init__(self, run: RunFolder, out: Folder, hiding: Hiding | None) -> None:
        self.run, self.manifest, self.out, self.hiding = run, run.manifest(), out, hiding
        self.has_single_variants = has_single_variants(self.manifest)
        self._files: list[dict[str, object]] = []
        self._remarks: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self._left_out = Counter[str]()

    def results(self, traits: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield the result table, some whole sets at a time."""
        for rows in result_windows(self.run, self.manifest, traits):
            yield self.hiding.of_sets(rows) if self.hiding else rows

    def hits(self) -> pa.Table | None:
        hits = read_finding(self.run, "hits.parquet")
        return self.hiding.of_sets(hits) if self.hiding and hits is not None else hits

    def single_variants(self, traits: Sequence[str] | None = None) -> Iterator[pa.Table]:
        for rows in single_variant_batches(self.run, self.manifest, traits):
            shown = self.hiding.of_variants(rows) if self.hiding else rows
            self._left_out["of single variants that have too few carriers to show"] += len(rows) - len(shown)
            yield shown

    def remark(self, text: str, names: Iterable[str] | None = None) -> None:
        """Note a warning for the end. Given `names`, it lists them, and is dropped if there are none."""
        if names is None or (names := list(names)):
            self._remarks[text] |= dict.fromkeys(names or ())

    def tested(self, rows: pa.Table, is_tested: pa.ChunkedArray | None = None) -> pa.Table:
        """Keep the rows that have a p-value, as other tools do, and count the rest."""
        kept = rows.filter(pc.is_valid(rows["p"]) if is_tested is None else is_tested)
        self._left_out["that have no p-value"] += len(rows) - len(kept)
        return kept

    def wrote(self, name: str, trait: str | None = None, n_rows: int | None = None) -> None:
        self._files.append({"file": name, "trait": trait, "rows": n_rows})

    def write_tsv(self, name: str, tables: Iterable[pa.Table]) -> None:
        """Write one of skatter's own tables."""
        n_rows = 0
        with self.out.writing(name) as file:
            for number, table in enumerate(tables):
                file.write(b"" if number else tsv_header(table.schema))
                file.write(tsv_rows(table) if len(table) else b"")
                n_rows += len(table)
        self.wrote(name, None, n_rows)

    @cached_property
    def stems(self) -> dict[str, str]:
        """Each trait's name as part of a file's. No two are the same, even on a disk that ignores case."""
        stems, taken = {}, set()
        for trait in self.manifest.traits:
            stem = re.sub(r"^[.-]|[^A-Za-z0-9_.+-]", "_", trait)[:LONGEST_NAME]
            while stem.lower() in taken:
                stem += "_"
            stems[trait] = stem
            taken.add(stem.lower())
        renamed = (f"{trait} as {stem}" for trait, stem in stems.items() if stem != trait)
        self.remark("some traits are spelled otherwise in their files' names", renamed)
        return stems

    def _cells(self, column: pa.Array | pa.ChunkedArray, layout: Layout) -> pa.Array:
        cells = column.cast(pa.string())
        if pa.types.is_string(column.type):
            breaks = f"[{layout.separator}\t\r\n]"
            broken = cells.filter(pc.match_substring_regex(cells, breaks)).unique().to_pylist()
            self.remark("some names have _ in place of a space, which would split the column", broken)
            cells = pc.replace_substring_regex(cells, breaks, "_") if broken else cells
        return cells.fill_null(layout.missing)

    def _lines(self, columns: Columns, header: Sequence[str], layout: Layout) -> pa.Array:
        cells = (
            layout.missing if columns[name] is None else self._cells(columns[name], layout) for name in header
        )
        lines = pc.binary_join_element_wise(*cells, layout.separator)
        return pc.binary_join_element_wise(lines, "", "\n")

    def _texts(self, columns: Columns, layout: Layout) -> Iterator[tuple[str, int, bytes]]:
        """Yield each trait that has rows among these, their number, and their text."""
        traits, lines = pa.chunked_array(columns["trait"]).combine_chunks().dictionary_encode(), {}
        order = np.argsort(traits.indices.to_numpy(), kind="stable")
        ends = np.cumsum(np.bincount(traits.indices.to_numpy()))
        for trait, rows in zip(traits.dictionary.to_pylist(), np.split(order, ends[:-1])):
            if (header := tuple(layout.header_of(trait))) not in lines:
                lines[header] = pa.chunked_array(self._lines(columns, header, layout)).combine_chunks()
            offsets, data = buffers_of(lines[header].take(rows).cast(pa.large_string()))
            yield trait, len(rows), data[: offsets[-1]].tobytes()

    def write_by_trait(self, layout: Layout, read: Callable[[Sequence[str]], Iterator[pa.Table]]) -> None:
        """Write each tested trait's file, from `results` or `single_variants`."""
        self.remark("some traits were not tested, and have no file", self._traits(refused=True))
        traits, shown = self._traits(refused=False), layout.file_name.format("TRAIT")
        filled: set[str] = set()
        for some_traits in (traits[at : at + OPEN_FILES] for at in range(0, len(traits), OPEN_FILES)):
            names = {trait: layout.file_name.format(self.stems[trait]) for trait in some_traits}
            n_rows = Counter[str]()
            with ExitStack() as stack:
                files = {trait: self._opened(stack, name) for trait, name in names.items()}
                for trait, write in files.items():
                    write(f"{layout.preamble}{layout.separator.join(layout.header_of(trait))}\n".encode())
                for rows in read(some_traits):
                    others = (
                        name for name in _filled(rows) if name not in (*layout.holds, "trait", "status")
                    )
                    self.remark(f"{shown} has no place for these columns of the run", others)
                    columns = layout.columns_of(rows)
                    filled.update(_filled(columns))
                    for trait, count, text in self._texts(columns, layout):
                        files[trait](text)
                        n_rows[trait] += count
            for trait, name in names.items():
                self.wrote(name, trait, n_rows[trait])
        unfilled = (name for trait in traits for name in layout.header_of(trait) if name not in filled)
        self.remark(f"{shown} has no values in these columns", unfilled)

    def _traits(self, *, refused: bool) -> list[str]:
        return [name for name, entry in self.manifest.traits.items() if bool(entry.refused) == refused]

    def _opened(self, stack: ExitStack, name: str) -> Callable[[bytes], int]:
        file = stack.enter_context(self.out.writing(name))
        if name.endswith(".gz"):
            return stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)).write
        return file.write

    def finish(self) -> pa.Table:
        """Log what was written and what was left out, and list the files."""
        names = [str(file["file"]) for file in self._files]
        if self.run.folder.exists("variants.parquet"):
            self.remark("the tables of --detail are not exported")
        for cause, count in (+self._left_out).items():
            self.remark(f"{count:,} rows {cause} are left out")
        if self.hiding:
            others = sorted(set(self.out.names()) - set(names))
            self.remark(
                f"{self.out} also holds files that are not of this export, and may show counts", others
            )
        for text, named in self._remarks.items():
            logger.warning(f"Export: {text}" + (f": {some(list(named))}" if named else ""))
        logger.info(f"Export: {some(names)}, in {self.out}")
        return pa.Table.from_pylist(self._files, FILES)


def _filled(columns: Columns | pa.Table) -> list[str]:
    """Name the columns that have any value."""
    names = columns.column_names if isinstance(columns, pa.Table) else columns
    return [
        name for name in names if (column := columns[name]) is not None and column.null_count < len(column)
    ]


def first_of(tests: Sequence[str], among: Collection[str]) -> str | None:
    """The first of `tests` that the run has."""
    return next((test for test in tests if test in among), None)


def mapped(column: pa.ChunkedArray, function: Callable[..., object], kind: pa.DataType) -> pa.ChunkedArray:
    """Apply a function to each different value of a column. It is given None for a missing one."""
    values = column.unique()
    results = pa.array(list(map(function, values.to_pylist())), kind)
    return pa.chunked_array([results]).take(pc.index_in(column, values))
