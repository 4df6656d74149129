"""The numbers from which the page's script draws its plots."""

import base64
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.tables.table import plain
from skatter.report import colours
from skatter.report.charts import along_the_genome, qq_band
from skatter.report.findings import chromosomes_and_positions, colours_of_variants, rows_by_set
from skatter.report.overview import POINT, QQ_POINT, Overview
from skatter.runs.manifest import TraitEntry

MOST_VIEWED_VARIANTS = 16_000  # over all views
PAGE_COLOURS = "RESULT", "PALE_RESULT", "HIT", "CONTROL", "POOLED", "GREY", "PALE_GREY"
LONGEST_NOTE = 200
Row = dict[str, Any]


def _packed(values: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(values).tobytes()).decode()


def _short(value: object) -> object:
    """JSON has no NaN, and a plot needs few digits."""
    return (float(f"{value:.5g}") if np.isfinite(value) else None) if isinstance(value, float) else value


def _shortened(rows: list[Row]) -> list[Row]:
    return [{name: _short(value) for name, value in row.items()} for row in rows]


def _variants(rows: list[Row], room: int) -> list[list[object]]:
    """The strongest, if there are too many."""
    columns = "variant", "position", "label", "n_carriers", "beta", "mlog10p", "se", "maf", "minor_allele"
    strongest = sorted(rows, key=lambda row: -(row["mlog10p"] or 0))[:room]
    return [[_short(row.get(name)) for name in columns] for row in strongest]


def _views(overview: Overview, details: pa.Table, effects: pa.Table | None, places: Array) -> list[Row]:
    """`places` gives each set's number in the page."""
    rows, masks, views = rows_by_set(details), rows_by_set(effects), []
    is_meta, traits = "study" in details.column_names, list(overview.traits)
    strongest_first = sorted(overview.viewed.items(), key=lambda item: -np.nanmax(item[1]))
    for number, ((trait, rank), strengths) in enumerate(strongest_first):
        key = trait, overview.sets["set"][rank].as_py()
        # Half of the room goes to the first few.
        room = max(
            MOST_VIEWED_VARIANTS // 2 // len(strongest_first), MOST_VIEWED_VARIANTS // 20 * (number < 10)
        )
        best = overview.manifest.mask_kinds[int(np.nanargmax(strengths))]
        # The omnibus test's studies are those of its winner, which may be another mask.
        of_best = [row for row in rows[key] if is_meta and (row["mask"], row["max_maf"]) == best[:2]]
        views.append(
            {
                "trait": traits.index(trait),
                "set": int(places[rank]),
                "strengths": [_short(strength) for strength in strengths.tolist()],
                "masks": _shortened(masks[key]),
                "studies": _shortened(of_best or rows[key]) if is_meta else [],
                "variants": [] if is_meta else _variants(rows[key], room),
                "nVariants": len(rows[key]),
            }
        )
    return views


def _rounded(count: int) -> int:
    """Bands hardly differ between such counts, so traits can share them."""
    return int(float(f"{count:.2g}"))


class About(NamedTuple):
    """The columns of the trait sheet that the page shows. Another might hold anything, such as a count."""

    description: str
    category: str

    @classmethod
    def of(cls, entry: TraitEntry) -> "About":
        notes = {plain(heading): note for heading, note in entry.notes.items()}
        texts = (notes.get(name, "") for name in cls._fields)
        return cls(*(text[:LONGEST_NOTE] + "\u2026" * (len(text) > LONGEST_NOTE) for text in texts))


class PlotData:
    """The page names only the sets that have a point, and numbers them in genome order."""

    def __init__(self, overview: Overview) -> None:
        self._overview, traits = overview, overview.traits.values()
        self.about = {name: About.of(entry) for name, entry in overview.manifest.traits.items()}
        self._points = np.concatenate([cloud.points for trait in traits for cloud in trait.clouds]).astype(
            POINT
        )
        self._qq = np.concatenate([curve.points for trait in traits for curve in trait.curves]).astype(
            QQ_POINT
        )
        self._named = np.union1d(self._points["set"], [rank for _, rank in overview.viewed]).astype(int)
        # A QQ plot's other points get a number past the end.
        self.places = np.full(len(overview.sets), len(self._named))
        self.places[self._named] = np.arange(len(self._named))
        for columns in (self._points, self._qq):
            columns["set"] = self.places[columns["set"]]

    def as_dict(self, thresholds: list[float], details: pa.Table, effects: pa.Table | None) -> Row:
        """Gather what the page's script draws. `thresholds` are each trait's -log10 p."""
        overview, manifest = self._overview, self._overview.manifest
        chroms, chrom, position = chromosomes_and_positions(overview.sets)
        x, _, ticks, limits = along_the_genome(chroms, chrom, position)
        counts = {_rounded(curve.n_tests) for trait in overview.traits.values() for curve in trait.curves}
        return {
            "masks": [
                {"name": name, "limit": _short(limit), "mask": mask, "isControl": is_control}
                for (name, limit, mask), is_control in manifest.controls.items()
            ],
            "choosableMasks": overview.choosable_masks,
            "tests": manifest.settings.mask_tests,
            "hasOmnibus": overview.has_omnibus,
            "colours": {name: getattr(colours, name) for name in PAGE_COLOURS},
            "labelColours": list(colours_of_variants(details).items()),
            "qqTests": overview.qq_tests,
            "sets": overview.sets["set"].take(self._named).to_pylist(),
            "setChroms": _packed(chrom[self._named].astype("<u4")),
            "setPlaces": _packed(((x[self._named] - limits[0]) / np.ptp(limits)).astype("<f4")),
            "chroms": [[float((at - limits[0]) / np.ptp(limits)), name] for at, name in ticks.items()],
            "points": _packed(self._points),
            "qq": _packed(self._qq),
            "bands": {count: np.round(qq_band(count), 2).tolist() for count in counts - {0}},
            "traits": [
                {
                    "name": name,
                    **self.about[name]._asdict(),
                    "threshold": _short(threshold),
                    "clouds": [[len(cloud.points), round(cloud.floor, 2)] for cloud in trait.clouds],
                    "curves": [
                        [c.n_tests, _rounded(c.n_tests), c.inflation and round(c.inflation, 2), len(c.points)]
                        for c in trait.curves
                    ],
                }
                for (name, trait), threshold in zip(overview.traits.items(), thresholds)
            ],
            "views": _views(overview, details, effects, self.places),
        }
