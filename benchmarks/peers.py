"""panelpipe beside spreg and R's spdep, on the same data in one run."""

import shutil
import subprocess
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import spreg

import panelpipe as pp
from benchmarks.measure import best_times, report
from benchmarks.samples import FORMULA, panel, queen

PLAIN = {"method": "lm", "conditional": False}
SPDEP = """
suppressMessages(library(spdep))
folder <- commandArgs(TRUE)[1]
data <- read.csv(file.path(folder, "data.csv"))
links <- read.csv(file.path(folder, "links.csv"))
neighbours <- structure(unname(split(links$target, links$source)), class = "nb")
weights <- nb2listw(structure(neighbours, region.id = as.character(seq_len(nrow(data))), sym = TRUE))
test <- if (exists("lm.RStests")) lm.RStests else lm.LMtests
run <- function() test(lm(y ~ x1 + x2 + x3 + x4, data), weights, test = "all")
seconds <- replicate(2, system.time(found <<- run())[["elapsed"]])
cat(min(seconds), format(found[[1]]$statistic, digits = 12))
"""


def for_spreg(data, links):
    """Columns in spreg's order, period by period, and row-standardised weights with their sparse form built."""
    weights = libpysal.weights.W.from_sparse(links)
    weights.transform = "r"
    assert weights.sparse.shape == links.shape
    return data.y.values.reshape(-1, 1), np.column_stack([data[f"x{k}"].values.ravel() for k in range(1, 5)]), weights


def statistic(results, label):
    return next(row["statistic"] for row in results.to_dict()["tests"] if row["label"] == label)


def compare(name, ours, theirs, goal, repeats=5, within=1e-3):
    """Both functions return the same number, which is checked."""
    found = {}

    def run_theirs():
        with redirect_stdout(None):
            found["theirs"] = theirs()

    own, other = best_times(lambda: found.update(ours=ours()), run_theirs, repeats=repeats)
    np.testing.assert_allclose(found["ours"], found["theirs"], rtol=within)
    report(name, other / own, at_least=goal, detail=f"{own:.3f} s against {other:.3f} s")
    return own, found["ours"]


def pooled():
    data = panel(links := queen(500), 20)
    y, x, weights = for_spreg(data, links)
    compare(
        "static 250,000 x 20: times faster than spreg.PooledOLS",
        lambda: statistic(pp.static_tests(FORMULA, data, links, **PLAIN), "LM_b"),
        lambda: spreg.PooledOLS(y, x, weights, spat_diag=True).bsk["Statistic"].iloc[0] ** 2,
        goal=6,
    )


def cross_section():
    data = panel(links := queen(700), 1)
    y, x, weights = for_spreg(data, links)
    own, value = compare(
        "cross-section 490,000: times faster than spreg.OLS",
        lambda: statistic(pp.cross_section_tests(FORMULA, data, links, **PLAIN), "RS_lambda"),
        lambda: spreg.OLS(y, x, weights, spat_diag=True).lm_error[0],
        goal=3,
    )
    if not shutil.which("Rscript"):
        print("cross-section 490,000 against spdep: not run, because R is not installed (Debian: r-cran-spdep)")
        return
    with tempfile.TemporaryDirectory() as folder:
        data.to_dataframe().to_csv(Path(folder) / "data.csv")
        (pd.DataFrame(np.transpose(links.nonzero()), columns=["source", "target"]) + 1).to_csv(f"{folder}/links.csv")
        (script := Path(folder) / "peer.R").write_text(SPDEP)
        seconds, theirs = map(float, subprocess.check_output(["Rscript", script, folder], text=True).split())
    np.testing.assert_allclose(value, theirs, rtol=1e-6)
    report(
        "cross-section 490,000: times faster than spdep",
        seconds / own,
        3,
        detail=f"{own:.3f} s against {seconds:.3f} s",
    )


def conditional():
    data = panel(links := queen(55), 1, lag=0.5)
    y, x, weights = for_spreg(data, links)
    effects = {"tested": "spatial_error", "estimated": "spatial_lag"}
    null = {"method": "lm", **effects}
    compare(
        "conditional error test 3,025: times faster than spreg.ML_Lag",
        lambda: pp.cross_section_tests(FORMULA, data, links, **null).to_dict()["fits"][0]["parameters"][5]["estimate"],
        lambda: spreg.ML_Lag(y, x, weights, method="LU").rho,
        goal=3,
        repeats=2,
    )
    compare(
        "general error test with a lag estimated 3,025: times faster than spreg.ML_Lag",
        lambda: pp.general_tests(FORMULA, data, links, **effects).to_dict()["fits"][0]["parameters"][5]["estimate"],
        lambda: spreg.ML_Lag(y, x, weights, method="LU").rho,
        goal=50,
        repeats=3,
        within=0.03,  # another estimator of the same lag
    )


def robust_lag():
    data = panel(links := queen(55), 4, lag=0.2)
    y, x, weights = for_spreg(data, links)
    null = {"method": "lm", "tested": "spatial_lag", "adjusted_for": "spatial_error"}
    compare(
        "robust panel lag test 3,025 x 4: times faster than spreg.panel_rLMlag",
        lambda: statistic(pp.static_tests(FORMULA, data, links, **null), "LM_l*"),
        lambda: spreg.panel_rLMlag(y, x, weights)[0],
        goal=100,
        repeats=2,
    )


def main():
    warnings.simplefilter("ignore")
    for benchmark in (pooled, cross_section, conditional, robust_lag):
        benchmark()


if __name__ == "__main__":
    main()
