"""report.html: one file that needs no network."""

import logging
import re
from importlib import resources

import jinja2
import numpy as np

from skatter.io.runs.manifest import Manifest, Totals
from skatter.io.runs.run_folder import RunFolder
from skatter.io.runs.tiles import read_rows
from skatter.report import charts
from skatter.report.figures import as_image, check_format
from skatter.report.findings import COLUMNS, Panel, panels, q_strengths, top_set_charts
from skatter.report.svg import as_svg

logger = logging.getLogger(__name__)

MAX_PANELS = 250
TOP_ROWS = 500


def _scientific(strength: float) -> str:
    """From -log10 p, so that it works where p underflows."""
    if strength < 3:
        return f"{10**-strength:.3g}"
    exponent = int(np.ceil(strength))
    mantissa = round(10 ** (exponent - strength), 1)
    return f"1.0e-{exponent - 1}" if mantissa == 10 else f"{mantissa}e-{exponent}"


def _top_rows(found: list[Panel]) -> list[dict[str, object]]:
    """The best mask and limit of each trait, set and test."""
    floor = min(np.sort(np.concatenate([[0], *(panel.strengths for panel in found)]))[-8 * TOP_ROWS :])
    rows: dict[tuple[str, str, str], tuple[float, dict[str, object]]] = {}
    for panel in found:
        strengths = panel.strengths
        order = np.argsort(-strengths, kind="stable")[: min(int(np.sum(strengths >= floor)), 8 * TOP_ROWS)]
        for row, q in zip(panel.rows.take(order).to_pylist(), q_strengths(strengths)[order]):
            rows.setdefault(
                (panel.trait, row["set"], panel.test),
                (row["mlog10p"], row | {"q": q, "hit": row["mlog10p"] > charts.bonferroni(len(strengths))}),
            )
    return [row for _, row in sorted(rows.values(), key=lambda ranked: -ranked[0])[:TOP_ROWS]]


def _chosen_traits(manifest: Manifest, totals: Totals) -> list[str]:
    """All of them, or those with the smallest p-values, as many as keep the page small."""
    best = totals.best
    ranked = sorted(manifest.traits, key=lambda trait: -best.get(trait, 0))
    kept = set(ranked[: max(1, MAX_PANELS // len(manifest.settings.tests))])
    return [trait for trait in manifest.traits if trait in kept]


def write_report(run: RunFolder, plots: str | None = None) -> None:
    """`plots` is an image format, to write each plot as a file too."""
    plots = plots and check_format(plots, "--plots")
    manifest = run.manifest()
    totals = run.finished_totals()
    traits = _chosen_traits(manifest, totals)
    results = read_rows(run, traits=traits, columns=COLUMNS)
    found = list(panels(results))
    top_sets = list(top_set_charts(run, results).values())
    pairs = [(panel, panel.manhattan(), panel.qq()) for panel in found]
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"svg": as_svg, "scientific": _scientific, "count": "{:,}".format}
    page = environment.from_string(
        resources.files(__package__).joinpath("page.html").read_text("utf-8")
    ).render(
        manifest=manifest,
        totals=totals,
        traits={trait: [pair for pair in pairs if pair[0].trait == trait] for trait in traits},
        rows=_top_rows(found),
        top_sets=top_sets,
    )
    run.folder.write("report.html", page.encode())
    logger.info(f"Report: {run}/report.html")
    if plots:
        every = [*(chart for _, *both in pairs for chart in both), *top_sets]
        for number, chart in enumerate(every, 1):
            name = re.sub(r"[^A-Za-z0-9]+", "-", chart.title.partition(" (\u03bb")[0]).strip("-")[:80]
            run.folder.write(f"plots/{number:03}-{chart.kind}-{name}.{plots}", as_image(chart, plots))
        logger.info(f"Plots: {len(every)} files in {run}/plots")
