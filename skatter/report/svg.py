"""Charts as small inline SVG. Hundreds of matplotlib figures would take longer than the scan."""

from html import escape

import numpy as np

from skatter.arrays import Array
from skatter.report.charts import Chart, Layer

HEIGHT, TOP, BOTTOM, RIGHT = 270, 24, 42, 12
CHARACTER = 6.5  # about the width of one, in pixels
CELL = 2


def _round_ticks(low: float, high: float) -> dict[float, str]:
    rough = (high - low) / 4
    step = next(
        size for size in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if size >= 0.8 * rough
    )
    return {at: f"{at + 0:,.10g}" for at in np.arange(np.ceil(low / step), high / step + 1e-9) * step}


def _points_path(x: Array, y: Array) -> str:
    """An SVG path through many points, whose pixels `x` and `y` are (points,).

    Points that share a cell count once, and a column of touching cells is one stroke.
    """
    cells = np.unique(np.rint(x / CELL).astype(int) << 12 | np.rint(y / CELL).astype(int))
    firsts = np.flatnonzero(np.diff(cells, prepend=-2) > 1)
    lengths = np.diff(firsts, append=len(cells)) - 1
    strokes = CELL * np.column_stack([cells[firsts] >> 12, cells[firsts] & 4095, lengths])
    return "M%d %dv%d" * len(strokes) % tuple(strokes.ravel().tolist())


def _layer(layer: Layer, x: Array, y: Array) -> str:
    """A layer as an SVG element, at the pixels `x` and `y`, which are (points,)."""
    if layer.shape == "points":
        path = _points_path(x, y) if len(x) > 300 else "".join(f"M{a:.1f} {b:.1f}v0" for a, b in zip(x, y))
    else:
        starts = np.append(True, np.isnan(x[:-1]))
        path = "".join(
            f"{'M' if start else 'L'}{a:.1f} {b:.1f}" for start, a, b in zip(starts, x, y) if a == a
        )
    if layer.shape == "area":
        return f'<path d="{path}" fill="{layer.colour}"/>'
    dashes = ' stroke-dasharray="4 4"' * (layer.shape == "dashes")
    return (
        f'<path d="{path}" fill="none" stroke="{layer.colour}" stroke-width="{layer.size}" '
        f'stroke-linecap="round"{dashes}/>'
    )


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(text)}</text>'


def _short(text: str, length: int) -> str:
    return text if len(text) <= length else "\u2026" + text[1 - length :]


def as_svg(chart: Chart) -> str:
    """A chart as an <svg> element."""
    width = 520 if chart.wide else 300
    height = max(HEIGHT, TOP + BOTTOM + 15 * len(chart.y_ticks or ()))
    y_ticks = {at: _short(text, 20) for at, text in (chart.y_ticks or _round_ticks(*chart.y_range)).items()}
    left = 12 + 16 * bool(chart.y_label) + CHARACTER * max(map(len, y_ticks.values()))
    base = height - BOTTOM

    def across(x: Array | float) -> Array:
        return np.asarray(np.interp(x, chart.x_range, (left, width - RIGHT)))

    def down(y: Array | float) -> Array:
        return np.asarray(np.interp(y, chart.y_range, (base, TOP)))

    parts = [_layer(layer, across(layer.x), down(layer.y)) for layer in chart.layers if len(layer.x)]
    parts.append(f'<path d="M{left} {TOP}V{base}H{width - RIGHT}" fill="none" stroke="#555"/>')
    taken = -np.inf
    for at, text in (chart.x_ticks or _round_ticks(*chart.x_range)).items():
        x = float(across(at))
        half = CHARACTER * len(text) / 2
        if x - half > taken + 2 and x + half < width:
            parts += [f'<path d="M{x:.0f} {base}v4" stroke="#555"/>', _text(x, base + 17, text)]
            taken = x + half
    for at, text in y_ticks.items():
        parts += [
            f'<path d="M{left} {down(at):.0f}h-4" stroke="#555"/>',
            _text(left - 7, float(down(at)) + 4, text, "end"),
        ]
    parts.append(_text((left + width - RIGHT) / 2, height - 6, chart.x_label))
    parts.append(_text(-(TOP + base) / 2, 13, chart.y_label, more=' transform="rotate(-90)"'))
    placed: list[tuple[float, float, float]] = []
    for at, level, name in chart.names:
        name = _short(name, 24)
        half = CHARACTER * len(name) / 2
        y = float(down(level)) - 7
        x = float(np.clip(across(at), left + half + 3, width - half))
        if not any(abs(x - a) < half + other and abs(y - b) < 12 for a, b, other in placed):
            parts.append(_text(x, y, name))
            placed.append((x, y, half))
    x = left + 6
    for layer in (layer for layer in chart.layers if layer.label):
        label = _short(layer.label, 18)
        mark = Layer(
            layer.shape.replace("area", "points"),
            layer.x,
            layer.y,
            layer.colour,
            size=layer.size if layer.shape == "dashes" else 8,
        )
        ends = np.array([x - 4, x + 8]) if layer.shape == "dashes" else np.array([x + 4])
        parts += [_layer(mark, ends, np.full(len(ends), 9)), _text(x + 12, 13, label, "start")]
        x += 30 + CHARACTER * len(label)
    return (
        f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(chart.kind)}: '
        f'{escape(chart.title)}">{"".join(parts)}</svg>'
    )
