"""Charts as matplotlib axes and image files."""

import io
import logging
import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.report.charts import Chart
from skatter.report.colours import RESULT
from skatter.report.findings import COLUMNS, panels, top_set_charts
from skatter.runs.hiding import Hiding
from skatter.runs.run_folder import OWNED, RunFolder
from skatter.runs.tiles import read_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

logger = logging.getLogger(__name__)

FORMATS = ("png", "svg", "pdf")
RASTER_FROM = 5000
PLAIN: dict[str, Any] = {"parse_math": False}  # a name with a $ in it is not a formula
MOST_PANELS = 250
TICKS, SMALL_TICKS = 10, 7  # font sizes
DIGIT = 0.64  # its width, as a share of the font's size


def _size(chart: Chart) -> tuple[float, float]:
    return 8 if chart.wide else 4.5, max(4, 0.25 * len(chart.y_ticks or ()))


def _apart(ticks: dict[float, str], character: float) -> dict[float, str]:
    """Leave out each label that would touch the one before it. `character` is one's width along the axis."""
    kept, taken = {}, -math.inf
    for at, text in ticks.items():
        half = character * len(text) / 2
        if at - half >= taken:
            kept[at], taken = text, at + half + character / 2
    return kept


def draw(chart: Chart, ax: "Axes | None" = None) -> "Axes":
    """Draw a chart on these axes, or on a new figure's."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_size(chart), layout="constrained").add_subplot()
    for layer in chart.layers:
        style: dict[str, Any] = {"color": layer.colour, "label": layer.label or None}
        if layer.shape == "points":
            is_many = len(layer.x) > RASTER_FROM
            ax.plot(
                layer.x, layer.y, "o", markersize=layer.size, markeredgewidth=0, rasterized=is_many, **style
            )
        elif layer.shape == "area":
            ax.fill(layer.x, layer.y, linewidth=0, **style)
        else:
            ax.plot(layer.x, layer.y, "--" if layer.shape == "dashes" else "-", linewidth=layer.size, **style)
    for x, y, name in chart.names:
        ax.annotate(name, (x, y), (0, 5), textcoords="offset points", ha="center", fontsize=8, **PLAIN)
    for axis, ticks in ((ax.xaxis, chart.x_ticks), (ax.yaxis, chart.y_ticks)):
        if ticks:
            size = SMALL_TICKS if len(ticks) > 15 else TICKS
            if chart.kind == "manhattan":
                width = ax.bbox.width * 72 / ax.figure.dpi  # in points, as `size` is
                ticks = _apart(ticks, DIGIT * size * (chart.x_range[1] - chart.x_range[0]) / width)
            axis.set_ticks(list(ticks), list(ticks.values()), fontsize=size, **PLAIN)
    ax.set(xlim=chart.x_range, ylim=chart.y_range, xlabel=chart.x_label, ylabel=chart.y_label)
    ax.set_title(chart.title, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[1]:
        for text in ax.legend(
            frameon=False,
            fontsize=8,
            loc="upper left"
            if chart.kind == "qq"
            else "best"
            if chart.kind != "manhattan"
            else "upper right",
        ).get_texts():
            text.set_parse_math(False)
    return ax


def check_format(kind: str, option: str) -> str:
    if kind.lower() not in FORMATS:
        raise InputError(f"{option}: the format must be {', '.join(FORMATS)}, not '{kind}'")
    return kind.lower()


def as_image(chart: Chart, kind: str) -> bytes:
    """A chart as the bytes of a png, svg or pdf file. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(_size(chart), layout="constrained")
    image = io.BytesIO()
    draw(chart, figure.add_subplot())
    figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()


def write_plots(run: RunFolder, image_format: str, hiding: Hiding | None = None) -> None:
    """Write plot files for every trait, or else for those with the smallest p-values."""
    manifest, best = run.manifest(), run.finished_totals().best
    ranked = sorted(manifest.traits, key=lambda trait: -best.get(trait, 0))
    traits = ranked[: max(1, MOST_PANELS // len(manifest.settings.tests))]
    results = read_rows(run, traits=traits, columns=COLUMNS)
    by_trait = panels(results, run.finished_totals().hit_p)
    charts = [chart for panel in by_trait for chart in (panel.manhattan(), panel.qq())]
    charts += top_set_charts(run, results, hiding).values()
    if hiding:  # an earlier plot may show what is now hidden
        run.folder.remove_matching("plots", OWNED["plots"])
    for number, chart in enumerate(charts, 1):
        name = re.sub(r"[^A-Za-z0-9]+", "-", chart.title.partition(" (\u03bb")[0]).strip("-")[:80]
        run.folder.write(
            f"plots/{number:03}-{chart.kind}-{name}.{image_format}", as_image(chart, image_format)
        )
    which = f", for the {len(traits)} traits with the smallest p-values" * (len(traits) < len(ranked))
    logger.info(f"Plots: {len(charts)} files in {run}/plots{which}")


def scatter_panels(kinds: Sequence[Mapping[str, Array]]) -> bytes:
    """Draw each kind's first six columns in pairs, and an odd one's histogram, as a PNG."""
    from matplotlib.figure import Figure

    kinds = [kind for kind in kinds if kind]
    figure, image = Figure((11, 3.5 * max(len(kinds), 1)), layout="constrained"), io.BytesIO()
    for row, kind in enumerate(kinds):
        for place, at in enumerate(range(0, min(len(kind), 6), 2), 3 * row + 1):
            ax, names = figure.add_subplot(len(kinds), 3, place), [*kind][at : at + 2]
            if names[1:]:
                ax.plot(
                    kind[names[0]],
                    kind[names[1]],
                    "o",
                    color=RESULT,
                    markersize=1.5,
                    markeredgewidth=0,
                    alpha=0.4,
                )
            else:
                ax.hist(kind[names[0]], 100, color=RESULT)
            ax.set(xlabel=names[0], ylabel=(*names, "samples")[1])
    figure.suptitle("Principal components" if kinds else "No component stands above the noise")
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
