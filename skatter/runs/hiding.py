"""--hide-counts-below: a run's tables without small counts of people, and without what would give one away.

A column is blank unless it is listed here. docs/sharing.md has the rules, and their limits.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.genome import chromosome
from skatter.options.values import as_number
from skatter.runs.ledger import Count, Ledger
from skatter.runs.run_folder import RunFolder
from skatter.runs.streaming import result_windows

logger = logging.getLogger(__name__)

SAFE = {
    *("trait", "set", "mask", "max_maf", "test", "chrom", "start", "end"),
    *("variant", "position", "minor_allele", "major_allele", "label"),
    *("p", "mlog10p", "p_conditional", "conditioned_on", "threshold", "threshold_from", "study_wide"),
}
# A standard error tells how many carriers there are, and a ratio how many of them are cases.
SAFE_WITH_MANY_CARRIERS = {
    *("beta", "se", "statistic", "rho", "effect", "ci_low", "ci_high", "effect_kind"),
    *("n_studies", "direction", "cochran_q", "i2"),
}
SAFE_FLAGS = {
    *("one_variant", "common_variant", "inflated", "missing_calls_differ", "clustered_carriers"),
    *("older_carriers", "no_net_effect", "synonymous", "effect_is_not_the_interaction", "unexplained"),
}
# Every status but "ok" becomes this, since low_mac or too_few_cases would bound a count.
NOT_TESTED = "not_tested"
# The counts of a set that its ledger may admit, in the order in which they are tried.
COUNTS = "n_carriers", "n_case_carriers", "mac"
SUBJECT = "trait", "set", "mask", "max_maf"


class Sizes(NamedTuple):
    """A trait's numbers of people. None is hidden, or does not apply."""

    n: int | None = None
    n_cases: int | None = None


def _numbers(table: pa.Table, name: str) -> Array:
    """A column as floats, with NaN where it is unknown."""
    column = table[name] if name in table.column_names else pa.nulls(len(table))
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _only(column: pa.ChunkedArray, is_shown: Array) -> pa.ChunkedArray:
    return pc.if_else(pa.array(is_shown, pa.bool_()), column, None)


def _safe_flags(flags: str | None) -> str | None:
    return ",".join(flag for flag in (flags or "").split(",") if flag in SAFE_FLAGS) or None


class Hiding:
    """Decides once which of a run's counts are shown, so that all its tables and its report agree."""

    def __init__(self, run: RunFolder, least: int) -> None:
        self.least = math.ceil(as_number(least, "--hide-counts-below", 1, 1e9))
        run.finished_totals()
        manifest = run.manifest()
        self._traits = manifest.traits
        self.sizes = self._choose_sizes()
        self._shown = set(self._choose_counts(result_windows(run, manifest)))
        n_hidden = sum(self.sizes[name] != (entry.n, entry.n_cases) for name, entry in self._traits.items())
        logger.info(
            f"Hiding counts from 1 to {self.least - 1}, and what would give one away"
            + f", which includes the number of samples or of cases of {n_hidden:,} of the traits"
            * bool(n_hidden)
        )

    def _totals(self, trait: str) -> tuple[Count, Count]:
        """A trait's samples and its cases. Traits that have the same samples share the first."""
        entry = self._traits[trait]
        return Count(("n", entry.cohort or trait), entry.n), Count(("n_cases", trait), entry.n_cases or 0)

    def _choose_sizes(self) -> dict[str, Sizes]:
        ledger, sizes = Ledger(self.least), dict.fromkeys(self._traits, Sizes())
        tested = [name for name, entry in self._traits.items() if not entry.refused]
        for name in [name for name in tested if ledger.admit(self._totals(name)[0])]:
            entry = self._traits[name]
            has_cases = entry.n_cases is not None and ledger.admit(self._totals(name)[1])
            sizes[name] = Sizes(entry.n, entry.n_cases if has_cases else None)
        return sizes

    def _count(self, row: Mapping[str, Any], column: str) -> Count:
        whose = self._totals(row["trait"])[column == "n_case_carriers"].of
        return Count((whose, row["set"], row["mask"], row["max_maf"], column), int(row[column]))

    def _showable(self, row: Mapping[str, Any]) -> list[str]:
        """Name a row's counts that are whole numbers, and whose totals are shown."""
        sizes = self.sizes[row["trait"]]
        return [
            column
            for column in COUNTS
            if row.get(column) is not None
            and row[column] % 1 == 0
            and sizes[column == "n_case_carriers"] is not None
        ]

    def _candidates(self, rows: pa.Table) -> list[dict[str, Any]]:
        """List the rows whose counts might be shown. A set's strongest results get the first chance."""
        names = [name for name in (*SUBJECT, *COUNTS) if name in rows.column_names]
        ranks = rows["set"].combine_chunks().dictionary_encode().indices.to_numpy()
        order = np.lexsort([-_numbers(rows, "mlog10p"), ranks])
        rows = rows.select([*names, "chrom", "start", "end"]).take(
            order[self._has_many_carriers(rows)[order]]
        )
        distinct = dict.fromkeys(zip(*(column.to_pylist() for column in rows.columns)))
        return [dict(zip(rows.column_names, values)) for values in distinct]

    def _choose_counts(self, windows: Iterator[pa.Table]) -> Iterator[Count]:
        """Yield the counts that are shown. Sets that overlap may share variants, and so share a ledger."""
        ledger, chrom, reach = Ledger(self.least), None, 0
        for row in (row for rows in windows for row in self._candidates(rows)):
            its_chrom = chromosome(row["chrom"] or "")
            if its_chrom != chrom or (row["start"] or 0) > reach:  # sets are in genome order
                ledger, chrom, reach = Ledger(self.least), its_chrom, 0
            reach = max(reach, row["end"] or 0)
            n, n_cases = self._totals(row["trait"])
            for column in self._showable(row):
                count = self._count(row, column)
                # The cases and the controls among the carriers are shown together, and add up to them.
                others = (n_cases, self._count(row, "n_carriers")) if column == "n_case_carriers" else ()
                if ledger.admit(count, n, *others):
                    yield from (count, *others[1:])

    def _by_trait(self, table: pa.Table, values: list[int | None]) -> pa.ChunkedArray:
        ranks = pc.index_in(table["trait"], pa.array(list(self._traits), pa.string()))
        return pa.chunked_array([pa.array(values, pa.int64())]).take(ranks)

    def _has_many_carriers(self, table: pa.Table) -> Array:
        """Mark the tested rows in whose table of carriers by cases no cell is small, or unknown."""
        n, n_cases = (
            self._by_trait(table, [getattr(entry, name) for entry in self._traits.values()]).to_numpy()
            for name in Sizes._fields
        )
        carriers, in_cases = _numbers(table, "n_carriers"), _numbers(table, "n_case_carriers")
        carriers = np.where(np.isnan(carriers), _numbers(table, "mac") / 2, carriers)  # as after `meta`
        in_controls = carriers - in_cases
        cells = [in_cases, in_controls, n_cases - in_cases, n - n_cases - in_controls]
        is_safe = (carriers >= self.least) & ((carriers == n) | (n - carriers >= self.least))
        is_safe &= np.isnan(n_cases) | np.all([(cell == 0) | (cell >= self.least) for cell in cells], axis=0)
        return np.asarray(is_safe & (_is_ok(table) if "status" in table.column_names else True))

    def _blanked(self, table: pa.Table, has_many: Array, counts: Mapping[str, Array]) -> pa.Table:
        """Apply the lists above. `counts` marks the rows that show each count."""

        def shown(name: str, column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
            if name in SAFE:
                return column
            if name in SAFE_WITH_MANY_CARRIERS:
                return _only(column, has_many)
            if name in counts:
                return _only(column, counts[name])
            if name in Sizes._fields:
                return self._by_trait(table, [getattr(sizes, name) for sizes in self.sizes.values()])
            if name == "status":
                return pc.if_else(_is_ok(table), "ok", NOT_TESTED)
            if name == "flags":
                return pa.array(list(map(_safe_flags, column.to_pylist())), pa.string())
            return pa.nulls(len(table), column.type)

        return pa.table(list(map(shown, table.column_names, table.columns)), schema=table.schema)

    def of_sets(self, table: pa.Table) -> pa.Table:
        """Hide what must be hidden in the results, the hits, or the effects under each mask."""
        has_many, is_shown = (
            self._has_many_carriers(table),
            {name: np.zeros(len(table), bool) for name in COUNTS},
        )
        rows = table.select([name for name in (*SUBJECT, *COUNTS) if name in table.column_names])
        for place, row in zip(np.flatnonzero(has_many), rows.filter(has_many).to_pylist()):
            for column in self._showable(row):
                is_shown[column][place] = self._count(row, column) in self._shown
        is_shown["n_case_carriers"] &= is_shown["n_carriers"]
        return self._blanked(table, has_many, is_shown | {"n_control_carriers": is_shown["n_case_carriers"]})

    def of_variants(self, table: pa.Table) -> pa.Table:
        """Keep the variants that have enough carriers, but no count, which could be taken from a set's."""
        table = table.filter(_numbers(table, "n_carriers") >= self.least)
        return self._blanked(table, self._has_many_carriers(table), {})

    def of_statuses(self, n_rows: Mapping[str, int]) -> dict[str, int]:
        """Count the result table's rows by the statuses that they are shown with."""
        n_ok = n_rows.get("ok", 0)
        return +Counter({"ok": n_ok, NOT_TESTED: sum(n_rows.values()) - n_ok})


def _is_ok(table: pa.Table) -> Array:
    return np.asarray(pc.equal(table["status"], "ok").fill_null(False).to_numpy())
