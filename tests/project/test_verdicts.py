"""The rule behind the manual's verdicts, and the stored verdicts beside their figures."""

import numpy as np
import pytest

from experiments.measuring import RESULTS, read_rows
from experiments.verdict import judge

SPREAD = 1 + np.linspace(-1e-5, 1e-5, 10)
BY_HYPERVOLUME = ("plus-scarce", "plus-unseen")
OURS = ("ours", "our IGD", "generational IGD", "SASPlus")
THEIRS = ("theirs", "steady-state IGD", "its IGD", "peer's IGD", "record", "best published", "CCMO")
RIVALS = ("pymoo", "Optuna", "LMOCSO", "MOEA/D-SAS", "NSGA-III")


@pytest.mark.parametrize(
    ("ours", "theirs", "word"),
    [
        (0.9 * SPREAD, SPREAD, "better"),
        (0.9997 * SPREAD, SPREAD, "level"),  # significant, but too close
        (0.9 * SPREAD[:3], SPREAD[:3], "level"),  # too few runs
        (1.1 * SPREAD, [*SPREAD[1:], 9], "level"),  # the ranks and the means disagree
        ([*1.1 * SPREAD[1:], np.inf], SPREAD, "worse"),
        (0.9 * SPREAD, 1.0, "better"),
        (1.1 * SPREAD, 1.0, "worse"),
        (np.linspace(0.5, 1.4, 10), 1.0, "level"),
    ],
)
def test_a_verdict_needs_the_test_and_the_figures(ours, theirs, word):
    verdict = judge(ours, theirs, np.mean)
    assert (verdict.ours, verdict.theirs, verdict.word) == (np.mean(ours), np.mean(theirs), word)
    assert judge(-np.array(ours), -np.array(theirs), np.mean, maximize=True).word == word


def test_no_stored_verdict_contradicts_its_figures():
    # The GPU trial has verdicts of another kind, which its own test checks.
    paths = set(RESULTS.glob("*.csv")) - set(RESULTS.glob("compile-*.csv"))
    tables = {path.stem: read_rows(path) for path in paths}
    judged = [(name, row) for name, rows in tables.items() for row in rows if row.get("verdict")]
    assert len(judged) > 200
    for name, row in judged:
        sign = -1 if name in BY_HYPERVOLUME else 1
        [ours] = (sign * float(row[key]) for key in OURS if key in row)
        rivals = (key for key in row if key in THEIRS or key.startswith(RIVALS))
        theirs = min(sign * float(row[key]) for key in rivals if "extrapolated" not in key)
        if row["verdict"] != "level":
            assert (ours < theirs) == (row["verdict"] == "better"), (name, row)
            assert abs(ours / theirs - 1) > 0.0049, (name, row)
            assert float(row.get("p", 0)) < 0.05, (name, row)
