"""A report's two plots, as SVG to place inside HTML."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

BLUE, ORANGE, GREY = "#1f5fa8", "#c2570c", "#8a919c"
MOST_TICKS = 5
LONGEST_LABEL = 16
MOST_MARKERS = 60
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "panelpipe",  # the same record gives the same bytes
    "text.parse_math": False,
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
}


def moran_scatter(scatter: Mapping[str, Any]) -> str:
    with _drawing() as figure:
        axes = figure.add_subplot(xlabel="Residual", ylabel="Neighbours' residual")
        if "points" in scatter:
            across, up = np.transpose(scatter["points"])
            axes.plot(across, up, "o", color=BLUE, markersize=3.5, markeredgewidth=0, alpha=0.5)
        else:
            counts, (wide, high) = np.array(scatter["counts"]).T, scatter["limits"]
            shades = LinearSegmentedColormap.from_list("counts", ["#dbe8f6", BLUE, "#0b2545"])
            image = axes.imshow(
                np.ma.masked_equal(counts, 0),
                cmap=shades,
                norm=LogNorm(1, max(counts.max(), 10)),
                extent=(-wide, wide, -high, high),
                origin="lower",
                aspect="auto",
                interpolation="none",
            )
            figure.colorbar(image, label="Observations", format=StrMethodFormatter("{x:,.0f}")).minorticks_off()
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.axvline(0, color=GREY, linewidth=0.6)
        axes.axline((0, 0), slope=scatter["slope"], color=ORANGE, linewidth=1.6)
        return _as_svg(figure, "scatter")


def dependence_by_period(by_period: Mapping[str, Any]) -> str:
    periods, reach = by_period["periods"], 2 * by_period["deviation"]
    few = len(periods) <= MOST_MARKERS
    with _drawing() as figure:
        axes = figure.add_subplot(xlabel="Period", ylabel="Moran's I")
        axes.axhspan(-reach, reach, color=GREY, alpha=0.18, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.6)
        for key, label, colour, marker in (
            ("least_squares", "Least squares", BLUE, "o"),
            ("fitted", "Chosen model", ORANGE, "s"),
        ):
            if by_period[key] is not None:
                values, width = np.array(by_period[key], dtype=float), 1.4 if few else 0.6
                axes.plot(values, color=colour, label=label, linewidth=width, marker=marker * few, markersize=3.5)
        labels = [text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 1]}…" for text in periods]
        n_ticks = MOST_TICKS if max(map(len, labels)) <= 7 else 3
        places = range(0, len(periods), -(-len(periods) // n_ticks))
        axes.set_xticks(places, [" ".join(labels[place].split()) for place in places])
        if by_period["fitted"] is not None:
            figure.legend(loc="outside upper center", ncols=2, frameon=False)
        return _as_svg(figure, "periods")


@contextmanager
def _drawing() -> Iterator[Figure]:
    """Free of the user's own Matplotlib settings, which may for example send text through TeX."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
        yield Figure(figsize=(4.8, 3.7), layout="constrained")


def _as_svg(figure: Figure, name: str) -> str:
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = out.getvalue()
    box = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert box is not None
    body = re.sub(r'<g id="[^"]*"', "<g", svg[box.end() :])  # two plots would repeat these ids
    return f'<svg {box[1]} role="img" aria-labelledby="{name}-caption">{body}'
