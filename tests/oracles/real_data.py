"""Read the real data sets and their expected rows as plain arrays, for the tests of the oracles."""

import json

import numpy as np
import pandas as pd


def expected_rows(folder, *words):
    """The rows of the one command that holds all the words, as (arguments of `statistic`, value) pairs."""
    cases = json.loads((folder.parent / "expected.json").read_text())
    (case,) = [case for case in cases if set(words) <= set(case["command"].split())]
    keys = ["tested", "estimated", "adjusted_for", "method"]
    return [({key: row[key] for key in keys}, row["statistic"]) for row in case["tests"]]


def read_panel(path, unit, time):
    """The sorted units, and a (periods, units) array for each column."""
    table = pd.read_csv(path).sort_values([time, unit])
    units = table[unit].unique()
    return units, {name: column.to_numpy().reshape(-1, len(units)) for name, column in table.items()}


def read_gal(path, units):
    """Row-standardised weights in the order of the ids `units`."""
    position = {str(unit): i for i, unit in enumerate(units)}
    W = np.zeros((len(units), len(units)))
    lines = path.read_text().splitlines()
    for head, neighbours in zip(lines[1::2], lines[2::2], strict=True):
        columns = [position[neighbour] for neighbour in neighbours.split()]
        W[position[head.split()[0]], columns] = 1 / len(columns)
    return W
