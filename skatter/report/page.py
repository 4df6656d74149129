"""report.html: one file that needs no network."""

import math
import re
from collections import Counter
from functools import cache
from importlib import resources
from typing import NamedTuple

import jinja2
import pyarrow as pa

from skatter.io.sets.masks import SYNONYMOUS
from skatter.report.methods import methods
from skatter.report.overview import Overview
from skatter.report.plot_data import PlotData
from skatter.runs.hiding import NOT_TESTED, Hiding, Sizes
from skatter.runs.hits import (
    ALPHA,
    bonferroni,
    effect_in_words,
    read_finding,
    scientific,
    study_wide_in_words,
)
from skatter.runs.manifest import Manifest, ScanManifest
from skatter.runs.run_folder import RunFolder

MOST_HITS = 1000
# Text as `clip` quotes it. An apostrophe follows a letter, and so opens none.
QUOTATION = re.compile(r"""(?<!\w)('([^'\\]|\\.)*'|"([^"\\]|\\.)*")""")
# What each status means, in fewer words than docs/results.md has.
STATUSES = {
    "ok": "have a p-value",
    "no_variants": "no variant passed the mask, limit and filters",
    "no_carriers": "nobody has two alleles",
    "low_mac": "fewer minor alleles than --min-mac",
    "no_variance": "the covariates explain the genotypes",
    "missing_weight": "a variant has no weight",
    "missing_score": "a variant has no score",
    "zero_weights": "every weight is 0",
    "too_few_cases": "the trait has fewer than 10 cases, controls or events",
    "no_samples": "nobody analysed has the trait",
    "too_few_samples": "too few samples for the covariates",
    "constant_trait": "the trait does not vary",
    "not_for_this_model": "the trait's model lacks this test",
    "too_many_variants": "too many variants for this test",
    "out_of_memory": "the set ran out of memory",
    "killed_worker": "workers died on the set",
    "failed": "an error, which the result table names",
    NOT_TESTED: "the cause is hidden, since it could give a count away",
}


def without_quotations(message: str) -> str:
    """Blank out what a message quotes from the user's files, which may be a participant's ID."""
    return QUOTATION.sub("[see run.log]", message)


@cache
def _template() -> jinja2.Template:
    def source(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text("utf-8")

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"scientific": scientific, "count": "{:,}".format, "effect": effect_in_words}
    environment.filters["short_p"] = lambda p: scientific(-math.log10(p))
    environment.filters["prefixed"] = lambda text, prefix: prefix + text
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(source("page.html"), {"source": source, "meanings": STATUSES})


class Counted(NamedTuple):
    """All on the page that counts people, or could. Any such thing must reach the page through this.

    The one exception is the points' directions, which `Directions` hides.
    """

    hits: pa.Table | None
    effects: pa.Table | None  # under each mask of the top sets
    details: pa.Table  # their variants or studies
    sizes: dict[str, Sizes]  # by trait
    refusals: dict[str, str | None]
    statuses: dict[str, int]
    variants: Counter[str]  # by what became of them
    notes: list[tuple[int, str]]

    @classmethod
    def of(cls, run: RunFolder, manifest: Manifest) -> "Counted":
        totals = run.finished_totals()
        return cls(
            hits=read_finding(run, "hits.parquet"),
            effects=read_finding(run, "top_masks.parquet"),
            details=read_finding(run, "top_sets.parquet"),
            sizes={name: Sizes(entry.n, entry.n_cases) for name, entry in manifest.traits.items()},
            refusals={name: entry.refused for name, entry in manifest.traits.items()},
            statuses=totals.statuses,
            variants=Counter(totals.tally) + Counter(getattr(manifest, "left_out", {})),
            notes=[(level, without_quotations(message)) for level, message in manifest.notes],
        )

    def hidden_by(self, hiding: Hiding) -> "Counted":
        return Counted(
            hits=self.hits and hiding.of_sets(self.hits),
            effects=self.effects and hiding.of_sets(self.effects),
            details=hiding.of_variants(self.details),
            sizes=hiding.sizes,
            refusals={name: status and NOT_TESTED for name, status in self.refusals.items()},
            statuses=hiding.of_statuses(self.statuses),
            variants=Counter(),
            notes=[],
        )


def thresholds_in_words(n_tests: list[int], has_omnibus: bool) -> str:
    """State the usual threshold of a hit, given each trait's number of p-values."""
    fewest, most = min(filter(None, n_tests), default=1), max(1, *n_tests)
    # A range whose ends read the same is one number.
    limits = " to ".join(dict.fromkeys(scientific(bonferroni(count)) for count in (most, fewest)))
    counts = " to ".join(dict.fromkeys(f"{count:,}" for count in (fewest, most)))
    counted = "omnibus p-values" if has_omnibus else "p-values"
    words = f"{limits}, which is {ALPHA} divided by the number of a trait's {counted} ({counts})"
    if n_tests[1:]:
        words += f". The study-wide threshold, for all the traits, is {scientific(bonferroni(sum(n_tests)))}"
    return words


def page_of(run: RunFolder, overview: Overview, hiding: Hiding | None) -> bytes:
    manifest, totals = overview.manifest, run.finished_totals()
    counted = Counted.of(run, manifest)
    counted = counted.hidden_by(hiding) if hiding else counted
    hits = counted.hits
    thresholds = [
        -math.log10(totals.hit_p) if totals.hit_p else bonferroni(trait.n_tests)
        for trait in overview.traits.values()
    ]
    plots, rows = PlotData(overview), hits.slice(0, MOST_HITS).to_pylist() if hits else []
    is_scan = isinstance(manifest, ScanManifest)
    page = _template().render(
        manifest=manifest,
        totals=totals,
        counted=counted,
        hidden_below=hiding and hiding.least,
        overview=overview,
        hits=None
        if hits is None
        else list(zip(rows, plots.places[overview.ranks_of([row["set"] for row in rows])])),
        usual_threshold=thresholds_in_words(
            [trait.n_tests for trait in overview.traits.values()], overview.has_omnibus
        ),
        caution=study_wide_in_words(hits, len(manifest.traits)) if hits else "",
        hits_by_trait=Counter(hits["trait"].to_pylist() if hits else ()),
        n_control_hits=sum("synonymous" in (flags or "") for flags in hits["flags"].to_pylist())
        if hits
        else 0,
        has_synonymous=is_scan and any(map(SYNONYMOUS.fullmatch, getattr(manifest, "labels", ()))),
        trait_numbers={name: number for number, name in enumerate(manifest.traits)},
        places=plots.places,
        about=plots.about,
        masks_by_name={selection.name: selection.mask for selection in manifest.controls},
        methods=methods(manifest, totals, len(overview.sets), counted.sizes),
        plots=plots.as_dict(thresholds, counted.details, counted.effects),
    )
    return page.encode()
