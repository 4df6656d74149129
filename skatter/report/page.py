"""report.html: one file that needs no network."""

import math
import re
from collections import Counter
from importlib import resources

import jinja2

from skatter.io.sets.masks import SYNONYMOUS
from skatter.report.methods import methods
from skatter.report.overview import Overview
from skatter.report.plot_data import PlotData
from skatter.runs.hits import bonferroni, effect_in_words, read_finding, scientific, study_wide_in_words
from skatter.runs.manifest import ScanManifest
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
}


def without_quotations(message: str) -> str:
    """Blank out what a message quotes from the user's files, which may be a participant's ID."""
    return QUOTATION.sub("[see run.log]", message)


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


def write_page(run: RunFolder, overview: Overview) -> None:
    manifest, totals = overview.manifest, run.finished_totals()
    hits, effects, details = (
        read_finding(run, f"{name}.parquet") for name in ("hits", "top_masks", "top_sets")
    )
    assert details is not None
    thresholds = [
        -math.log10(totals.hit_p) if totals.hit_p else bonferroni(trait.n_tests)
        for trait in overview.traits.values()
    ]
    plots, rows = PlotData(overview), hits.slice(0, MOST_HITS).to_pylist() if hits else []
    is_scan = isinstance(manifest, ScanManifest)
    page = _template().render(
        manifest=manifest,
        totals=totals,
        notes=[(level, without_quotations(message)) for level, message in manifest.notes],
        overview=overview,
        hits=None
        if hits is None
        else list(zip(rows, plots.places[overview.ranks_of([row["set"] for row in rows])])),
        caution=study_wide_in_words(hits, len(manifest.traits)) if hits else "",
        hits_by_trait=Counter(hits["trait"].to_pylist() if hits else ()),
        n_control_hits=sum("synonymous" in (flags or "") for flags in hits["flags"].to_pylist())
        if hits
        else 0,
        has_synonymous=is_scan and any(map(SYNONYMOUS.fullmatch, getattr(manifest, "labels", ()))),
        trait_numbers={name: number for number, name in enumerate(manifest.traits)},
        places=plots.places,
        variants=Counter(totals.tally) + Counter(getattr(manifest, "left_out", {})),
        methods=methods(manifest, totals, len(overview.sets)),
        plots=plots.as_dict(thresholds, details, effects),
    )
    run.folder.write("report.html", page.encode())
