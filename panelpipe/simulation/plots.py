"""Size discrepancy and power plots of one grid of designs, with the methods for a hypothesis in one panel."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from panelpipe.simulation.experiment import shown
from panelpipe.simulation.process import EFFECTS
from panelpipe.simulation.rates import Tally
from panelpipe.simulation.statistics import Test

CURVE = tuple(step / 200 for step in range(1, 41))
"""The nominal levels of a size discrepancy curve."""
MOST_IN_LEGEND = 12
_WIDTH, _HEIGHT, _MOST_COLUMNS = 3.4, 2.5, 4
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "os^vDx+"


def plot_grid(tallies: Sequence[Tally], level: float, folder: Path) -> None:
    """Each plot is made only if the grid has something to show in it."""
    name = tallies[0].design.grid
    for kind, figure in (("size", _size(tallies)), ("power", _power(tallies, level))):
        if figure is not None:
            figure.savefig(folder / f"{name}-{kind}.png", dpi=100)


def _size(tallies: Sequence[Tally]) -> Figure | None:
    """Davidson and MacKinnon's P value discrepancy, for the tests whose null is true or not known."""
    curves: dict[Test, dict[str, Any]] = {}
    for tally in tallies:
        for test, rates in zip(tally.tests, tally.rates(CURVE), strict=True):
            if tally.null_is_true(test) is not False:
                curves.setdefault(test, {})[_caption(tally.design.place)] = (CURVE, rates - CURVE)
    if not curves:
        return None
    design, levels = tallies[0].design, np.array([0, *CURVE])
    title = f"{design.grid}: size discrepancy, {design.replications:,} replications (grey: 95% band of an exact test)"
    figure = _panels(curves, title, "nominal level", "rejection rate − level", marked=False)
    band = 1.96 * np.sqrt(levels * (1 - levels) / design.replications)
    for axes in figure.axes:
        axes.fill_between(levels, -band, band, color="0.88", zorder=0)
        axes.axhline(0, color="0.5", linewidth=0.6, zorder=1)
    return figure


def _power(tallies: Sequence[Tally], level: float) -> Figure | None:
    """Along the effect that the test is for, if the grid varies it; otherwise along the grid's longest numeric axis."""
    design = tallies[0].design
    values = {axis: {str(tally.design.place[axis]) for tally in tallies} for axis in design.place}
    numeric = [a for a in values if all(isinstance(tally.design.place[a], int | float) for tally in tallies)]
    numeric = [axis for axis in numeric if len(values[axis]) > 1]
    if not numeric or all(tally.null_is_true(test) for tally in tallies for test in tally.tests):
        return None
    along = {
        test: max(numeric, key=lambda axis: (axis in test.hypothesis.tested, axis in EFFECTS, len(values[axis])))
        for tally in tallies
        for test in tally.tests
    }
    points: dict[Test, dict[str, list[tuple[float, float]]]] = {}
    for tally in tallies:
        for test, (rate,) in zip(tally.tests, tally.rates([level]), strict=True):
            others = dict(tally.design.place)
            position = others.pop(along[test])
            points.setdefault(test, {}).setdefault(_caption(others), []).append((position, rate))
    curves = {test: {name: np.array(sorted(line)).T for name, line in lines.items()} for test, lines in points.items()}
    title = f"{design.grid}: power at the {level * 100:g}% level, {design.replications:,} replications"
    figure = _panels(curves, title, "", "rejection rate", marked=True)
    for axes, (test, *_) in zip(figure.axes, _by_panel(curves).values(), strict=True):
        axes.axhline(level, color="0.5", linewidth=0.6, zorder=1)
        axes.set(xlabel=along[test], ylim=(-0.03, 1.03))
    return figure


def _panels(curves: Mapping[Test, Mapping[str, Any]], title: str, across: str, up: str, marked: bool) -> Figure:
    """A method has its own dashes and marker. Colours tell the designs apart, or with one design the methods."""
    captions = list(dict.fromkeys(caption for lines in curves.values() for caption in lines))
    methods = list(dict.fromkeys(test.method for test in curves))
    few = len(captions) <= 10
    shades = colormaps["tab10"](range(len(captions))) if few else colormaps["viridis"](np.linspace(0, 1, len(captions)))
    colours = dict(zip(captions, shades, strict=True)) if len(captions) > 1 else {}
    styles: dict[str, dict[str, Any]] = {
        method: {
            "color": "0.2" if colours else f"C{place}",
            "linestyle": _DASHES[place % len(_DASHES)],
            "marker": _MARKERS[place % len(_MARKERS)] if marked else "",
            "linewidth": 1.1,
            "markersize": 3,
        }
        for place, method in enumerate(methods)
    }
    # A long legend keeps evenly spaced entries; the colours run through the designs in order.
    listed = [captions[p] for p in np.unique(np.linspace(0, len(captions) - 1, MOST_IN_LEGEND).round().astype(int))]
    legend = [(method, styles[method]) for method in methods]
    legend += [(caption, {"color": colours.get(caption, "none")}) for caption in listed if caption]

    panels = _by_panel(curves)
    n_columns = min(len(panels), _MOST_COLUMNS)
    n_rows, width = -(-len(panels) // n_columns), max(n_columns, 2.2) * _WIDTH
    legend_columns = max(int(width / (0.9 + 0.07 * max(len(text) for text, _ in legend))), 1)
    below = 0.65 + 0.22 * -(-len(legend) // legend_columns)
    height = n_rows * _HEIGHT + below - 0.1
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.85 / width, below / height, 1 - 0.2 / width, 1 - 0.9 / height, wspace=0.22, hspace=0.72)
    figure.suptitle(title, y=1 - 0.12 / height, fontsize=10)
    for place, (name, tests) in enumerate(panels.items()):
        axes = figure.add_subplot(n_rows, n_columns, place + 1)
        for test in tests:
            for caption, (positions, values) in curves[test].items():
                style = styles[test.method] | ({"color": colours[caption]} if colours else {})
                axes.plot(positions, values, label=test.method, **style)
        axes.set_title(textwrap.fill(name, 48), fontsize=8, y=1, parse_math=False)
        axes.set(xlabel=across, ylabel=up if place % n_columns == 0 else "")
        axes.locator_params(nbins=5)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    handles = [Line2D([], [], **style) for _, style in legend]
    texts = [text.replace("$", r"\$") for text, _ in legend]
    figure.legend(handles, texts, loc="lower center", ncols=legend_columns, fontsize=8, frameon=False, handlelength=3)
    return figure


def _by_panel(curves: Mapping[Test, Any]) -> dict[str, list[Test]]:
    panels: dict[str, list[Test]] = {}
    for test in curves:
        panels.setdefault(test.hypothesis.in_words() or "your statistics", []).append(test)
    return panels


def _caption(place: Mapping[str, Any]) -> str:
    return ", ".join(f"{axis} = {shown(value)}" for axis, value in place.items())
