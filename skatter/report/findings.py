"""From a result table to charts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.genome import genome_rank
from skatter.report import charts
from skatter.report.charts import Chart
from skatter.report.colours import HIT, RESULT, label_colours
from skatter.runs.hiding import Hiding
from skatter.runs.hits import bonferroni, read_finding
from skatter.runs.run_folder import RunFolder
from skatter.runs.tiles import read_rows
from skatter.stats.settings import CAUCHY, OMNIBUS

if TYPE_CHECKING:
    import pandas

    from skatter.io.folder import Location

COLUMNS = ["trait", "set", "mask", "max_maf", "test", "chrom", "start", "mlog10p"]


def chromosomes_and_positions(rows: pa.Table) -> tuple[list[str], Array, Array]:
    """The chromosomes in genome order; each row's place among them; and its position."""
    labels = pc.cast(rows["chrom"], pa.string()).fill_null("?").combine_chunks().dictionary_encode()
    found = labels.dictionary.to_pylist()
    chroms = sorted(found, key=lambda name: genome_rank(None if name == "?" else name))
    chrom = np.array([chroms.index(name) for name in found])[labels.indices.to_numpy()]
    position = rows["start"].to_numpy().astype(float)
    if np.isnan(position).any():  # MetaSKAT's files give no positions
        order = rows["set"].combine_chunks().dictionary_encode().indices.to_numpy()
        position = np.where(np.isnan(position), order, position)
    return chroms, chrom, position


@dataclass(frozen=True)
class Panel:
    """The rows of one trait and test that have a p-value."""

    trait: str
    test: str
    rows: pa.Table
    threshold: float  # the -log10 p of a hit
    above: str  # the colour of the rows that pass it, which are hits only if this test decides

    @property
    def strengths(self) -> Array:
        """Each row's -log10 p."""
        return np.asarray(self.rows["mlog10p"].to_numpy())

    def manhattan(self) -> Chart:
        places = chromosomes_and_positions(self.rows)
        return charts.manhattan(
            f"{self.trait}: {self.test}",
            *places,
            self.strengths,
            self.rows["set"],
            self.threshold,
            self.above,
        )

    def qq(self) -> Chart:
        return charts.qq(f"{self.trait}: {self.test}", self.strengths, self.threshold, self.above)


def panels(table: pa.Table, hit_p: float | None) -> Iterator[Panel]:
    """Split a result table by trait and test."""
    table = table.filter(pc.is_valid(table["mlog10p"])).combine_chunks()
    if not len(table):
        return
    traits, tests = (table[name].chunk(0).dictionary_encode() for name in ("trait", "test"))
    key = traits.indices.to_numpy().astype(np.int64) * len(tests.dictionary) + tests.indices.to_numpy()
    names = np.array(tests.dictionary.to_pylist())
    is_deciding = names == OMNIBUS if OMNIBUS in names else names != CAUCHY
    counts = np.bincount(traits.indices.to_numpy(), is_deciding[tests.indices.to_numpy()])
    order = np.argsort(key, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        threshold = -np.log10(hit_p) if hit_p else bonferroni(counts[traits.indices[rows[0]].as_py()])
        above = HIT if is_deciding[tests.indices[rows[0]].as_py()] else RESULT
        yield Panel(traits[rows[0]].as_py(), tests[rows[0]].as_py(), table.take(rows), threshold, above)


def rows_by_set(table: pa.Table | None) -> dict[tuple[str, str], list[dict[str, Any]]]:
    """Group a table's rows by trait and set."""
    found = defaultdict(list)
    for row in table.to_pylist() if table else ():
        found[row.pop("trait"), row.pop("set")].append(row)
    return found


def colours_of_variants(details: pa.Table) -> dict[str, str]:
    """Give each label of the top sets' variants its colour. A meta-analysis has studies in their place."""
    return label_colours(details["label"].to_pylist() if "label" in details.column_names else ())


def top_set_charts(
    run: RunFolder, results: pa.Table, hiding: Hiding | None = None
) -> dict[tuple[str, str], Chart]:
    """A scan's variant plots or a meta-analysis's forest plots, by (trait, set), strongest first."""
    details = read_finding(run, "top_sets.parquet")
    assert details is not None
    details = hiding.of_variants(details) if hiding else details
    ranked = results.filter(pc.is_in(results["set"], details["set"].unique())).sort_by(
        [("mlog10p", "descending")]
    )
    found: dict[tuple[str, str], Chart] = {}
    by_set, colours = rows_by_set(details), colours_of_variants(details)
    for row in ranked.to_pylist():
        if (variants := by_set.get(key := (row["trait"], row["set"]))) and key not in found:
            title = f"{row['trait']}: {row['set']}"
            if "study" not in details.column_names:
                columns = (
                    np.array([e[name] for e in variants]) for name in ("position", "mlog10p", "beta", "label")
                )
                found[key] = charts.variant_chart(title, colours, *columns)
            elif variants := [
                e for e in variants if (e["mask"], e["max_maf"]) == (row["mask"], row["max_maf"])
            ]:
                effects = (np.array([entry[name] for entry in variants]) for name in ("beta", "se"))
                studies = [entry["study"] or "pooled" for entry in variants]
                found[key] = charts.forest(f"{title}, {row['mask']}", studies, *effects)
    return found


def one_chart(
    results: "Location | pandas.DataFrame", kind: str, trait: str | None, test: str | None, name: str | None
) -> Chart:
    """The chart that `skatter.plot` draws. `name` is a set's."""
    run = None if hasattr(results, "reset_index") else RunFolder(results)
    if kind not in ("manhattan", "qq", *(("variants", "forest") if run else ())):
        raise InputError(
            f"kind must be manhattan or qq, or for a run folder variants or forest; not {kind!r}"
        )
    table = (
        read_rows(run, traits=[trait] if trait else None, columns=COLUMNS)
        if run
        else pa.Table.from_pandas(results, preserve_index=False)
    )
    if run and kind in ("variants", "forest"):
        drawn = {key: chart for key, chart in top_set_charts(run, table).items() if chart.kind == kind}
        if chart := next((chart for key, chart in drawn.items() if name in (None, key[1])), None):
            return chart
        raise InputError(f"{run} has {kind} plots for {', '.join(chart for _, chart in drawn) or 'no set'}")
    hit_p = run.finished_totals().hit_p if run else None
    matching = [
        panel for panel in panels(table, hit_p) if trait in (None, panel.trait) and test in (None, panel.test)
    ]
    if not matching:
        raise InputError(f"there is no p-value for {trait or 'any trait'} and {test or 'any test'}")
    panel = max(matching, key=lambda panel: panel.strengths.max())
    return panel.manhattan() if kind == "manhattan" else panel.qq()
