"""A report's plots, as SVG to place inside HTML. Their colours suit a light page and a dark one."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

BLUE, ORANGE, GREY = "#2f7bd0", "#dd6410", "#8a919c"
MODELS = ((BLUE, "o", "●"), (ORANGE, "s", "■"), ("#22996a", "^", "▲"), ("#b05fc4", "D", "◆"), (GREY, "v", "▼"))
"""Each model's colour, its marker, and that marker as text."""
WIDTH = 4.8
MOST_TICKS = 5
LONGEST_LABEL = 16
MOST_MARKERS = 60
_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "savefig.transparent": True,
    "savefig.dpi": 150,
}


def moran_scatter(scatter: Mapping[str, Any]) -> str:
    with _drawing() as figure:
        axes = figure.add_subplot(xlabel="Residual", ylabel="Neighbours' residual")
        if "points" in scatter:
            across, up = np.transpose(scatter["points"])
            axes.plot(across, up, "o", color=BLUE, markersize=3.5, markeredgewidth=0, alpha=0.5)
        else:
            counts, (wide, high) = np.array(scatter["counts"]).T, scatter["limits"]
            shades = LinearSegmentedColormap.from_list("counts", [f"{BLUE}22", BLUE])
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


def dependence_by_period(by_period: Mapping[str, Any], several_models: bool) -> str:
    periods, reach = by_period["periods"], 2 * by_period["deviation"]
    few = len(periods) <= MOST_MARKERS
    with _drawing() as figure:
        axes = figure.add_subplot(xlabel="Period", ylabel="Moran's I")
        axes.axhspan(-reach, reach, color=GREY, alpha=0.18, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.6)
        for key, label, colour, marker in (
            ("least_squares", "Least squares", BLUE, "o"),
            ("fitted", "First model" if several_models else "Fitted model", ORANGE, "s"),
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


def impacts(rows: Sequence[Mapping[str, Any]], dynamic: bool, name: str) -> str:
    """One term's impacts with their intervals. Each row has the number of its "model"."""
    lines = list(dict.fromkeys((row["horizon"], row["kind"]) for row in rows))
    models = sorted({row["model"] for row in rows})
    with _drawing(3.9, 0.45 + len(lines) * (0.17 + 0.1 * len(models))) as figure:
        axes = figure.add_subplot(ylim=(len(lines) - 0.5, -0.5))
        axes.axvline(0, color=GREY, linewidth=0.8)
        for row in rows:
            colour, marker, _ = MODELS[row["model"]]
            offset = 0.7 * ((models.index(row["model"]) + 0.5) / len(models) - 0.5)
            height = lines.index((row["horizon"], row["kind"])) + offset
            if row["lower"] is not None:
                axes.plot([row["lower"], row["upper"]], [height, height], color=colour, linewidth=1.6)
            axes.plot(row["estimate"], height, marker, color=colour, markersize=5)
        axes.set_yticks(range(len(lines)), [kind + f", {horizon} run" * dynamic for horizon, kind in lines])
        axes.xaxis.set_major_locator(MaxNLocator(3 if dynamic else 4, steps=[1, 2, 5, 10]))
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
        return _as_svg(figure, name)


def residual_map(maps: Mapping[str, Any]) -> str:
    values = np.array(maps.get("squares", maps.get("residuals")), dtype=float)
    reach = max(2.5, float(np.nanquantile(np.abs(values), 0.95)))
    shades = LinearSegmentedColormap.from_list("residuals", [BLUE, f"{GREY}44", ORANGE])
    colouring: Any = {"cmap": shades, "vmin": -reach, "vmax": reach}
    with _map(maps, below=0.6) as (figure, axes):
        if "squares" in maps:
            extent = (0, values.shape[1] * maps["side"], 0, values.shape[0] * maps["side"])
            drawn: Any = axes.imshow(values, extent=extent, origin="lower", interpolation="none", **colouring)
        else:
            (x, y), absent, area = np.transpose(maps["points"]), np.isnan(values), _dot_area(maps)
            axes.scatter(x[absent], y[absent], area / 2, GREY, marker="x", linewidths=0.6, rasterized=True)
            drawn = axes.scatter(x, y, area, values, linewidths=0, rasterized=True, **colouring)
        key = figure.colorbar(drawn, location="bottom", shrink=0.6, aspect=25, extend="both")
        key.set_ticks(MaxNLocator(6, integer=True))
        key.outline.set_visible(False)
        return _as_svg(figure, "residuals")


def link_map(maps: Mapping[str, Any]) -> str:
    lines = np.reshape(maps["lines"], (-1, 2, 2))
    lengths = np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1)
    with _map(maps) as (figure, axes):
        width = float(np.clip(40 / (lengths.sum() or 1), 0.1, 0.9))  # about the same ink, however many there are
        axes.add_collection(LineCollection(list(lines), colors=BLUE, linewidths=width, rasterized=True), autolim=False)
        x, y = np.transpose(maps.get("points", lines[:, 0]))
        axes.scatter(
            x, y, _dot_area(maps) / 8, GREY if "points" in maps else BLUE, linewidths=0, rasterized=True, zorder=3
        )
        return _as_svg(figure, "links")


def _dot_area(maps: Mapping[str, Any]) -> float:
    return float(np.clip(25_000 / len(maps.get("points", range(4_000))), 6, 110))


@contextmanager
def _map(maps: Mapping[str, Any], below: float = 0.0) -> Iterator[tuple[Figure, Axes]]:
    (wide, high), margin = maps["size"], 0.04
    with _drawing(WIDTH, min(WIDTH * (high + 2 * margin) / (wide + 2 * margin), 4.2) + below) as figure:
        axes = figure.add_subplot(xlim=(-margin, wide + margin), ylim=(-margin, high + margin), aspect="equal")
        axes.set_anchor("N")
        axes.set_axis_off()
        yield figure, axes


@contextmanager
def _drawing(width: float = WIDTH, height: float = 3.7) -> Iterator[Figure]:
    """Free of the user's own Matplotlib settings, which may for example send text through TeX."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
        yield Figure(figsize=(width, height), layout="constrained")


def _as_svg(figure: Figure, name: str) -> str:
    out = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": name}):  # the same record gives the same bytes
        figure.savefig(out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = out.getvalue()
    box = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert box is not None
    body = re.sub(r'<g id="[^"]*"', "<g", svg[box.end() :])  # two plots would repeat these ids
    return f'<svg {box[1]} role="img" aria-labelledby="{name}-caption">{body}'
