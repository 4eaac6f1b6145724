"""A small panel whose every cell follows from its unit and period, and a check of a loaded panel against it."""

from pathlib import Path

import numpy as np
import pandas as pd

from panelpipe.io.load import load_panel

UNITS = ["Ávila", "Bern", "Cork", "De Pere", "Essen", "Faro", "Graz", "Hull", "Ipswich", "Jena"]
YEARS = [2001, 2002, 2003, 2004]
KEYS = {"unit": "town", "time": "year"}
COLUMNS = ["y", "x", "kind"]


def y(town, year):
    return 1000.25 * (UNITS.index(town) + 1) + (year - 2000)


def x(town, year):
    return (UNITS.index(town) - 4) * 0.5 + (year - 2000) / 16


def kind(town, year):
    return ("rural", "urban", "coast")[(UNITS.index(town) + year) % 3]


def frame(years=YEARS, seed=None):
    rows = [(town, year, y(town, year), x(town, year), kind(town, year)) for town in UNITS for year in years]
    table = pd.DataFrame(rows, columns=["town", "year", *COLUMNS])
    return table if seed is None else table.sample(frac=1, random_state=seed).reset_index(drop=True)


def edges(step=1):
    """A ring with unequal weights in its two directions."""
    ahead = [(town, UNITS[(k + step) % len(UNITS)], 1.0 + k) for k, town in enumerate(UNITS)]
    return pd.DataFrame(ahead + [(b, a, 0.5) for a, b, _ in ahead], columns=["source", "target", "weight"])


def load(data, weights=None, keeps_gaps=False, **options):
    return load_panel(data, weights, COLUMNS, KEYS | options, keeps_gaps=keeps_gaps)


def values(panel, name):
    variable = panel.variables[name]
    found = variable.values.read()
    return found if variable.levels is None else np.array(variable.levels)[found]


def check(panel, units=UNITS, years=YEARS, links=None, standardize="row"):
    ids = list(panel.read_unit_ids())
    assert sorted(ids) == sorted(units)
    assert (panel.n_periods, panel.n_units) == (len(years), len(units))
    for cell in (y, x, kind):
        assert values(panel, cell.__name__).tolist() == [[cell(town, year) for town in ids] for year in years]
    if links is not None:
        dense = np.zeros((len(ids), len(ids)))
        for source, target, weight in links.itertuples(index=False):
            if source in ids and target in ids:
                dense[ids.index(source), ids.index(target)] = weight
        if standardize == "row":
            dense /= np.where(dense.any(axis=1), dense.sum(axis=1), 1)[:, None]
        np.testing.assert_allclose(panel.matrix("lag").rows.read().toarray(), dense, rtol=1e-14)
        np.testing.assert_allclose(panel.matrix("lag").transposed_rows.read().toarray(), dense.T, rtol=1e-14)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
