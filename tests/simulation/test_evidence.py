from dataclasses import replace

import pytest

from benchmarks.evidence import tables
from benchmarks.evidence.studies import PAPERS, run


@pytest.mark.parametrize("name", PAPERS)
def test_every_printed_row_has_its_own_design_in_a_shipped_experiment(name):
    comparison = PAPERS[name]
    assert len({design.key for design in comparison.designs()}) == len(comparison.printed)


def test_a_printed_row_is_reproduced_and_a_known_gap_is_marked(tmp_path):
    comparison = replace(PAPERS["leiluo-11"], replications=1_000, only="time_lag == 0.03")
    cells = tables.cells(comparison, run(comparison.designs(), tmp_path))
    assert list(cells.test[cells.gap.abs() > 3]) == ["LM_kappa", "LM_kappa(D)"]
    text = tables.side_by_side(comparison, cells, {"A": "test == 'LM_kappa'"})
    assert "(0.515)** A" in text
    assert "(0.509)** ?" in text
    assert text.endswith("2 of 5. Unexplained (?): 1.")
