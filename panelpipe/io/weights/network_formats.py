"""The text files of network programs: Pajek's networks and NetworkX's edge lists."""

import ast
import re

import numpy as np
import pandas as pd

from panelpipe.errors import InputError
from panelpipe.io.weights.edge_lists import read_edges
from panelpipe.io.weights.limits import check_sparse
from panelpipe.io.weights.links import Links, distinct_ids
from panelpipe.io.weights.source import WeightsSource, whole_number

_SECTIONS = ("*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def read_pajek(source: WeightsSource) -> Links:
    """Not networkx.read_pajek, which takes edges after arcs for arcs, and a list of neighbours for one weighted tie."""
    lines = source.lines(comment="%")
    labels: list[str] = []
    ties: list[tuple[int, int, str, bool]] = []
    section, row = "", 0

    def vertex(word: str) -> int:
        if not 1 <= (number := whole_number(word) or 0) <= len(labels):
            raise lines.error(line, f"should name vertices by their numbers, from 1 to {len(labels):,}.")
        return number - 1

    for line in range(len(lines)):
        first, *rest = lines[line]
        if first.lower() == "*network" and not labels:
            continue
        if first.startswith("*"):
            section, row = first.lower(), 0
            if section not in _SECTIONS or (section == "*vertices") == bool(labels):
                raise lines.error(line, "starts something other than the ties of one network. Save the network alone.")
            if not labels:
                check_sparse(count := whole_number("".join(rest[:1])) or 0, len(lines), source.name)
                labels = [str(number + 1) for number in range(count)]
        elif section == "*vertices":
            if label := re.match(r'"(.*?)"|(\S+)', " ".join(rest)):
                labels[vertex(first)] = label[1] or label[2]
        elif section == "*matrix":
            if len(rest) + 1 != len(labels) or row >= len(labels):
                raise lines.error(line, f"should be one of {len(labels):,} rows with as many weights.")
            ties += [(row, column, value, False) for column, value in enumerate([first, *rest]) if value != "0"]
            row += 1
        elif section.endswith("list"):
            ties += [(vertex(first), vertex(word), "1", section == "*edgeslist") for word in rest]
        else:
            styled = len(rest) > 2 and rest[1].isalpha()  # as in "1 2 c Blue"
            value = rest[1] if len(rest) > 1 and not styled else "1"
            ties.append((vertex(first), vertex("".join(rest[:1])), value, section == "*edges"))
    if not ties:
        raise InputError(f"{source} lists no ties.")
    sources, targets, values, mutual = map(np.array, zip(*ties, strict=True))
    weights, ids = source.numbers(values, source.name), distinct_ids(labels, source.name)
    return Links(len(ids), sources, targets, weights, ids, in_order=True, mutual=mutual)


def read_edgelist(source: WeightsSource) -> Links:
    """Lines of "SOURCE TARGET {'weight': 2}". The attributes are the further columns of an edge list."""
    lines = source.lines(comment="#")
    lines.refuse(lines.lengths < 3, "should have two ids without spaces, and attributes in braces.")
    attributes = []
    for line in range(len(lines)):
        try:
            attributes.append({**ast.literal_eval(re.sub(r"np\.\w+\((.*?)\)", r"\1", " ".join(lines[line][2:])))})
        except (ValueError, TypeError, SyntaxError, RecursionError):
            raise lines.error(line, "should have two ids without spaces, and attributes in braces.") from None
    columns = pd.DataFrame(attributes).fillna({"weight": 1})
    body = pd.concat([lines.column(0).to_pandas(), lines.column(1).to_pandas(), columns], axis=1)
    return read_edges(["source", "target", *map(str, columns)], body, source)
