"""Matching the rows of a file of any size, and in any order, to the variants that they name.

The rows are sorted by where in the genome each name points, matched one part of the genome at a time, and
sorted again by variant. A small file is simply matched whole.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.catalog.id_index import id_hashes
from skatter.io.catalog.matching import Matcher, parsed_sites
from skatter.io.sorted_rows import KEY, SortedRows, column_of, numbers_of, only_run, with_columns
from skatter.io.tally import Tally
from skatter.io.text.lines import clip, holds
from skatter.io.text.numbers import Blame
from skatter.threads import in_threads

# The columns that every table has: a variant's name, its place in messages, and its place among all the rows.
NAME, LINE, ROW = "name", "line", "row"
# Those of a file that gives both an ID, which is then the NAME, and a site.
SITE, REF, ALT = "site", "ref", "alt"
# Whether a matched row is the first of those that one name gave.
IS_FIRST = "is_first"
BETWEEN_NAMES = ",; "
# Keys below 0 are no place. Those of names that may be in several places are also below this.
SCATTERED = -(2**62)

Result = TypeVar("Result")
Step = Callable[[pa.Table], pa.Table]


class Origin(NamedTuple):
    """Where rows came from, for messages. With no `unit`, a row is known by its name."""

    name: str
    unit: str = "line"

    def blame(self, rows: pa.Table) -> Blame:
        def error(row: int, cause: str) -> InputError:
            place = f"{self.unit} {rows[LINE][row]}" if self.unit else rows[NAME][row]
            return InputError(f"{self.name}, {place}: {cause}")

        return error


def no_variant_matches(source: str, names: pa.Array, catalog: Catalog, kind: str = "") -> InputError:
    example = f"such as {clip(names[0].as_py())}" if len(names) else "it has none"
    taken = f". The file was read as {kind}" if kind else ""
    return InputError(
        f"no variant of {source} ({example}) is in {catalog.name} (such as {catalog.shown(0)}){taken}"
    )


@dataclass(frozen=True)
class MatchedRows:
    """A row for each variant that each name means, whose key is that variant.

    Rows that match nothing, if they are kept, have keys below 0, in the file's order.
    """

    origin: Origin
    rows: SortedRows
    n_named: int
    n_found: int
    first_name: pa.Array  # none, if the file has no rows

    def nothing_matches(self, catalog: Catalog) -> InputError:
        return no_variant_matches(self.origin.name, self.first_name, catalog)


def _numbered(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    count = 0
    for table in tables:
        table = table.select([name for name in table.column_names if name != KEY])
        yield table if ROW in table.column_names else with_columns(table, row=count + np.arange(len(table)))
        count += len(table)


def _may_be_lists(names: pa.Array) -> Array:
    if not any(holds(names, mark) for mark in BETWEEN_NAMES):
        return np.zeros(len(names), bool)
    return np.asarray(pc.match_substring_regex(names, f"[{BETWEEN_NAMES}]"), bool)


def places_of(table: pa.Table, catalog: Catalog) -> Array:
    """Give each row the key of its name's place: that of its ID, or else the site that it spells.

    Other names get keys below 0, which are equal for equal names.
    """
    names = column_of(table, NAME)
    hashes = id_hashes(names)
    lowest, highest = catalog.id_index.bounds(hashes)
    keys, is_scattered = np.where(highest < 0, -1 - (hashes >> 2), highest), lowest < highest
    if len(others := np.flatnonzero(highest < 0)):
        rows, chroms, positions, *_ = parsed_sites(names := names.take(others))
        keys[others[rows]] = catalog.keys(chroms, positions)[0]
        is_scattered[others] = _may_be_lists(names)
    return np.where(is_scattered, SCATTERED - 1 - (hashes >> 2), keys)


def ids_that_fit(table: pa.Table, rows: Array, variants: Array, catalog: Catalog) -> pa.Array:
    """Name each row by its ID, if that matched `variants` with the row's alleles, and else by its site."""
    fits = np.bincount(rows, minlength=len(table)) > 0
    refs, alts = (column_of(table, name).take(rows) for name in (REF, ALT))
    fits[rows[~catalog.excerpt(variants).has_alleles(variants, refs, alts)]] = False
    return pc.if_else(fits, column_of(table, NAME), column_of(table, SITE))


class _Search:
    """One pass over a file's batches, which counts what is to be said at its end."""

    def __init__(self, catalog: Catalog, origin: Origin, any_case: bool) -> None:
        self._catalog, self._origin, self._any_case = catalog, origin, any_case
        self.shared_ids, self.repeats, self.has_matched = Tally(), Tally(), False
        self._searched: list[Excerpt] = []

    def over(
        self, batches: Iterable[pa.Table], work: Callable[["_Search", pa.Table], Result]
    ) -> Iterator[Result]:
        """Work on several batches at once, each with its own search, and count their findings in order."""

        def searched(table: pa.Table) -> tuple[_Search, Result]:
            part = _Search(self._catalog, self._origin, self._any_case)
            return part, work(part, table)

        for part, result in in_threads(searched, batches):
            for excerpt in part._searched:
                self._catalog.originals(excerpt, self.repeats)
            self.shared_ids.include(part.shared_ids)
            self.has_matched |= part.has_matched
            yield result

    def match(self, table: pa.Table, *, warn: bool) -> tuple[Array, Array]:
        """Find pairs of a row and a variant. Only a large file's batches have keys."""
        catalog, names, blame = self._catalog, column_of(table, NAME), self._origin.blame(table)
        if KEY not in table.column_names:
            return catalog.match(names, blame, warn=warn)
        keys = numbers_of(table, KEY)
        places = keys[keys >= 0]
        if (keys < SCATTERED).any():
            places = np.append(places, catalog.places_of(names.filter(keys < SCATTERED)))
        if not len(near := catalog.at_places(places)):
            return np.empty(0, np.int64), np.empty(0, np.int64)
        tally = self.shared_ids if warn else Tally()
        rows, found = Matcher(near, catalog.name).match(names, blame, tally, any_case=self._any_case)
        self.has_matched |= len(rows) > 0
        self._searched.append(near)
        return rows, near.numbers[near.original[found]]

    def match_lists(self, table: pa.Table, *, warn: bool) -> tuple[pa.Table, Array, Array]:
        """Match as `match` does, but give a name that matches nothing whole a row for each that it lists."""
        rows, variants = self.match(table, warn=warn)
        names, is_list = column_of(table, NAME), np.bincount(rows, minlength=len(table)) == 0
        is_list[is_list] = _may_be_lists(names.filter(is_list))
        if not is_list.any():
            return table, rows, variants
        marked = pc.if_else(is_list, pc.replace_substring_regex(names, f"[{BETWEEN_NAMES}]+", "\n"), names)
        lists = pc.split_pattern(pc.ascii_trim(marked, "\n"), "\n")
        split = with_columns(table.take(owners(lists.offsets.to_numpy())), name=lists.values)
        split_rows, split_variants = self.match(split, warn=False)
        return (split, split_rows, split_variants) if len(split_rows) > len(rows) else (table, rows, variants)


def _by_variant(table: pa.Table, rows: Array, variants: Array, keep_unmatched: bool) -> pa.Table:
    is_first = np.diff(rows, prepend=-1) != 0  # a row's variants stand together
    if keep_unmatched:
        absent = np.flatnonzero(np.bincount(rows, minlength=len(table)) == 0)
        rows, is_first = np.append(rows, absent), np.append(is_first, np.ones(len(absent), bool))
        variants = np.append(variants, SCATTERED + numbers_of(table, ROW)[absent])
    order = np.argsort(variants, kind="stable")
    if not np.array_equal(rows[order], np.arange(len(table))):
        table = table.take(rows[order])
    return with_columns(table, key=variants[order], is_first=is_first[order])


class NamedRows:
    """A file's rows, in batches that each hold all the rows of one part of the genome."""

    def __init__(
        self,
        tables: Iterable[pa.Table],
        origin: Origin,
        catalog: Catalog,
        place: Callable[[pa.Table, Catalog], Array] = places_of,
    ) -> None:
        """The tables have NAME, LINE and any other columns. There must be at least one."""
        self.origin, self.catalog = origin, catalog
        (self._whole, runs), self._placed = only_run(_numbered(tables)), None
        if runs:
            self._placed = SortedRows(
                in_threads(lambda run: with_columns(run, key=place(run, catalog)), runs)
            )

    def _batches(self) -> Iterable[pa.Table]:
        return [self._whole] if self._placed is None else self._placed.batches()

    def renamed(self, step: Step) -> "NamedRows":
        """Change each batch, and its names too."""
        return NamedRows(map(step, self._batches()), self.origin, self.catalog)

    def _searches(self) -> Iterator[_Search]:
        """Yield a search, and if that matched nothing in a large file, another in any letter case."""
        for any_case in (False, True):
            search = _Search(self.catalog, self.origin, any_case)
            try:
                yield search
            finally:
                search.repeats.log()
            if self._placed is None or search.has_matched:
                break
        search.shared_ids.log()

    def by_id_or_site(self) -> "NamedRows":
        """Settle the names of rows that have both. If two variants share an ID, the sites name every row."""
        if SITE not in self._whole.column_names:
            return self

        def named(table: pa.Table, names: pa.Array) -> pa.Table:
            return with_columns(table, name=names).drop_columns([SITE, REF, ALT])

        def settled(search: _Search, table: pa.Table) -> pa.Table:
            return named(table, ids_that_fit(table, *search.match(table, warn=False), self.catalog))

        try:
            for search in self._searches():
                found = NamedRows(search.over(self._batches(), settled), self.origin, self.catalog)
        except InputError:
            return self.renamed(lambda table: named(table, column_of(table, SITE)))
        return found

    def matched(
        self, prepare: Step = lambda table: table, *, are_members: bool = False, warn: bool = True
    ) -> MatchedRows:
        """Match the rows, once each batch is prepared.

        Where they `are_members` of sets, a name may list several, and those that match nothing are kept.
        """

        def match(search: _Search, table: pa.Table) -> tuple[pa.Table, Array, pa.Table]:
            if are_members:
                table, rows, variants = search.match_lists(table, warn=warn)
            else:
                rows, variants = search.match(table, warn=warn)
            return table, rows, _by_variant(table, rows, variants, are_members)

        def tables(search: _Search) -> Iterator[pa.Table]:
            for table, rows, by_variant in search.over(map(prepare, self._batches()), match):
                counts.append((len(table), int(np.count_nonzero(np.bincount(rows)))))
                if len(table):
                    first = int(numbers_of(table, ROW).argmin())
                    firsts.append((table[ROW][first].as_py(), table[NAME][first].as_py()))
                yield by_variant

        counts: list[tuple[int, int]]
        firsts: list[tuple[int, str]]
        for search in self._searches():
            counts, firsts = [], []
            rows = SortedRows(tables(search))
        n_named, n_found = np.sum(counts, axis=0).tolist()
        return MatchedRows(self.origin, rows, n_named, n_found, pa.array([min(firsts)[1]] if firsts else []))
