"""Our rates beside the printed ones, as Markdown."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.evidence.studies import FIXED_DRAWS, LEVEL, PAPERS, Comparison, with_fixed_regressors
from panelpipe.inference.hypotheses import Hypothesis
from panelpipe.simulation.rates import Tally
from panelpipe.simulation.run_folder import RunFolder

BEYOND = 3


def cells(comparison: Comparison, tallies: Mapping[str, Tally]) -> pd.DataFrame:
    """A row for each printed rate. `gap` is ours less the printed one, in standard errors of that difference."""
    keys, rows = comparison.keys, []
    printed = comparison.printed.to_dict("records")
    for number, (row, design) in enumerate(zip(printed, comparison.designs(), strict=True)):
        tally = tallies[design.key]
        labels = [test.label for test in tally.tests]
        for label in (column for column in row if column not in keys):
            place = labels.index(label)
            found = {"ours": tally.rates([LEVEL])[place, 0], "count": tally.computed[place], "printed": row[label]}
            failed = design.replications - found["count"]
            rows.append({"row": number, **{key: row[key] for key in keys}, "test": label, **found, "failed": failed})
    table = pd.DataFrame(rows)
    ours, theirs = table["count"], comparison.printed_replications
    pooled = (table.ours * ours + table.printed * theirs) / (ours + theirs)
    spread = np.sqrt(pooled * (1 - pooled) * (1 / ours + 1 / theirs))
    return table.assign(gap=(table.ours - table.printed) / spread.where(spread > 0, 1))


def side_by_side(comparison: Comparison, table: pd.DataFrame, explained: Mapping[str, str]) -> str:
    """`explained` maps the letter of an explanation to a query for the cells that it covers."""
    table = table.assign(mark="")
    far = table.gap.abs() > BEYOND
    table.loc[far, "mark"] = "?"
    for letter, query in explained.items():
        table.loc[(table.mark == "?") & table.eval(query), "mark"] = letter
    rows = [
        [*(str(own[key].iloc[0]) for key in comparison.keys), *map(_cell, own.to_dict("records"))]
        for _, own in table.groupby("row")
    ]
    header = [*(key.replace("_", " ") for key in comparison.keys), *(f"`{label}`" for label in table.test.unique())]
    summary = f"Beyond three standard errors: {far.sum()} of {table.printed.count()}."
    if unexplained := (table.mark == "?").sum():
        summary += f" Unexplained (?): {unexplained}."
    if failed := table.groupby("row").failed.max().sum():
        worst = (table.failed / (table.failed + table["count"])).max()
        summary += f" Failed fits, left out of the rates: {failed:,}, and at most {worst:.1%} in any row."
    return f"{markdown(header, rows)}\n\n{summary}"


def _cell(cell: Mapping) -> str:
    printed = "illegible" if np.isnan(cell["printed"]) else f"{cell['printed']:.3f}"
    text = f"{rate(cell['ours'], cell['count'])} ({printed})"
    return f"**{text}** {cell['mark']}" if cell["mark"] else text


def rate(value: float, count: int) -> str:
    return f"{value:.3f} ± {np.sqrt(value * (1 - value) / count):.3f}"


def joint_test_on_one_degree(folder: RunFolder) -> str:
    """Leiluo's Table 11, had the joint statistic been compared with the critical value of a single effect."""
    comparison, rows = PAPERS["leiluo-11"], []
    for printed, design in zip(comparison.printed.to_dict("records"), comparison.designs(), strict=True):
        found = folder.read(design.key, range(design.replications))
        joint = found.statistic[:, [test.label for test in found.tests].index("LM_kappa")]
        rejected = rate((joint > stats.chi2.isf(LEVEL, 1)).mean(), len(joint))
        rows.append([str(printed["time_lag"]), f"{rejected} ({printed['LM_kappa']:.3f})"])
    return markdown(["time lag", "`LM_kappa` above 3.84"], rows)


def ranges_over_regressors(tallies: Mapping[str, Tally]) -> str:
    rows = []
    for comparison, label in FIXED_DRAWS:
        for printed, design in zip(comparison.printed.to_dict("records"), comparison.designs(), strict=True):
            own = [tallies[fixed.key] for fixed in with_fixed_regressors(design)]
            rates = [tally.rates([LEVEL])[[test.label for test in tally.tests].index(label), 0] for tally in own]
            place = [str(printed[key]) for key in comparison.keys]
            rows.append([f"`{label}`", *place, f"{min(rates):.3f} to {max(rates):.3f}", f"{printed[label]:.3f}"])
    return markdown(["Test", "units", "errors", "other effect", "Ours, over the draws", "Printed"], rows)


def sizes_by_design(tallies: Sequence[Tally]) -> str:
    """A column for each design, and a row for each test."""
    shapes = [(tally.design.process.units, tally.design.process.periods) for tally in tallies]
    header = ["Test", *(f"{n:,} units, T = {count - 1}" if n else f"{count} periods" for n, count in shapes)]
    return markdown(
        header,
        (
            [test.name, *(rate(tally.rates([LEVEL])[place, 0], tally.computed[place]) for tally in tallies)]
            for place, test in enumerate(tallies[0].tests)
        ),
    )


def bootstrap_sizes(rows: Iterable[Mapping]) -> str:
    def line(row: Mapping) -> list[str]:
        test = f"{row['method']}: {Hypothesis.of(row['tested'], (), row['adjusted_for']).in_words()}"
        rates = (rate(row[kind], row["samples"]) for kind in ("asymptotic", "bootstrap"))
        return [row["family"], f"{row['units']} x {row['periods']}", test, *rates]

    return markdown(["Family", "Units x periods", "Test", "Asymptotic", "Bootstrap"], map(line, rows))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
