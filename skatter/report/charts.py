"""What each plot file, and each of `skatter.plot`, shows. The page's scripts draw their own."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skatter.arrays import Array
from skatter.report.colours import GREY, HIT, PALE_GREY, PALE_RESULT, POOLED, RESULT, SPARE

if TYPE_CHECKING:
    import pyarrow as pa

STRENGTH = "\u2212log10 p"
NAMED_HITS = 5


@dataclass(frozen=True)
class Layer:
    """Marks of one colour. `shape` is points, line, dashes or area; `x` and `y` are (points,).

    NaN breaks a line.
    """

    shape: str
    x: Array
    y: Array
    colour: str
    label: str = ""
    size: float = 4


@dataclass(frozen=True)
class Chart:
    """A plot's contents, which `figures` draws with matplotlib."""

    kind: str
    title: str
    x_label: str
    y_label: str
    x_range: tuple[float, float]
    y_range: tuple[float, float]
    layers: list[Layer]
    x_ticks: dict[float, str] | None = None
    y_ticks: dict[float, str] | None = None
    names: list[tuple[float, float, str]] = field(default_factory=list)
    wide: bool = True


def _line(x: ArrayLike, y: ArrayLike, colour: str, shape: str = "line", label: str = "") -> Layer:
    return Layer(shape, np.array(x, float), np.array(y, float), colour, label, 1.2)


def _padded(values: Array) -> tuple[float, float]:
    """The limits of an axis that shows `values`, (points,), with a margin."""
    margin = 0.05 * np.ptp(values) or max(1.0, 1e-6 * abs(values[0]))
    return values.min() - margin, values.max() + margin


def inflation(strengths: Array) -> float:
    """Genomic control's lambda, from each test's -log10 p: (tests,)."""
    return inflation_at(float(np.median(strengths)))


def inflation_at(median: float) -> float:
    """Genomic control's lambda, from the median -log10 p."""
    return float((special.ndtri_exp(-median * np.log(10) - np.log(2)) / special.ndtri(0.25)) ** 2)


def along_the_genome(
    chroms: list[str], chrom: Array, position: Array
) -> tuple[Array, Array, dict[float, str], tuple[float, float]]:
    """Each row's place on an axis, and whether it is on every other chromosome; the ticks; the limits."""
    x, ticks, start = np.zeros(len(chrom)), {}, 0.0
    spans = [(code, position[chrom == code]) for code in np.unique(chrom)]
    gap = max(sum(np.ptp(positions) for _, positions in spans) / len(spans) / 5, 1)
    shade = np.zeros(len(chrom), bool)
    for k, (code, positions) in enumerate(spans):
        x[chrom == code] = start + positions - positions.min()
        shade[chrom == code] = k % 2
        ticks[start + np.ptp(positions) / 2] = chroms[code]
        start += np.ptp(positions) + gap
    return x, shade, ticks, (-gap, start)


def manhattan(
    title: str,
    chroms: list[str],
    chrom: Array,
    position: Array,
    strengths: Array,
    sets: "pa.ChunkedArray",
    threshold: float,
    above: str = HIT,
) -> Chart:
    """A Manhattan plot of `strengths`, which are -log10 p.

    `chrom`, `position`, `strengths` and the names in `sets` are (rows,). `chrom` indexes `chroms`, which are
    in genome order. `above` is the colour of the points that pass the threshold.
    """
    x, shade, ticks, limits = along_the_genome(chroms, chrom, position)
    hit = strengths > threshold
    names: dict[str, tuple[float, float]] = {}
    for row in np.flatnonzero(hit)[np.argsort(-strengths[hit], kind="stable")][:200]:
        if len(names) < NAMED_HITS:
            names.setdefault(str(sets[row]), (x[row], strengths[row]))
    layers = [
        Layer("points", x[~shade & ~hit], strengths[~shade & ~hit], RESULT),
        Layer("points", x[shade & ~hit], strengths[shade & ~hit], PALE_RESULT),
        _line(limits, [threshold] * 2, GREY, "dashes", "threshold"),
        Layer("points", x[hit], strengths[hit], above, size=6),
    ]
    top = 1.12 * max(strengths.max(), threshold)
    placed = [(*at, name) for name, at in names.items()]
    return Chart("manhattan", title, "chromosome", STRENGTH, limits, (0, top), layers, ticks, names=placed)


def qq_band(count: int) -> Array:
    """Find the expected -log10 p and its 95% limits, at some ranks among `count` null tests."""
    ranks = np.unique(np.geomspace(1, count, 30).round().astype(int))
    limits = (special.betaincinv(ranks, count + 1 - ranks, share) for share in (0.975, 0.025))
    return np.asarray(-np.log10([ranks / (count + 1), *limits]))


def qq(title: str, strengths: Array, threshold: float, above: str) -> Chart:
    """A QQ plot of `strengths`, (rows,), which are -log10 p. `above` is as in `manhattan`."""
    count = len(strengths)
    observed = np.sort(strengths)[::-1]
    expected = -np.log10((np.arange(count) + 1) / (count + 1))
    along, low, high = qq_band(count)
    end, passes = 1.05 * expected[0], observed > threshold
    layers = [
        Layer("area", np.append(along, along[::-1]), np.append(low, high[::-1]), PALE_GREY, "95% band"),
        _line([0, end], [0, end], GREY),
        _line([0, end], [threshold] * 2, GREY, "dashes"),
        Layer("points", expected[~passes], observed[~passes], RESULT),
        Layer("points", expected[passes], observed[passes], above),
    ]
    top = 1.06 * max(observed[0], high[0], threshold)
    title += f" (\u03bb = {inflation(strengths):.2f})"
    x_label, y_label = f"expected {STRENGTH}", f"observed {STRENGTH}"
    return Chart("qq", title, x_label, y_label, (0, end), (0, top), layers, wide=False)


def variant_chart(
    title: str, colours: dict[str, str], position: Array, strengths: Array, betas: Array, labels: Array
) -> Chart:
    """Plot each variant's -log10 p, upwards where its minor allele raises the trait.

    `colours` are by label. Each array is (variants,).
    """
    signed = np.where(betas.astype(float) < 0, -strengths, strengths)  # a joint test has no sign
    limits = _padded(position)
    layers = [_line(limits, [0, 0], GREY)]
    for label, colour in colours.items():
        if (has_it := labels == label).any():
            layers.append(Layer("points", position[has_it], signed[has_it], colour, label, 6))
    if (other := ~np.isin(labels, list(colours))).any():
        name = "other" if layers[1:] else ""
        layers.append(Layer("points", position[other], signed[other], GREY, name, 6))
    y_limits = _padded(np.append(signed, [-1, 1]))
    return Chart("variants", title, "position", f"signed {STRENGTH}", limits, y_limits, layers)


def forest(title: str, studies: list[str], betas: Array, errors: Array) -> Chart:
    """A forest plot. `betas` and `errors` are (studies,), and the last study is the pooled estimate."""
    y = np.arange(len(studies), 0, -1.0)
    ends = np.column_stack([betas - 1.96 * errors, betas + 1.96 * errors, np.full(len(y), np.nan)])
    layers = [
        _line([0, 0], [0, len(y) + 1], GREY, "dashes"),
        _line(ends.ravel(), y.repeat(3), GREY),
        Layer("points", betas[:-1], y[:-1], RESULT, size=8),
        Layer("points", betas[-1:], y[-1:], POOLED, size=11),
    ]
    limits = _padded(np.append(ends[:, :2], 0))
    x_label, y_limits = "burden effect, with 95% interval", (0.3, len(y) + 0.7)
    return Chart("forest", title, x_label, "", limits, y_limits, layers, y_ticks=dict(zip(y, studies)))


def power_chart(title: str, sizes: Array, powers: dict[str, Array]) -> Chart:
    """Plot each test's power against the sample size. Each array is (sizes,)."""
    x, layers = np.log10(sizes), []
    for (test, power), colour in zip(powers.items(), SPARE):
        layers += [_line(x, power, colour), Layer("points", x, power, colour, test, 6)]
    ticks = {at: f"{size:,}" for at, size in zip(x, sizes)}
    return Chart("power", title, "samples", "power", _padded(x), (0, 1.03), layers, ticks)
