"""`skatter report --plots`: plots as image files."""

import logging
import re

from skatter.report.figures import as_image
from skatter.report.findings import COLUMNS, panels, top_set_charts
from skatter.runs.run_folder import RunFolder
from skatter.runs.tiles import read_rows

logger = logging.getLogger(__name__)

MOST_PANELS = 250


def write_plots(run: RunFolder, image_format: str) -> None:
    """Write plot files for every trait, or else for those with the smallest p-values."""
    manifest, best = run.manifest(), run.finished_totals().best
    ranked = sorted(manifest.traits, key=lambda trait: -best.get(trait, 0))
    traits = ranked[: max(1, MOST_PANELS // len(manifest.settings.tests))]
    results = read_rows(run, traits=traits, columns=COLUMNS)
    charts = [
        chart
        for panel in panels(results, run.finished_totals().hit_p)
        for chart in (panel.manhattan(), panel.qq())
    ]
    charts += top_set_charts(run, results).values()
    for number, chart in enumerate(charts, 1):
        name = re.sub(r"[^A-Za-z0-9]+", "-", chart.title.partition(" (\u03bb")[0]).strip("-")[:80]
        run.folder.write(
            f"plots/{number:03}-{chart.kind}-{name}.{image_format}", as_image(chart, image_format)
        )
    which = f", for the {len(traits)} traits with the smallest p-values" * (len(traits) < len(ranked))
    logger.info(f"Plots: {len(charts)} files in {run}/plots{which}")
